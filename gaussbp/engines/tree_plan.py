"""The plan that takes every tree. It is hung once, and its numbers are refilled in place."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.threads import cached_property
from gaussbp.engines.interface import Score
from gaussbp.engines.passes import Residuals
from gaussbp.engines.scoring import score_of
from gaussbp.engines.sensitivity import Sensitivity, every_row
from gaussbp.engines.tree import Passes, TreeSolution
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.variables import Members, Variable
from gaussbp.planning.blocks import Blocks
from gaussbp.planning.equations import Equations, pinned
from gaussbp.planning.rewrite import row_by_row
from gaussbp.planning.subsets import restricted
from gaussbp.planning.tree import GROUND, LARGE, Tree, hang
from gaussbp.planning.unknowns import UnknownNoise


class TreePlan:
    """See `Plan` for the interface. It never gives up."""

    def __init__(
        self,
        graph: FlatGraph,
        noise: UnknownNoise,
        tree: Tree,
        passes_for: Callable[[Tree], Passes],
    ) -> None:
        self.graph, self.noise, self._passes_for = graph, noise, passes_for
        self.passes, self._wanted = passes_for(tree), noise.wanted

    def sweep(self, roots: Floats) -> "TreeSweep":
        return TreeSweep(self, roots)

    def score(self, roots: Floats, restricted: bool) -> Score | None:
        passes = self._passes_at(roots, restricted)
        if not passes or (found := self._residuals(passes, roots, None)) is None:
            return None
        parts = found.log_evidence, found.r[:, 0], found.K
        return score_of(self.noise, roots, parts, partial(self._residuals_for, roots))

    def sensitivity(self, roots: Floats, restricted: bool) -> Sensitivity | None:
        tree = self.passes.tree
        plan = TreePlan(self.graph, self.noise, tree, self._passes_for)
        plan._wanted = every_row(self.graph, tree.equations)
        passes = None if tree.equations.split else plan._passes_at(roots, restricted)
        if not passes or (found := plan._residuals(passes, roots, None)) is None:
            return None
        others = partial(plan._residuals_for, roots)
        return Sensitivity(self.graph, passes.tree, found, plan._wanted, others)

    def _passes_at(self, roots: Floats, restricted: bool) -> Passes | None:
        """For ML, the flat variables are held at their means.

        Those maximise the likelihood, so their change adds nothing to the gradient.
        """
        if restricted or not len(self._flat):
            return self._scored
        if not (free := self.sweep(roots)).upward.has_density:
            return None
        equations, means = self._held.tree.equations, free.moments.mean[self._flat_places]
        base, rows = self.noise.equations, len(self.noise.equations.target)
        equations.target[:rows], equations.target_terms[:rows] = base.target, base.target_terms
        equations.target[-len(means) :] = equations.target_terms[-len(means) :] = means
        return self._held

    def _residuals_for(self, roots: Floats, targets: Floats) -> Floats | None:
        found = self._residuals(self._scored, roots, targets)
        return None if found is None else found.r

    def _residuals(self, passes: Passes, roots: Floats, targets: Floats | None) -> Residuals | None:
        equations, wanted = passes.tree.equations, self._wanted
        self.noise.refill(equations, roots)
        if more := len(equations.target) - (rows := len(wanted) - 1):
            wanted = np.pad(wanted, (0, more), "edge")
            targets = None if targets is None else np.pad(targets, ((0, more), (0, 0)))
        for each in passes:
            if not (found := each.residuals(wanted, targets)):
                continue
            terms = found.terms if self._wanted is self.noise.wanted else None
            if terms is None or self.noise.resolves(found.K, terms):
                return found._replace(r=found.r[:rows])
        return None

    @cached_property
    def _scored(self) -> Passes:
        equations = row_by_row(self.noise.equations, self._wanted)
        return self.passes if equations is self.noise.equations else self._hung_alike(equations)

    @cached_property
    def _flat(self) -> Ints:
        """The graph's coordinates that are in the tree, and have a flat prior."""
        graph = self.graph
        is_flat = ~graph.defined & (self.passes.tree.position[: len(graph.dim)] != GROUND)
        return np.flatnonzero(np.repeat(is_flat, graph.dim) & np.isnan(graph.value))

    @cached_property
    def _flat_places(self) -> Ints:
        tree, start = self.passes.tree, self.graph.start
        node = np.searchsorted(start, self._flat, side="right") - 1
        return np.asarray(tree.start[tree.position[node]] + self._flat - start[node])

    @cached_property
    def _held(self) -> Passes:
        zeros = np.zeros(len(self._flat))
        return self._hung_alike(pinned(self._scored.tree.equations, self.graph, self._flat, zeros))

    def _hung_alike(self, equations: Equations) -> Passes:
        tree, own = self.passes.tree, replace(equations, variance=equations.variance.copy())
        return self._passes_for(hang(own, tops=tree.node[tree.above == GROUND]))


class TreeSweep(TreeSolution):
    """See `Sweep` for the interface."""

    def __init__(self, plan: TreePlan, roots: Floats) -> None:
        super().__init__(plan.graph, plan.passes)
        self._plan, self._roots = plan, roots
        plan.noise.refill(self.tree.equations, roots)

    def coordinates(self, members: Members) -> Ints:
        """A sampler asks every sweep for the same variables."""
        find = super().coordinates
        if not isinstance(members, Variable) or len(self.tree.dim) >= LARGE:
            return find(members)
        return self.tree.keep(f"coordinates of {members.name}", lambda _: find(members))

    def score(self, restricted: bool) -> Score | None:
        return self._plan.score(self._roots, restricted)


class SubsetPlan:
    """The tree of the `chosen` coordinates of the graph, given the others."""

    def __init__(
        self, graph: FlatGraph, blocks: Blocks, chosen: Ints, passes_for: Callable[[Tree], Passes]
    ) -> None:
        rewrite, self._held = restricted(graph, chosen)
        self._graph, self._noise = graph, UnknownNoise(graph, blocks, rewrite)
        self._passes = passes_for(tree := hang(self._noise.equations))
        self._targets = tree.equations.target.copy(), tree.equations.target_terms.copy()
        node = np.searchsorted(graph.start, chosen, side="right") - 1
        within = np.arange(len(node)) - np.searchsorted(node, node)
        latent = np.isnan(graph.value[chosen])
        self._to, self._from = chosen[latent], (tree.start[tree.position[node]] + within)[latent]

    def update(self, x: Floats, roots: Floats, rng: np.random.Generator) -> bool:
        """Draw them into x, which has all the graph's coordinates. False on an overflow."""
        equations = self._passes.tree.equations
        self._noise.refill(equations, roots)
        (target, terms), (matrix, sizes), rows = self._targets, self._held, slice(len(x))
        equations.target[rows] = target[rows] - matrix @ x
        equations.target_terms[rows] = terms[rows] + sizes @ abs(x)
        solution = TreeSolution(self._graph, self._passes)
        # An exact row on other coordinates is a mere number here, so a clash means nothing.
        if not solution.upward._replace(clash=None).has_density:
            return False
        x[self._to] = solution.joint_draws(solution.noise(1, rng))[0, self._from]
        return True
