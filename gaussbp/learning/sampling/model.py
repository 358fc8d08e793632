"""What the samplers ask of a model.

Its variables lie in one vector x. Covariances come as lower triangular roots, laid out by `Blocks`.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from gaussbp._util.arrays import Bools, Floats, Ints
from gaussbp.engines.interface import Score
from gaussbp.learning.sampling.noises import Noises
from gaussbp.planning.blocks import Blocks


class Axis(NamedTuple):
    """The name of one axis of a result, and its labels if it has any."""

    name: str
    labels: Sequence[Any] | None = None


class Output(NamedTuple):
    """A variable as users see it: (x[at] + shift) @ backᵀ, where `at` has its shape.

    `observed` has NaN where a coordinate is latent, and is None if all are.
    """

    at: Ints
    axes: tuple[Axis, ...]
    observed: Floats | None = None
    shift: Floats | float = 0.0
    back: Floats | None = None

    @property
    def latent(self) -> Bools:
        return np.ones(self.at.shape, bool) if self.observed is None else np.isnan(self.observed)


class Model(Protocol):
    @property
    def blocks(self) -> Blocks: ...

    @property
    def units(self) -> Floats | None:
        """For each block, the matrix that takes its root to the user's units."""

    @property
    def has_subsets(self) -> bool:
        """Whether `update` spares the cost of a whole upward pass."""

    @property
    def outputs(self) -> Mapping[str, Output]: ...

    @property
    def noises(self) -> Noises: ...

    def columns(self, covariance: str) -> Sequence[str] | None:
        """The names of its coordinates."""

    def score(self, roots: Floats) -> Score | None: ...

    def fitted_exactly(self, suspects: Ints) -> Ints:
        """Some of these blocks, at whose zero the evidence is infinite; or none."""

    def condition(self, roots: Floats) -> float:
        """Run the upward pass. Returns the log evidence, or NaN beyond the floating-point range."""

    def draw(self, rng: np.random.Generator) -> Floats:
        """x, exactly, at the covariances of the last `condition`."""

    def update(self, x: Floats | None, roots: Floats, rng: np.random.Generator) -> Floats | None:
        """The same in one step, or else a move from x that leaves that distribution alone.

        None beyond the floating-point range.
        """
