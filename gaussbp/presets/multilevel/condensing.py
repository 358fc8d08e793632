"""Rows as one small message for each node, and the product of such messages.

Every step is orthogonal, so the result has the sums of squares and products of the rows within
each node and stratum, and stands for them in any model on these columns. Nothing is judged to be
zero here, which leaves the product associative.
"""

from collections.abc import Sequence

import numpy as np

from gaussbp.planning.reduction import Layer, Pile, split_by_layer

_WORN = 0.1  # a shortcut through products may cost the data one digit at most
_FULL = 0.9  # of a pile, from which its rows of zeros are not worth a copy


def condense(
    arriving: Sequence[Sequence[Pile]], layers: Sequence[Layer], strata: int
) -> list[Pile]:
    """One pile for each layer and one for the root, from those that arrive there.

    A layer's piles lack the columns of the layers below it. They are used up.
    """
    *piles, root = split_by_layer(arriving, layers, strata, drop=False)
    for k, pile in enumerate(piles):
        if (is_real := np.asarray(pile.table.any(axis=0))).sum() < _FULL * len(is_real):
            piles[k] = pile.some(is_real)
    return [*piles, root.as_triangles(strata, _WORN)]


def on_leaves(piles: Sequence[Pile], layers: Sequence[Layer]) -> Pile:
    """A message as plain rows. One that has none of a leaf's columns may lie on any leaf below."""
    width, leaf = len(piles[0].table), np.arange(len(layers[0].parent) if layers else 1)
    table, nodes, at = np.zeros((width, sum(len(pile.node) for pile in piles))), [], 0
    for k, pile in enumerate(piles):
        table[width - len(pile.table) :, at : (at := at + len(pile.node))] = pile.table
        nodes.append(leaf[pile.node])
        if k < len(layers):
            below, leaf = leaf, np.empty(layers[k].parent.max() + 1, int)
            leaf[layers[k].parent] = below
    return Pile(table, np.concatenate(nodes), np.concatenate([pile.stratum for pile in piles]))
