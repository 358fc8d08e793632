"""Designs and noises that have no value where the data have none either.

Such an entry is set to zero, which changes nothing else. A *mark* on the missing value says so,
as it can then be neither predicted nor observed.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from gaussbp._util.arrays import Floats
from gaussbp.errors import ModelError

NO_MEAN, NO_VARIANCE, INFINITE = np.int8(1), np.int8(2), np.int8(4)
NO_MARKS = np.zeros((1, 1), np.int8)

Marks: TypeAlias = NDArray[np.int8]
"""Sums of those flags, in an array that broadcasts to (members, coordinates)."""


def filled(
    array: Floats, data: Floats, what: str, name: Callable[[int], str]
) -> tuple[Floats, Marks]:
    """Zero for each NaN in a part of the mean, and the marks on the (n, p) data.

    `array` has the axes of the data first, of which any may have length 1. `name` names a row.
    """
    is_nan = np.isnan(array)
    if not is_nan.any():
        return array, NO_MARKS
    gaps = is_nan.reshape(*array.shape[:2], -1).any(axis=2)
    if (bad := gaps & ~np.isnan(data)).any():
        raise ModelError(
            f"{what} must be finite wherever there are data, but is NaN for "
            f"{name(int(bad.any(axis=1).argmax()))}. To leave that value out, make it NaN too."
        )
    return np.where(is_nan, 0.0, array), np.where(gaps, NO_MEAN, NO_MARKS)


def finite_noise(
    noise: Floats, data: Floats, what: str, name: Callable[[int], str]
) -> tuple[Floats, Floats, Marks]:
    """Variances or matrices with zeros for the coordinates whose variance is NaN or infinite.

    Also returns the (n, p) data, with NaN wherever an infinite variance makes them worthless, and
    their marks.
    """
    if np.isfinite(noise).all():
        return noise, data, NO_MARKS
    variances = noise.diagonal(0, 1, 2) if noise.ndim == 3 else noise
    is_infinite = variances == np.inf
    data = np.where(is_infinite, np.nan, data)
    is_gone = np.isnan(variances) | is_infinite
    if noise.ndim == 3:
        is_gone = is_gone | (np.isnan(data) & np.isnan(noise).any(axis=2))
        noise = np.where(is_gone[:, :, None] | is_gone[:, None], 0.0, noise)
        filled(noise, np.zeros_like(data), what, name)
    else:
        noise = np.where(is_gone, 0.0, noise)
    if np.isinf(noise).any():
        raise ModelError(f"{what} may be infinite only in a variance, and never negative there.")
    filled(np.where(is_gone, np.nan, 0.0), data, what, name)
    return noise, data, np.where(is_infinite, INFINITE, is_gone * NO_VARIANCE)
