"""The observed information, from differences of the exact gradient."""

from collections.abc import Callable

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp._util.memory import require_memory
from gaussbp._util.threads import cached_property
from gaussbp.learning.chart import Chart
from gaussbp.learning.likelihood import Likelihood, score_at
from gaussbp.learning.quadratic import Projection, Quadratic, whitened

LEAST = 1e-8
"""In a chart, the eigenvalue that stands in for zero. The engines are slower at zero itself."""

_STEP = 1e-3  # standard errors


class Curvature:
    """Minus the Hessian at x, among the covariances that have the rank of `peak`.

    `model` only sets the lengths of the steps. Nothing is computed before it is asked for.
    """

    def __init__(
        self, likelihood: Likelihood, chart: Chart, model: Quadratic, peak: Projection, x: Floats
    ) -> None:
        self._likelihood, self._chart, self._model = likelihood, chart, model
        self._peak, self._x, blocks = peak, x, chart.blocks
        self._free = np.flatnonzero((blocks.row >= blocks.column) & (peak.slope > 0))

    def measured(self, gradient: Floats) -> Quadratic | None:
        """The model with this curvature, given the gradient at x. None unless it curves down."""
        falls = np.array([gradient - self._gradient(self._x + step) for step in self._steps])
        falls = falls.reshape(self._steps.shape) / self._lengths
        return self._model.corrected(self._directions, falls, self._peak)

    def error_of(self, function: Callable[[Floats], Floats]) -> Floats:
        """The standard error of each entry of a function of the roots, by the delta method."""
        if not len(self._free):
            return np.zeros_like(function(self._chart.roots(self._x)))
        slopes = self._slopes(lambda x: function(self._chart.roots(x, LEAST)))
        return np.asarray(np.hypot.reduce(self._inverse_root @ slopes, axis=0, initial=0.0))

    @cached_property
    def _directions(self) -> Floats:
        count, blocks = len(self._free), self._chart.blocks
        what = f"Standard errors for {count:,} variances and covariances"
        require_memory(6 * count * len(blocks.block), what)
        return blocks.congruent(self._peak.axes, blocks.directions(self._free))

    @cached_property
    def _lengths(self) -> Floats:
        """Short beside the standard error, and beside the distance to a loss of rank."""
        blocks, values = self._chart.blocks, self._peak.values
        room = np.maximum(values[blocks.row_of], values[blocks.column_of])[self._free]
        information = np.vecdot(self._directions, self._model.times(self._directions))
        return np.asarray(_STEP * np.minimum(room, information.clip(1) ** -0.5))[:, None]

    @property
    def _steps(self) -> Floats:
        return self._lengths * self._directions

    @cached_property
    def _inverse_root(self) -> Floats:
        """NaN unless the likelihood curves downwards."""
        falls = self._peak.bend(self._directions) - self._slopes(self._gradient)
        root = whitened(self._directions, falls, np.eye(len(falls)))
        return np.full((len(falls),) * 2, np.nan) if root is None else root

    def _gradient(self, x: Floats) -> Floats:
        score = score_at(self._likelihood, self._chart.roots(x, LEAST))
        return x * np.nan if score is None else self._chart.pull(score.gradient)

    def _slopes(self, function: Callable[[Floats], Floats]) -> Floats:
        changes = [function(self._x + step) - function(self._x - step) for step in self._steps]
        return np.array(changes) / (2 * self._lengths)
