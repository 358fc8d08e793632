"""Random variates for whole stacks. SciPy's take one set of parameters at a time."""

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.planning.blocks import inverse_lower


def inverse_wishart(df: Floats, scale: Floats, rng: np.random.Generator) -> Floats:
    """The lower triangular root of a draw, by Bartlett's decomposition. NaN if there is none."""
    d = scale.shape[1]
    if d == 1:
        return np.asarray(np.sqrt(scale / rng.chisquare(df)[:, None, None]))
    # BᵀB is Wishart(df, I), and its inverse has the lower triangular root B⁻¹.
    B, each = np.tril(rng.standard_normal(scale.shape)), np.arange(d)
    B[:, each, each] = np.sqrt(rng.chisquare(df[:, None] - each[::-1]))
    try:
        return np.linalg.cholesky(scale) @ inverse_lower(B)
    except np.linalg.LinAlgError:
        return np.full(scale.shape, np.nan)


@np.errstate(all="ignore")
def log_gig(power: Floats, b: Floats, rng: np.random.Generator) -> Floats:
    """x with the log density power·x − (eˣ + b·e⁻ˣ)/2: eˣ is generalised inverse Gaussian.

    That is concave, so it lies under its peak and under a tangent on either side. The three
    pieces make the envelope for rejection. NaN where the density is improper.
    """
    bend = np.sqrt(power**2 + b)
    peak = np.where(power > 0, bend + power, b / (bend - power))
    result, todo = np.full(len(b), np.nan), np.flatnonzero((peak > 0) & np.isfinite(bend))
    while len(todo):
        rise, fall = peak[todo] / 2, b[todo] / peak[todo] / 2

        def drop(x: Floats, rise: Floats = rise, fall: Floats = fall) -> Floats:
            """How far the log density is below its peak, at a distance x from it."""
            left = np.where(fall > 0, fall * (np.expm1(-x) + x), 0.0)
            return np.asarray(rise * (np.expm1(x) - x) + left)

        touch = np.array([[-1.0], [1.0]]) * 2 * np.arcsinh(np.sqrt(0.5 / bend[todo]))
        slope = rise * np.expm1(touch) - fall * np.expm1(-touch)
        edge, tail = touch - drop(touch) / slope, 1 / abs(slope)
        at = edge[0] - tail[0] + rng.random(len(todo)) * (edge[1] - edge[0] + tail.sum(axis=0))
        depth, allowance = rng.standard_exponential((2, len(todo)))
        depth = np.where((at < edge[0]) | (at > edge[1]), depth, 0.0)
        x = at.clip(edge[0], edge[1]) + depth * np.where(at < edge[0], -tail[0], tail[1])
        accepted = (drop(x) <= depth + allowance) | np.isnan(x)
        result[todo[accepted]] = (np.log(2 * rise) + x)[accepted]
        todo = todo[~accepted]
    return result
