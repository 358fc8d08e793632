"""The covariances from evidence × prior, and then the variables exactly, given each draw."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gaussbp._arrays import Floats
from gaussbp.learning.priors.joint import JointPrior
from gaussbp.learning.sampling.elliptical import Elliptical
from gaussbp.learning.sampling.hamiltonian import Hamiltonian
from gaussbp.learning.sampling.model import Model
from gaussbp.learning.sampling.shape import nowhere, shape_of
from gaussbp.learning.sampling.start import Start, breakdown, require_full_rank
from gaussbp.learning.sampling.target import Target
from gaussbp.learning.sampling.warp import Warp, warped

FEW = 20
"""The most free entries for slice sampling; "auto" takes Gibbs sampling beyond it."""

_WINDOW = 20  # the fewest draws worth tuning on


class Walker(Protocol):
    """One chain's position in the `Target`'s coordinates, and what it has learnt."""

    value: float

    def move(self, target: Target, rng: np.random.Generator, tuning: bool) -> Floats: ...

    def retune(self) -> None:
        """From the moves that were made with `tuning` since the last call."""


@dataclass
class MarginalState:
    """The variables have a stream of their own, so the covariances do not depend on `keep`."""

    rng: np.random.Generator
    variables_rng: np.random.Generator
    walker: Walker


class Marginal:
    """See `Sampler` for the interface."""

    def __init__(
        self, model: Model, prior: JointPrior, start: Start, warmup: int, with_variables: bool
    ) -> None:
        self._model, self._start, self._with_variables = model, start, with_variables
        self._target = Target(model, prior)
        self._shape = shape_of(self._target, model.blocks, start)
        require_full_rank(model.blocks, self._target.roots(self._shape.centre[None]))
        self._warp: Warp | None = None
        if model.blocks.free <= FEW:
            self._warp, self._shape = warped(self._target, self._shape)
        ends = {0, warmup // 2, warmup * 4 // 5} if warmup >= 5 * _WINDOW else {0}
        self._retunes = ends if warmup >= _WINDOW else set()

    def start(self, rng: np.random.Generator) -> MarginalState:
        walker: Walker
        for reach in 2 * 0.9 ** np.arange(400):
            u = rng.uniform(-reach, reach, len(self._shape.centre))
            if self._warp is None:
                walker = Hamiltonian(self._shape, u, self._target)
            else:
                walker = Elliptical(self._warp, self._shape, u, self._target)
            if math.isfinite(walker.value):
                return MarginalState(rng, rng.spawn(1)[0], walker)
        raise nowhere()

    def step(self, state: MarginalState, warmup_left: int) -> tuple[Floats, Floats | None]:
        roots = self._target.roots(state.walker.move(self._target, state.rng, warmup_left > 0))
        if warmup_left - 1 in self._retunes:
            state.walker.retune()
        if warmup_left or not self._with_variables:
            return roots, None
        # A slice step ends on the point that it tried last, so that upward pass is at hand.
        if self._warp is None and not math.isfinite(self._model.condition(roots)):
            raise breakdown(self._model.blocks, roots, self._start)
        return roots, self._model.draw(state.variables_rng)
