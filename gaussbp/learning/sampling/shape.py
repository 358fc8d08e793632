"""Where the posterior of the covariances lies, and how wide it is: the Laplace approximation."""

import math
from typing import NamedTuple

import numpy as np

from gaussbp._arrays import Floats
from gaussbp.errors import ModelError
from gaussbp.learning.blocks import Blocks
from gaussbp.learning.curvature import MANY
from gaussbp.learning.sampling.start import Start
from gaussbp.learning.sampling.target import Target

_WIDEST = 3.0  # the sd of a coordinate, which is a logarithm; warm-up may find a larger one
_STEP = 0.01  # in sds


class Shape(NamedTuple):
    """x = centre + root·u, where u is about standard normal. A vector `root` is a diagonal."""

    centre: Floats
    root: Floats

    def point(self, u: Floats) -> Floats:
        return self.centre + (self.root * u if self.root.ndim == 1 else self.root @ u)

    def pull(self, gradient: Floats) -> Floats:
        return self.root * gradient if self.root.ndim == 1 else gradient @ self.root


def shape_of(target: Target, blocks: Blocks, start: Start) -> Shape:
    from scipy.optimize import minimize

    row = blocks.row_of[target.places]
    column = row - (blocks.row - blocks.column)[target.places]
    sd = (start.precision[row] * start.precision[column]) ** -0.25
    x = _possible(target, np.where(row == column, np.log(start.sd[row]), 0.0), row == column)
    shape, level = Shape(x, sd), target.value(x)
    best = 0.0, x

    def loss(u: Floats) -> tuple[float, Floats]:
        nonlocal best
        value, gradient = target.with_gradient(x := shape.point(u))
        if not math.isfinite(value):
            return 1.0, gradient  # worse than the start, so the line search steps back
        best = max(best, (value - level, x), key=lambda pair: pair[0])
        return level - value, -shape.pull(gradient)

    options = {"gtol": 0.02, "ftol": 0.0, "maxfun": 200}
    minimize(loss, np.zeros(len(x)), jac=True, method="L-BFGS-B", options=options)
    mode = best[1]
    if len(x) > MANY:
        return Shape(mode, sd)

    here = target.with_gradient(mode)[1]
    rows = [
        (here - target.with_gradient(mode + step)[1]) / step.max() for step in np.diag(_STEP * sd)
    ]
    amounts, axes = np.linalg.eigh((np.array(rows) + np.transpose(rows)) / 2)
    return Shape(mode, axes / np.sqrt(abs(amounts).clip(_WIDEST**-2)))


def _possible(target: Target, x: Floats, is_sd: Floats) -> Floats:
    """A user's own prior may rule the start out, so look further and further around it."""
    rng, shift = np.random.default_rng(0), np.zeros(len(x))
    for attempt in range(2000):
        if math.isfinite(target.value(x + shift)):
            return x + shift
        reach = 0.1 * 1.5 ** (attempt % 16)
        shift = rng.normal(size=len(x) if attempt // 16 % 2 else 1) * reach * is_sd
        shift += rng.normal(size=len(x)) * (1 - is_sd)
    raise nowhere()


def nowhere() -> ModelError:
    return ModelError(
        "No covariances were found at which the prior and the evidence are both positive. Check "
        "that each LogDensity is finite for some variances, and that the data are in range."
    )
