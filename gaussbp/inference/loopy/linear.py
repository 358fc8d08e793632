"""`solve`: belief propagation as a linear solver."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gaussbp._util.arrays import Floats, as_amount, as_count, as_floats
from gaussbp._util.text import counted
from gaussbp.errors import ModelError
from gaussbp.graph.traversal import spanning_forest
from gaussbp.inference.loopy.run import as_damping
from gaussbp.inference.loopy.summability import split_symmetric, walk_summability

_DIVERGED = 1e12  # times the first residual


def solve(
    A: Any,
    b: ArrayLike,
    x0: ArrayLike | None = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    callback: Callable[[Floats], object] | None = None,
    damping: float = 0.0,
) -> tuple[Floats, int]:
    """Solve Ax = b for a symmetric A, with the conventions of `scipy.sparse.linalg.cg`.

    x is the mean of the density ∝ exp(−½ xᵀAx + bᵀx), so belief propagation on the graph of A
    finds it (Shental and others, 2008). If that graph is a tree, it takes one iteration.

    Parameters
    ----------
    A : (n, n) sparse or dense matrix
    b, x0 : (n,) or (n, 1) array
        The right-hand side, and a starting guess.
    rtol, atol : float
        It has converged once ‖b − Ax‖ ≤ max(rtol·‖b‖, atol).
    maxiter : int, optional
        By default 10·n, and at least 1,000.
    callback : function, optional
        Called with x after each iteration.
    damping : float
        As in `loopy`.

    Returns
    -------
    x : (n,) array
    info : int
        0 if it converged; the number of iterations if not; and −1 if a precision was zero.
        Unless it is 0, a `RuntimeWarning` gives the verdict of `walk_summability`.

    Examples
    --------
    >>> solve([[4, 1, 1], [1, 4, 1], [1, 1, 4]], [9, 12, 15], rtol=1e-12)
    (array([1., 2., 3.]), 0)
    """
    from scipy.linalg import norm  # which scales, where NumPy's would overflow

    diagonal, others = split_symmetric(A)
    b = _vector(b, "b", len(diagonal))
    x = start = np.zeros_like(b) if x0 is None else _vector(x0, "x0", len(b))
    limit = max(10 * len(b), 1000) if maxiter is None else as_count(maxiter, "maxiter", 1)
    goal = max(as_amount(rtol, "rtol") * norm(b), as_amount(atol, "atol"))
    damping = as_damping(damping)
    if callback is not None and not callable(callback):
        raise ModelError(f"callback must be a function of x, not {callback!r}.")
    if not b.any():
        return b, 0

    def miss(x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(b - diagonal * x - others @ x)

    first = residual = norm(miss(x), check_finite=False)
    steps, info = _corrections(diagonal, others, miss(x), damping), 0
    while not residual <= goal:
        if info == limit or not residual <= _DIVERGED * first:
            ending = "diverged" if residual > first else "did not converge"
            size = f"‖b − Ax‖ is {residual / norm(b):.2g} times ‖b‖"
            _warn(f"{ending} in {counted(info, 'iteration')}: {size}", A)
            return x, max(info, 1)
        if isinstance(step := next(steps), int):
            _warn(f"broke down: the precision of unknown {step} came to zero", A)
            return x, -1
        x, info = start + step, info + 1
        residual = norm(miss(x), check_finite=False)
        if callback is not None:
            callback(x.copy())
    return x, 0


def _corrections(
    diagonal: Floats, others: Any, b: Floats, damping: float
) -> Iterator[Floats | int]:
    """The means after each iteration, or else the row at which it broke down."""
    from gaussbp.engines.compiled.scalar import there_and_back

    # In breadth-first order, an iteration on a tree is the two-pass schedule.
    order, _ = spanning_forest(len(b), *others.tocoo().coords)
    matrix, rank = others[order][:, order], np.argsort(order)
    matrix.sort_indices()
    first, column = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
    mirror = np.argsort(column, kind="stable")
    own, mail = np.column_stack([diagonal, b])[order], np.zeros((len(column), 2))
    mean, share = np.empty(len(b)), 0.0  # the first messages have no old ones to keep
    while (row := there_and_back(first, column, matrix.data, mirror, own, mail, share, mean)) < 0:
        yield mean[rank]
        share = damping
    yield int(order[row])


def _vector(value: ArrayLike, what: str, length: int) -> Floats:
    vector = as_floats(value, what)
    if vector.shape not in ((length,), (length, 1)):
        raise ModelError(f"{what} has shape {vector.shape}, but A has {counted(length, 'row')}.")
    return vector.flatten()


def _warn(what: str, A: Any) -> None:
    check = walk_summability(A)
    remedy = (
        "Raise maxiter, or rtol if the residual is at the level of rounding."
        if check.walk_summable
        else "Try damping, or a solver such as scipy.sparse.linalg.minres."
    )
    warnings.warn(f"gbp.solve {what}. {check} {remedy}", RuntimeWarning, stacklevel=3)
