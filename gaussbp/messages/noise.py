"""A covariance as independent noises: W Σ Wᵀ = diag(v), with |det W| = 1 and v ≥ 0.

W is the inverse of the L in a pivoted LDLᵀ. Row k of W takes from one coordinate its
regression on those before it, and vₖ is the variance that is left: zero if Σ is singular.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Bools, Floats, some
from gaussbp.errors import ModelError
from gaussbp.messages.rows import ROUNDING, drop_rounding
from gaussbp.messages.semidefinite import fault_of, is_rounded, nearest_semidefinite

SINGULAR = 2.0**-44
"""A coordinate is determined by the others when at most this share of its variance is left."""

SLACK = 2.0**-33
"""A matrix this near, in correlation, to symmetric and semidefinite is factored as it stands."""

CACHED = 16
"""Up to this dim, factoring the same matrix again costs nothing."""

_CLEAR = 32  # the most that a regression may shrink an sd, or weigh a coordinate, without pivots
_BATCH = 2**15  # entries at a time, so that the temporaries stay in the processor's cache


class Noise(NamedTuple):
    """W of shape (n, d, d) and v of shape (n, d), for n covariances."""

    whiten: Floats
    variance: Floats


def decorrelate(cov: Floats, describe: Callable[[int], str]) -> Noise:
    """Factor (n, d, d) covariances. If the i-th is not one, `describe(i)` names it in the error."""
    return _checked(cov, describe)[0]


def mended(cov: Floats, describe: Callable[[int], str]) -> Floats:
    """The covariances that `decorrelate` takes these for. Scaling would hide their rounding."""
    (whiten, variance), is_off = _checked(cov, describe)
    if not some(is_off):
        return cov
    root = unwhitening(whiten) * np.sqrt(variance)[:, None]
    return np.where(is_off[:, None, None], root @ root.mT, cov)


def _checked(cov: Floats, describe: Callable[[int], str]) -> tuple[Noise, Bools]:
    count, dim, _ = cov.shape
    if count == 1 and dim <= CACHED:
        whiten, variance, is_off, refused = _factor_one(cov.tobytes(), dim)
    else:
        whiten, variance = np.empty(cov.shape), np.empty((count, dim))
        (is_off, refused), step = np.empty((2, count), bool), max(1, _BATCH // max(1, dim**2))
        for at in range(0, count, step):
            part = slice(at, at + step)
            whiten[part], variance[part], is_off[part], refused[part] = _factor_rounded(cov[part])
    if some(refused):
        first = int(refused.argmax())
        raise ModelError(f"{describe(first)} {fault_of(cov[first])}")
    return Noise(whiten, variance), is_off


def unwhitening(whiten: Floats) -> Floats:
    """W⁻¹, by substitution, so that its zeros are exact whatever the units."""
    count, dim, _ = whiten.shape
    each, lower, done = np.arange(count), np.zeros(whiten.shape), np.zeros((count, dim), bool)
    for k in range(dim):
        row = whiten[:, k, None]
        pivot = ((row[:, 0] != 0) & ~done).argmax(axis=1)  # each row brings one new coordinate
        lower[each, pivot] = drop_rounding(-row @ lower, abs(row) @ abs(lower))[:, 0]
        lower[each, pivot, k], done[each, pivot] = 1.0, True
    return lower


@lru_cache(maxsize=64)
def _factor_one(data: bytes, dim: int) -> tuple[Floats, Floats, Bools, Bools]:
    # A graph built one call at a time passes the same few matrices over and over.
    result = _factor_rounded(np.frombuffer(data).reshape(1, dim, dim))
    for array in result:
        array.flags.writeable = False
    return result


def _factor_rounded(cov: Floats) -> tuple[Floats, Floats, Bools, Bools]:
    """W and v; which matrices are not quite covariances; and which not even by rounding."""
    if cov.shape[1] > CACHED and (clear := _by_cholesky(cov)):
        return *clear, np.zeros(len(cov), bool), np.zeros(len(cov), bool)
    whiten, variance, asymmetric, indefinite = _factor(cov)
    if some(refused := asymmetric | indefinite):
        refused[refused] = ~is_rounded(cov[refused])
        if some(near := indefinite & ~refused):
            whiten[near], variance[near], _, _ = _factor(nearest_semidefinite(cov[near]))
    return whiten, variance, asymmetric | indefinite, refused


@np.errstate(all="ignore")
def _by_cholesky(cov: Floats) -> Noise | None:
    """For wide matrices that need no pivoting, LAPACK spares a Python step for each coordinate.

    None unless all are symmetric and far from singular, and W comes out small.
    """
    sd = np.sqrt(cov.diagonal(0, 1, 2))[:, None]
    if not (abs(skew := cov.mT - cov) <= SLACK * sd * sd.mT).all():
        return None
    try:
        root = np.linalg.cholesky(cov + skew / 2)
    except np.linalg.LinAlgError:
        return None
    if not ((pivots := root.diagonal(0, 1, 2)[:, None]) > sd / _CLEAR).all():
        return None
    whiten = np.linalg.inv((root / pivots).mT).mT  # of an upper triangle, so by substitution
    whiten = np.where(abs(whiten) * sd <= ROUNDING * sd.mT, 0.0, whiten)
    is_small = (abs(whiten) < _CLEAR).all() and (abs(whiten) * sd < _CLEAR * sd.mT).all()
    return Noise(whiten, pivots[:, 0] ** 2) if is_small else None


@np.errstate(over="ignore", invalid="ignore")  # an indefinite matrix may overflow on its way out
def _factor(matrices: Floats) -> tuple[Floats, Floats, Bools, Bools]:
    count, dim, _ = matrices.shape
    each = np.arange(count)
    cov = np.ascontiguousarray(matrices.transpose(1, 2, 0))  # NumPy is fastest along the last axis
    diagonal = cov[np.arange(dim), np.arange(dim)]
    sd = np.sqrt(abs(diagonal))
    skew = cov.transpose(1, 0, 2) - cov
    asymmetric = np.asarray((abs(skew) > SLACK * sd * sd[:, None]).any(axis=(0, 1)))
    cov = cov + skew / 2
    indefinite = np.zeros(count, bool)
    lower, whiten = np.zeros((2, dim, dim, count))
    variance, left, free = np.zeros((dim, count)), diagonal.copy(), np.ones((dim, count), bool)
    for k in range(dim):
        share = np.where(free & (diagonal > 0), left, 0.0) / np.where(diagonal > 0, diagonal, 1.0)
        # The largest variance keeps W small, among those that cancellation has not worn down.
        sound = (share > SINGULAR) & (share >= share.max(axis=0) / 4)
        pivot = np.where(sound, left, free - 1.0).argmax(axis=0)
        singular = ~sound.any(axis=0)
        regression = lower[pivot, :k, each].T
        scale = sd[pivot, each]

        row = -np.einsum("kn,kjn->jn", regression, whiten[:k])
        whiten[k] = np.where(abs(row) * sd <= ROUNDING * scale, 0.0, row)
        whiten[k, pivot, each] = 1.0

        column = cov[:, pivot, each] - np.einsum(
            "jkn,kn->jn", lower[:, :k], regression * variance[:k]
        )
        column = np.where(free, column, 0.0)
        indefinite |= singular & ~(abs(column) <= SLACK * sd * scale).all(axis=0)
        variance[k] = np.where(singular, 0.0, left[pivot, each])
        lower[:, k] = column / np.where(singular, np.inf, variance[k])
        left -= lower[:, k] * column
        free[pivot, each] = False
    return whiten.transpose(2, 0, 1), variance.T, asymmetric, indefinite
