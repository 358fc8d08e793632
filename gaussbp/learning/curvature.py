"""The observed information, from differences of the exact gradient."""

from collections.abc import Callable

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp._util.memory import require_memory
from gaussbp._util.threads import cached_property
from gaussbp.learning.chart import Chart, Point, score_at
from gaussbp.learning.likelihood import Likelihood

MANY = 100
"""With more free entries than this, the search does without the whole matrix."""

_STEP = 1e-3
_FIRM = 100 * _STEP  # a curvature that the error of one-sided differences cannot upset


class Curvature:
    """Minus the Hessian of the log-likelihood at a point, in that point's chart.

    With `rough` it need only steer Newton's method, which takes half the evaluations.
    """

    def __init__(self, likelihood: Likelihood, point: Point, *, rough: bool = False) -> None:
        self._likelihood, self.chart = likelihood, Chart(likelihood.blocks, point)
        self._here = self.chart.pull(point.score.gradient, self.chart.origin) if rough else None

    def newton_step(self, gradient: Floats) -> Floats:
        """NaN unless the likelihood curves downwards."""
        if len(gradient) <= MANY:
            return self._inverse_root.T @ (self._inverse_root @ gradient)
        from scipy.sparse.linalg import LinearOperator, cg

        operator = LinearOperator((len(gradient),) * 2, self._times, dtype=float)
        step, unfinished = cg(operator, gradient, rtol=1e-3, maxiter=200)
        return np.full_like(gradient, np.nan) if unfinished or step @ gradient < 0 else step

    def is_firm(self, inflation: float) -> bool:
        """Whether it curves down clearly in every direction, and no standard error is so many
        times larger than it would be if all other entries were known.
        """
        if not _is_firm(self._matrix):
            return False
        variances = (self._inverse_root**2).sum(axis=0)
        return bool((variances * self._matrix.diagonal() < inflation**2).all())

    def error_of(self, function: Callable[[Floats], Floats]) -> Floats:
        """The standard error of each entry of a function of the roots, by the delta method."""
        chart = self.chart

        def in_chart(x: Floats) -> Floats:
            return function(chart.roots(x))

        if not len(chart.origin):
            return np.zeros_like(in_chart(chart.origin))
        slopes = np.array([self._slope(in_chart, axis) for axis in np.eye(len(chart.origin))])
        return np.asarray(np.hypot.reduce(self._inverse_root @ slopes, axis=0, initial=0.0))

    @cached_property
    def _matrix(self) -> Floats:
        count = len(self.chart.origin)
        require_memory(6 * count**2, f"Standard errors for {count:,} variances and covariances")
        origin, steps = self.chart.origin, _STEP * self.chart.reach

        def moved(sign: int) -> Floats:
            gradients = [self._gradient(origin + sign * step) for step in np.diag(steps)]
            return np.reshape(gradients, (count, count))

        ahead = moved(1)
        matrix = None if self._here is None else (self._here - ahead) / steps[:, None]
        if matrix is None or not _is_firm(matrix):
            matrix = (moved(-1) - ahead) / (2 * steps[:, None])
        return np.asarray((matrix + matrix.T) / 2)

    @cached_property
    def _inverse_root(self) -> Floats:
        try:
            return np.linalg.inv(np.linalg.cholesky(self._matrix))
        except np.linalg.LinAlgError:
            return np.full_like(self._matrix, np.nan)

    def _gradient(self, x: Floats) -> Floats:
        score = score_at(self._likelihood, self.chart.roots(x))
        return x * np.nan if score is None else self.chart.pull(score.gradient, x)

    def _times(self, direction: Floats) -> Floats:
        return -self._slope(self._gradient, direction) if direction.any() else direction

    def _slope(self, function: Callable[[Floats], Floats], direction: Floats) -> Floats:
        origin, step = self.chart.origin, _STEP / abs(direction / self.chart.reach).max()
        ahead, behind = function(origin + step * direction), function(origin - step * direction)
        return np.asarray((ahead - behind) / (2 * step))


def _is_firm(matrix: Floats) -> bool:
    if not np.isfinite(matrix).all():
        return False
    return bool((np.linalg.eigvalsh((matrix + matrix.T) / 2) > _FIRM).all())
