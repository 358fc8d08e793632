"""Whether belief propagation is sure to converge on a matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gaussbp._util.arrays import Floats, as_floats
from gaussbp.errors import ModelError
from gaussbp.graph.traversal import components
from gaussbp.messages.noise import SLACK
from gaussbp.messages.rows import ROUNDING

_STEPS, _CLOSE = 1000, 1e-3


@dataclass(frozen=True)
class WalkSummability:
    """Two conditions, of which either makes `solve` converge. Neither is necessary.

    Attributes
    ----------
    diagonally_dominant : bool
        No row's other entries outweigh its diagonal one, and in each connected part of the
        matrix some row's fall short of it. That implies the next.
    walk_summable : bool or None
        With A scaled to a unit diagonal, the sizes of its other entries make a matrix of
        spectral radius below 1 (Malioutov, Johnson and Willsky, 2006). None if undecided.
    radius : (float, float)
        A lower and an upper bound on that spectral radius.
    """

    diagonally_dominant: bool
    walk_summable: bool | None
    radius: tuple[float, float]

    def __str__(self) -> str:
        low, high = (f"{bound:.4g}" for bound in self.radius)
        radius = f"its walks have spectral radius {low if low == high else f'{low} to {high}'}"
        if self.walk_summable:
            kind = "diagonally dominant" if self.diagonally_dominant else "walk-summable"
            return f"A is {kind}, so belief propagation converges: {radius}."
        if self.radius[0] == np.inf:
            radius = "its diagonal holds a zero"
        verdict = "may not be" if self.walk_summable is None else "not"
        return (
            f"A is not diagonally dominant, and {verdict} walk-summable, so belief propagation "
            f"need not converge: {radius}."
        )


def walk_summability(A: Any) -> WalkSummability:
    """Check whether `solve` is sure to converge on a symmetric matrix, sparse or dense.

    Examples
    --------
    >>> print(walk_summability([[1, 0.6, 0.6], [0.6, 1, 0.6], [0.6, 0.6, 1]]))  # doctest: +ELLIPSIS
    A is not diagonally dominant, and not walk-summable, ... spectral radius 1.2.
    """
    from scipy.sparse import diags_array

    diagonal, others = split_symmetric(A)
    if not diagonal.all():
        return WalkSummability(False, False, (np.inf, np.inf))
    if not others.nnz:
        return WalkSummability(True, True, (0.0, 0.0))
    count, part = components(others)
    shares = abs(others).sum(axis=1) / abs(diagonal)
    is_strict = np.bincount(part, shares < 1 - ROUNDING, count) > 0
    is_dominant = bool(is_strict.all() and (shares <= 1 + ROUNDING).all())

    # Any positive vector bounds the radius from above, and any vector from below. The first
    # upper bound is the largest of the shares, and each step of the power method tightens both.
    x, low, high = np.sqrt(abs(diagonal)), 0.0, np.inf
    walks = diags_array(1 / x) @ abs(others) @ diags_array(1 / x)
    for _ in range(_STEPS):
        top = np.zeros(count)
        np.maximum.at(top, part, x)
        x = np.maximum(x / top[part], 1e-150)
        y = walks @ x
        high = min(high, float((y / x).max()))
        low = max(low, float((np.bincount(part, x * y) / np.bincount(part, x * x)).max()))
        if high - low <= _CLOSE * high and (is_dominant or not low < 1 - ROUNDING <= high):
            break
        x = y + low * x / 2  # the shift keeps a bipartite graph from swinging
    is_summable = is_dominant or high < 1 - ROUNDING
    is_decided = is_summable or low >= 1 - ROUNDING
    return WalkSummability(is_dominant, is_summable if is_decided else None, (min(low, high), high))


def split_symmetric(A: Any) -> tuple[Floats, Any]:
    """The diagonal, and a private copy of the rest in compressed rows, with a symmetric pattern."""
    from scipy.sparse import csr_array, diags_array, issparse
    from scipy.sparse.linalg import LinearOperator

    if isinstance(A, LinearOperator):
        raise ModelError("A must be a sparse or dense matrix: messages need its entries.")
    given = A if issparse(A) else as_floats(A, "A")
    if given.ndim != 2 or given.shape[0] != given.shape[1]:
        raise ModelError(f"A must be a square matrix, but has shape {given.shape}.")
    # Repeated entries add up, and would overflow a narrow integer.
    matrix = csr_array(given.astype(float) if given.dtype.kind in "biu" else given, copy=True)
    matrix.data = as_floats(matrix.data, "Each stored entry of A").copy()
    matrix.sum_duplicates()
    diagonal, root = matrix.diagonal(), np.sqrt(abs(matrix.diagonal()))
    gap = (matrix - matrix.T).tocoo()
    if gap.nnz:
        scale = np.maximum(root[gap.row] * root[gap.col], abs(matrix[gap.row, gap.col]))
        for k in np.flatnonzero(abs(gap.data) > SLACK * scale)[:1]:
            i, j = gap.row[k], gap.col[k]
            raise ModelError(
                f"A must be symmetric, but A[{i}, {j}] is {matrix[i, j]:g} and A[{j}, {i}] is "
                f"{matrix[j, i]:g}."
            )
        matrix = matrix / 2 + matrix.T / 2
    others = csr_array(matrix - diags_array(matrix.diagonal(), shape=matrix.shape))
    others.eliminate_zeros()
    return diagonal, others
