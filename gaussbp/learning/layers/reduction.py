"""The data's rows, reduced once to a few for each node. No covariance enters this."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gaussbp._arrays import Bools, Floats, Ints
from gaussbp.graph.traversal import grouped
from gaussbp.learning.layers.algebra import split_off, triangle
from gaussbp.messages.rows import ROUNDING


class Layer(NamedTuple):
    """For each node, its parent in the next layer (0 for the root); and its number of effects."""

    parent: Ints
    effects: int


class Crossed(NamedTuple):
    """Independent groups of effects, side by side in the root."""

    groups: int
    effects: int


class Pile(NamedTuple):
    """Loose rows, each on one node of a layer and with the noise of one stratum."""

    table: Floats
    node: Ints
    stratum: Ints


class Reduced(NamedTuple):
    """Layers run from the leaves up, and so do a table's columns: effects, the root's, then z.

    Attributes
    ----------
    piles : one for each layer, and the root's. A row lies where its first column belongs.
        With one stratum, a layer's is its (columns, effects, nodes) table, flattened.
    rows : per stratum, the number of rows in the data
    spare : per stratum, how many of them the layers' effects cannot fit
    is_exact : per stratum, whether the effects and the root leave no residual to call noise
    prior : further rows on the root, whose variance is 1 whatever the noise
    crossed : what the root's leading columns are
    """

    layers: Sequence[Layer]
    piles: Sequence[Pile]
    rows: Ints
    spare: Ints
    is_exact: Bools
    prior: Floats
    crossed: Sequence[Crossed] = ()


def reduce_rows(
    data: Pile, layers: Sequence[Layer], z_terms: Floats, crossed: Sequence[Crossed] = ()
) -> Reduced:
    """`data` has rows on the leaves, and is used up. Each z came from terms of size `z_terms`."""
    table, node, stratum = data
    rows = np.bincount(stratum)
    strata, spare, piles = len(rows), rows.copy(), []
    squares = table[: sum(layer.effects for layer in layers)] ** 2
    floor = ROUNDING * _lengths([*table[len(squares) : -1], z_terms], stratum, strata)
    for parent, count in layers:
        cells, cell = np.arange(len(parent)), node
        if strata > 1:
            cells, cell = np.unique(node.astype(np.int64) * strata + stratum, return_inverse=True)
        terms = np.sqrt([np.bincount(cell, column, len(cells)) for column in squares[:count]])
        own, table = split_off(table, cell, len(cells), count, terms)
        pile = Pile(own.reshape(len(own), -1), *np.divmod(np.tile(cells, count), strata))
        real = np.flatnonzero(pile.table[:count].any(axis=0))
        spare -= np.bincount(pile.stratum[real], minlength=strata)
        piles.append(pile if strata == 1 else _some(pile, real))
        node, squares = parent[node], squares[count:]

    table[(_lengths(table, stratum, strata) <= floor)[:, stratum]] = 0.0
    order, bounds = grouped(stratum, strata)
    parts = [table] if strata == 1 else np.split(table[:, order], bounds[1:-1], axis=1)
    roots = np.stack([triangle(part) for part in parts], axis=2)
    width, residual = len(table), abs(roots[-1]).T
    # Rows that the root's columns do not reach hold the residual.
    residual = np.linalg.norm(np.where(roots[:-1].any(axis=0).T, 0.0, residual), axis=1)
    rank = roots[:-1].any(axis=1).sum(axis=0)
    if crossed:
        residual, rank = np.transpose([_unreached(root) for root in roots.transpose(2, 0, 1)])
    beyond = spare > rank
    pile = Pile(
        roots.reshape(width, -1), np.zeros(width * strata, int), np.tile(range(strata), width)
    )
    piles.append(_some(pile, np.flatnonzero(pile.table.any(axis=0))))
    is_exact = (residual <= floor[-1]) & (beyond | (strata == 1))
    return Reduced(layers, piles, rows, spare, is_exact, np.zeros((width, 0)), crossed)


def _unreached(table: Floats) -> tuple[float, int]:
    """The residual and the rank. Crossed columns are collinear, which a triangle does not show."""
    lengths = np.linalg.norm(table[:-1], axis=1)
    columns = (table[:-1] / np.where(lengths > 0, lengths, 1.0)[:, None]).T
    solution, _, rank, _ = np.linalg.lstsq(columns, table[-1], ROUNDING)
    return float(np.linalg.norm(table[-1] - columns @ solution)), int(rank)


def _lengths(columns: Floats | list[Floats], stratum: Ints, strata: int) -> Floats:
    if strata == 1:
        return np.sqrt([[column @ column] for column in columns])
    return np.sqrt([np.bincount(stratum, column**2, strata) for column in columns])


def _some(pile: Pile, which: Ints) -> Pile:
    return Pile(pile.table[:, which], pile.node[which], pile.stratum[which])
