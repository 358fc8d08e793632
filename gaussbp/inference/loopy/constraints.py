"""A check on converged means that owes nothing to the messages.

Round a cycle, a noise-free row meets its own echo. Rounding errors then feed on themselves, and
the messages can settle on values that break the model.
"""

import numpy as np

from gaussbp._util.arrays import Floats, ranges, starts
from gaussbp.graph.flat import Links
from gaussbp.messages.rows import ROUNDING
from gaussbp.planning.equations import Equations


def breaks_a_constraint(equations: Equations, mean: Floats, slack: Floats) -> bool:
    """Whether a noise-free row fails by more than rounding and each mean's `slack` explain."""
    rows = ranges(equations.row_at, equations.rows)
    if (is_noisy := equations.variance[rows] > 0).all():
        return False
    links, first = equations.links, starts(equations.rows)
    link, row, column, at = links.entries(equations.rows[links.factor], equations.dim[links.node])
    row, column = first[links.factor[link]] + row, starts(equations.dim)[links.node[link]] + column
    coef, room = equations.coef[at], slack + ROUNDING * abs(mean)
    miss = np.bincount(row, coef * mean[column], len(rows)) - equations.target[rows]
    allowed = ROUNDING * abs(equations.target_terms[rows])
    allowed += np.bincount(row, abs(coef) * room[column], len(rows))

    mixed = np.flatnonzero(equations.whiten_at >= 0)
    sizes = equations.rows[mixed]
    link, row, column, at = Links.of(mixed, mixed, equations.whiten_at[mixed]).entries(sizes, sizes)
    row, column = first[mixed[link]] + row, first[mixed[link]] + column
    for values, weights in ((miss, equations.whiten[at]), (allowed, abs(equations.whiten[at]))):
        values[row] = np.bincount(row, weights * values[column], len(rows))[row]
    return not (is_noisy | (abs(miss) <= allowed)).all()
