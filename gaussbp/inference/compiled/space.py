"""The scratch arrays that the kernels work in, and reading what they leave."""

import math

import numpy as np

from gaussbp._arrays import Floats
from gaussbp.inference.compiled.lanes import LANES
from gaussbp.inference.compiled.stack import (
    CLASH,
    LAST,
    LEADS,
    ROW_EXTRAS,
    SPARE_ROWS,
    VARIANCES,
    Stack,
)
from gaussbp.inference.compiled.sweeps import Work
from gaussbp.inference.equations import Equations
from gaussbp.messages.rows import Clash, Rows


def new_work(equations: Equations, widest: int, sides: int, tally: Floats) -> Work:
    """For factors on up to `widest` coordinates."""
    mixed = int(equations.rows.max(initial=0, where=equations.whiten_at >= 0))
    joint, inbox, raw = (new_stack(widest, sides, tally, rows) for rows in (None, None, mixed))
    return Work(joint, inbox, raw, _aligned(joint.table.shape))


def new_stack(widest: int, sides: int, tally: Floats, rows: int | None = None) -> Stack:
    rows, width = 2 * widest + SPARE_ROWS if rows is None else rows, widest + sides
    table, terms = _aligned((2, rows, width + -width % LANES))
    variance, blur, share = np.empty((3, rows))
    origin, column = np.empty((rows, 2)), np.empty(rows, int)
    scratch = column, share, _aligned(table.shape[1:])
    return Stack(table, terms, variance, blur, origin, *scratch, tally)


def new_tally() -> Floats:
    tally = np.zeros(LAST + 1)
    tally[[LEADS, VARIANCES]] = 1.0
    return tally


def clash_in(tally: Floats) -> Clash | None:
    clash, first, last = tally[CLASH:].tolist()
    return Clash(clash == 2, int(first), int(last)) if clash else None


def stored_rows(stored: Floats, dim: int, sides: int) -> Rows:
    rows = stored[1:].reshape(dim, dim + sides + ROW_EXTRAS)[: int(stored[0])]
    table, extras = np.hsplit(rows, [dim + sides])
    return Rows(dim, table, abs(table), extras[:, 1], extras[:, 0], extras[:, 2:].astype(np.int64))


def _aligned(shape: tuple[int, ...]) -> Floats:
    """An empty array in which no set of lanes straddles two cache lines."""
    space = np.empty(math.prod(shape) + LANES)
    skip = -(space.ctypes.data // space.itemsize) % LANES
    return space[skip : skip - LANES].reshape(shape)
