"""A factor's rows, and a node's message from below: a unit upper triangle of weighted rows."""

from typing import Any, NamedTuple

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.jit import routine, step, wide
from gaussbp._util.lanes import (
    LANES,
    absolute,
    beyond,
    entry,
    fused,
    part,
    read,
    read_part,
    write,
    write_part,
)
from gaussbp.engines.compiled.shifts import Records, note
from gaussbp.messages.pooling import WIDEST
from gaussbp.messages.rows import ROUNDING


class Numbers(NamedTuple):
    """The fields of `Equations`, and the arguments of `Pass.residuals` where there are any."""

    coef: Floats
    whiten: Floats
    target: Floats
    variance: Floats
    targets: Floats
    wanted: Ints
    sides: int
    has_targets: bool
    has_wanted: bool


class Rows(NamedTuple):
    """Rows, each of which stands for exp(−½·weight·(c + aᵀx)²).

    In a triangle, row k has an implied 1 for coordinate k, and no meaning in the coefficients
    before that; a weight of 0 makes it empty. `error` is a trial error, as large as the rows;
    for loose rows it is scratch space.
    """

    table: Floats
    weight: Floats
    error: Floats


@step
def factor_row(numbers: Numbers, factor: Any, i: int, dim: int, out: Floats, to: int) -> None:
    """Write row i of W·(−target, A)."""
    coef, sides, first = numbers.coef, numbers.sides, factor.whiten_at + i * factor.rows
    target = entry(numbers.target, factor.row_at + i) if factor.whiten_at < 0 else 0.0
    for k in range(factor.rows if factor.whiten_at >= 0 else 0):
        target += entry(numbers.whiten, first + k) * entry(numbers.target, factor.row_at + k)
    for j in range(0, sides + dim, LANES):
        low, at = sides - j, factor.coef_at - sides + j
        if factor.whiten_at < 0 and factor.diagonal:
            row = read_part(coef, at, low + i, low + i + 1)
        elif factor.whiten_at < 0:
            row = read_part(coef, at + i * dim, low, low + dim)
        elif factor.diagonal:
            row = read_part(numbers.whiten, first - low, low, low + dim)
            row = row * read_part(coef, at, low, low + dim)
        else:
            row = terms = part(0.0, 0, 0)
            for k in range(factor.rows):
                term = entry(numbers.whiten, first + k) * read_part(
                    coef, at + k * dim, low, low + dim
                )
                row, terms = row + term, terms + absolute(term)
            row = beyond(row, ROUNDING * terms)
        if numbers.has_targets:
            row -= read_part(numbers.targets, (factor.row_at + i) * sides + j, 0, low)
        else:
            row -= part(target, -j, 1 - j)
        write(out, to + j, row)


@step
def absorb(to: Rows, dim: int, sides: int, rows: Rows, n: int) -> float:
    """Gentleman's rotations take n rows into a triangle. Returns the weighted squares left in c.

    Column by column, as the processor can then overlap the steps of different rows.
    """
    (table, weight, _), stride = rows, rows.table.shape[1]
    for k in range(dim):
        here = (sides + k) // LANES * LANES
        pivot, before = read(to.table, k * stride + here), entry(to.weight, k)
        for i in range(n):
            a, own = entry(table, i * stride + sides + k), entry(weight, i)
            after = before + own * a * a
            if own == 0 or after < 1 / WIDEST:
                continue
            row, inverse = read(table, i * stride + here), 1 / after
            kept, gain = before * inverse, own * a * inverse
            write(table, i * stride + here, fused(-a, pivot, row))
            has_underflowed = kept < 1 / WIDEST and before > 0
            weight[i] = before * (own * inverse) if has_underflowed else kept * own
            pivot, before = fused(kept, pivot, gain * row), after
            if sides + dim > LANES and a != 0:
                for first, stop in ((wide(0), min(sides, here)), (here + LANES, sides + dim)):
                    for j in range(first, stop, LANES):
                        rest, row = read(to.table, k * stride + j), read(table, i * stride + j)
                        write(table, i * stride + j, fused(-a, rest, row))
                        write(to.table, k * stride + j, fused(kept, rest, gain * row))
        write(to.table, k * stride + here, pivot)
        to.weight[k] = before
    squares = 0.0
    for i in range(n):
        squares += entry(weight, i) * entry(table, i * stride) * entry(table, i * stride)
    return squares


@step
def unpack(own: Rows, k: int, dim: int, sides: int, out: Floats, to: int) -> None:
    """Write row k of a triangle in full."""
    for j in range(0, sides + dim, LANES):
        row, one = read(own.table, k * own.table.shape[1] + j), sides + k - j
        row = part(row, 0, sides - j) + part(row, one + 1, sides + dim - j)
        write(out, to + j, row + part(1.0, one, one + 1))


@step
def load(to: Rows, dim: int, sides: int, mail: Floats, at: int) -> None:
    """In `mail` a weight follows each row, and the error comes last. Zeros are a flat message."""
    width = sides + dim
    for j in range(0, width, LANES):
        for k in range(dim):
            row = read_part(mail, at + k * (width + 1) + j, 0, width - j)
            write(to.table, k * to.table.shape[1] + j, row)
        error = read_part(mail, at + dim * (width + 1) - sides + j, sides - j, width - j)
        write(to.error, j, error)
    for k in range(dim):
        to.weight[k] = entry(mail, at + k * (width + 1) + width)


@step
def write_within(array: Floats, at: int, stop: int, row: Any) -> None:
    """For filling an array in order up to `stop`. Some processors are slow to mask a store."""
    if at + LANES <= stop:
        write(array, at, row)
    else:
        write_part(array, at, 0, stop - at, row)


@step
def store(own: Rows, dim: int, sides: int, mail: Floats, at: int) -> None:
    width, stop = sides + dim, at + dim * (sides + dim + 2)
    for k in range(dim):
        for j in range(0, width, LANES):
            write_within(mail, at + j, stop, read(own.table, k * own.table.shape[1] + j))
        mail[at + width], at = entry(own.weight, k), at + width + 1
    for j in range(0, dim, LANES):
        write_within(mail, at + j, stop, read(own.error, sides + j))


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
        entries = note(out, wanted, row, shifted[k, 1], node)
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
    if note(out, wanted, row, first, node) and len(out.K):
        out.K[wanted[row] + row - out.first[row]] = rows.weight[i]
    for j in range(width):
        out.slope[row, j] = -rows.weight[i] * rows.table[i, j]
