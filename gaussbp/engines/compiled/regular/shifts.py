"""The r and K of the gradient.

A shift δ in a row's target is one more column in the node's mean. So each row h that the node
passes on, with weight w, depends on δ as well as on the node p above. Given p, they have

    r = Σ w·h_δ·(h_c + h_pᵀp)    and    K₀ = Σ w·h_δ·h_δᵀ.

The upward pass records both. If p is N(m, P) and G is the slope of r in p, the backward pass then
takes r at m, and K = K₀ − G P Gᵀ. No covariance is inverted, so any variance may be zero.
"""

from typing import NamedTuple

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.jit import kernel, routine, step
from gaussbp._util.lanes import LANES, entry, fused, part, read, read_part, write, write_part
from gaussbp.engines.compiled.backward import Conditionals, Marginals
from gaussbp.engines.compiled.regular.rows import Rows


class Records(NamedTuple):
    """Per row of the equations: r as a row on some `node`, or −1; and the `first` row of its K."""

    slope: Floats
    node: Ints
    first: Ints
    K: Floats


@step
def _note(out: Records, wanted: Ints, row: int, first: int, node: int) -> int:
    """Returns the number of the row's entries in K."""
    entries: int = wanted[row + 1] - wanted[row]
    out.node[row], out.first[row] = node, first if entries > 1 else row
    return entries


@routine
def record_shifts(
    out: Records, wanted: Ints, shifted: Ints, sizes: tuple[int, int, int], rest: Rows, node: int
) -> None:
    """For the rows that a node passes on. `shifted` has each δ's row and its factor's first row.

    `sizes` counts the columns before the shifts, the shifts, and the rows in `rest`.
    """
    (base, count, n), stride = sizes, rest.table.shape[1]
    for k in range(count):
        row = shifted[k, 0]
        entries = _note(out, wanted, row, shifted[k, 1], node)
        column = base + k - (row - out.first[row])
        for j in range(0, base + count, LANES):
            total = part(0.0, 0, 0)
            for i in range(n):
                weight = entry(rest.weight, i) * entry(rest.table, i * stride + base + k)
                total = fused(weight, read(rest.table, i * stride + j), total)
            write(rest.error, j, total)
        for j in range(base):
            out.slope[row, j] = rest.error[j]
        for j in range(entries if len(out.K) else 0):
            out.K[wanted[row] + j] = rest.error[column + j]


@routine
def record_row(
    out: Records, wanted: Ints, place: tuple[int, int, int], width: int, rows: Rows, i: int
) -> None:
    """For a row that goes into its node's triangle. `place` is its row, first row and node."""
    row, first, node = place
    if _note(out, wanted, row, first, node) and len(out.K):
        out.K[wanted[row] + row - out.first[row]] = rows.weight[i]
    for j in range(width):
        out.slope[row, j] = -rows.weight[i] * rows.table[i, j]


@kernel
def means(c: Conditionals, nodes: tuple[int, int], sides: int) -> None:
    """Turn each side's offsets into its means, in place."""
    for node in range(nodes[0], nodes[1]):
        dim, given, other = c.dim[node], c.dim[c.above[node]], c.start[c.above[node]]
        for i in range(dim):
            gain, own = c.block[node] + i * (dim + given) + dim, (c.start[node] + i) * sides
            for j in range(sides):
                total = entry(c.offset, own + j)
                for k in range(given):
                    total += entry(c.matrix, gain + k) * entry(c.offset, (other + k) * sides + j)
                c.offset[own + j] = total


@kernel
def residuals(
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
