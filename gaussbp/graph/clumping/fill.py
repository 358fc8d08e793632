"""An order for a clumped graph's coordinates, and where eliminating them fills in its precision."""

from typing import Any

import numpy as np

from gaussbp._util.arrays import Bools, Ints, ranges, starts
from gaussbp._util.memory import fits
from gaussbp._util.threads import cached_property
from gaussbp.graph.clumping.ordering import Cliques, cliques_of
from gaussbp.graph.clumps import pairs
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.traversal import grouped
from gaussbp.graph.tree import joining_edges

_ENTRIES = 64  # of the precision, for each edge and coordinate, beyond which the tree is smaller


class Fill:
    """The pattern of the precision's Cholesky factor. Column k is the coordinate `order[k]`.

    Attributes
    ----------
    column : per coordinate of the graph; −1 if it was observed
    """

    def __init__(self, graph: FlatGraph, nodes: Ints, dims: Ints, cliques: Cliques) -> None:
        self._cliques, self._dims = cliques, dims
        ranked = np.argsort(-cliques.home, kind="stable")
        coordinates = ranges(graph.start[nodes[ranked]], graph.dim[nodes[ranked]])
        self.order = coordinates[np.isnan(graph.value[coordinates])]
        self.column = np.full(len(graph.value), -1)
        self.column[self.order] = np.arange(len(self.order))
        self._first = np.empty_like(ranked)
        self._first[ranked] = starts(dims[ranked])[:-1]

    @cached_property
    def pattern(self) -> tuple[Ints, Any]:
        """Where each column's entries start, and their rows: the rest of its clique, in order."""
        cliques, columns = self._cliques, np.arange(len(self.order))
        node = np.append(np.arange(len(self._dims)), cliques.copy)
        holder = np.repeat(np.append(cliques.home, cliques.holder), self._dims[node])
        held = np.sort(pairs(holder, ranges(self._first[node], self._dims[node])))
        home = np.sort(holder[: len(columns)])[::-1]
        diagonal = np.searchsorted(held, pairs(home, columns))
        lengths = starts(cliques.dim)[home + 1] - diagonal
        # Unsigned, so that a kernel need not allow for indices from the end.
        return starts(lengths), held.astype(np.uint32)[ranges(diagonal, lengths)]

    def find(self, a: Ints, b: Ints) -> tuple[Ints, Bools]:
        """Which entry joins each pair of columns, and whether any does."""
        wanted = pairs(np.minimum(a, b), np.maximum(a, b))
        at = np.searchsorted(self._keys, wanted)  # the last diagonal entry has the largest key
        return at, self._keys[at] == wanted

    @cached_property
    def _keys(self) -> Ints:
        bounds, rows = self.pattern
        return pairs(np.repeat(np.arange(len(self.order)), np.diff(bounds)), rows)


def fill_of(graph: FlatGraph) -> Fill | None:
    """None if the factor would be far larger than the junction tree, or than the memory.

    The clumps cover only the cycles, each block under a root of its own, so this searches again.
    """
    return graph.keep("fill", _new_fill)


def _new_fill(graph: FlatGraph) -> Fill | None:
    assert graph.clumps is not None
    nodes, (factor, node) = np.flatnonzero(graph.latent), joining_edges(graph)
    dims = np.add.reduceat(np.isnan(graph.value), graph.start[:-1])[nodes]
    variable = (np.cumsum(graph.latent) - 1)[node]

    # A tree splits up a long sum or a long vector, which would be a dense block here.
    widest = dims.copy()
    np.maximum.at(widest, variable, np.bincount(factor, dims[variable]).astype(int)[factor])
    merged = graph.clumps.dims(graph.dim) * ~graph.clumps.is_junction
    if dims @ widest > _ENTRIES * (len(node) + dims.sum()) + merged @ merged:
        return None

    order, bounds = grouped(factor, len(graph.dim))
    alone = np.flatnonzero(np.bincount(variable, minlength=len(nodes)) == 0)
    bounds = starts(np.append(np.diff(bounds)[np.diff(bounds) > 0], np.ones_like(alone)))
    most = 2 * int(max(merged.max(), widest.max()))
    cliques = cliques_of(bounds, np.append(variable[order], alone), dims, most)
    if not cliques.is_whole or not fits(8 * dims @ cliques.dim[cliques.home]):
        return None
    return Fill(graph, nodes, dims, cliques)
