"""From the r and K of the equations' rows to a `Score`."""

from collections.abc import Callable

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.engines.interface import Score
from gaussbp.planning.unknowns import UnknownNoise


def score_of(
    noise: UnknownNoise,
    roots: Floats,
    found: tuple[float, Floats, Floats],
    residuals_for: Callable[[Floats], Floats | None],
) -> Score:
    """`found` has the log-likelihood, each row's r, and the entries of K in `noise.wanted`.

    `residuals_for` gives the r of other (rows, sides) targets, at the same covariances.
    """
    value, r, K = found
    whiten = noise.whitening(roots)

    def information(changes: Floats) -> Floats:
        targets = noise.shifts(changes, r, whiten)
        if (moved := residuals_for(targets)) is None:
            return np.full((len(changes),) * 2, np.nan)
        products = targets.T @ moved
        return (products + products.T) / 4

    observed, expected, sample_size = noise.sums(r, K, whiten)
    return Score(value, observed, expected, sample_size, information)
