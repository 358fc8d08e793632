"""*Hubs*: a few nodes, such as coefficients, that many factors share. The rest is a tree."""

import math
from dataclasses import replace

import numpy as np

from gaussbp._util.arrays import Bools, Floats
from gaussbp._util.memory import fits
from gaussbp.graph.flat import FlatGraph
from gaussbp.planning.equations import Equations
from gaussbp.planning.rewrite import LONG
from gaussbp.planning.whitening import whitening_matrix

_WIDEST = 64  # coordinates of all hubs


def hubs_of(graph: FlatGraph) -> Bools | None:
    """For each node, whether it is one. None unless every other then has one parent at most."""
    links, count = graph.parents.take(graph.latent[graph.parents.node]), len(graph.dim)
    parents = np.bincount(links.factor, minlength=count)
    shared = np.bincount(links.node[parents[links.factor] > 1], minlength=count)
    is_hub: Bools = (parents == 0) & (shared > max(2, math.sqrt(shared.max(initial=0))))
    width = int(graph.dim[is_hub].sum())
    is_tree = np.bincount(links.factor[~is_hub[links.node]]).max(initial=0) <= 1
    is_narrow = 0 < width <= _WIDEST and graph.dim[~graph.latent].max(initial=0) <= LONG
    are_few = 4 * np.count_nonzero(is_hub) <= np.count_nonzero(graph.latent)
    return (
        is_hub
        if is_tree and is_narrow and are_few and fits(20 * width * len(graph.value))
        else None
    )


class WithoutHubs:
    """A rewrite that takes the hubs β out of the equations, whose targets are then z − Xβ.

    Attributes
    ----------
    column : for each of the graph's coordinates, its place in β, or −1
    """

    def __init__(self, graph: FlatGraph, is_hub: Bools) -> None:
        self._graph, self._is_hub, inside = graph, is_hub, np.repeat(is_hub, graph.dim)
        self.column = inside.cumsum() * inside - 1

    def __call__(self, equations: Equations, graph: FlatGraph) -> Equations:
        links = equations.links.take(moved := self._is_hub[equations.links.node])
        link, row, column, at = links.entries(equations.rows[links.factor], graph.dim[links.node])
        column = self.column[graph.start[links.node[link]] + column]
        self._table = np.zeros((len(equations.target), self.column.max() + 2))
        self._table[equations.row_at[links.factor[link]] + row, column] = equations.coef[at]
        self._table[:, -1], self._terms = equations.target, abs(equations.target_terms)
        dim, kept = equations.dim * ~self._is_hub, equations.links.take(~moved)
        return replace(equations, dim=dim, links=kept, target_terms=self._terms.copy())

    def whitened(self, equations: Equations) -> Floats:
        """W·[X, z]."""
        table, rows = self._table.copy(), slice(len(self._graph.value))
        if len(equations.whiten):
            W = whitening_matrix(self._graph, equations.whiten_at, equations.whiten)
            table[rows] = W @ table[rows]
        return table

    def hold(self, equations: Equations, beta: Floats) -> None:
        """Give the equations the targets z − Xβ, in place."""
        equations.target[:] = self._table @ np.append(-beta, 1.0)
        equations.target_terms[:] = self._terms + abs(self._table[:, :-1]) @ abs(beta)
