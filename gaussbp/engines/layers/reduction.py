"""The data's rows, reduced once to a few for each node. No covariance enters this."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Bools, Floats, Ints
from gaussbp.engines.layers.algebra import WORN, split_off, triangle
from gaussbp.graph.traversal import grouped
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

    @classmethod
    def of_cells(cls, own: Floats, cells: Ints, strata: int) -> "Pile":
        """From a (columns, rows, cells) table."""
        pairs = np.divmod(cells, strata) if strata > 1 else (cells, np.zeros_like(cells))
        return cls(own.reshape(len(own), -1), *np.tile(pairs, own.shape[1]))

    @classmethod
    def of_triangles(cls, roots: Floats) -> "Pile":
        """On the root, from a (columns, rows, strata) stack."""
        width, _, strata = roots.shape
        table = roots.reshape(width, -1)
        pile = cls(table, np.zeros(width * strata, int), np.tile(np.arange(strata), width))
        return pile.some(np.asarray(table.any(axis=0)))

    def some(self, chosen: Bools) -> "Pile":
        at = np.flatnonzero(chosen)
        return Pile(self.table.take(at, axis=1), self.node[at], self.stratum[at])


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


class Terms(NamedTuple):
    """The sizes of the terms that a table's entries came from, which tell what is rounding.

    Attributes
    ----------
    effects : for each entry in the layers' columns
    others : per stratum, for the length of each other column
    """

    effects: Floats
    others: Floats


def reduce_rows(
    data: Pile, rows: Ints, terms: Terms, layers: Sequence[Layer], crossed: Sequence[Crossed] = ()
) -> Reduced:
    """`data` lies on the leaves, stands for so many `rows` in each stratum, and is used up."""
    table, node, stratum = data
    strata, spare, piles = len(rows), rows.copy(), []
    squares, floor = terms.effects**2, ROUNDING * terms.others
    for parent, count in layers:
        cells, cell = cells_of(node, stratum, len(parent), strata)
        sizes = np.sqrt([np.bincount(cell, column, len(cells)) for column in squares[:count]])
        own, table = split_off(table, cell, len(cells), count, sizes)
        pile = Pile.of_cells(own, cells, strata)
        is_real = np.asarray(pile.table[:count].any(axis=0))
        spare -= np.bincount(pile.stratum[is_real], minlength=strata)
        piles.append(pile if strata == 1 else pile.some(is_real))
        node, squares = parent[node], squares[count:]

    is_rounding = lengths(table, stratum, strata) <= floor
    for j in np.flatnonzero(is_rounding.any(axis=1)):
        table[j, is_rounding[j, stratum] if strata > 1 else ...] = 0.0
    roots = triangles(table, stratum, strata)
    width, residual = len(table), abs(roots[-1]).T
    # Rows that the root's columns do not reach hold the residual.
    residual = np.linalg.norm(np.where(roots[:-1].any(axis=0).T, 0.0, residual), axis=1)
    rank = roots[:-1].any(axis=1).sum(axis=0)
    if crossed:
        residual, rank = np.transpose([_unreached(root) for root in roots.transpose(2, 0, 1)])
    beyond = spare > rank
    piles.append(Pile.of_triangles(roots))
    is_exact = (residual <= floor[-1]) & (beyond | (strata == 1))
    return Reduced(layers, piles, rows, spare, is_exact, np.zeros((width, 0)), crossed)


def _unreached(table: Floats) -> tuple[float, int]:
    """The residual and the rank. Crossed columns are collinear, which a triangle does not show."""
    length = np.linalg.norm(table[:-1], axis=1)
    columns = (table[:-1] / np.where(length > 0, length, 1.0)[:, None]).T
    solution, _, rank, _ = np.linalg.lstsq(columns, table[-1], ROUNDING)
    return float(np.linalg.norm(table[-1] - columns @ solution)), int(rank)


def cells_of(node: Ints, stratum: Ints, nodes: int, strata: int) -> tuple[Ints, Ints]:
    """The pairs of a node and a stratum, each as node · strata + stratum; and each row's."""
    if strata == 1:
        return np.arange(nodes), node
    return np.unique(node.astype(np.int64) * strata + stratum, return_inverse=True)


def triangles(table: Floats, stratum: Ints, strata: int, worn: float = WORN) -> Floats:
    """The `triangle` of each stratum's rows, along the last axis."""
    if strata == 1:
        return triangle(table, worn=worn)[:, :, None]
    order, bounds = grouped(stratum, strata)
    roots = np.zeros((len(table), len(table), strata))
    for k in np.flatnonzero(np.diff(bounds)):
        roots[:, :, k] = triangle(table.take(order[bounds[k] : bounds[k + 1]], axis=1), worn=worn)
    return roots


def lengths(table: Floats, stratum: Ints, strata: int) -> Floats:
    """Of each column, in each stratum."""
    if strata == 1:
        return np.asarray(np.sqrt(np.vecdot(table, table)))[:, None]
    return np.sqrt([np.bincount(stratum, column**2, strata) for column in table])
