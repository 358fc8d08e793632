"""The plan for a tree with hubs β, which are carried as further right-hand sides and solved last.

If the tree gives the residuals r for some targets, then √v·r are those targets whitened, with the
tree's nodes integrated out. So β is a least-squares fit of z's residuals to those of X.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.engines.interface import Score
from gaussbp.engines.passes import Residuals
from gaussbp.engines.tree import Passes
from gaussbp.engines.tree_plan import TreePlan, TreeSweep
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.variables import Members
from gaussbp.planning.blocks import Blocks
from gaussbp.planning.hubs import WithoutHubs
from gaussbp.planning.tree import Tree, hang
from gaussbp.planning.unknowns import UnknownNoise

_RESOLVED = 2.0**-20  # of a column's size: with less left by all else, rounding would decide


class HubPlan:
    """See `Plan` for the interface."""

    def __init__(
        self,
        graph: FlatGraph,
        blocks: Blocks,
        hubs: WithoutHubs,
        passes_for: Callable[[Tree], Passes],
    ) -> None:
        self.hubs, noise = hubs, UnknownNoise(graph, blocks, hubs)
        self.rest = TreePlan(graph, noise, hang(noise.equations), passes_for)
        self._signs = np.random.default_rng(0).uniform(-1, 1, (len(noise.equations.target), 1))

    def sweep(self, roots: Floats) -> "HubSweep | None":
        self.rest.noise.refill(equations := self.rest.noise.equations, roots)
        table, every = self.hubs.whitened(equations), np.arange(len(equations.target) + 1)
        # Random signs give each column the size that it would have if nothing explained it.
        count, targets = table.shape[1] - 1, np.hstack([table, self._signs * table[:, :-1]])
        found = next(filter(None, (each.residuals(every, targets) for each in self.rest.passes)))
        rows = np.sqrt(equations.variance)[:, None] * found.r
        top = np.asarray(np.linalg.qr(rows[:, : count + 1], mode="r"), float)
        sizes = np.linalg.norm(rows[:, count + 1 :], axis=0)
        if len(top) < count or not (abs(top.diagonal()[:count]) > _RESOLVED * sizes).all():
            return None
        root = np.asarray(np.linalg.inv(top[:count, :count]), float)
        self.hubs.hold(equations, beta := root @ top[:count, count])
        sweep = HubSweep(self, roots, beta, root, found)
        return sweep if math.isfinite(sweep.log_evidence) else None


class HubSweep:
    """β = `beta` + root·ξ for a standard normal ξ, and the other nodes are a tree given ξ."""

    def __init__(
        self, plan: HubPlan, roots: Floats, beta: Floats, root: Floats, of_columns: Residuals
    ) -> None:
        self._plan, self._roots, self._beta, self._root = plan, roots, beta, root
        self.held = TreeSweep(plan.rest, roots)
        r, mean = of_columns.r[:, : len(beta) + 1], of_columns.mean[:, : len(beta)]
        self._r, self._r_slopes, self._slopes = (
            r @ np.append(-beta, 1),
            -r[:, :-1] @ root,
            -mean @ root,
        )
        volume = np.log(math.sqrt(math.tau) * abs(root.diagonal())).sum()
        self.log_evidence = self.held.log_evidence + float(volume)

    def _with_hubs(self, members: Members, of_tree: Floats, of_hubs: Floats) -> Floats:
        column = self._plan.rest.graph.view(self._plan.hubs.column, members._variable)[
            members._members
        ]
        of_tree[column >= 0] = of_hubs[column[column >= 0]]
        return of_tree

    def _loading(self, members: Members) -> Floats:
        """(members, dim, ξ)."""
        slopes = self._slopes if len(self._slopes) else self._root
        own = slopes.take(self.held.coordinates(members), axis=0, mode="clip")
        return self._with_hubs(members, own, self._root)

    def mean(self, members: Members) -> Floats:
        return self._with_hubs(members, self.held.mean(members), self._beta)

    def variance(self, members: Members) -> Floats:
        given = self._with_hubs(members, self.held.variance(members), 0 * self._beta)
        return np.asarray(given + (self._loading(members) ** 2).sum(axis=2))

    def covariance(self, a: Members, b: Members) -> Floats:
        return self.held.covariance(a, b) + self._loading(a) @ self._loading(b).mT

    def draws(self, n: int, rng: np.random.Generator, of: Sequence[Members]) -> list[Floats]:
        xi, results = rng.standard_normal((n, len(self._beta))), self.held.draws(n, rng, of)
        for members, own in zip(of, results, strict=True):
            self._with_hubs(members, np.moveaxis(own, 0, -1), self._beta[:, None])
            own += np.moveaxis(self._loading(members) @ xi.T, -1, 0)
        return results

    def score(self, restricted: bool) -> Score | None:
        """r is linear in ξ, so integrating ξ out takes the squares of its slopes off K."""
        plan, noise = self._plan.rest, self._plan.rest.noise
        if not restricted:
            has_prior = np.repeat(plan.graph.defined, plan.graph.dim)[self._plan.hubs.column >= 0]
            if has_prior.any():
                return None
        if (held := plan.score(self._roots, restricted)) is None:
            return None
        whiten = noise.whitening(self._roots)

        def information(changes: Floats) -> Floats:
            explained = noise.shifts(changes, self._r, whiten).T @ self._r_slopes
            return held.information(changes) - explained @ explained.T / 2

        if not restricted:
            return held._replace(information=information)
        none = np.zeros(noise.wanted[-1])
        expected = held.expected - sum(noise.sums(r, none, whiten)[0] for r in self._r_slopes.T)
        if (expected < _RESOLVED * held.expected)[noise.blocks.diagonal].any():
            return None
        return held._replace(value=self.log_evidence, expected=expected, information=information)
