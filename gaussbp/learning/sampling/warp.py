"""A monotone map for each coordinate, under which its posterior is about standard normal.

The logarithm of an sd that may be zero has a sharp peak and a long tail, which no ellipse fits.
Each marginal is approximated by the profile of the target, and matched quantile by quantile.
The map only steers the sampler: its Jacobian is exact, whatever its quality.
"""

import math
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.learning.sampling.shape import Shape
from gaussbp.learning.sampling.target import Target

_SCORES = np.linspace(-3.5, 3.5, 57)
_SPACING = _SCORES[1] - _SCORES[0]
_DEPTH = 9.0  # in log density, to which a profile is followed
_NEAR, _LONGEST = 0.2, 2.0  # in sds: the shortest and the longest move towards the ridge
_RESERVE = 0.05


class Warp(NamedTuple):
    """Piecewise linear, also beyond its ends. A row has one coordinate's values at `_SCORES`."""

    quantiles: Floats
    slopes: Floats

    @classmethod
    def through(cls, quantiles: Floats) -> "Warp":
        return cls(quantiles, np.diff(quantiles) / _SPACING)

    @classmethod
    def linear(cls, shape: Shape) -> "Warp":
        return cls.through(shape.centre[:, None] + shape.sd[:, None] * _SCORES)

    def point(self, z: Floats) -> tuple[Floats, float]:
        """x at the normal scores z, and the log of the Jacobian."""
        piece = _SCORES[1:-1].searchsorted(z)
        at = np.arange(len(z)), piece
        slopes = self.slopes[at]
        return self.quantiles[at] + slopes * (z - _SCORES[piece]), float(np.log(slopes).sum())


def warped(target: Target, shape: Shape) -> Warp:
    from scipy.interpolate import PchipInterpolator
    from scipy.special import ndtr

    cov, peak = shape.root @ shape.root.T, target.value(shape.centre)
    quantiles = Warp.linear(shape).quantiles
    for j, (centre, sd) in enumerate(zip(shape.centre, shape.sd, strict=True)):
        left, right = (_profile(target, shape.centre, peak, cov, j, side) for side in (-1, 1))
        at, levels = np.transpose([*left[::-1], (centre, peak), *right])
        if len(at) < 3 or not (np.diff(at) > 0).all():
            continue
        grid = np.interp(np.linspace(0, len(at) - 1, 40 * len(at)), range(len(at)), at)
        density = np.exp(PchipInterpolator(at, levels - levels.max())(grid))
        mass = np.append(0, np.cumsum(np.diff(grid) * (density[1:] + density[:-1])))
        # Whatever the profile finds, the mode keeps a share, so that chains can reach it.
        mass = mass / mass[-1] + _RESERVE * ndtr((grid - centre) / sd)
        quantiles[j] = np.interp(ndtr(_SCORES), (mass - mass[0]) / np.ptp(mass), grid)
    return Warp.through(quantiles)


def _profile(
    target: Target, mode: Floats, peak: float, cov: Floats, j: int, side: int
) -> list[tuple[float, float]]:
    """Coordinate j on one side of the mode, and the log density with the others near their best."""
    direction, step = cov[j] / cov[j, j], side * math.sqrt(cov[j, j])
    given = cov - np.outer(direction, cov[j])
    given[j] = 0.0
    x, level, path = mode, peak, list[tuple[float, float]]()
    for _ in range(25):
        value, trial = _towards_ridge(target, x + step * direction, given)
        if not value > level - 3 - abs(peak - level):
            step /= 3
            continue
        direction, step = (trial - x) / step, step * (2 if abs(level - value) < 0.5 else 1)
        x, level = trial, value
        path.append((float(x[j]), level))
        if level < peak - _DEPTH:
            break
    return path


def _towards_ridge(target: Target, x: Floats, cov: Floats) -> tuple[float, Floats]:
    """One Newton step with this covariance, as far as it really gains."""
    value, gradient = target.with_gradient(x)
    step = cov @ gradient
    if (distance := math.sqrt(abs(step @ gradient))) > _NEAR:
        for share in min(1.0, _LONGEST / distance) * np.array([1, 0.3, 0.1]):
            if (better := target.value(x + share * step)) > value:
                return better, x + share * step
    return value, x
