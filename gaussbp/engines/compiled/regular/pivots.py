"""A node's own factor, which turns into its conditional as the rows from below pass through."""

import math
from typing import Any, NamedTuple

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.jit import step, wide
from gaussbp._util.lanes import (
    LANES,
    absolute,
    beyond,
    entry,
    fused,
    lane,
    part,
    read,
    read_part,
    write,
    write_part,
)
from gaussbp.engines.compiled.backward import Conditionals
from gaussbp.engines.compiled.regular.triangle import Batch
from gaussbp.engines.compiled.stack import DENSITIES, VARIANCES, divide
from gaussbp.messages.rows import ROUNDING


class Numbers(NamedTuple):
    """The fields of `Equations`."""

    coef: Floats
    whiten: Floats
    target: Floats
    variance: Floats


class Pivots(NamedTuple):
    """Rows own·x + given·above − z ~ N(0, variance), where z is in lane 0 of `given`.

    As in W, row k has a 1 in the lane `column[k]`, and entries in the earlier rows' columns.
    """

    own: Floats
    given: Floats
    variance: Floats
    column: Ints


@step
def _coefficients(numbers: Numbers, factor: Any, i: int, dim: int) -> Any:
    """Row i of W·A."""
    coef, at, first = numbers.coef, factor.coef_at - 1, factor.whiten_at + i * factor.rows
    if factor.whiten_at < 0 and factor.diagonal:
        return read_part(coef, at, i + 1, i + 2)
    if factor.whiten_at < 0:
        return read_part(coef, at + i * dim, 1, dim + 1)
    if factor.diagonal:
        return read_part(numbers.whiten, first - 1, 1, dim + 1) * read_part(coef, at, 1, dim + 1)
    row = part(0.0, 0, 0)
    for k in range(factor.rows):
        row += entry(numbers.whiten, first + k) * read_part(coef, at + k * dim, 1, dim + 1)
    return row


@step
def _target(numbers: Numbers, factor: Any, i: int) -> Any:
    """Row i of W·target."""
    if factor.whiten_at < 0:
        return part(entry(numbers.target, factor.row_at + i), 0, 1)
    first, z = factor.whiten_at + i * factor.rows, 0.0
    for k in range(factor.rows):
        z += entry(numbers.whiten, first + k) * entry(numbers.target, factor.row_at + k)
    return part(z, 0, 1)


@step
def factor_row(numbers: Numbers, factor: Any, i: int, dim: int) -> Any:
    return _target(numbers, factor, i) + _coefficients(numbers, factor, i, dim)


@step
def prepare(to: Pivots, numbers: Numbers, factor: Any, given: int) -> None:
    """What factors share if they share W and A. Each row of W brings one new coordinate."""
    at, dim, taken = factor.whiten_at, wide(factor.rows), 0
    for k in range(dim):
        own, column = part(1.0, k + 1, k + 2), k
        if at >= 0:
            own = read_part(numbers.whiten, at + k * dim - 1, 1, dim + 1)
            for j in range(dim):
                is_new = (entry(numbers.whiten, at + k * dim + j) != 0) & (taken >> j & 1 == 0)
                column = j if is_new else column
        write(to.own, k * LANES, own)
        write(to.given, k * LANES, 0.0 - _coefficients(numbers, factor, k, given))
        to.column[k], taken = column + 1, taken | 1 << column


@step
def begin(to: Pivots, shared: Pivots, numbers: Numbers, factor: Any) -> float:
    """The factor's own rows, as W (x − A·above + target). Returns their least variance."""
    least = math.inf
    for k in range(wide(factor.rows)):
        write(to.own, k * LANES, read(shared.own, k * LANES))
        write(to.given, k * LANES, read(shared.given, k * LANES) - _target(numbers, factor, k))
        to.variance[k], to.column[k] = entry(numbers.variance, factor.row_at + k), shared.column[k]
        least = min(least, to.variance[k])
    return least


@step
def pass_through(pivots: Pivots, dim: int, batch: Batch, n: int, tally: Floats) -> Any:
    """Turn rows on the node into rows on the node above, as `messages.pooling.pool` does.

    Returns the weighted squares of the terms that went into them, which may have cancelled.
    `growth` is the factor by which the rows so far have raised a pivot's precision.
    """
    (rows, rests, weight), terms = batch, part(0.0, 0, 0)
    for i in range(n):
        write(rests, i * LANES, part(read(rows, i * LANES), 0, 1))
    for k in range(dim - 1, -1, -1):
        own, given = read(pivots.own, k * LANES), read(pivots.given, k * LANES)
        column, variance, growth = pivots.column[k], pivots.variance[k], 1.0
        for i in range(n):
            row, rest = read(rows, i * LANES), read(rests, i * LANES)
            a = entry(rows, i * LANES + column)
            if weight[i] < math.inf:
                pull = variance * (weight[i] * a)
                inverse = 1 / (growth + pull * a)
                kept, gain = growth * inverse, pull * inverse
                growth += pull * a
                weight[i] *= kept
            elif a * variance:  # a pinned coordinate trades its exactness for the pivot's noise
                kept, gain, weight[i] = 0.0, 1 / a, growth / (a * variance * a)
                divide(tally, VARIANCES, a * variance * a, 0.5)
                variance, growth = 0.0, 1.0
            else:
                continue
            write(rows, i * LANES, fused(-a, own, row))
            term = a * given
            write(rests, i * LANES, rest - term)
            terms = fused(weight[i] * term, term, terms)
            own, given = fused(kept, own, gain * row), fused(kept, given, gain * rest)
        write(pivots.own, k * LANES, own)
        write(pivots.given, k * LANES, given)
        pivots.variance[k] = variance / growth
        divide(tally, VARIANCES, growth, 0.5)
    return terms


@step
def from_triangle(to: Pivots, dim: int, batch: Batch, tally: Floats) -> None:
    """Under a flat prior, the message from below is the posterior."""
    for k in range(dim):
        row, at = read(batch.rows, k * LANES), dim - 1 - k
        write(to.own, at * LANES, row)
        write(to.given, at * LANES, part(row, 0, 1))
        to.variance[at], to.column[at] = 1 / batch.weight[k], k + 1
        divide(tally, VARIANCES, batch.weight[k], 0.5)
    tally[DENSITIES] -= dim


@step
def pass_error(pivots: Pivots, dim: int, error: Any) -> tuple[Any, float]:
    """For errorᵀx: its weights on the node above, and its variance given that node."""
    rest, variance = part(0.0, 0, 0), 0.0
    for k in range(dim - 1, -1, -1):
        a = lane(error, pivots.column[k])
        error -= a * read(pivots.own, k * LANES)
        rest -= a * read(pivots.given, k * LANES)
        variance += a * (a * pivots.variance[k])
    return rest, variance


@step
def keep(pivots: Pivots, dim: int, given: int, out: Conditionals, node: int) -> None:
    """Substitute, which uses the pivots up: `own` becomes the root, and `given` minus the gain."""
    for k in range(dim):
        gain = read(pivots.given, k * LANES)
        root = part(math.sqrt(pivots.variance[k]), k, k + 1)
        root_terms = gain_terms = part(0.0, 0, 0)
        for j in range(k):
            u = entry(pivots.own, k * LANES + pivots.column[j])
            noise, shift = u * read(pivots.own, j * LANES), u * read(pivots.given, j * LANES)
            root, root_terms = root - noise, root_terms + absolute(noise)
            gain, gain_terms = gain - shift, gain_terms + absolute(shift)
        root = beyond(root, ROUNDING * root_terms)
        gain = beyond(gain, part(ROUNDING * gain_terms, 1, LANES))
        write(pivots.own, k * LANES, root)
        write(pivots.given, k * LANES, gain)
        i = pivots.column[k] - 1
        at = out.block[node] + i * (dim + given)
        write_part(out.matrix, at, 0, dim, root)
        write_part(out.matrix, at + dim - 1, 1, given + 1, 0.0 - gain)
        out.offset[out.start[node] + i] = lane(gain, 0)
