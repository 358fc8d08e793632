"""The two steps of `orthogonal.split_off`, compiled for layers of very many nodes."""

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.jit import kernel


@kernel
def make_unit(column: Floats, node: Ints, floor: Floats, length: Floats) -> None:
    """Scale to length 1 in each node, or zero where it is not above `floor`."""
    for row in range(len(node)):
        length[np.uintp(node[row])] += column[row] ** 2
    for g in range(len(length)):
        root = np.sqrt(length[g])
        length[g] = root if root > floor[g] else 0.0
    for row in range(len(node)):
        own = length[np.uintp(node[row])]
        column[row] = column[row] / own if own > 0 else 0.0


@kernel
def take_out(unit: Floats, column: Floats, node: Ints, along: Floats) -> None:
    """Remove the column's part along the unit in each node, and note it in `along`."""
    for row in range(len(node)):
        along[np.uintp(node[row])] += unit[row] * column[row]
    for row in range(len(node)):
        column[row] -= unit[row] * along[np.uintp(node[row])]
