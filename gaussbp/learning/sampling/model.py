"""A graph as the samplers see it.

Its variables lie in one vector x. Covariances come as lower triangular roots, laid out by `Blocks`.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gaussbp._util.arrays import Bools, Floats, Ints
from gaussbp._util.threads import cached_property
from gaussbp.engines.choice import Solver
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.observations import Observation
from gaussbp.graph.shocks import with_shocks
from gaussbp.graph.variables import Members, Variable
from gaussbp.learning.sampling.noises import Noises, noises_of
from gaussbp.learning.sampling.subsets import Subsets, partition
from gaussbp.planning.blocks import joined

_SUSPECTS = 20  # blocks that are tried alone, at a sweep each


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


class Model:
    """x has all of the graph's coordinates, observed ones too.

    Attributes
    ----------
    written, graph : as it was given; and with the variables of `with_shocks`, which come last
    has_subsets : whether `update` spares the cost of a whole upward pass
    outputs : each variable as users see it
    observations : by name, the `observe` factors that have a value rather than a message
    units : if a preset has changed them, each block's matrix that takes its root to the user's
    columns : the names of a covariance's coordinates, where a preset has given some
    """

    def __init__(self, graph: FlatGraph, subsets: Subsets = None) -> None:
        self.written, graph = graph, with_shocks(graph)
        self.graph, self._solver = graph, Solver(graph, "compiled")
        self.units: Floats | None = None
        self.columns: Mapping[str, Sequence[str]] = {}
        self.blocks, self.score = self._solver.blocks, self._solver.score
        self.outputs = {name: self.output(v) for name, v in graph.named.items()}
        self.observations = {
            str(f.name): f for f in graph.factors if isinstance(f, Observation) and f._has_value
        }
        self._drawn = [_latent_part(v) for v in graph.variables.values() if v._is_latent]
        at = np.concatenate([np.zeros(0, int), *(self.coordinates(m).ravel() for m in self._drawn)])
        self._at, self._is_latent = at, np.isnan(graph.value[at])
        self.has_subsets = subsets is not None
        if self.has_subsets:
            part = partition(graph, subsets, self.noises)
            self._parts = [
                self._solver.subset(np.flatnonzero(part == number))
                for number in np.unique(part[np.isnan(graph.value)])
            ]

    def coordinates(self, members: Members) -> Ints:
        """Their places in x, as (members, dim)."""
        first = self.graph.start[self.graph.nodes(members)]
        return np.asarray(first[:, None] + np.arange(members._variable._width))

    def output(self, members: Members) -> Output:
        """For a whole variable, or one member of it."""
        at = self.coordinates(members).reshape(members.shape)
        observed = None if members._variable.observed is None else np.asarray(self.graph.value[at])
        return Output(at, _axes(members), observed)

    @property
    def data(self) -> dict[str, tuple[Floats, tuple[Axis, ...]]]:
        """The values and axes of the observed variables, and of `observations`."""
        variables = {
            n: (o.observed, o.axes) for n, o in self.outputs.items() if o.observed is not None
        }
        factors = {n: (f._values, _axes(f._written.child)) for n, f in self.observations.items()}
        return variables | factors

    @cached_property
    def noises(self) -> Noises:
        return noises_of(self.graph, self.blocks)

    def fitted_exactly(self, suspects: Ints) -> Ints:
        """Some of these blocks, at whose zero the evidence is infinite; or none."""
        for zero in (*suspects[:_SUSPECTS, None], *[suspects] * (len(suspects) > 1)):
            if self._solver.fits_exactly(np.isin(np.arange(len(self.blocks.sizes)), zero)):
                return np.asarray(zero)
        return suspects[:0]

    def condition(self, roots: Floats) -> float:
        """Run the upward pass. Returns the log evidence, or NaN beyond the floating-point range."""
        self._sweep = self._solver.sweep(roots)
        return self._sweep.log_evidence

    def draw(self, rng: np.random.Generator) -> Floats:
        """x, exactly, at the covariances of the last `condition`."""
        x, parts = self.graph.value.copy(), self._sweep.draws(1, rng, self._drawn)
        x[self._at[self._is_latent]] = joined(parts)[self._is_latent]
        return x

    def update(self, x: Floats | None, roots: Floats, rng: np.random.Generator) -> Floats | None:
        """The same in one step, or else a move from x that leaves that distribution alone.

        None beyond the floating-point range.
        """
        if x is None or not self.has_subsets:
            return self.draw(rng) if math.isfinite(self.condition(roots)) else None
        return x if all(part.update(x, roots, rng) for part in self._parts) else None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_sweep"}


def _axes(members: Members) -> tuple[Axis, ...]:
    variable, name = members._variable, members._variable.name
    labels = None if variable.labels is None else variable.labels.tolist()
    axes = [Axis(f"{name}_member", labels)] * (members.size is not None)
    return (*axes, *[Axis(f"{name}_coordinate")] * (members.dim is not None))


def _latent_part(variable: Variable) -> Members:
    if variable.observed is None or variable.size is None:
        return variable
    return variable[np.isnan(variable.observed).reshape(variable.size, -1).any(axis=1)]
