"""From the r and K of nodes that are left out to their residuals, variances and log densities."""

import math

import numpy as np

from gaussbp._util.arrays import Bools, Floats
from gaussbp._util.loops import Loops
from gaussbp.engines.questions.leaving import LeftOut
from gaussbp.errors import ModelError
from gaussbp.graph.terms import some_of
from gaussbp.messages.noise import decorrelate
from gaussbp.messages.rows import drop_rounding, log_normal

_CANCELLED = 2.0**-20  # a precision this far below its terms is left to a more careful pass
_BATCH = 2**28  # operations between chances for Ctrl-C


@np.errstate(all="ignore")
def predicted(found: LeftOut) -> tuple[Floats, Floats, Floats] | None:
    """None if rounding would decide."""
    r, K, unwhiten, terms = found
    if not np.isfinite(r.sum() + K.sum()):
        return None
    if (dim := r.shape[1]) == 1:
        return _of_any_rank(found)
    U = np.eye(dim)[None] if unwhiten is None else unwhiten
    size = np.ascontiguousarray(K.diagonal(axis1=1, axis2=2) if terms is None else terms)
    out, work = np.zeros((len(r), 2 * dim + 1)), np.empty((2 * dim + 1, dim))
    for first in range(0, len(r), step := _BATCH // dim**3 + 1):
        at = slice(first, first + step)
        own = U if len(U) == 1 else U[at]
        _of_full_rank.run(K.size * dim, r[at], K[at], own, size[at], work, out[at])
    residual, variance, log_density = out[:, :dim], out[:, dim:-1], out[:, -1]
    if len(rest := np.flatnonzero(np.isnan(log_density))):
        parts = r[rest], K[rest], some_of(U, rest), None if terms is None else terms[rest]
        if (moments := _of_any_rank(LeftOut(*parts))) is None:
            return None
        residual[rest], variance[rest], log_density[rest] = moments
    return residual, variance, log_density


def _cholesky(r: Floats, K: Floats, U: Floats, size: Floats, work: Floats, out: Floats) -> None:
    """Rows of `out` are residual, variance and log density: NaN if K is nearly singular.

    `work` holds L, of K = L Lᵀ; then L⁻¹; then L⁻¹r.
    """
    dim = r.shape[1]
    for n in range(r.shape[0]):
        total, u = 0.0, n if U.shape[0] > 1 else 0
        for i in range(dim):
            for j in range(i + 1):
                left = K[n, i, j]
                for k in range(j):
                    left -= work[i, k] * work[j, k]
                if j == i and not left > _CANCELLED * size[n, i]:
                    total, left = math.nan, 1.0
                work[i, j] = math.sqrt(left) if j == i else left / work[j, j]
            z = 0.0
            for j in range(i + 1):
                left = 1.0 if j == i else 0.0
                for k in range(j, i):
                    left -= work[i, k] * work[dim + k, j]
                work[dim + i, j] = left / work[i, i]
                z += work[dim + i, j] * r[n, j]
                if work[dim + i, j] * work[dim + i, j] * size[n, j] * _CANCELLED > 1:
                    total = math.nan
            work[2 * dim, i] = z
            total += math.log(work[i, i]) - (z * z + math.log(math.tau)) / 2
        out[n, 2 * dim] = total
        for i in range(dim):
            for k in range(dim):
                loading = 0.0
                for j in range(k + 1):
                    loading += U[u, i, j] * work[dim + k, j]
                out[n, i] += loading * work[2 * dim, k]
                out[n, dim + i] += loading * loading


_of_full_rank = Loops(_cholesky)


def _of_any_rank(found: LeftOut) -> tuple[Floats, Floats, Floats] | None:
    r, K, unwhiten, terms = found
    if K.shape[1] == 1:
        weight, loading = K[:, 0], np.ones((1, 1, 1))
    else:
        try:
            whiten, weight = decorrelate(K, str)
        except ModelError:
            return None
        r, loading = np.vecdot(whiten, r[:, None]), whiten.mT
        terms = None if terms is None else np.vecdot(whiten**2, terms[:, None])
    if terms is not None and not (weight >= _CANCELLED * terms).all():
        return None
    # Now residual = loading·x, where the xₖ are independent, of precision `weight`.
    if unwhiten is not None:
        loading = drop_rounding(unwhiten @ loading, abs(unwhiten) @ abs(loading))
    is_flat = weight <= 0
    spread = np.where(is_flat, 0.0, 1 / weight)
    residual = np.vecdot(loading, (x := r * spread)[:, None])
    variance, log_density = (
        np.vecdot(loading**2, spread[:, None]),
        log_normal(x, spread).sum(axis=1),
    )
    if len(some_flat := np.flatnonzero(is_flat.any(axis=1))):
        loading = np.broadcast_to(loading, K.shape)[some_flat]
        is_open = ((loading != 0) & is_flat[some_flat, None]).any(axis=2)
        root = loading * np.sqrt(spread[some_flat, None]) * ~is_open[:, :, None]
        log_density[some_flat] = _of_the_rest(residual[some_flat], root, is_open)
        residual[some_flat] += np.where(is_open, np.nan, 0.0)
        variance[some_flat] += np.where(is_open, np.inf, 0.0)
    return residual, variance, log_density


def _of_the_rest(residual: Floats, root: Floats, is_open: Bools) -> Floats:
    """The log density of the coordinates that are predicted. N(0; 0, 1/2π) fills in the others."""
    cov = root @ root.mT + is_open[:, None] * np.eye(root.shape[1]) / math.tau
    whiten, variance = decorrelate(cov, lambda _: "The covariance of a residual")
    total = log_normal(np.vecdot(whiten, (residual * ~is_open)[:, None]), variance).sum(axis=1)
    return np.where(is_open.all(axis=1), np.nan, total)
