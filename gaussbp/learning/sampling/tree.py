"""Any tree as a `Model`."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.threads import cached_property
from gaussbp.engines.compiled.engine import ReusableEngine
from gaussbp.engines.gradient import TreeLikelihood
from gaussbp.errors import ModelError
from gaussbp.graph.factors import Factor
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.names import Names
from gaussbp.graph.variables import Members, Variable
from gaussbp.learning.priors.kinds import Normal
from gaussbp.learning.sampling.model import Axis, Output
from gaussbp.learning.sampling.noises import Noises, noises_of
from gaussbp.learning.sampling.subsets import Subsets, partition, restricted
from gaussbp.planning.blocks import Blocks
from gaussbp.planning.equations import Equations
from gaussbp.planning.rewrite import as_tree
from gaussbp.planning.tree import hang
from gaussbp.planning.unknowns import UnknownNoise

_SUSPECTS = 20  # blocks that are tried alone, at a sweep each


class TreeModel:
    """See `Model` for the interface. x has all of the graph's coordinates, observed ones too."""

    units = None

    def __init__(self, graph: FlatGraph, subsets: Subsets = None) -> None:
        self.graph, self._likelihood = graph, TreeLikelihood(graph, "reml", "compiled")
        self.blocks, self.score = self._likelihood.blocks, self._likelihood.score
        self.outputs = {name: self.output(v) for name, v in graph.variables.items()}
        self._whole, self._parts = _Sweeper(graph, self.blocks), list[_Sweeper]()
        self.has_subsets = subsets is not None
        if self.has_subsets:
            part = partition(graph, subsets, self.noises)
            self._parts = [
                _Sweeper(graph, self.blocks, np.flatnonzero(part == number))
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
            if self._likelihood.fits_exactly(np.isin(np.arange(len(self.blocks.sizes)), zero)):
                return np.asarray(zero)
        return suspects[:0]

    def condition(self, roots: Floats) -> float:
        log_evidence, clash = self._whole.sweep(roots)
        return math.nan if clash else log_evidence

    def draw(self, rng: np.random.Generator) -> Floats:
        return self._whole.draw_into(self.graph.value.copy(), rng)

    def update(self, x: Floats | None, roots: Floats, rng: np.random.Generator) -> Floats | None:
        if x is None or not self.has_subsets:
            return self.draw(rng) if math.isfinite(self.condition(roots)) else None
        for part in self._parts:
            # An exact row on other coordinates is a mere number here, so a clash means nothing.
            if not math.isfinite(part.sweep(roots, x)[0]):
                return None
            part.draw_into(x, rng)
        return x


class _Sweeper:
    """The tree of all coordinates, or of the `chosen` ones given the rest."""

    def __init__(self, graph: FlatGraph, blocks: Blocks, chosen: Ints | None = None) -> None:
        rewrite: Callable[[Equations, FlatGraph], Equations] = as_tree
        if chosen is None:
            chosen = np.arange(len(graph.value))
        else:
            rewrite, self._held = restricted(graph, chosen)
        self._noise = UnknownNoise(graph, blocks, rewrite)
        self._tree = tree = self._noise.fill(hang(self._noise.equations), blocks.identity())
        self._targets = tree.equations.target.copy(), abs(tree.equations.target_terms)

        node = np.searchsorted(graph.start, chosen, side="right") - 1
        within = np.arange(len(node)) - np.searchsorted(node, node)
        for name, first in tree.equations.split.items():
            variable = graph.variables[name]
            graph.view(node, variable)[:] = first + np.arange(
                variable._count * variable._width
            ).reshape(-1, variable._width)
            graph.view(within, variable)[:] = 0
        latent = np.isnan(graph.value[chosen])
        self._to, self._from = chosen[latent], (tree.start[tree.position[node]] + within)[latent]

    @cached_property
    def _engine(self) -> ReusableEngine:
        return ReusableEngine(self._tree)

    def sweep(self, roots: Floats, x: Floats | None = None) -> tuple[float, bool]:
        engine, equations = self._engine, self._tree.equations
        self._noise.refill(equations, roots)
        if x is not None:
            (target, terms), (matrix, sizes), rows = self._targets, self._held, slice(len(x))
            equations.target[rows] = target[rows] - matrix @ x
            equations.target_terms[rows] = terms[rows] + sizes @ abs(x)
        return engine.sweep()

    def draw_into(self, x: Floats, rng: np.random.Generator) -> Floats:
        x[self._to] = self._engine.draw(rng)[self._from]
        return x

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_engine"}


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
