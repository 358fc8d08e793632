"""A node's message from below: a unit upper triangle of rows, each exp(−½·weight·(aᵀx − z)²)."""

from typing import Any, NamedTuple

from gaussbp._arrays import Floats
from gaussbp.inference.compiled.jit import step
from gaussbp.inference.compiled.lanes import LANES, lane, part, read, read_part, write, write_part
from gaussbp.messages.pooling import WIDEST


class Triangle(NamedTuple):
    """Row k has its implied 1 in lane k + 1, and no meaning in the lanes from 1 to there.

    A row of weight 0 is empty. `error` is a trial error in the rows, as large as they are.
    """

    rows: Floats
    weight: Floats
    error: Floats


@step
def absorb(to: Triangle, dim: int, row: Any, weight: float) -> float:
    """Gentleman's rotations. Returns the weighted square of what is left of z."""
    for k in range(dim):
        a, before = lane(row, k + 1), to.weight[k]
        after = before + weight * a * a
        if after < 1 / WIDEST:
            continue
        pivot, kept, gain = read(to.rows, k * LANES), before / after, weight * a / after
        write(to.rows, k * LANES, kept * pivot + gain * row)
        to.weight[k], row, weight = after, row - a * pivot, weight * kept
    left: float = lane(row, 0)
    return weight * left * left


@step
def whole_row(stored: Any, k: int) -> Any:
    return part(stored, 0, 1) + part(1.0, k + 1, k + 2) + part(stored, k + 2, LANES)


@step
def load(to: Triangle, dim: int, mail: Floats, at: int) -> None:
    """In `mail` a weight follows each row, and the error comes last. Zeros are a flat message."""
    for k in range(dim):
        write(to.rows, k * LANES, read_part(mail, at + k * (dim + 2), 0, dim + 1))
        to.weight[k] = mail[at + k * (dim + 2) + dim + 1]
    write(to.error, 0, read_part(mail, at + dim * (dim + 2) - 1, 1, dim + 1))


@step
def store(own: Triangle, dim: int, mail: Floats, at: int) -> None:
    for k in range(dim):
        write_part(mail, at + k * (dim + 2), 0, dim + 1, read(own.rows, k * LANES))
        mail[at + k * (dim + 2) + dim + 1] = own.weight[k]
    write_part(mail, at + dim * (dim + 2) - 1, 1, dim + 1, read(own.error, 0))
