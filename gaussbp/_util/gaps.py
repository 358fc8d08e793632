"""Designs and noises that have no value where the data have none either."""

from collections.abc import Callable

import numpy as np

from gaussbp._util.arrays import Bools, Floats
from gaussbp.errors import ModelError


def filled(
    array: Floats, data: Floats, what: str, name: Callable[[int], str]
) -> tuple[Floats, Bools | None]:
    """Zero for each NaN in `array`, and which of the (n, p) data those belong to.

    `array` has the axes of the data first, of which any may have length 1. `name` names a row.
    """
    is_nan = np.isnan(array)
    if not is_nan.any():
        return array, None
    gaps = np.broadcast_to(is_nan.reshape(*array.shape[:2], -1).any(axis=2), data.shape)
    if (bad := gaps & ~np.isnan(data)).any():
        raise ModelError(
            f"{what} must be finite wherever there are data, but is NaN for "
            f"{name(int(bad.any(axis=1).argmax()))}. To leave that value out, make it NaN too."
        )
    return np.where(is_nan, 0.0, array), gaps


def finite_noise(
    noise: Floats, data: Floats, what: str, name: Callable[[int], str]
) -> tuple[Floats, Floats, Bools | None]:
    """Variances or matrices with zeros for the coordinates whose variance is NaN or infinite.

    Also returns the (n, p) data, with NaN wherever an infinite variance makes them worthless, and
    the coordinates whose noise is gone.
    """
    if np.isfinite(noise).all():
        return noise, data, None
    variances = noise.diagonal(0, 1, 2) if noise.ndim == 3 else noise
    data = np.where(variances == np.inf, np.nan, data)
    is_gone = np.isnan(variances) | (variances == np.inf)
    if noise.ndim == 3:
        is_gone = is_gone | (np.isnan(data) & np.isnan(noise).any(axis=2))
        noise = np.where(is_gone[:, :, None] | is_gone[:, None], 0.0, noise)
        filled(noise, np.zeros_like(data), what, name)
    else:
        noise = np.where(is_gone, 0.0, noise)
    if np.isinf(noise).any():
        raise ModelError(f"{what} may be infinite only in a variance, and never negative there.")
    return noise, data, filled(np.where(is_gone, np.nan, 0.0), data, what, name)[1]
