"""Orthogonal steps on many small matrices at once.

A table is a set of rows N(aᵀx − z; 0, 1), held column by column: (columns, rows) for loose
rows, and (columns, rows, nodes) where each node has equally many.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.pieces import for_each, in_pieces
from gaussbp.messages.rows import ROUNDING

WORN = 1e-4  # of a column's sum of squares: with less left, products would lose digits
COMPILED = 2**15  # leaves, below which a model never loads Numba
WIDE = 512  # columns, from which it pays to look for a triangle
_BAND = 256  # columns
_NARROW = 6  # columns, up to which dot products beat a matrix product
_LONG = 2**12  # rows, from which a faster route repays its set-up


def split_off(
    table: Floats, node: Ints, shape: tuple[int, int], leaves: int, terms: Floats | None = None
) -> tuple[Floats, Floats]:
    """Gram–Schmidt within each node, on the first `count` columns. It uses `table` up.

    `shape` is (count, nodes). Returns `count` rows for each node, and loose rows without those
    columns. Together they are the same function. With `terms`, the lengths that those columns once
    had in each node, a column of which only rounding is left gives a row of zeros.
    """
    count, nodes = shape
    own = np.zeros((len(table), count, nodes))
    floor = np.zeros((count, nodes)) if terms is None else ROUNDING * terms
    make_unit, take_out = _steps(node, nodes, leaves)
    node = np.ascontiguousarray(node, np.intp)

    def project(j: int) -> None:
        for i in range(min(j, count)):
            take_out(table[i], table[j], node, own[j, i])

    for i in range(count):
        project(i)
        make_unit(table[i], node, floor[i], own[i, i])
    for_each(project, range(count, len(table)), table.size)
    return own, table[count:]


def _steps(node: Ints, nodes: int, leaves: int) -> tuple[Callable[..., None], Callable[..., None]]:
    if leaves >= COMPILED:
        from gaussbp.planning import kernels

        return kernels.make_unit, kernels.take_out
    total = _sum_by(node, nodes)

    def make_unit(column: Floats, node: Ints, floor: Floats, length: Floats) -> None:
        root = np.sqrt(total(column**2))
        length[:] = np.where(root > floor, root, 0)
        column /= np.where(root > floor, root, np.inf).take(node)

    def take_out(unit: Floats, column: Floats, node: Ints, along: Floats) -> None:
        along[:] = total(work := unit * column)
        column -= np.multiply(unit, along.take(node, out=work, mode="clip"), out=work)

    return make_unit, take_out


def _sum_by(node: Ints, nodes: int) -> Callable[[Floats], Any]:
    """Each node's sum. `bincount` waits on itself in a run of one node, so runs go first."""
    if len(node) >= _LONG and 8 * np.count_nonzero(changes := node[1:] != node[:-1]) < len(node):
        starts = np.append(0, np.flatnonzero(changes) + 1)
        return lambda values: np.bincount(node[starts], np.add.reduceat(values, starts), nodes)
    return lambda values: np.bincount(node, values, nodes)


def _gram(table: Floats) -> Floats:
    """table · tableᵀ."""
    if len(table) <= _NARROW and table.shape[1] >= _LONG:
        products = np.empty((len(table),) * 2)
        for j, column in enumerate(table):
            products[j, j:] = products[j:, j] = np.vecdot(table[j:], column)
        return products
    if WIDE <= table.shape[1] <= len(table):
        return _gram_by_bands(table)
    return table @ table.T


def _gram_by_bands(table: Floats) -> Floats:
    """By bands of columns, less the zeros at their ends: a third of the work for a triangle."""
    products = np.empty((len(table),) * 2)
    for start in range(0, len(table), _BAND):
        end = start + _BAND
        reach = np.flatnonzero(table[start:end].any(axis=0)).max(initial=-1) + 1
        band = table[start:end, :reach]
        products[start:end, start:] = band @ table[start:, :reach].T
        products[end:, start:end] = products[start:end, end:].T
    return products


def triangle(*tables: Floats, worn: float = WORN) -> Floats:
    """Loose rows as one square table: the lower triangle L with L Lᵀ = Σ table · tableᵀ.

    By reflections, unless each column has the part `worn` of its sum of squares to itself.
    """
    lower = np.zeros((len(tables[0]),) * 2)
    products, *others = _of_pieces(_gram, tables) or [lower]
    for other in others:
        products += other
    used = np.flatnonzero(products.diagonal())
    if len(used) < len(products):
        products = products[used[:, None], used]
    try:
        root = np.linalg.cholesky(products)
    except np.linalg.LinAlgError:
        root = np.zeros_like(products)
    if (root.diagonal() ** 2 < worn * products.diagonal()).any():
        parts = _of_pieces(lambda piece: _reflected(piece[used]), tables)
        root = parts[0] if len(parts) == 1 else _reflected(np.hstack(parts))
    if root.shape == lower.shape:
        return np.asarray(root, float)
    lower[used[:, None], used[: root.shape[1]]] = root
    return lower


def _reflected(table: Floats) -> Floats:
    return np.transpose(np.linalg.qr(table.T, mode="r"))


def _of_pieces(function: Callable[[Floats], Floats], tables: tuple[Floats, ...]) -> list[Floats]:
    if len(tables) > 1 and sum(table.size for table in tables) < _LONG:
        return [function(np.concatenate(tables, axis=1))]

    def of_table(table: Floats) -> list[Floats]:
        return in_pieces(lambda at: function(table[:, at]), table.shape)

    return [part for table in tables if table.size for part in of_table(table)]
