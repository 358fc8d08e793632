"""Small matrices, one for each node along the last axis. Subscripts are those of `passes`."""

import math

import numpy as np

from gaussbp._util.arrays import Floats


def mixed(matrix: Floats, table: Floats) -> Floats:
    """The matrix times the table's first axis, at a third of the overhead of `np.tensordot`."""
    flat = table.reshape(len(table), math.prod(table.shape[1:]))
    return (matrix @ flat).reshape(len(matrix), *table.shape[1:])


def root_beside_identity(matrix: Floats, table: Floats) -> Floats:
    """For Aᵀ = `mixed(matrix, table)`, the (q, q, nodes) lower L with L Lᵀ = I + A Aᵀ.

    By Gram–Schmidt on the rows of [A, I], since forming A Aᵀ could drown the I. Up to row i,
    the last q − i − 1 columns are zero.
    """
    _, count, nodes = table.shape
    if count == 1:
        return np.sqrt(1 + (matrix * table) ** 2)
    rows, lower = np.zeros((count, 2 * count, nodes)), np.zeros((count, count, nodes))
    np.matmul(matrix, table.swapaxes(0, 1), out=rows[:, :count])
    for i in range(count):
        rows[i, count + i] = 1.0
        own, rest = rows[i, : count + i + 1], rows[i + 1 :, : count + i + 1]
        np.sqrt(np.einsum("cg,cg->g", own, own), out=lower[i, i])
        if len(rest):
            own /= lower[i, i]
            rest -= np.einsum("jcg,cg->jg", rest, own, out=lower[i + 1 :, i])[:, None] * own
    return lower


def solve_lower(lower: Floats, table: Floats, out: Floats) -> Floats:
    """L⁻¹ times each node's rows."""
    for i in range(len(lower)):
        rest = table[:, i]
        if i:
            known = np.einsum("jg,cjg->cg", lower[i, :i], out[:, :i])
            rest = np.subtract(rest, known, out=known)
        np.multiply(rest, 1 / lower[i, i], out=out[:, i])
    return out
