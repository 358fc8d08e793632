"""The rewrite that puts a graph's equations on its junction tree."""

from dataclasses import replace

import numpy as np

from gaussbp._util.arrays import Floats, Ints, starts
from gaussbp._util.memory import require_memory
from gaussbp.graph.clumping.clumps import Clumps, pairs
from gaussbp.graph.flat import FlatGraph, Links
from gaussbp.planning.equations import Equations, Extension


def clumped(equations: Equations, graph: FlatGraph) -> Equations:
    """Each clump becomes a helper node, and the factors on cycles link to it instead.

    The graph's own nodes stay, each tied to its home by an exact row for each coordinate. So
    results keep their places, and what is on no cycle hangs where it did.
    """
    if (clumps := graph.clumps) is None:
        return equations
    clump = clumps.on(equations.links.factor, equations.links.node)
    links = equations.links.take(clump >= 0)
    extension = Extension(replace(equations, links=equations.links.take(clump < 0)))
    clump, dims = clump[clump >= 0], clumps.dims(equations.dim)
    keys, scope = np.unique(pairs(clump, links.factor), return_inverse=True)
    holder, factor = keys >> 32, keys & 0xFFFFFFFF

    # A junction of a few rows on many nodes is smaller as the means of its factors.
    rows = np.bincount(holder, equations.rows[factor], len(dims)).astype(np.int64)
    is_stacked = clumps.is_junction & (rows < dims)
    dims = np.where(is_stacked, rows, dims)
    helpers = extension.nodes(dims)

    direct = ~is_stacked[clump]
    column = clumps.offsets(equations.dim, clump[direct], links.node[direct])
    sizes = equations.rows[factor] * dims[holder] * ~is_stacked[holder]
    at = starts(sizes)
    first = at[scope[direct]] + column
    pool = _placed(equations, links.take(direct), first, dims[clump[direct]], at[-1])
    relinked = Links.of(factor, helpers[holder], extension.coef(pool) + at[:-1])
    extension.link(relinked.take(sizes > 0))
    _copy(equations, extension, clumps, helpers, dims * ~is_stacked)

    row = starts(equations.rows[factor])[:-1] - starts(rows)[holder]
    stacked, adders = is_stacked[holder], _identities(extension, helpers, dims * is_stacked)
    at = _selections(
        extension, equations.rows[factor[stacked]], dims[holder[stacked]], row[stacked]
    )
    extension.link(Links.of(factor[stacked], helpers[holder[stacked]], at))
    _add_up(equations, extension, links.take(~direct), adders[clump[~direct]],
            row[scope[~direct]], dims[clump[~direct]])  # fmt: skip
    return extension.done()


def _placed(old: Equations, links: Links, first: Ints, stride: Ints, size: int) -> Floats:
    """A pool of zeros, with each link's matrix written from `first` on, its rows `stride` apart."""
    require_memory(3 * size, "The coefficients on the merged nodes")
    pool = np.zeros(size)
    link, row, column, at = links.entries(old.rows[links.factor], old.dim[links.node])
    pool[first[link] + row * stride[link] + column] = old.coef[at]
    return pool


def _identities(new: Extension, nodes: Ints, dims: Ints) -> Ints:
    """Exact factors that hold −x for each node x. Further links say what it equals."""
    factors = new.factors(new.rows(np.zeros(dims.sum()), 0.0) + starts(dims)[:-1], dims)
    minus_one = new.coef(-np.ones(dims.max(initial=0)))
    new.link(Links.of(factors, nodes, minus_one, True).take(dims > 0))
    return factors


def _selections(new: Extension, rows: Ints, columns: Ints, first: Ints) -> Ints:
    """Where matrices start that pick `rows` consecutive coordinates, from `first` on."""
    at = starts(rows.astype(np.int64) * columns)
    pool = np.zeros(at[-1])
    link, row, _, _ = Links.of(rows, rows, 0, True).entries(rows, rows)
    pool[at[link] + row * (columns[link] + 1) + first[link]] = 1.0
    return new.coef(pool) + at[:-1]


def _copy(old: Equations, new: Extension, clumps: Clumps, helpers: Ints, dims: Ints) -> None:
    """Tie each node to its home, and each clump's copies to those in the clump above."""
    used = (old.dim[clumps.member] > 0) & (dims[clumps.holder] > 0)
    home, node = (a[used & ~clumps.is_copy] for a in (clumps.holder, clumps.member))
    at = _selections(new, old.dim[node], dims[home], clumps.offsets(old.dim, home, node))
    new.link(Links.of(_identities(new, node, old.dim[node]), helpers[home], at))

    below, node = (a[used & clumps.is_copy] for a in (clumps.holder, clumps.member))
    lower, which = np.unique(below, return_inverse=True)
    rows = np.bincount(which, old.dim[node], len(lower)).astype(np.int64)
    factors = new.factors(new.rows(np.zeros(rows.sum()), 0.0) + starts(rows)[:-1], rows)
    row = starts(old.dim[node])[:-1] - starts(rows)[which]
    link, within, _, _ = Links.of(node, node, 0, True).entries(old.dim[node], old.dim[node])
    for side, sign in ((lower, -1.0), (clumps.above[lower], 1.0)):
        at, width = starts(rows * dims[side]), dims[side][which]
        require_memory(3 * at[-1], "The copies between the merged nodes")
        first = at[which] + row * width + clumps.offsets(old.dim, side[which], node)
        pool = np.zeros(at[-1])
        pool[first[link] + within * (width[link] + 1)] = sign
        new.link(Links.of(factors, helpers[side], new.coef(pool) + at[:-1]))


def _add_up(
    old: Equations, new: Extension, links: Links, adder: Ints, row: Ints, rows: Ints
) -> None:
    """Move each link to its junction's adder, which has `rows` rows, starting at `row`."""
    _, one, which = np.unique(pairs(adder, links.node), return_index=True, return_inverse=True)
    width = old.dim[links.node]
    at = starts(rows[one] * width[one])
    pool = _placed(old, links, at[which] + row * width, width, at[-1])
    new.link(Links.of(adder[one], links.node[one], new.coef(pool) + at[:-1]))
