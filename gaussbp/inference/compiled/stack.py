"""`messages.elimination` as loops over a reusable workspace.

Throughout, a stack holds `n` rows on `dim` coordinates, and `width` is `dim` plus the number
of right-hand sides.
"""

import math
from typing import NamedTuple

from gaussbp._arrays import Floats, Ints
from gaussbp.inference.compiled.jit import step
from gaussbp.messages.elimination import WIDEST
from gaussbp.messages.rows import ROUNDING

LOG_2PI = math.log(2 * math.pi)

SPARE_ROWS = 16
"""A stack is compressed once it has twice its dim, plus so many, rows."""

ROW_EXTRAS = 4
"""After its a and z, a stored row has the terms of z, the variance and the two origins."""

LOG_SCALE, CLASH, FIRST, LAST = range(4)
"""The fields of a tally. CLASH is 0 for none, 1 for a redundancy and 2 for a contradiction."""


class Stack(NamedTuple):
    """The arrays of `Rows`, the pivots' columns, and the tally that all stacks share."""

    table: Floats
    terms: Floats
    variance: Floats
    origin: Floats
    column: Ints
    tally: Floats


@step
def triangulate(stack: Stack, n: int, count: int, width: int) -> int:
    """Leave the first `count` coordinates in leading pivot rows only, and return their number."""
    table, terms, variance, origin = stack.table, stack.terms, stack.variance, stack.origin
    for rank in range(min(n, count)):
        best, best_column, best_spread, best_entry = -1, 0, WIDEST, math.inf
        for i in range(rank, n):
            largest, column = 0.0, 0
            for j in range(count):
                entry = abs(table[i, j])
                if entry <= ROUNDING * terms[i, j]:
                    table[i, j] = terms[i, j] = 0.0
                elif entry > largest:
                    largest, column = entry, j
            if largest > 0:
                spread = variance[i] / largest / largest
                if spread < best_spread or (spread == best_spread and largest > best_entry):
                    best, best_column, best_spread, best_entry = i, column, spread, largest
        if best < 0:
            return rank

        lead = table[best, best_column]
        lead_terms = terms[best, best_column]
        for j in range(width):
            entry = table[best, j] / lead
            size = max(terms[best, j], lead_terms * abs(entry)) / best_entry
            table[best, j], terms[best, j] = table[rank, j], terms[rank, j]
            table[rank, j], terms[rank, j] = entry, size
        variance[best] = variance[rank]
        for j in range(2):
            origin[best, j], origin[rank, j] = origin[rank, j], origin[best, j]
        stack.column[rank] = best_column
        stack.tally[LOG_SCALE] -= math.log(best_entry)

        v0 = best_spread
        for i in range(rank + 1, n):
            a = table[i, best_column]
            if a == 0:
                continue
            a_terms, gain = terms[i, best_column], 0.0
            if v0 > 0:
                pooled = variance[i] + a * (a * v0)
                gain = a * v0 / pooled
                v0 *= variance[i] / pooled
                variance[i] = pooled
            else:
                origin[i, 0] = min(origin[i, 0], origin[rank, 0])
                origin[i, 1] = max(origin[i, 1], origin[rank, 1])
            for j in range(width):
                pivot, pivot_terms = table[rank, j], terms[rank, j]
                residual = table[i, j] - a * pivot
                size = max(max(terms[i, j], a_terms * abs(pivot)), abs(a) * pivot_terms)
                table[i, j], terms[i, j] = residual, size
                table[rank, j] = pivot + gain * residual
                terms[rank, j] = max(pivot_terms, abs(gain) * size)
        variance[rank] = v0
    return min(n, count)


@step
def compress(stack: Stack, n: int, dim: int, width: int) -> int:
    """Keep at most `dim` rows. The others, left without coordinates, go to the tally."""
    rank, tally, log_density = triangulate(stack, n, dim, width), stack.tally, 0.0
    for i in range(rank, n):
        residual, variance = stack.table[i, dim], stack.variance[i]
        if variance > 0:
            log_density -= 0.5 * (LOG_2PI + math.log(variance) + residual / variance * residual)
        else:
            clash = 2.0 if abs(residual) > ROUNDING * stack.terms[i, dim] else 1.0
            if clash > tally[CLASH]:
                tally[CLASH], tally[FIRST], tally[LAST] = clash, stack.origin[i, 0], stack.origin[i, 1]
    tally[LOG_SCALE] += log_density
    return rank


@step
def is_full(n: int, dim: int) -> bool:
    return n >= 2 * dim + SPARE_ROWS


@step
def store(stack: Stack, n: int, dim: int, width: int, mail: Floats, at: int) -> None:
    """Write compressed rows to `mail`, after their number."""
    mail[at] = n
    for i in range(n):
        row = at + 1 + i * (width + ROW_EXTRAS)
        for j in range(width):
            entry = stack.table[i, j]
            mail[row + j] = 0.0 if j < dim and abs(entry) <= ROUNDING * stack.terms[i, j] else entry
        mail[row + width] = stack.terms[i, dim]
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
        row = at + 1 + i * (own + sides + ROW_EXTRAS)
        for j in range(dim):
            entry = mail[row + j - first] if first <= j < first + own else 0.0
            stack.table[n, j], stack.terms[n, j] = entry, abs(entry)
        row += own
        for j in range(sides):
            stack.table[n, dim + j], stack.terms[n, dim + j] = mail[row + j], mail[row + sides]
        stack.variance[n] = mail[row + sides + 1]
        stack.origin[n, 0], stack.origin[n, 1] = mail[row + sides + 2], mail[row + sides + 3]
        n += 1
    return n


@step
def solve(stack: Stack, rank: int, count: int, dim: int, width: int, solution: Floats) -> None:
    """Back-substitute. Each of `count` rows of `solution` becomes [gain, root, offsets].

    If a direction is flat, it takes the place of column `rank` of the root.
    """
    table, given = stack.table, dim - count
    for i in range(count):
        for j in range(width):
            solution[i, j] = 0.0
    if rank < count:
        for free in range(count):
            pivots = 0
            for i in range(rank):
                pivots += stack.column[i] == free
            if not pivots:
                solution[free, given + rank] = 1.0
                break
    for i in range(rank - 1, -1, -1):
        own = stack.column[i]
        for j in range(dim):
            if abs(table[i, j]) <= ROUNDING * stack.terms[i, j]:
                table[i, j] = 0.0
        for j in range(width):
            if j < given:
                total = -table[i, count + j]
            elif j < dim:
                total = math.sqrt(stack.variance[i]) if j == given + i else 0.0
            else:
                total = table[i, j]
            size = 0.0
            for k in range(count):
                term = table[i, k] * solution[k, j]
                total -= term
                size += abs(term)
            solution[own, j] = 0.0 if j < dim and abs(total) <= ROUNDING * size else total
