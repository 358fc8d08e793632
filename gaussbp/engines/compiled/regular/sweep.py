"""The pass itself. Each node pushes its rows into the triangle of the node above."""

import math
from typing import Any, NamedTuple

from gaussbp._util.arrays import Floats
from gaussbp._util.jit import kernel, step, wide
from gaussbp._util.lanes import (
    LANES,
    lane,
    part,
    prefetch,
    read,
    square_root,
    write,
)
from gaussbp.engines.compiled.backward import Conditionals, scattered
from gaussbp.engines.compiled.regular.layout import Layout
from gaussbp.engines.compiled.regular.pivots import (
    Numbers,
    Pivots,
    begin,
    factor_row,
    from_triangle,
    keep,
    pass_error,
    pass_through,
    prepare,
)
from gaussbp.engines.compiled.regular.triangle import Batch, Triangle, absorb, load, store, unpack
from gaussbp.engines.compiled.stack import DENSITIES, LOG_SCALE, VARIANCES, divide
from gaussbp.messages.pooling import WIDEST

SENSITIVE = 2.0**36
"""The most variance that a trial error as large as the rows may have. It is a squared condition
number, so below it rounding costs at most about 2⁻⁵³·2¹⁸ of an sd."""

UNEVEN = 64
_DISTANT = 2.0**72  # a value's squared distance from zero, in sds: few digits are left for noise
_AHEAD = 8  # nodes


class Space(NamedTuple):
    """`uneven` has unrelated numbers near ±1, for `_trial`."""

    own: Triangle
    parent: Triangle
    batch: Batch
    pivots: Pivots
    shared: Pivots
    uneven: Floats
    tally: Floats


@step
def _fetch(layout: Layout, numbers: Numbers, out: Conditionals, node: int) -> None:
    """Ask early for what lies far apart: the user's numbers, and the triangle above."""
    far, near = max(node - 2 * _AHEAD, 0), max(node - _AHEAD, 0)
    prefetch(out.block, out.above[far])
    prefetch(out.dim, out.above[far])
    prefetch(out.matrix, out.block[out.above[near]])
    prefetch(out.matrix, out.block[out.above[near]] + LANES)
    for factor in (layout.own[near], layout.seen[layout.first_seen[near]]):
        prefetch(numbers.target, factor.row_at)
        prefetch(numbers.variance, factor.row_at)
        prefetch(numbers.whiten, factor.whiten_at)
        prefetch(numbers.coef, factor.coef_at)


@step
def _trial(uneven: Floats, index: int, squares: Any) -> Any:
    """An error of this size. It has no pattern, as any might cancel in some model."""
    return scattered(index) * read(uneven, index & UNEVEN - 1) * square_root(squares)


@step
def _collect(own: Triangle, dim: int, sent: Floats, at: int, batch: Batch) -> float:
    """Take in the triangle that each piece has built for a node above the pieces."""
    squares = 0.0
    for piece in range(len(sent)):
        so_far = read(own.error, 0)
        other = Triangle(batch.rest, batch.weight, own.error)
        load(other, dim, sent, piece * sent.shape[1] + at)
        write(own.error, 0, so_far + read(own.error, 0))
        unpack(other, dim, batch)
        squares += absorb(own, dim, batch.rows, batch.weight, dim)
    return squares


@kernel
def upward(
    layout: Layout,
    numbers: Numbers,
    out: Conditionals,
    first: int,
    stop: int,
    outbox: Floats,
    sent: Floats,
    space: Space,
) -> bool:
    """The nodes from `stop` back to `first`. Returns False on giving up.

    `out.matrix` starts as zeros, and holds a node's triangle until it holds its conditional.
    The triangles of nodes before `first` are in `outbox`, and `sent` has all pieces' outboxes.
    """
    own, parent, batch, pivots, shared, uneven, tally = space
    held, given, mail, prepared = -1, 0, out.matrix, (-1, -1, -1, -1)
    for node in range(stop - 1, first - 1, -1):
        _fetch(layout, numbers, out, node)
        dim, above, factor = wide(out.dim[node]), wide(out.above[node]), layout.own[node]
        if above != held:
            store(parent, given, mail, out.block[max(held, 0)])
            held, given = above, wide(out.dim[above])
            mail = outbox if above < first else out.matrix
            load(parent, given, mail, out.block[above])
        load(own, dim, out.matrix, out.block[node])
        squares = _collect(own, dim, sent, out.block[node], batch)
        kind = factor.whiten_at, factor.coef_at, wide(factor.rows), given
        if kind != prepared:
            prepared = kind
            prepare(shared, numbers, factor, given)
        least = begin(pivots, shared, numbers, factor)

        n = wide(0)
        for at in range(layout.first_seen[node], layout.first_seen[node + 1]):
            seen = layout.seen[at]
            for i in range(wide(seen.rows)):
                if n == LANES:
                    squares, n = squares + absorb(own, dim, batch.rows, batch.weight, n), 0
                variance = numbers.variance[seen.row_at + i]
                if variance > 1 / WIDEST:
                    divide(tally, VARIANCES, variance, 0.5)
                elif not (seen.pins and factor.direct and least > 0):
                    return False
                write(batch.rows, n * LANES, factor_row(numbers, seen, i, dim))
                batch.weight[n], n = 1 / variance, n + 1
            tally[DENSITIES] += seen.rows
        if not factor.direct:
            squares, n = squares + absorb(own, dim, batch.rows, batch.weight, n), dim
            unpack(own, dim, batch)

        sizes = terms = part(0.0, 0, 0)
        for i in range(n):
            row, weight = read(batch.rows, i * LANES), batch.weight[i]
            sizes += row * (0.0 if factor.direct and weight == math.inf else weight) * row
        if factor.rows:
            terms = pass_through(pivots, dim, batch, n, tally)
            squares += absorb(parent, given, batch.rest, batch.weight, n)
        else:
            from_triangle(pivots, dim, batch, tally)
        tally[LOG_SCALE] -= squares / 2

        error = read(own.error, 0) + _trial(uneven, 2 * node, sizes)
        error, variance = pass_error(pivots, dim, error)
        is_sound = variance < SENSITIVE and lane(sizes, 0) < _DISTANT
        if not (is_sound and math.isfinite(tally[LOG_SCALE])):
            return False
        write(parent.error, 0, read(parent.error, 0) + error + _trial(uneven, 2 * node + 1, terms))
        keep(pivots, dim, given, out, node)
    store(parent, given, mail, out.block[max(held, 0)])
    return True
