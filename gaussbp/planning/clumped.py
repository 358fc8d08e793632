"""The rewrite that puts a graph's equations on its junction tree."""

from dataclasses import replace

import numpy as np

from gaussbp._util.arrays import Ints, starts
from gaussbp._util.memory import require_memory
from gaussbp.graph.clumps import pairs
from gaussbp.graph.flat import FlatGraph, Links
from gaussbp.planning.equations import Equations, Extension

_Part = tuple[Links, Ints, Ints, Ints | int, Ints]
"""Blocks of new links' matrices: their rows and columns, and their first row and column there."""


def clumped(old: Equations, graph: FlatGraph) -> Equations:
    """Each clump becomes a helper node, and the factors on cycles link to it instead.

    The graph's own nodes stay, each tied to its home by an exact row for each coordinate. So
    results keep their places, and what is on no cycle hangs where it did.
    """
    if (clumps := graph.clumps) is None:
        return old
    clump = clumps.on(old.links.factor, old.links.node)
    new = Extension(replace(old, links=old.links.take(clump < 0)))
    links, clump, dims = old.links.take(clump >= 0), clump[clump >= 0], clumps.dims(old.dim)
    keys, scope = np.unique(pairs(clump, links.factor), return_inverse=True)
    holder, factor = keys >> 32, keys & 0xFFFFFFFF

    # A junction of a few rows on many nodes is smaller as the stacked means of its factors.
    rows = np.bincount(holder, old.rows[factor], len(dims)).astype(np.int64)
    is_stacked = clumps.is_junction & (rows < dims)
    helpers = new.nodes(dims := np.where(is_stacked, rows, dims))
    plus, minus = new.coef(np.ones(dims.max())), new.coef(-np.ones(dims.max()))

    def exact(rows: Ints) -> Ints:
        return new.factors(new.rows(np.zeros(rows.sum()), 0.0) + starts(rows)[:-1], rows)

    used = (old.dim[clumps.member] > 0) & ~is_stacked[clumps.holder]
    home, node = (a[used & ~clumps.is_copy] for a in (clumps.holder, clumps.member))
    ties, size, column = exact(old.dim[node]), old.dim[node], clumps.offsets(old.dim, home, node)
    new.link(Links.of(ties, node, minus, True))
    parts: list[_Part] = [(Links.of(ties, helpers[home], plus, True), size, size, 0, column)]

    # Each clump's copies equal those in the clump above.
    below, node = (a[used & clumps.is_copy] for a in (clumps.holder, clumps.member))
    which, size = np.unique(below, return_inverse=True)[1], old.dim[node]
    copied = np.bincount(which, size).astype(np.int64)
    copies, row = exact(copied)[which], starts(size)[:-1] - starts(copied)[which]
    for side, sign in ((below, minus), (clumps.above[below], plus)):
        column = clumps.offsets(old.dim, side, node)
        parts.append((Links.of(copies, helpers[side], sign, True), size, size, row, column))

    # In a stacked junction, an exact factor adds up the means, and each factor picks its own.
    adders, row = exact(dims * is_stacked), starts(old.rows[factor])[:-1] - starts(rows)[holder]
    new.link(Links.of(adders, helpers, minus, True).take(is_stacked & (dims > 0)))
    own, size = is_stacked[holder], old.rows[factor[is_stacked[holder]]]
    parts.append((Links.of(factor[own], helpers[holder[own]], plus, True), size, size, 0, row[own]))

    own, column = is_stacked[clump], clumps.offsets(old.dim, clump, links.node)
    factor, node = np.where(own, (adders[clump], links.node), (links.factor, helpers[clump]))
    shape = old.rows[links.factor], old.dim[links.node]
    parts.append((Links.of(factor, node, *links[2:]), *shape, row[scope] * own, column * ~own))
    return _assembled(new.done(), parts)


def _assembled(old: Equations, parts: list[_Part]) -> Equations:
    """Add one link for each pair of a factor and a node, with its parts in a matrix of zeros."""
    links, new = Links.join(part[0] for part in parts), Extension(old)
    rows, columns, top, left = np.hstack([np.broadcast_arrays(*part[1:]) for part in parts])
    keys, which = np.unique(pairs(links.factor, links.node), return_inverse=True)
    factor, node = keys >> 32, keys & 0xFFFFFFFF
    at = starts(old.rows[factor].astype(np.int64) * old.dim[node])
    require_memory(3 * at[-1], "The coefficients on the merged nodes")
    pool, (link, row, column, source) = np.zeros(at[-1]), links.entries(rows, columns)
    corner = at[which] + top * old.dim[links.node] + left
    pool[corner[link] + row * old.dim[links.node][link] + column] = old.coef[source]
    new.link(Links.of(factor, node, new.coef(pool) + at[:-1]))
    return new.done()
