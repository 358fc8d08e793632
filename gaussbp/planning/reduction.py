"""The data's rows, reduced once to a few for each node. No covariance enters this.

Every step is orthogonal, so the result has the sums of squares and products of the rows within
each node and stratum. A *stratum* is the rows that share one noise variance.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Bools, Floats, Ints
from gaussbp.graph.traversal import grouped
from gaussbp.messages.rows import ROUNDING
from gaussbp.planning.blocks import inverse_lower
from gaussbp.planning.orthogonal import WIDE, WORN, split_off, triangle


class Layer(NamedTuple):
    """For each node, its parent in the next layer (0 for the root); and its number of effects."""

    parent: Ints
    effects: int


class Pile(NamedTuple):
    """Loose rows, each on one node of a layer and in one stratum.

    The columns are the effects of that layer and of those above it, the root's, and then z.
    """

    table: Floats
    node: Ints
    stratum: Ints

    @classmethod
    def joined(cls, piles: Sequence["Pile"]) -> "Pile":
        if len(used := [pile for pile in piles if len(pile.node)]) < 2:
            return (used or piles)[0]
        return cls(*(np.concatenate(parts, axis=-1) for parts in zip(*used, strict=True)))

    def some(self, chosen: Bools) -> "Pile":
        at = np.flatnonzero(chosen)
        return Pile(self.table.take(at, axis=1), self.node[at], self.stratum[at])

    def as_triangles(self, strata: int, worn: float = WORN) -> "Pile":
        """Rows on the root, as at most one for each column and stratum."""
        tables, width = [self.table], len(self.table)
        if strata > 1:
            order, bounds = grouped(self.stratum, strata)
            tables = [self.table.take(at, axis=1) for at in np.split(order, bounds[1:-1])]
        table = np.hstack([triangle(own, worn=worn) for own in tables])
        pile = Pile(table, np.zeros(width * strata, int), np.arange(strata).repeat(width))
        return pile.some(np.asarray(table.any(axis=0)))


def lengths(piles: Sequence[Pile], columns: slice, strata: int) -> Floats:
    """Of these columns, in each stratum."""
    tables = [(pile.table[columns], pile.stratum) for pile in piles]
    if strata == 1:
        return np.asarray(np.sqrt(sum(np.vecdot(table, table) for table, _ in tables)))[:, None]
    squares = [[np.bincount(own, column**2, strata) for column in table] for table, own in tables]
    return np.asarray(np.sqrt(np.sum(squares, axis=0)))


def split_by_layer(
    arriving: Sequence[Sequence[Pile]], layers: Sequence[Layer], strata: int, *, drop: bool
) -> list[Pile]:
    """One pile for each layer and one for the root, from those that arrive there. It uses them up.

    A row ends where its first column belongs. A layer keeps as many as it has effects for each
    node and stratum; with one stratum, that is its (columns, effects, nodes) table, flattened.
    With `drop`, a column of which only rounding is left in a node gives a row of zeros there.
    """
    piles, loose, squares = [], list[Pile](), list[Floats]()
    left, leaves = sum(count for _, count in layers), len(layers[0].parent) if layers else 0
    for here, (parent, count) in zip(arriving, layers, strict=False):
        table, node, stratum = Pile.joined([*loose, *here])
        cells, cell, sizes = np.arange(len(parent)), node, None
        if strata > 1:
            cells, cell = np.unique(node.astype(np.int64) * strata + stratum, return_inverse=True)
        if drop:
            before = np.hstack([*squares, *(pile.table[:left] ** 2 for pile in here)])
            sizes = np.sqrt([np.bincount(cell, column, len(cells)) for column in before[:count]])
            squares, left = [before[count:]], left - count
        own, rest = split_off(table, cell, (count, len(cells)), leaves, sizes)
        pairs = np.divmod(cells, strata) if strata > 1 else (cells, np.zeros_like(cells))
        piles.append(Pile(own.reshape(len(own), -1), *np.tile(pairs, count)))
        is_top = len(piles) == len(layers)
        loose = [Pile(rest, np.broadcast_to(0, len(node)) if is_top else parent[node], stratum)]
    return [*piles, Pile.joined([*loose, *arriving[-1]])]


def reduced(arriving: Sequence[Pile], layers: Sequence[Layer], strata: int) -> list[Pile]:
    """`split_by_layer`, without what is only rounding, and with few rows on the root."""
    before = lengths(arriving, slice(-len(arriving[-1].table), None), strata)
    *piles, root = split_by_layer([[pile] for pile in arriving], layers, strata, drop=True)
    is_rounding = (lengths([root], slice(None), strata) <= ROUNDING * before)[:-1]
    for j in np.flatnonzero(is_rounding.any(axis=1)):
        root.table[j, is_rounding[j, root.stratum] if strata > 1 else ...] = 0.0
    if strata > 1:
        piles = [pile.some(np.asarray(pile.table.any(axis=0))) for pile in piles]
    return [*piles, root.as_triangles(strata)]


def least_squares(root: Pile, strata: int) -> tuple[Floats, Floats]:
    """For each stratum's rows on the root alone, the length of z's residual, and the rank."""
    residual, rank = np.zeros((2, strata))
    for k, own in enumerate(np.split(root.table, root.stratum.searchsorted(range(1, strata)), 1)):
        # Crossed columns are collinear, which a triangle does not show.
        length = np.linalg.norm(own[:-1], axis=1)
        columns = (own[:-1] / np.where(length > 0, length, 1.0)[:, None]).T
        if (used := np.count_nonzero(length)) >= WIDE and _is_clear(columns[:, length > 0]):
            residual[k], rank[k] = np.linalg.norm(own[-1, used:]), used
            continue
        solution, _, rank[k], _ = np.linalg.lstsq(columns, own[-1], ROUNDING)
        residual[k] = np.linalg.norm(own[-1] - columns @ solution)
    return residual, rank


def _is_clear(columns: Floats) -> bool:
    """Whether these unit columns are an upper triangle that is far from singular."""
    count = columns.shape[1]
    if len(columns) < count or np.tril(columns, -1).any() or not columns.diagonal().all():
        return False
    # The product of the Frobenius norms bounds the condition number.
    with np.errstate(over="ignore"):
        inverse = np.linalg.norm(inverse_lower(columns[:count].T))
    return bool(ROUNDING * np.sqrt(count) * inverse < 1)
