"""The scratch arrays that the kernels work in, and reading what they leave."""

import math

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp._util.lanes import LANES, aligned
from gaussbp.engines.compiled.stack import (
    CLASH,
    LAST,
    LEADS,
    ROW_EXTRAS,
    SPARE_ROWS,
    VARIANCES,
    Stack,
)
from gaussbp.engines.compiled.sweeps import Work
from gaussbp.messages.rows import Clash, Rows
from gaussbp.planning.equations import Equations

BLANK_TALLY = np.isin(range(LAST + 1), [LEADS, VARIANCES]).astype(float)


def new_work(equations: Equations, widest: int, sides: int, tally: Floats) -> Work:
    """For factors on up to `widest` coordinates."""
    mixed = int(equations.rows.max(initial=0, where=equations.whiten_at >= 0))
    joint, inbox, raw = (new_stack(widest, sides, tally, rows) for rows in (None, None, mixed))
    return Work(joint, inbox, raw, aligned(joint.table.shape))


def new_stack(widest: int, sides: int, tally: Floats, rows: int | None = None) -> Stack:
    rows, width = 2 * widest + SPARE_ROWS if rows is None else rows, widest + sides
    table, terms = aligned((2, rows, width + -width % LANES))
    variance, blur, share = np.empty((3, rows))
    origin, column = np.empty((rows, 2)), np.empty(rows, int)
    scratch = column, share, aligned(table.shape[1:])
    return Stack(table, terms, variance, blur, origin, *scratch, tally)


def new_tally() -> Floats:
    tally = aligned(BLANK_TALLY.shape)
    tally[:] = BLANK_TALLY
    return tally


def log_scale(tally: Floats) -> float:
    scale, leads, variances, densities = tally[:CLASH].tolist()
    spread = math.log(variances) + densities * math.log(2 * math.pi)
    return float(scale - math.log(leads) - spread / 2)


def clash_in(tally: Floats) -> Clash | None:
    clash, first, last = tally[CLASH:].tolist()
    return Clash(clash == 2, int(first), int(last)) if clash else None


def stored_rows(stored: Floats, dim: int, sides: int) -> Rows:
    rows = stored[1:].reshape(dim, dim + sides + ROW_EXTRAS)[: int(stored[0])]
    table, extras = np.hsplit(rows, [dim + sides])
    return Rows(dim, table, abs(table), extras[:, 1], extras[:, 0], extras[:, 2:].astype(np.int64))
