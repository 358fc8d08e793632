"""Any tree as a `Model`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.threads import cached_property
from gaussbp.engines.choice import Solver
from gaussbp.errors import ModelError
from gaussbp.graph.factors import Factor
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.names import Names
from gaussbp.graph.variables import Members, Variable
from gaussbp.learning.priors.kinds import Normal
from gaussbp.learning.sampling.model import Axis, Output
from gaussbp.learning.sampling.noises import Noises, noises_of
from gaussbp.learning.sampling.subsets import Subsets, partition

_SUSPECTS = 20  # blocks that are tried alone, at a sweep each


class TreeModel:
    """See `Model` for the interface. x has all of the graph's coordinates, observed ones too."""

    units = None

    def __init__(self, graph: FlatGraph, subsets: Subsets = None) -> None:
        self.graph, self._solver = graph, Solver(graph, "compiled")
        self.blocks, self.score = self._solver.blocks, self._solver.score
        self.outputs = {name: self.output(v) for name, v in graph.variables.items()}
        self._latent = [v for v in graph.variables.values() if v._is_latent]
        self.has_subsets = subsets is not None
        if self.has_subsets:
            part = partition(graph, subsets, self.noises)
            self._parts = [
                self._solver.subset(np.flatnonzero(part == number))
                for number in np.unique(part[np.isnan(graph.value)])
            ]

    def output(self, members: Members) -> Output:
        """For a whole variable, or one member of it."""
        variable, name = members._variable, members._variable.name
        first = self.graph.start[self.graph.nodes(members)]
        at = (first[:, None] + np.arange(variable._width)).reshape(members.shape)
        labels = None if variable.labels is None else variable.labels.tolist()
        axes = [Axis(f"{name}_member", labels)] * (members.size is not None)
        axes += [Axis(f"{name}_coordinate")] * (members.dim is not None)
        observed = None if variable.observed is None else np.asarray(self.graph.value[at])
        return Output(at, tuple(axes), observed)

    @cached_property
    def noises(self) -> Noises:
        return noises_of(self.graph, self.blocks)

    def columns(self, covariance: str) -> None:
        return None

    def fitted_exactly(self, suspects: Ints) -> Ints:
        for zero in (*suspects[:_SUSPECTS, None], *[suspects] * (len(suspects) > 1)):
            if self._solver.fits_exactly(np.isin(np.arange(len(self.blocks.sizes)), zero)):
                return np.asarray(zero)
        return suspects[:0]

    def condition(self, roots: Floats) -> float:
        self._sweep = self._solver.sweep(roots)
        return self._sweep.log_evidence

    def draw(self, rng: np.random.Generator) -> Floats:
        x = self.graph.value.copy()
        for variable, own in zip(
            self._latent, self._sweep.draws(1, rng, self._latent), strict=True
        ):
            view = self.graph.view(x, variable)
            np.copyto(view, own[0], where=np.isnan(view))
        return x

    def update(self, x: Floats | None, roots: Floats, rng: np.random.Generator) -> Floats | None:
        if x is None or not self.has_subsets:
            return self.draw(rng) if math.isfinite(self.condition(roots)) else None
        return x if all(part.update(x, roots, rng) for part in self._parts) else None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_sweep"}


def whole_or_single(members: Members, argument: str) -> Members:
    """Other members have no name to be found by."""
    if members.size is not None and not isinstance(members, Variable):
        raise ModelError(
            f"{argument} takes whole variables and single members, not {members._describe()!r}. "
            "List the members one by one."
        )
    return members


def with_priors(graph: FlatGraph, priors: Mapping[Any, Normal]) -> tuple[FlatGraph, list[str]]:
    """The graph with a factor on those members that have none, and a name for each prior."""
    names, is_flat, factors, shown = Names(graph), graph.latent & ~graph.defined, [], []
    for key, prior in priors.items():
        members = whole_or_single(names.members(key), "priors")
        shown.append(members._describe())
        own = is_flat[graph.nodes(members)]
        if not own.any():
            raise ModelError(
                f"Normal is for a variable with a flat prior, but {shown[-1]!r} is observed, or "
                "has a factor or another prior."
            )
        is_flat[graph.nodes(members)] = False
        child = members if own.all() else members[np.flatnonzero(own)]
        variance = None if prior.sd is None else np.square(prior.sd)
        factors.append(Factor(child, prior.mean, prior.cov, variance, None))
    if factors:
        grown = FlatGraph(graph.variables, [*graph.factors, *factors], graph.covariances)
        graph = grown.with_clumps(graph.clumps)  # a factor without parents adds no cycle
    return graph, shown
