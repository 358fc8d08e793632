"""Rows as one small message for each node, and the product of such messages.

Every step is orthogonal, so the result has the sums of squares and products of the rows within
each node and stratum, and stands for them in any model on these columns. Nothing is judged to be
zero here, which leaves the product associative.
"""

from collections.abc import Sequence

import numpy as np

from gaussbp.engines.layers.algebra import split_off
from gaussbp.engines.layers.reduction import Layer, Pile, cells_of, triangles

_WORN = 0.1  # a shortcut through products may cost the data one digit at most
_FULL = 0.9  # of a pile, from which its rows of zeros are not worth a copy


def condense(
    arriving: Sequence[Sequence[Pile]], layers: Sequence[Layer], strata: int
) -> list[Pile]:
    """One pile for each layer and one for the root, from those that arrive there, if any do.

    A layer's piles lack the columns of the layers below it. They are used up.
    """
    piles, loose = [], list[Pile]()
    for k, (parent, count) in enumerate(layers):
        table, node, stratum = _joined([*loose, *(arriving[k] if k < len(arriving) else ())])
        if count:
            cells, cell = cells_of(node, stratum, len(parent), strata)
            own, rest = split_off(table, cell, len(cells), count)
            pile, is_real = Pile.of_cells(own, cells, strata), own.diagonal().T.ravel() != 0
            piles.append(pile if is_real.mean() > _FULL else pile.some(is_real))
        else:
            piles.append(Pile(np.zeros((len(table), 0)), np.zeros(0, int), np.zeros(0, int)))
            rest = table
        is_top = k == len(layers) - 1
        loose = [Pile(rest, np.broadcast_to(0, len(node)) if is_top else parent[node], stratum)]
    table, _, stratum = _joined([*loose, *(arriving[-1] if len(arriving) > len(layers) else ())])
    return [*piles, Pile.of_triangles(triangles(table, stratum, strata, _WORN))]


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


def _joined(piles: Sequence[Pile]) -> Pile:
    if len(piles) == 1:
        return piles[0]
    return Pile(*(np.concatenate(parts, axis=-1) for parts in zip(*piles, strict=True)))
