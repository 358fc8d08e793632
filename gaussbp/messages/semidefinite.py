"""Covariances that rounding has left a little asymmetric or indefinite.

Each variance Σᵢᵢ gets an *allowance* uᵢ: the most that rounding may have taken from it. In units of
√(uᵢuⱼ), a matrix passes if no two mirrored entries differ by more than 1, and no eigenvalue is
below −1. Its negative eigenvalues then become zero. Nothing is added in any other direction.
"""

import numpy as np

from gaussbp._util.arrays import Bools, Floats

OWN_SHARE = 2.0**-16
"""The allowance as a share of the variance itself: single precision, or six digits of text."""

_NEGLIGIBLE = 2.0**-44  # of the largest entry: what rounding may leave in place of a zero
_CANCELLED = 2.0**-36  # of the largest entry: the most that a difference of doubles may be off
_PLACES_SINGLE, _PLACES_DOUBLE = 2**6, 2**12  # a difference's error, in its terms' last places
_HALF = 2.0**-26
_DIGITS = 9  # a number with no more than these was typed, not computed


def is_rounded(cov: Floats) -> Bools:
    """For (n, d, d) matrices, whether each is a covariance but for rounding."""
    scaled = _in_allowances(cov)[0]
    is_symmetric = abs(scaled - scaled.mT).max(axis=(1, 2)) <= 1
    return np.asarray(is_symmetric & (np.linalg.eigvalsh(scaled + scaled.mT)[:, 0] >= -2))


def nearest_semidefinite(cov: Floats) -> Floats:
    """Of (n, d, d) that are `is_rounded`. A row without positive variance becomes zero."""
    scaled, unit = _in_allowances(cov)
    varies = cov.diagonal(0, 1, 2) > 0
    kept = varies[:, :, None] & varies[:, None]
    scaled = (scaled + scaled.mT) / 2 * kept
    values, vectors = np.linalg.eigh(scaled)
    deficit = (vectors * np.minimum(values, 0)[:, None]) @ vectors.mT
    sd = np.sqrt(scaled.diagonal(0, 1, 2))
    # Blocks that were independent stay so, whatever rounding there is in the eigenvectors.
    kept &= (scaled != 0) | (abs(deficit) > _HALF * sd[:, :, None] * sd[:, None])
    return np.asarray((scaled - deficit * kept) * unit)


def fault_of(cov: Floats) -> str:
    """What is wrong with a (d, d) matrix that is not `is_rounded`: a sentence less its subject."""
    scaled, largest = _in_allowances(cov[None])[0][0], abs(cov).max()
    variance, skew = cov.diagonal(), abs(scaled - scaled.T)
    sd = np.sqrt(np.where(variance > 0, variance, largest))
    if skew.max() > 1:
        i, j = divmod(int(skew.argmax()), len(cov))
        gap = abs(cov[i, j] - cov[j, i])
        fault = f"symmetric: its entries [{i}, {j}] and [{j}, {i}] differ by {gap:.2g}"
        share, remedy = gap / sd[i] / sd[j], "pass (S + S.T) / 2"
        advice = "Check that it is a covariance, and not a factor or one triangle of it."
    else:
        i, j = divmod(int((abs(cov) / sd / sd[:, None] - np.eye(len(cov))).argmax()), len(cov))
        if scaled.diagonal().min() < -1:
            i = int(scaled.diagonal().argmin())
            fault, share = f"the variance at [{i}, {i}] is {cov[i, i]:.3g}", -cov[i, i] / largest
        else:
            share = -np.linalg.eigvalsh(cov / sd / sd[:, None])[0]
            if variance.min() <= 0:
                least = np.linalg.eigvalsh(cov)[0]
                fault, share = f"it has the eigenvalue {least:.2g}", abs(least) / largest
            elif abs(correlation := cov[i, j] / sd[i] / sd[j]) > 1 + OWN_SHARE:
                fault = f"the correlation at [{i}, {j}] is {correlation:.6g}"
            else:
                fault = f"its correlation matrix has the eigenvalue {-share:.2g}"
        fault = f"positive semidefinite: {fault}"
        remedy = "compute it as B @ B.T, or set its negative eigenvalues to zero"
        advice = "Check its signs and its correlations."
    # Errors of one size in all entries move an eigenvalue by about √d times that.
    digits = int(-np.log10(np.clip(share / np.sqrt(len(cov)), 1e-16, 1)))
    if digits >= 3:
        return (
            f"is not {fault}. That may come from rounding, if only about {digits} of its digits "
            f"are right. Then keep more of them, or {remedy}."
        )
    return (
        f"is not {fault}. That is too much for rounding, unless it was cut to a few digits or is "
        f"the difference of far larger matrices. {advice}"
    )


@np.errstate(over="ignore")
def _in_allowances(cov: Floats) -> tuple[Floats, Floats]:
    """The matrices in units of √(uᵢuⱼ), and those units."""
    variance, size = cov.diagonal(0, 1, 2), abs(cov)
    largest = size.max(axis=(1, 2))[:, None]
    is_single = (cov.astype(np.float32) == cov).all(axis=(1, 2))[:, None]
    # A zero has no last place of its own, so it goes by the coarsest in the matrix.
    place = _last_place(variance)
    place = np.where(variance == 0, _last_place(cov).max(axis=(1, 2))[:, None], place)
    # Conditioning on a coordinate leaves rounding in all of its row, in that coordinate's units.
    row = size.max(axis=2)
    most = np.where(row <= OWN_SHARE * largest, OWN_SHARE, _CANCELLED) * largest
    cancelled = np.where(
        is_single,
        np.minimum(_PLACES_SINGLE * place, OWN_SHARE * largest),
        np.minimum(_PLACES_DOUBLE * place, most),
    )
    is_lost = (variance <= 0) | (row <= _NEGLIGIBLE * largest)
    allowance = OWN_SHARE * abs(variance) + cancelled + is_lost * _NEGLIGIBLE * largest
    root = np.sqrt(np.maximum(allowance, np.finfo(float).smallest_subnormal))
    unit = root[:, :, None] * root[:, None]
    return np.clip(cov / unit, -1e100, 1e100), unit


@np.errstate(all="ignore")
def _last_place(values: Floats) -> Floats:
    """The value of each number's lowest set bit; zero for a short decimal such as 1 or 0.25.

    A difference of large terms, as in P − F P Fᵀ, is a whole multiple of their last place. So this
    tells a variance that cancellation has worn down from one that is merely in small units.
    """
    fraction, exponent = np.frexp(abs(values))
    bits = np.ldexp(fraction, 53).astype(np.int64)
    shifted = values / 10 ** (np.floor(np.log10(abs(values))) + 1 - _DIGITS)
    is_computed = abs(shifted - shifted.round()) > 1e-5
    return np.where(is_computed, np.ldexp((bits & -bits).astype(float), exponent - 53), 0.0)
