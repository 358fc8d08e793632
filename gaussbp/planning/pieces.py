"""Cuts a large tree into a small top and runs of whole subtrees, which threads can share."""

import numpy as np

from gaussbp._util.arrays import Bools, Ints
from gaussbp._util.jit import kernel

_PIECES = 16


def cut(
    node: Ints, above: Ints, opens: Bools, weight: Ints
) -> tuple[Ints, Ints, Bools, list[int]] | None:
    """The first three in their new order, and `Tree.pieces`; or None for a narrow tree.

    A position `opens` a group of sources, or else stays with the one before it. The order within
    a piece is kept. `weight` is the work at each position, and is used up.
    """
    piece, ends = np.empty(len(node), np.int8), np.zeros(_PIECES + 2, np.int64)
    _label(above, opens, weight, piece, ends)
    if ends[1] * _PIECES * 4 > int(weight[0]) or 2 * ends[1] > len(node):
        return None  # every piece sends a message to each node of the top
    bounds = np.unique((ends := ends.cumsum())[1:]).tolist()
    new = np.empty_like(node), np.empty_like(above), np.empty_like(opens)
    _move(piece, ends, weight, (node, above, opens), new)
    return *new, bounds


@kernel
def _label(above: Ints, opens: Bools, weight: Ints, piece: Ints, counts: Ints) -> None:
    for node in range(len(above) - 1, 0, -1):
        weight[above[node] if opens[node] else node - 1] += weight[node]
    share, given, piece[0], counts[1] = weight[0] // _PIECES + 1, 0, 0, 1
    for node in range(1, len(above)):
        own = piece[above[node] if opens[node] else node - 1]
        if own == 0 and opens[node] and weight[node] <= share:
            own, given = 1 + given // share, given + weight[node]
        piece[node] = own
        counts[own + 1] += 1


@kernel
def _move(
    piece: Ints,
    following: Ints,
    moved: Ints,
    old: tuple[Ints, Ints, Bools],
    new: tuple[Ints, Ints, Bools],
) -> None:
    for node in range(len(piece)):
        moved[node] = following[piece[node]]
        following[piece[node]] += 1
    for node in range(len(piece)):
        at = moved[node]
        new[0][at], new[1][at], new[2][at] = old[0][node], moved[old[1][node]], old[2][node]
