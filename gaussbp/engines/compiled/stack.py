"""`messages.rows` as a reusable workspace, and how its rows are stored.

Throughout, a stack holds `n` rows on `dim` coordinates, and `width` is `dim` plus the number
of right-hand sides. Rows are padded with zeros to a whole number of lanes.
"""

import math
from typing import NamedTuple

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.jit import step
from gaussbp._util.lanes import (
    LANES,
    absolute,
    beyond,
    part,
    read,
    read_part,
    write,
    write_part,
)
from gaussbp.messages.pooling import WIDEST
from gaussbp.messages.rows import ROUNDING

SPARE_ROWS = 16
"""A stack is compressed once it has twice its dim, plus so many, rows."""

ROW_EXTRAS = 4
"""After its a and z, a stored row has the blur, the variance and the two origins."""

LOG_SCALE, LEADS, VARIANCES, DENSITIES, CLASH, FIRST, LAST = range(7)
"""The fields of a tally. The scale is exp(LOG_SCALE) / LEADS / √(VARIANCES · (2π)^DENSITIES),
which spares most logarithms. CLASH is 0 for none, 1 for a redundancy and 2 for a contradiction."""


class Stack(NamedTuple):
    """The fields of `Rows`, and a tally that all stacks share.

    `column` has the pivots' columns, `share` the keys by which rows are sorted, and `unpooled`
    the size of a pivot's entries before other rows moved it.
    """

    table: Floats
    terms: Floats
    variance: Floats
    blur: Floats
    origin: Floats
    column: Ints
    share: Floats
    unpooled: Floats
    tally: Floats


@step
def divide(tally: Floats, field: int, value: float, power: float) -> None:
    product = tally[field] * value
    if 1e-300 < product < 1e300:
        tally[field] = product
    else:
        tally[LOG_SCALE] -= power * (math.log(tally[field]) + math.log(value))
        tally[field] = 1.0


@step
def blurred(stack: Stack, i: int, width: int) -> float:
    blur: float = stack.blur[i] + stack.terms[i, width - 1] ** 2
    return 0.0 if stack.variance[i] > 0 else min(blur, WIDEST)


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
        mail[row + width] = blurred(stack, i, width)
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
