"""Where the posterior of the covariances lies, and how wide it is: the Laplace approximation."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Bools, Floats
from gaussbp.errors import ModelError
from gaussbp.learning.likelihood import MANY
from gaussbp.learning.sampling.start import Start, require_full_rank
from gaussbp.learning.sampling.target import Target
from gaussbp.planning.blocks import Blocks

_WIDEST = 3.0  # the sd of a coordinate, which is a logarithm; warm-up may find a larger one
_STEP, _APART = 1e-4, 2.0  # in sds
_RESTARTS = 20
_SLIGHT = 0.01  # of the mass of the largest mode


class Shape(NamedTuple):
    """x = centre + root·u, where u is about standard normal. A vector `root` is a diagonal."""

    centre: Floats
    root: Floats

    def point(self, u: Floats) -> Floats:
        return self.centre + (self.root * u if self.root.ndim == 1 else self.root @ u)

    @property
    def sd(self) -> Floats:
        return self.root if self.root.ndim == 1 else np.hypot.reduce(abs(self.root), axis=1)

    @property
    def correlations(self) -> "Shape":
        """The same with means of 0 and sds of 1."""
        return Shape(np.zeros(len(self.centre)), (self.root.T / self.sd).T)

    def pull(self, gradient: Floats) -> Floats:
        return self.root * gradient if self.root.ndim == 1 else gradient @ self.root


def modes(target: Target, blocks: Blocks, start: Start) -> Iterator[Shape]:
    """Where each starting value leads, with a guess at the sds there. Raises if it is singular."""
    row, column = blocks.row_of[target.places], blocks.column_of[target.places]
    sd = (start.precision[row] * start.precision[column]) ** -0.25
    points = [target.coordinates(roots) for roots in start.roots]
    possible = [x for x in points if math.isfinite(target.value(x))]
    for x in possible or [_nearby(target, points[0], row == column)]:
        mode = _mode(target, Shape(x, sd))
        require_full_rank(blocks, target.roots(mode[None]))
        yield Shape(mode, sd)


def peaks(target: Target, blocks: Blocks, start: Start) -> list[Shape]:
    """The distinct modes with their curvature, by their mass. Slight ones are left out."""
    if blocks.free > MANY:
        return [next(modes(target, blocks, start))]
    found: list[tuple[float, Shape]] = []
    for mode, sd in modes(target, blocks, start):
        distances = (np.linalg.solve(own.root, mode - own.centre) for _, own in found)
        if all(abs(distance).max() > _APART for distance in distances):
            root = _root_of_curvature(target, mode, sd)
            found.append((target.value(mode) + np.linalg.slogdet(root)[1], Shape(mode, root)))
    found.sort(key=lambda pair: -pair[0])
    return [shape for mass, shape in found if not mass < found[0][0] + math.log(_SLIGHT)]


def _mode(target: Target, shape: Shape) -> Floats:
    from scipy.optimize import minimize

    def loss(u: Floats) -> tuple[float, Floats]:
        value, gradient = target.with_gradient(shape.point(u))
        # A point without a density counts as worse than the start, so the line search steps back.
        return level - value if math.isfinite(value) else 1.0, -shape.pull(gradient)

    options = {"gtol": 0.02, "ftol": 0.0, "maxfun": 200, "maxls": 50}
    for _ in range(_RESTARTS):  # it may stall in a narrow valley
        level, origin = target.value(shape.centre), np.zeros(len(shape.centre))
        found = minimize(loss, origin, jac=True, method="L-BFGS-B", options=options)
        shape = shape._replace(centre=shape.point(found.x))
        if abs(found.jac).max() < 1 or found.fun > -1e-4:
            break
    return shape.centre


def _root_of_curvature(target: Target, mode: Floats, sd: Floats) -> Floats:
    here, steps = target.with_gradient(mode)[1], np.diag(_STEP * sd)
    rows = np.array([here - target.with_gradient(mode + step)[1] for step in steps])
    rows /= _STEP * sd[:, None]
    amounts, axes = np.linalg.eigh((rows + rows.T) / 2)
    return np.asarray(axes / np.sqrt(abs(amounts).clip(_WIDEST**-2)))


def _nearby(target: Target, x: Floats, is_sd: Bools) -> Floats:
    """A user's own prior may rule the start out, so look further and further around it."""
    rng = np.random.default_rng(0)
    for attempt in range(2000):
        # The sds move apart on some attempts, and all together on the others.
        wide = rng.normal(size=len(x) if attempt // 16 % 2 else 1) * 0.1 * 1.5 ** (attempt % 16)
        trial = np.where(is_sd, x + wide, rng.normal(size=len(x)))
        if math.isfinite(target.value(trial)):
            return trial
    raise nowhere()


def nowhere() -> ModelError:
    return ModelError(
        "No covariances were found at which the prior and the evidence are both positive. Check "
        "that each LogDensity is finite for some variances, and that the data are in range."
    )
