"""The r and K of the gradient.

A shift δ in a row's target is one more column in the upward pass. So each row h that goes up, with
weight w, depends on δ as well as on the node p above. Given p, they have

    r = Σ w·h_δ·(h_c + h_pᵀp)    and    K₀ = Σ w·h_δ·h_δᵀ.

The upward pass records both. If p is N(m, P) and G is the slope of r in p, the backward pass then
takes r at m, and K = K₀ − G P Gᵀ. No covariance is inverted, so any variance may be zero.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.jit import kernel, step
from gaussbp._util.lanes import LANES, entry, fused, part, read_part, write_part
from gaussbp._util.memory import fits
from gaussbp.engines.compiled.backward import Conditionals, Marginals, substituted
from gaussbp.engines.passes import Residuals
from gaussbp.planning.tree import Tree


class Records(NamedTuple):
    """Per row of the equations: r as a row on some `node`, or −1; and the `first` row of its K."""

    slope: Floats
    node: Ints
    first: Ints
    K: Floats


NOTHING, OWN_TARGETS = np.zeros(0, np.int64), np.empty((0, 1))
NO_RECORDS = Records(np.empty((0, 1)), NOTHING, NOTHING, np.zeros(0))


def empty_records(tree: Tree, wanted: Ints, targets: Floats | None) -> Records | None:
    """None if they would not fit in memory."""
    shape = len(wanted) - 1, tree.widest_node + (1 if targets is None else targets.shape[1])
    if not fits(4 * shape[0] * shape[1]):
        return None
    node, first = np.full((2, shape[0]), -1)
    return Records(np.empty(shape), node, first, np.zeros(wanted[-1] if targets is None else 0))


def finished(
    tree: Tree, wanted: Ints, log_evidence: float, c: Conditionals, records: Records
) -> Residuals | None:
    """The backward pass. None if it amplifies rounding."""
    sides, terms = records.slope.shape[1] - tree.widest_node, records.K.copy()
    if len(terms) or sides == 1:
        (mean, _, amplifies), marginals = substituted(tree, c)
        if amplifies:
            return None
    else:
        mean, marginals = c.offset, Marginals(wanted, terms)
        for nodes in tree.stretches(1, len(tree.dim)):
            _means(c, nodes, sides)
        if not np.isfinite(mean).all():
            return None
    _residuals(records, wanted, c, mean, marginals, r := np.zeros((len(wanted) - 1, sides)))
    coupling = partial(_coupling, tree, records, marginals) if len(terms) else None
    return Residuals(log_evidence, r, records.K, mean.reshape(-1, sides), terms, coupling)


def _coupling(
    tree: Tree, records: Records, marginals: Marginals, rows: Ints, nodes: Ints
) -> tuple[Floats, Floats] | None:
    """After `_residuals`, which leaves each slope times the root of P."""
    dim, is_noted = int(tree.dim[nodes[0]]), (noted := records.node.take(rows)) >= 0
    if (is_noted & (noted != nodes[:, None])).any():
        return None
    root = marginals.roots.take(np.add.outer(np.arange(dim * dim), marginals.square[nodes]).T)
    loading = records.slope.take(rows, axis=0)[:, :, 1 : 1 + dim]
    loading[~is_noted] = 0.0
    return loading, root.reshape(-1, dim, dim)


@step
def note(out: Records, wanted: Ints, row: int, first: int, node: int) -> int:
    """Returns the number of the row's entries in K."""
    entries: int = wanted[row + 1] - wanted[row]
    out.node[row], out.first[row] = node, first if entries > 1 else row
    return entries


@kernel
def _means(c: Conditionals, nodes: tuple[int, int], sides: int) -> None:
    """Turn each side's offsets into its means, in place."""
    for node in range(nodes[0], nodes[1]):
        width, given, other = c.width[node], c.dim[c.above[node]], c.start[c.above[node]]
        for i in range(c.dim[node]):
            gain, own = c.block[node] + i * (width + given) + width, (c.start[node] + i) * sides
            for j in range(sides):
                total = entry(c.offset, own + j)
                for k in range(given):
                    total += entry(c.matrix, gain + k) * entry(c.offset, (other + k) * sides + j)
                c.offset[own + j] = total


@kernel
def _residuals(
    records: Records, wanted: Ints, c: Conditionals, mean: Floats, marginals: Marginals, r: Floats
) -> None:
    """Fill in r, and take G P Gᵀ off K if there is one. The slopes are used up."""
    slope, sides, roots = records.slope, r.shape[1], marginals.roots
    for row in range(len(r)):
        node = records.node[row]
        if node < 0:
            continue
        dim, start, own = c.dim[node], c.start[node], row * slope.shape[1] + sides
        for j in range(sides):
            total = slope[row, j]
            for k in range(dim):
                total += entry(slope, own + k) * entry(mean, (start + k) * sides + j)
            r[row, j] = total
        if not len(records.K):
            continue
        for j in range(0, dim, LANES):  # the root of P is lower triangular
            loading = part(0.0, 0, 0)
            for k in range(j, dim):
                root = read_part(roots, marginals.square[node] + k * dim + j, 0, dim - j)
                loading = fused(entry(slope, own + k), root, loading)
            write_part(slope, own + j, 0, dim - j, loading)
        first = records.first[row]
        for other in range(first, row + 1):
            total = records.K[wanted[row] + other - first]
            for k in range(dim):
                total -= entry(slope, own + k) * slope[other, sides + k]
            records.K[wanted[row] + other - first] = records.K[wanted[other] + row - first] = total
