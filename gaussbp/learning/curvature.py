"""The observed information, from differences of the exact gradient."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from gaussbp._arrays import Floats
from gaussbp._memory import require_memory
from gaussbp.learning.chart import Chart, Point, score_at
from gaussbp.learning.likelihood import Likelihood

MANY = 100
"""With more free entries than this, the search does without the whole matrix."""

_STEP = 1e-3


class Curvature:
    """Minus the Hessian of the log-likelihood at a point, in that point's chart."""

    def __init__(self, likelihood: Likelihood, point: Point) -> None:
        self._likelihood, self.chart = likelihood, Chart(likelihood.blocks, point)

    def newton_step(self, gradient: Floats) -> Floats:
        """NaN unless the likelihood curves downwards."""
        if len(gradient) <= MANY:
            return self._inverse_root.T @ (self._inverse_root @ gradient)
        from scipy.sparse.linalg import LinearOperator, cg

        operator = LinearOperator((len(gradient),) * 2, self._times, dtype=float)
        step, unfinished = cg(operator, gradient, rtol=1e-3, maxiter=200)
        return np.full_like(gradient, np.nan) if unfinished or step @ gradient < 0 else step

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
    def _inverse_root(self) -> Floats:
        count = len(self.chart.origin)
        require_memory(6 * count**2, f"Standard errors for {count:,} variances and covariances")
        matrix = np.reshape([self._times(axis) for axis in np.eye(count)], (count, count))
        try:
            return np.linalg.inv(np.linalg.cholesky((matrix + matrix.T) / 2))
        except np.linalg.LinAlgError:
            return np.full((count, count), np.nan)

    def _times(self, direction: Floats) -> Floats:
        def gradient(x: Floats) -> Floats:
            score = score_at(self._likelihood, self.chart.roots(x))
            return x * np.nan if score is None else self.chart.pull(score.gradient, x)

        return -self._slope(gradient, direction) if direction.any() else direction

    def _slope(self, function: Callable[[Floats], Floats], direction: Floats) -> Floats:
        origin, step = self.chart.origin, _STEP / abs(direction / self.chart.reach).max()
        ahead, behind = function(origin + step * direction), function(origin - step * direction)
        return np.asarray((ahead - behind) / (2 * step))
