"""Where unknown covariances enter a graph's equations, so that one tree serves all values."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gaussbp._util.arrays import Floats, Ints, ranges, starts
from gaussbp._util.threads import cached_property
from gaussbp.graph.flat import FlatGraph
from gaussbp.messages.noise import decorrelate
from gaussbp.planning.blocks import Blocks, joined
from gaussbp.planning.equations import Equations, equations_of
from gaussbp.planning.rewrite import as_tree
from gaussbp.planning.tree import Tree


class UnknownNoise:
    """The graph's equations, and where unknown covariances enter them.

    Attributes
    ----------
    is_unknown, scale, place : per row; its variance is `scale` times the entry at `place`
    """

    def __init__(
        self,
        graph: FlatGraph,
        blocks: Blocks,
        rewrite: Callable[[Equations, FlatGraph], Equations] = as_tree,
    ) -> None:
        self._blocks = blocks
        unknowns, units = blocks.covariances, blocks.values(blocks.identity())
        base = equations_of(graph, {name: c._noise(units[name]) for name, c in unknowns.items()})

        # A correlated unknown is factored once: its W and its variances go after all others.
        self._mixed = [name for name, c in unknowns.items() if not c._is_diagonal]
        dims = np.array([len(unknowns[name].mask) for name in self._mixed], int)
        whiten_at = dict(zip(self._mixed, len(base.whiten) + starts(dims**2), strict=False))
        variance_at = dict(zip(self._mixed, len(blocks.block) + starts(dims), strict=False))
        scale, whitened = base.variance.copy(), base.whiten_at.copy()
        place, source = np.full((2, len(scale)), -1)
        is_unknown = np.zeros(len(scale), bool)
        for factor in graph.factors:
            if (unknown := factor._spread.unknown) is None:
                continue
            nodes, name = graph.nodes(factor.child), unknown.name
            rows = ranges(graph.start[nodes], graph.dim[nodes])
            rows = rows.reshape(-1, factor.child._variable._width)
            is_unknown[rows], scale[rows] = True, factor._spread.variance
            place[rows] = source[rows] = blocks.places[name].diagonal()
            if name in whiten_at:
                whitened[nodes] = whiten_at[name]
                source[rows] = variance_at[name] + np.arange(rows.shape[1])

        # The rewrites copy some rows. With its number in place of its variance, each is traced.
        numbered = replace(base, whiten_at=whitened, variance=np.ones_like(scale).cumsum())
        self.equations = rewrite(numbered, graph)
        origin = self.equations.variance.astype(int)
        self.is_unknown, self.scale = (
            np.append(False, is_unknown)[origin],
            np.append(0, scale)[origin],
        )
        self.place, self._source = (np.append(-1, a)[origin] for a in (place, source))

    def fill(self, tree: Tree, roots: Floats) -> Tree:
        """The tree with these covariances. It may have further rows, which are exact."""
        values = self._blocks.squared(roots)
        noises = [
            decorrelate(matrix[None], lambda _: "A trial covariance")
            for matrix in self._blocks.matrices(values, self._mixed)
        ]
        pool = joined([values, *(noise.variance for noise in noises), np.zeros(1)])
        variance = np.zeros(len(tree.equations.variance))
        variance[: len(self.scale)] = self.scale * np.where(self.is_unknown, pool[self._source], 1)
        whiten = joined([self.equations.whiten, *(noise.whiten for noise in noises)])
        return replace(tree, equations=replace(tree.equations, variance=variance, whiten=whiten))

    def refill(self, equations: Equations, roots: Floats) -> None:
        """The same in place, and quicker, for lower triangular roots of full rank."""
        rows, scale, place, whiten = self._shortcut
        equations.variance[rows] = scale * np.append(roots, 0.0)[place] ** 2
        if len(whiten):
            pivots = roots[self._blocks.diagonal[self._blocks.row_of]]
            pool = np.append(pivots * self._blocks.inverse(roots), [1.0, 0.0])
            equations.whiten[-len(whiten) :] = pool[whiten]

    @cached_property
    def _shortcut(self) -> tuple[Ints, Floats, Ints, Ints]:
        """The unknown rows, their scales and places; and a place for each entry of each W."""
        rows, matrices = np.flatnonzero(self.is_unknown), [np.zeros(0, int)]
        for name in self._mixed:
            places = self._blocks.places[name]
            # A coordinate that is held at zero keeps its row of the identity.
            matrices.append((places - np.diag(places.diagonal() < 0)).ravel())
        return rows, self.scale[rows], self.place[rows], np.concatenate(matrices)
