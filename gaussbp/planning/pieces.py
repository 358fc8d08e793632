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
    piece, sizes = np.empty(len(node), np.int8), np.zeros(_PIECES + 1, np.int64)
    _label(above, opens, weight, piece, sizes)
    if sizes[0] * _PIECES * 4 > int(weight[0]) or 2 * sizes[0] > len(node):
        return None  # every piece sends a message to each node of the top
    order, moved = np.argsort(piece, kind="stable"), weight
    moved[order] = np.arange(len(node), dtype=moved.dtype)
    return node[order], moved.take(above[order]), opens[order], np.unique(sizes.cumsum()).tolist()


@kernel
def _label(above: Ints, opens: Bools, weight: Ints, piece: Ints, sizes: Ints) -> None:
    for node in range(len(above) - 1, 0, -1):
        weight[above[node] if opens[node] else node - 1] += weight[node]
    share, given, piece[0], sizes[0] = weight[0] // _PIECES + 1, 0, 0, 1
    for node in range(1, len(above)):
        own = piece[above[node] if opens[node] else node - 1]
        if own == 0 and opens[node] and weight[node] <= share:
            own, given = 1 + given // share, given + weight[node]
        piece[node] = own
        sizes[own] += 1
