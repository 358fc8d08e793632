"""Orthogonal steps on many small matrices at once.

A table is a set of rows N(aᵀx − z; 0, 1), held column by column: (columns, rows) for loose
rows, and (columns, rows, nodes) where each node has equally many.
"""

import math

import numpy as np

from gaussbp._arrays import Floats, Ints
from gaussbp.messages.rows import ROUNDING

_WORN = 1e-4  # of a column's sum of squares: with less left, products would lose digits


def mixed(matrix: Floats, table: Floats) -> Floats:
    """The matrix times the table's first axis, at a third of the overhead of `np.tensordot`."""
    flat = table.reshape(len(table), math.prod(table.shape[1:]))
    return (matrix @ flat).reshape(len(matrix), *table.shape[1:])


def split_off(
    table: Floats, node: Ints, nodes: int, count: int, terms: Floats | None = None
) -> tuple[Floats, Floats]:
    """Gram–Schmidt within each node, on the first `count` columns. It uses `table` up.

    Returns `count` rows for each node, and loose rows without those columns. Together they are
    the same function. With `terms`, the (count, nodes) lengths that those columns once had,
    a column of which only rounding is left gives a row of zeros.
    """
    own = np.zeros((len(table), count, nodes))
    for i in range(count):
        length = np.sqrt(np.bincount(node, table[i] ** 2, nodes))
        own[i, i] = length if terms is None else np.where(length > ROUNDING * terms[i], length, 0)
        unit = table[i] / np.where(own[i, i] > 0, length, np.inf)[node]
        for j in range(i + 1, len(table)):
            own[j, i] = np.bincount(node, unit * table[j], nodes)
            table[j] -= unit * own[j, i][node]
    return own, table[count:]


def triangle(table: Floats) -> Floats:
    """Loose rows as one square table: the lower triangle L with L Lᵀ = table · tableᵀ."""
    lower, products = np.zeros((len(table),) * 2), table @ table.T
    used = np.flatnonzero(products.diagonal())
    products = products[used[:, None], used]
    try:
        root = np.linalg.cholesky(products)
    except np.linalg.LinAlgError:
        root = np.zeros_like(products)
    if (root.diagonal() ** 2 < _WORN * products.diagonal()).any():
        root = np.transpose(np.linalg.qr(table[used].T, mode="r"))
    lower[used[:, None], used[: root.shape[1]]] = root
    return lower


def root_beside_identity(table: Floats) -> Floats:
    """For the (columns, q, nodes) table F, the (q, q, nodes) lower L with L Lᵀ = I + F Fᵀ.

    By Gram–Schmidt on the rows of [F, I], since forming F Fᵀ could drown the I.
    """
    _, count, nodes = table.shape
    if count == 1:
        return np.asarray(np.sqrt(1 + np.einsum("cig,cig->ig", table, table)))[None]
    rows = np.concatenate(
        [table, np.broadcast_to(np.eye(count)[:, :, None], (count, count, nodes))]
    )
    lower = np.zeros((count, count, nodes))
    for i in range(count):
        lower[i, i] = np.sqrt(np.einsum("cg,cg->g", rows[:, i], rows[:, i]))
        if i + 1 < count:
            unit = rows[:, i] / lower[i, i]
            lower[i + 1 :, i] = np.einsum("cjg,cg->jg", rows[:, i + 1 :], unit)
            rows[:, i + 1 :] -= unit[:, None] * lower[i + 1 :, i]
    return lower


def solve_lower(lower: Floats, table: Floats) -> Floats:
    """L⁻¹ times each node's rows."""
    if len(lower) == 1:
        return table / lower[:, 0]
    solved = np.empty((len(table), *lower.shape[1:]))
    for i in range(len(lower)):
        rest = (
            table[:, i] - np.einsum("jg,cjg->cg", lower[i, :i], solved[:, :i]) if i else table[:, 0]
        )
        np.divide(rest, lower[i, i], out=solved[:, i])
    return solved
