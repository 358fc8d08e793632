"""Small matrices, one for each node along the last axis. Subscripts are those of `passes`."""

import math

import numpy as np

from gaussbp._util.arrays import Floats


def mixed(matrix: Floats, table: Floats) -> Floats:
    """The matrix times the table's first axis, at a third of the overhead of `np.tensordot`."""
    flat = table.reshape(len(table), math.prod(table.shape[1:]))
    return (matrix @ flat).reshape(len(matrix), *table.shape[1:])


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
    solved = np.empty((len(table), *lower.shape[1:]))
    for i in range(len(lower)):
        rest = table[:, i]
        if i:
            known = np.einsum("jg,cjg->cg", lower[i, :i], solved[:, :i])
            rest = np.subtract(rest, known, out=known)
        np.divide(rest, lower[i, i], out=solved[:, i])
    return solved
