"""The Kalman filter in square-root form, with an exactly flat start."""

import math

from gaussbp._util.arrays import Bools, Floats, Ints
from gaussbp._util.jit import kernel, step, wide
from gaussbp._util.lanes import LANES, entry, fused, part, read, read_part, write
from gaussbp.engines.compiled.backward import Conditionals, dot, triangular_root
from gaussbp.engines.compiled.regular.gaussian import (
    FLAT,
    FLAT_COLUMNS,
    RANK,
    Gaussian,
    begin,
    begin_flat,
    combined_exactly,
    update,
)
from gaussbp.engines.compiled.regular.layout import Layout
from gaussbp.engines.compiled.regular.rows import Numbers, factor_row, load, unpack
from gaussbp.engines.compiled.regular.upward import Space

_CANCELLED = 2.0**-20  # of its terms: a smaller variance may hide zeros that must be exact


@step
def _four_rows(x: Gaussian, i: int, before: Gaussian, given: int) -> None:
    """Rows i to i + 3 of A times the root `before`, which is then read a quarter as often."""
    stride = x.mean.shape[1]
    for j in range(0, before.counts[RANK], LANES):
        a = b = c = d = part(0.0, 0, 0)
        for k in range(given):
            root, at = read(before.root, k * stride + j), i * stride + 1 + k
            a, b = fused(entry(x.mean, at), root, a), fused(entry(x.mean, at + stride), root, b)
            c = fused(entry(x.mean, at + 2 * stride), root, c)
            d = fused(entry(x.mean, at + 3 * stride), root, d)
        for k, row in enumerate((a, b, c, d)):
            write(x.root, (i + k) * stride + j, row)


@step
def _predict(x: Gaussian, dim: int, before: Gaussian, given: int, square: Floats) -> None:
    """Put the distribution of the node `before` into x's conditional, with the root [A·S, L]."""
    stride, inherited = x.mean.shape[1], before.counts[RANK] + -before.counts[RANK] % LANES
    flat = before.counts[FLAT_COLUMNS] if before.counts[FLAT] else 0
    rank, blocked = inherited + x.counts[RANK], dim - dim % 4 if dim > LANES else 0
    for i in range(dim):
        for j in range((x.counts[RANK] - 1) // LANES * LANES, -1, -LANES):
            write(x.root, i * stride + inherited + j, read(x.root, i * stride + j))
    for i in range(0, blocked, 4):
        _four_rows(x, i, before, given)
    for i in range(dim):
        own, centre, terms = i * stride, entry(x.mean, i * stride), 0.0
        for k in range(given):
            weight = entry(x.mean, own + 1 + k)
            centre += weight * entry(before.mean, k * stride)
            terms += weight * entry(before.peak, k) * weight
        variance = dot(x.root, own, x.root, own, rank) if i < blocked else 0.0
        if not variance > _CANCELLED * terms:
            for j in range(0, inherited, LANES):
                write(x.root, own + j, combined_exactly(x.mean, own + 1, given, before.root, j)[0])
            variance = dot(x.root, own, x.root, own, rank)
        for j in range(0, flat, LANES):
            write(x.flat, own + j, combined_exactly(x.mean, own + 1, given, before.flat, j)[0])
        write(x.mean, own, part(centre, 0, 1))
        x.peak[i] = variance
    triangular_root(x.root, dim, rank, square, 0)
    for i in range(dim):
        for j in range(0, dim, LANES):
            write(x.root, i * stride + j, read_part(square, i * dim + j, 0, dim - j))
    x.counts[RANK], x.counts[FLAT], x.counts[FLAT_COLUMNS] = dim, before.counts[FLAT], flat


@step
def _store_moments(x: Gaussian, mean: Floats, cov: Floats, at: int) -> None:
    """A coordinate that is still flat gets variance inf, and NaN elsewhere."""
    for i in range(mean.shape[1]):
        is_flat = False
        for j in range(x.counts[FLAT_COLUMNS] if x.counts[FLAT] else 0):
            is_flat |= x.flat[i, j] != 0
        x.gain[i] = unknown = math.nan if is_flat else 0.0
        mean[at, i] = x.mean[i, 0] + unknown
        for k in range(i + 1):
            own = dot(x.root, i * x.root.shape[1], x.root, k * x.root.shape[1], x.counts[RANK])
            cov[at, i, k] = cov[at, k, i] = own + unknown + x.gain[k]
        if is_flat:
            cov[at, i, i] = math.inf


@kernel
def forward(
    layout: Layout,
    numbers: Numbers,
    below: Conditionals,
    steps: tuple[Ints, Ints, Bools],
    space: Space,
    pair: tuple[Gaussian, Gaussian],
    out: tuple[Floats, Floats, bool],
    square: Floats,
) -> bool:
    """Along chains, whose nodes have their other branches' triangles in `below.matrix`.

    `steps` has the nodes in order, each one's member or −1, and which of the `pair` it takes.
    `out` has the members' means and covariances, and whether those are to be predictions.
    """
    (order, member, is_odd), (mean, cov, predicted), rows = steps, out, space.loose.table
    for at in range(len(order)):
        node, x, before = order[at], pair[wide(is_odd[at])], pair[1 - wide(is_odd[at])]
        dim, given, own = (
            wide(below.dim[node]),
            wide(below.dim[below.above[node]]),
            layout.own[node],
        )
        if own.rows:
            begin(x, space.prior, numbers, own, (dim, given, 1 + given))
        else:
            begin_flat(x, dim, wide(1))
        if given:
            _predict(x, dim, before, given, square)
        if predicted and member[at] >= 0:
            _store_moments(x, mean, cov, member[at])
        load(space.own, dim, 1, below.matrix, below.block[node])
        stop = layout.first_seen[node + 1]
        for k in range(layout.first_seen[node], stop + 1):
            for i in range(layout.seen[k].rows if k < stop else dim):
                if k < stop:
                    variance = numbers.variance[layout.seen[k].row_at + i]
                    factor_row(numbers, layout.seen[k], i, dim, rows, 0)
                elif space.own.weight[i]:
                    variance = 1 / space.own.weight[i]
                    unpack(space.own, i, dim, 1, rows, 0)
                else:
                    continue
                write(space.rest.table, 0, part(read(rows, 0), 0, 1))
                row, rest = (rows, wide(1), wide(0), variance), (space.rest.table, wide(0))
                if math.isnan(update(x, (dim, wide(1), wide(1), 2 * dim), row, rest, space.tally)):
                    return False
        if not predicted and member[at] >= 0:
            _store_moments(x, mean, cov, member[at])
    return True
