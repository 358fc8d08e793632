"""The Kalman filter in square-root form, with an exactly flat start."""

import math

from gaussbp._util.arrays import Bools, Floats, Ints
from gaussbp._util.jit import kernel, step, wide
from gaussbp._util.lanes import LANES, entry, part, read, read_part, write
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


@step
def _predict(x: Gaussian, dim: int, before: Gaussian, given: int, square: Floats) -> None:
    """Put the distribution of the node `before` into x's conditional."""
    stride, rank = x.mean.shape[1], x.counts[RANK] + -x.counts[RANK] % LANES
    flat = before.counts[FLAT_COLUMNS] if before.counts[FLAT] else 0
    for i in range(dim):
        own, centre = i * stride, entry(x.mean, i * stride)
        for j in range(0, before.counts[RANK], LANES):
            write(
                x.root, own + rank + j, combined_exactly(x.mean, own + 1, given, before.root, j)[0]
            )
        for j in range(0, flat, LANES):
            write(x.flat, own + j, combined_exactly(x.mean, own + 1, given, before.flat, j)[0])
        for k in range(given):
            centre += entry(x.mean, own + 1 + k) * entry(before.mean, k * stride)
        write(x.mean, own, part(centre, 0, 1))
    rank += before.counts[RANK]
    for i in range(dim):
        x.peak[i] = dot(x.root, i * stride, x.root, i * stride, rank)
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
