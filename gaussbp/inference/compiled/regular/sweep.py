"""The pass itself. Each node pushes its rows into the triangle of the node above."""

import math
from typing import Any, NamedTuple

from gaussbp._arrays import Floats
from gaussbp.inference.compiled.backward import Conditionals
from gaussbp.inference.compiled.jit import kernel, step, wide
from gaussbp.inference.compiled.lanes import (
    LANES,
    part,
    prefetch,
    read,
    read_part,
    signed,
    square_root,
    write,
)
from gaussbp.inference.compiled.regular.layout import Layout
from gaussbp.inference.compiled.regular.pivots import (
    Numbers,
    Pivots,
    begin,
    factor_row,
    find_columns,
    keep,
    pass_error,
    pass_through,
)
from gaussbp.inference.compiled.regular.triangle import Triangle, absorb, load, store, whole_row
from gaussbp.inference.compiled.stack import DENSITIES, LOG_SCALE, VARIANCES, divide

SENSITIVE = 2.0**36
"""The most variance that a trial error as large as the rows may have. It is a squared condition
number, so below it rounding costs at most about 2⁻⁵³·2¹⁸ of an sd."""

_AHEAD = 8  # nodes


class Space(NamedTuple):
    """`uneven` has unrelated numbers near 1, so that a trial error cancels nowhere."""

    own: Triangle
    parent: Triangle
    pivots: Pivots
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
def _collect(own: Triangle, dim: int, sent: Floats, at: int) -> float:
    """Take in the triangle that each piece has built for a node above the pieces."""
    squares = 0.0
    for piece in range(len(sent)):
        first = piece * sent.shape[1] + at
        for k in range(dim):
            row = whole_row(read_part(sent, first + k * (dim + 2), 0, dim + 1), k)
            squares += absorb(own, dim, row, sent[piece, at + k * (dim + 2) + dim + 1])
        error = read_part(sent, first + dim * (dim + 2) - 1, 1, dim + 1)
        write(own.error, 0, read(own.error, 0) + error)
    return squares


@step
def _send(space: Space, dim: int, given: int, row: Any, variance: float) -> tuple[float, float]:
    """Up through the pivots. Returns the row's variance by then, and what `absorb` leaves."""
    rest, variance = pass_through(space.pivots, dim, row, variance)
    return variance, absorb(space.parent, given, rest, 1 / variance)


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
    own, parent, pivots, uneven, tally = space
    held = ordered = ordered_dim = -1
    given, mail = 0, out.matrix
    for node in range(stop - 1, first - 1, -1):
        _fetch(layout, numbers, out, node)
        dim, above, factor = wide(out.dim[node]), wide(out.above[node]), layout.own[node]
        if above != held:
            store(parent, given, mail, out.block[max(held, 0)])
            held, given = above, wide(out.dim[above])
            mail = outbox if above < first else out.matrix
            load(parent, given, mail, out.block[above])
        load(own, dim, out.matrix, out.block[node])
        squares = _collect(own, dim, sent, out.block[node])
        if factor.whiten_at != ordered or factor.rows != ordered_dim:
            ordered, ordered_dim = factor.whiten_at, wide(factor.rows)
            find_columns(pivots, numbers.whiten, ordered, ordered_dim)
        least = begin(pivots, numbers, factor, wide(factor.rows), given)

        # A leaf's few rows go up as they are, which also turns a pinned coordinate's row noisy.
        sizes = part(0.0, 0, 0)
        for at in range(layout.first_seen[node], layout.first_seen[node + 1]):
            seen = layout.seen[at]
            for i in range(wide(seen.rows)):
                row, variance = factor_row(numbers, seen, i, dim), numbers.variance[seen.row_at + i]
                if variance == 0 and not (seen.pins and factor.direct and least > 0):
                    return False
                if factor.direct:
                    sizes += row * (1 / variance if variance else 0.0) * row
                    variance, left = _send(space, dim, given, row, variance)
                else:
                    left = absorb(own, dim, row, 1 / variance)
                divide(tally, VARIANCES, variance, 0.5)
                squares += left
            tally[DENSITIES] += seen.rows

        for k in range(0 if factor.direct else dim):
            row, weight = whole_row(read(own.rows, k * LANES), k), own.weight[k]
            sizes += row * weight * row
            if not factor.rows:  # a flat prior: the triangle is the posterior
                at = dim - 1 - k
                write(pivots.own, at * LANES, row)
                write(pivots.given, at * LANES, part(row, 0, 1))
                pivots.variance[at], pivots.column[at] = 1 / weight, k + 1
                tally[DENSITIES] -= 1
            elif weight:
                variance, left = _send(space, dim, given, row, 1 / weight)
                weight, squares = weight * variance, squares + left
            else:
                continue
            divide(tally, VARIANCES, weight, 0.5)
        tally[LOG_SCALE] -= squares / 2

        error = read(own.error, 0)
        error += signed(read(uneven, 0) * square_root(sizes), error)
        error, variance = pass_error(pivots, dim, error)
        if not (variance < SENSITIVE and math.isfinite(tally[LOG_SCALE])):
            return False
        write(parent.error, 0, read(parent.error, 0) + error)
        keep(pivots, dim, given, out, node)
    store(parent, given, mail, out.block[max(held, 0)])
    return True
