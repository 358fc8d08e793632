"""A node's message from below: a unit upper triangle of rows, each exp(−½·weight·(aᵀx − z)²)."""

from typing import NamedTuple

from gaussbp._util.arrays import Floats
from gaussbp._util.jit import step
from gaussbp._util.lanes import (
    LANES,
    entry,
    fused,
    part,
    read,
    read_part,
    write,
    write_part,
)
from gaussbp.messages.pooling import WIDEST


class Triangle(NamedTuple):
    """Row k has its implied 1 in lane k + 1, and no meaning in the lanes from 1 to there.

    A row of weight 0 is empty. `error` is a trial error in the rows, as large as they are.
    """

    rows: Floats
    weight: Floats
    error: Floats


class Batch(NamedTuple):
    """Up to `LANES` loose rows. `rest` takes their parts on the node above."""

    rows: Floats
    rest: Floats
    weight: Floats


@step
def absorb(to: Triangle, dim: int, rows: Floats, weight: Floats, n: int) -> float:
    """Gentleman's rotations, which use the rows up. Returns the weighted squares left in z.

    Column by column, as the processor can then overlap the steps of different rows.
    """
    for k in range(dim):
        pivot, before = read(to.rows, k * LANES), to.weight[k]
        for i in range(n):
            row, a = read(rows, i * LANES), entry(rows, i * LANES + k + 1)
            after = before + weight[i] * a * a
            if weight[i] == 0 or after < 1 / WIDEST:
                continue
            inverse = 1 / after
            kept, gain = before * inverse, weight[i] * a * inverse
            write(rows, i * LANES, fused(-a, pivot, row))
            has_underflowed = kept < 1 / WIDEST and before > 0
            weight[i] = before * (weight[i] * inverse) if has_underflowed else kept * weight[i]
            pivot, before = fused(kept, pivot, gain * row), after
        write(to.rows, k * LANES, pivot)
        to.weight[k] = before
    squares = 0.0
    for i in range(n):
        squares += weight[i] * entry(rows, i * LANES) * entry(rows, i * LANES)
    return squares


@step
def unpack(own: Triangle, dim: int, to: Batch) -> None:
    for k in range(dim):
        row = read(own.rows, k * LANES)
        row = part(row, 0, 1) + part(1.0, k + 1, k + 2) + part(row, k + 2, LANES)
        write(to.rows, k * LANES, row)
        to.weight[k] = own.weight[k]


@step
def load(to: Triangle, dim: int, mail: Floats, at: int) -> None:
    """In `mail` a weight follows each row, and the error comes last. Zeros are a flat message."""
    for k in range(dim):
        write(to.rows, k * LANES, read_part(mail, at + k * (dim + 2), 0, dim + 1))
        to.weight[k] = entry(mail, at + k * (dim + 2) + dim + 1)
    write(to.error, 0, read_part(mail, at + dim * (dim + 2) - 1, 1, dim + 1))


@step
def store(own: Triangle, dim: int, mail: Floats, at: int) -> None:
    for k in range(dim):
        write_part(mail, at + k * (dim + 2), 0, dim + 1, read(own.rows, k * LANES))
        mail[at + k * (dim + 2) + dim + 1] = own.weight[k]
    write_part(mail, at + dim * (dim + 2) - 1, 1, dim + 1, read(own.error, 0))
