"""`messages.elimination` as loops over a reusable workspace.

Throughout, a stack holds `n` rows on `dim` coordinates, and `width` is `dim` plus the number
of right-hand sides. Rows are padded with zeros to a whole number of lanes.
"""

import math
from typing import NamedTuple

from gaussbp._arrays import Floats, Ints
from gaussbp.inference.compiled.jit import step
from gaussbp.inference.compiled.lanes import (
    LANES,
    absolute,
    beyond,
    larger,
    largest,
    part,
    read,
    read_part,
    smaller,
    write,
    write_part,
)
from gaussbp.messages.elimination import NARROWEST, WIDEST
from gaussbp.messages.rows import ROUNDING

SPARE_ROWS = 16
"""A stack is compressed once it has twice its dim, plus so many, rows."""

ROW_EXTRAS = 4
"""After its a and z, a stored row has the blur, the variance and the two origins."""

LOG_SCALE, LEADS, VARIANCES, DENSITIES, CLASH, FIRST, LAST = range(7)
"""The fields of a tally. The scale is exp(LOG_SCALE) / LEADS / √(VARIANCES · (2π)^DENSITIES),
which spares most logarithms. CLASH is 0 for none, 1 for a redundancy and 2 for a contradiction."""


class Stack(NamedTuple):
    """The arrays of `Rows`, the pivots' columns, and the tally that all stacks share."""

    table: Floats
    terms: Floats
    variance: Floats
    blur: Floats
    origin: Floats
    column: Ints
    tally: Floats


@step
def _divide(tally: Floats, field: int, value: float, power: float) -> None:
    product = tally[field] * value
    if 1e-300 < product < 1e300:
        tally[field] = product
    else:
        tally[LOG_SCALE] -= power * (math.log(tally[field]) + math.log(value))
        tally[field] = 1.0


@step
def _blurred(stack: Stack, i: int, width: int) -> float:
    blur: float = stack.blur[i] + stack.terms[i, width - 1] ** 2
    return 0.0 if stack.variance[i] > 0 else min(blur, WIDEST)


@step
def _in_range(variance: float) -> float:
    return 0.0 if variance < NARROWEST else min(variance, WIDEST)


@step
def _best_row(stack: Stack, rank: int, n: int, count: int) -> tuple[int, float]:
    """The row with the most precise entry, or −1, and the size of that entry."""
    table, terms, stride = stack.table, stack.terms, stack.table.shape[1]
    best, lead, best_spread, best_left = -1, 0.0, WIDEST, math.inf
    for i in range(rank, n):
        top = left = 0.0
        for j in range(0, count, LANES):
            real = beyond(read(table, i * stride + j), ROUNDING * read(terms, i * stride + j))
            top = max(top, largest(part(absolute(real), 0, count - j)))
        spread = stack.variance[i] / top / top
        if stack.variance[i] == 0 and top > 0:
            size = 0.0
            for j in range(0, count, LANES):
                size = max(size, largest(part(read(terms, i * stride + j), 0, count - j)))
            spread, left = -top / stack.blur[i] * top, top / size
        if (spread < best_spread) | ((spread == best_spread) & (left > best_left)):
            best, lead, best_spread, best_left = i, top, spread, left
    return best, lead


@step
def triangulate(stack: Stack, n: int, count: int, width: int) -> int:
    """Leave the first `count` coordinates in leading pivot rows only, and return their number."""
    table, terms, variance, origin = stack.table, stack.terms, stack.variance, stack.origin
    blur, stride = stack.blur, table.shape[1]
    for i in range(n):
        if variance[i] == 0:
            blur[i] = _blurred(stack, i, width)
    for rank in range(min(n, count)):
        best, lead = _best_row(stack, rank, n, count)
        if best < 0:
            return rank
        column = 0
        for j in range(count - 1, -1, -1):
            if (abs(table[best, j]) == lead) & (lead > ROUNDING * terms[best, j]):
                column = j
        stack.column[rank] = column
        _divide(stack.tally, LEADS, lead, 1.0)

        own, signed, lead_terms = rank * stride, table[best, column], terms[best, column]
        for j in range(0, width, LANES):
            row, size = read(table, best * stride + j), read(terms, best * stride + j)
            row = beyond(row, part(ROUNDING * size, 0, count - j)) / signed
            write(table, best * stride + j, read(table, own + j))
            write(terms, best * stride + j, read(terms, own + j))
            write(table, own + j, row)
            write(terms, own + j, larger(size, lead_terms * absolute(row)) * (1 / lead))
        variance[best], variance[rank] = variance[rank], variance[best]
        blur[best], blur[rank] = blur[rank], blur[best]
        for j in range(2):
            origin[best, j], origin[rank, j] = origin[rank, j], origin[best, j]

        exact = variance[rank] == 0
        spread = blur if exact else variance
        v0 = _in_range(spread[rank] / lead / lead)
        for i in range(rank + 1, n):
            a, a_terms, gain, kept = table[i, column], terms[i, column], 0.0, 1.0
            if abs(a) <= ROUNDING * a_terms:
                continue
            if v0 > 0 and (variance[i] == 0) == exact:
                pooled = spread[i] + a * (a * v0)
                gain, kept = a * v0 / pooled, spread[i] / pooled
                v0, spread[i] = kept * v0, pooled
            if exact:
                origin[i, 0] = min(origin[i, 0], origin[rank, 0])
                origin[i, 1] = max(origin[i, 1], origin[rank, 1])
            for j in range(0, width, LANES):
                pivot, pivot_terms = read(table, own + j), read(terms, own + j)
                residual = read(table, i * stride + j) - a * pivot
                size = larger(read(terms, i * stride + j), a_terms * absolute(pivot))
                write(table, i * stride + j, residual)
                write(terms, i * stride + j, larger(size, abs(a) * pivot_terms))
                write(table, own + j, pivot + gain * residual)
                share = abs(gain) * size
                write(
                    terms, own + j, smaller(kept * pivot_terms + share, larger(pivot_terms, share))
                )
        spread[rank] = _in_range(v0)
    return min(n, count)


@step
def compress(stack: Stack, n: int, dim: int, width: int) -> int:
    """Keep at most `dim` rows. The others, left without coordinates, go to the tally."""
    rank, tally, exponent = triangulate(stack, n, dim, width), stack.tally, 0.0
    for i in range(rank, n):
        residual, variance = stack.table[i, dim], stack.variance[i]
        if variance > 0:
            exponent += residual / variance * residual
            tally[DENSITIES] += 1
            _divide(tally, VARIANCES, variance, 0.5)
        else:
            clash = 2.0 if abs(residual) > ROUNDING * math.sqrt(_blurred(stack, i, width)) else 1.0
            if clash > tally[CLASH]:
                tally[CLASH], tally[FIRST], tally[LAST] = (
                    clash,
                    stack.origin[i, 0],
                    stack.origin[i, 1],
                )
    tally[LOG_SCALE] -= exponent / 2
    return rank


@step
def is_full(n: int, dim: int) -> bool:
    return n >= 2 * dim + SPARE_ROWS


@step
def copy_row(source: Stack, i: int, first: int, width: int, to: Stack, n: int) -> None:
    """Make row `n` of `to` the `width` columns of row i that start at `first`."""
    at, into = i * source.table.shape[1] + first, n * to.table.shape[1]
    for j in range(0, width, LANES):
        write(to.table, into + j, read_part(source.table, at + j, 0, width - j))
        write(to.terms, into + j, read_part(source.terms, at + j, 0, width - j))
    to.variance[n], to.blur[n] = source.variance[i], source.blur[i]
    to.origin[n, 0], to.origin[n, 1] = source.origin[i, 0], source.origin[i, 1]


@step
def store(stack: Stack, n: int, dim: int, width: int, mail: Floats, at: int) -> None:
    """Write at most `dim` rows to `mail`, after their number."""
    mail[at] = n
    for i in range(n):
        own, row = i * stack.table.shape[1], at + 1 + i * (width + ROW_EXTRAS)
        for j in range(0, width, LANES):
            bound = part(ROUNDING * read(stack.terms, own + j), 0, dim - j)
            write_part(mail, row + j, 0, width - j, beyond(read(stack.table, own + j), bound))
        mail[row + width] = _blurred(stack, i, width)
        mail[row + width + 1] = stack.variance[i]
        mail[row + width + 2] = stack.origin[i, 0]
        mail[row + width + 3] = stack.origin[i, 1]


@step
def load(
    stack: Stack, n: int, dim: int, width: int, mail: Floats, at: int, first: int, own: int
) -> int:
    """Append a stored message on `own` coordinates, which are the stack's from `first` on."""
    sides = width - dim
    for i in range(int(mail[at])):
        row, into = at + 1 + i * (own + sides + ROW_EXTRAS), n * stack.table.shape[1]
        extras = row + own + sides
        for j in range(0, width, LANES):
            a = read_part(mail, row + j - first, first - j, first + own - j)
            z = read_part(mail, row + own + j - dim, dim - j, width - j)
            write(stack.table, into + j, a + z)
            write(stack.terms, into + j, absolute(a + z))
        stack.blur[n], stack.variance[n] = mail[extras], mail[extras + 1]
        stack.origin[n, 0], stack.origin[n, 1] = mail[extras + 2], mail[extras + 3]
        n += 1
    return n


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
