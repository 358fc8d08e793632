"""`messages.elimination` and `messages.pooling`, as loops over a `Stack`."""

import math

from gaussbp._util.arrays import Floats
from gaussbp._util.jit import routine, step
from gaussbp._util.lanes import (
    LANES,
    absolute,
    beyond,
    larger,
    largest,
    part,
    read,
    smaller,
    write,
)
from gaussbp.engines.compiled.stack import (
    CLASH,
    DENSITIES,
    FIRST,
    LAST,
    LEADS,
    LOG_SCALE,
    VARIANCES,
    Stack,
    blurred,
    divide,
)
from gaussbp.messages.pooling import FADED, FAINT, NARROWEST, WIDEST
from gaussbp.messages.rows import ROUNDING


@step
def _in_range(variance: float) -> float:
    return min(max(variance, NARROWEST), WIDEST)


@step
def _best_row(stack: Stack, rank: int, n: int, count: int, dim: int) -> tuple[int, float, bool]:
    """The row with the most precise entry or −1, that entry's size, and whether any is faint."""
    table, terms, stride = stack.table, stack.terms, stack.table.shape[1]
    best, lead, best_spread, best_left, has_faint = -1, 0.0, WIDEST, math.inf, False
    for i in range(rank, n):
        top = left = 0.0
        for j in range(0, count, LANES):
            real = beyond(read(table, i * stride + j), ROUNDING * read(terms, i * stride + j))
            top = max(top, largest(part(absolute(real), 0, count - j)))
        if dim > count:
            has_faint |= 0 < top < FAINT * _largest(stack.table, i, dim)
        spread = stack.variance[i] / top / top
        if stack.variance[i] == 0 and top > 0:
            spread = -top / stack.blur[i] * top
            left = top / _largest(terms, i, dim)
        if (spread < best_spread) | ((spread == best_spread) & (left > best_left)):
            best, lead, best_spread, best_left = i, top, spread, left
    return best, lead, has_faint


@step
def _largest(table: Floats, i: int, dim: int) -> float:
    size = 0.0
    for j in range(0, dim, LANES):
        size = max(size, largest(part(absolute(read(table, i * table.shape[1] + j)), 0, dim - j)))
    return size


@step
def _swap(stack: Stack, i: int, k: int, width: int) -> None:
    table, terms, stride = stack.table, stack.terms, stack.table.shape[1]
    for j in range(0, width, LANES):
        row, size = read(table, i * stride + j), read(terms, i * stride + j)
        write(table, i * stride + j, read(table, k * stride + j))
        write(terms, i * stride + j, read(terms, k * stride + j))
        write(table, k * stride + j, row)
        write(terms, k * stride + j, size)
    stack.variance[i], stack.variance[k] = stack.variance[k], stack.variance[i]
    stack.blur[i], stack.blur[k] = stack.blur[k], stack.blur[i]
    for j in range(2):
        stack.origin[i, j], stack.origin[k, j] = stack.origin[k, j], stack.origin[i, j]


@step
def _faint_last(stack: Stack, rank: int, n: int, column: int, dim: int, width: int) -> None:
    share, enough = stack.share, 0.0
    for i in range(rank, n):
        a = abs(stack.table[i, column])
        is_real = a > ROUNDING * stack.terms[i, column] and stack.variance[i] / a / a < WIDEST
        share[i] = a / _largest(stack.table, i, dim) if is_real else -1.0
        enough = max(enough, FAINT * share[i])
    for i in range(rank, n):
        first = i
        for k in range(i + 1, n):
            first = k if min(share[k], enough) > min(share[first], enough) else first
        share[first] = share[i]
        _swap(stack, first, i, width)


@step
def triangulate(stack: Stack, n: int, count: int, dim: int, width: int) -> int:
    """Leave the first `count` coordinates in leading pivot rows only, and return their number."""
    table, terms, variance = stack.table, stack.terms, stack.variance
    for i in range(n):
        if variance[i] == 0:
            stack.blur[i] = blurred(stack, i, width)
    for rank in range(min(n, count)):
        best, lead, has_faint = _best_row(stack, rank, n, count, dim)
        if best < 0:
            return rank
        column = 0
        for j in range(count - 1, -1, -1):
            if (abs(table[best, j]) == lead) & (lead > ROUNDING * terms[best, j]):
                column = j
        stack.column[rank] = column
        if best != rank:
            _swap(stack, best, rank, width)
        if has_faint:
            _faint_last(stack, rank, n, column, dim, width)
        _normalise(stack, rank, column, count, dim, width)
        for i in range(rank + 1, n):
            if abs(table[i, column]) > ROUNDING * terms[i, column]:
                _pool(stack, rank, i, column, width)
    return min(n, count)


@step
def _normalise(stack: Stack, rank: int, column: int, count: int, dim: int, width: int) -> None:
    table, terms, own = stack.table, stack.terms, rank * stack.table.shape[1]
    signed, lead_terms = table[rank, column], terms[rank, column]
    lead = abs(signed)
    divide(stack.tally, LEADS, lead, 1.0)
    for j in range(0, width, LANES):
        size = read(terms, own + j)
        row = beyond(read(table, own + j), part(ROUNDING * size, 0, count - j)) / signed
        write(table, own + j, beyond(row, part(FADED, 0, dim - j)))
        write(stack.unpooled, j, absolute(row))
        write(terms, own + j, larger(size, lead_terms * absolute(row)) * (1 / lead))
    spread = stack.blur if stack.variance[rank] == 0 else stack.variance
    spread[rank] = _in_range(spread[rank] / lead / lead) if spread[rank] else 0.0


@step
def _pool(stack: Stack, rank: int, i: int, column: int, width: int) -> None:
    table, terms, origin, stride = stack.table, stack.terms, stack.origin, stack.table.shape[1]
    exact, own = stack.variance[rank] == 0, rank * stride
    spread = stack.blur if exact else stack.variance
    a, a_terms, v0, gain, kept = table[i, column], terms[i, column], spread[rank], 0.0, 1.0
    if v0 > 0 and (not exact or stack.variance[i] == 0):
        if spread[i] > 0:
            pooled = spread[i] + a * (a * v0)
            gain, kept = a * v0 / pooled, spread[i] / pooled
            spread[rank], spread[i] = _in_range(kept * v0), pooled
        else:
            gain, kept = 1 / a, 0.0
            spread[rank], spread[i] = 0.0, _in_range(a * (a * v0))
            if not exact:  # a faint constraint, which the pivot now takes on
                stack.blur[rank], stack.blur[i] = min(stack.blur[i] / a / a, WIDEST), 0.0
                origin[rank, 0], origin[rank, 1] = origin[i, 0], origin[i, 1]
    if exact:
        origin[i, 0] = min(origin[i, 0], origin[rank, 0])
        origin[i, 1] = max(origin[i, 1], origin[rank, 1])
    for j in range(0, width, LANES):
        pivot, pivot_terms = read(table, own + j), read(terms, own + j)
        residual = read(table, i * stride + j) - a * pivot
        size = larger(read(terms, i * stride + j), a_terms * read(stack.unpooled, j))
        write(table, i * stride + j, residual)
        write(terms, i * stride + j, larger(size, abs(a) * pivot_terms))
        write(table, own + j, pivot + gain * residual)
        share = abs(gain) * size
        write(terms, own + j, smaller(kept * pivot_terms + share, larger(pivot_terms, share)))


@step
def compress(stack: Stack, n: int, dim: int, width: int) -> int:
    """Keep at most `dim` rows. The others, left without coordinates, go to the tally."""
    rank, tally, exponent = triangulate(stack, n, dim, dim, width), stack.tally, 0.0
    for i in range(rank, n):
        residual, variance = stack.table[i, dim], stack.variance[i]
        if variance > 0:
            exponent += residual / variance * residual
            tally[DENSITIES] += 1
            divide(tally, VARIANCES, variance, 0.5)
        else:
            clash = 2.0 if abs(residual) > ROUNDING * math.sqrt(blurred(stack, i, width)) else 1.0
            if clash > tally[CLASH]:
                tally[CLASH], tally[FIRST], tally[LAST] = (
                    clash,
                    stack.origin[i, 0],
                    stack.origin[i, 1],
                )
    tally[LOG_SCALE] -= exponent / 2
    return rank


@routine
def compress_apart(stack: Stack, n: int, dim: int, width: int) -> int:
    """For all but the busiest places: each inlined copy takes a second to compile."""
    return compress(stack, n, dim, width)


@step
def solve(stack: Stack, rank: int, count: int, dim: int, width: int, solution: Floats) -> None:
    """Back-substitute. Each of `count` rows of `solution` becomes [root, gain, offsets].

    If a direction is flat, it takes the place of column `rank` of the root.
    """
    table, terms, stride = stack.table, stack.terms, solution.shape[1]
    for i in range(count):
        for j in range(0, width, LANES):
            write(solution, i * stride + j, 0.0)
    for free in range(count if rank < count else 0):
        pivots = 0
        for i in range(rank):
            pivots += stack.column[i] == free
        if not pivots:
            solution[free, rank] = 1.0
            break
    for i in range(rank - 1, -1, -1):
        own, sd = i * table.shape[1], math.sqrt(stack.variance[i])
        for j in range(0, width, LANES):
            row = read(table, own + j)
            given = beyond(part(row, count - j, dim - j), ROUNDING * read(terms, own + j))
            total = part(sd, i - j, i + 1 - j) - given + part(row, dim - j, width - j)
            size = part(0.0, 0, 0)
            for k in range(count):
                u = table[i, k] if abs(table[i, k]) > ROUNDING * terms[i, k] else 0.0
                term = u * read(solution, k * stride + j)
                total -= term
                size += absolute(term)
            total = beyond(total, part(ROUNDING * size, 0, dim - j))
            write(solution, stack.column[i] * stride + j, total)
