"""From one start to a maximum, which may lie where the covariances are singular.

Each step goes towards the maximum of a quadratic model over the positive semidefinite matrices,
and is halved until it gains. The model is in the covariances, not their roots, so its gradient
does not vanish at zero. Distances are in standard errors, so they have no units.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from gaussbp._util.arrays import Bools, Floats
from gaussbp.engines.interface import Score
from gaussbp.learning.chart import Chart, chart_at, stiffened
from gaussbp.learning.curvature import LEAST, Curvature
from gaussbp.learning.likelihood import MANY, NEAR, Likelihood, is_below, score_at
from gaussbp.learning.quadratic import Projection, Quadratic
from gaussbp.learning.start import CollapseError
from gaussbp.messages.rows import ROUNDING

_ROUNDS, _STEPS, _HALVINGS = 10, 25, 12
_PATIENCE = 4  # steps that get no shorter, because rounding error decides them
_PRECISION = 3e-9  # of an estimate
_FAR, _KEPT = 1.0, 0.1  # after a step longer than the first, a covariance keeps this part of itself
_CLOSE = 0.03  # from the maximum, where the observed information is measured
_AMPLE = 10.0  # between each variance and zero, where the average information stands for that
_STALE = 0.25  # the relative change in the expected spread that calls for a new chart
_MEMORY = 30  # steps in one chart
_JOINS = 0.2  # a step that leaves this part of the way to a known point is heading there

Trail = list[tuple[float, Floats]]
"""Log-likelihoods and roots of points on the way to a maximum."""


class Optimum(NamedTuple):
    """The estimate, its log-likelihood, whether each block is singular, and a chart around it."""

    roots: Floats
    value: float
    lacks_rank: Bools
    converged: bool
    chart: Chart
    curvature: Curvature


def climb(likelihood: Likelihood, start: Chart, known: Trail) -> Optimum | None:
    """None as soon as it can clearly add nothing to the `known` points, to which it adds its own.

    Raises `CollapseError`.
    """
    walk = _Walk(likelihood, start)
    for _ in range(_ROUNDS):
        outcome = _newton(walk, known, _STEPS * (8 if likelihood.blocks.free > MANY else 1))
        if outcome == "in vain":
            known += walk.trail
            return None
        if outcome == "converged" or not walk.slide():
            break
    if converged := outcome != "far" and walk.curves_down:
        known += walk.trail
    else:
        walk.require_no_collapse()
    return walk.finish(converged)


def _newton(
    walk: "_Walk", known: Trail, steps: int
) -> Literal["converged", "near", "far", "in vain"]:
    distance = last = shortest = math.inf
    idle = 0
    for _ in range(steps):
        step, distance = walk.aim(_KEPT if distance > _FAR else 0.0)
        if known and walk.is_in_vain(known, step, distance):
            return "in vain"
        if distance < _CLOSE and walk.measure():
            (step, distance), last, shortest = walk.aim(0.0), math.inf, math.inf
        change = walk.relative(step)
        # The steps shrink ever faster, so this bounds the error that the next one leaves.
        error = change * change / last if change < last < math.inf else change
        if distance <= NEAR and error <= _PRECISION:
            return "converged"
        idle = idle + 1 if distance <= NEAR and change >= shortest else 0
        last, shortest = change, min(change, shortest)
        if idle == _PATIENCE or not walk.take(step):
            break
    return "near" if distance <= NEAR else "far"


class _Walk:
    """A point x in a chart, with its value, its gradient, and a model of the curvature.

    Each chart's model starts as the average information. Steps within the chart correct it.
    """

    def __init__(self, likelihood: Likelihood, start: Chart) -> None:
        self._likelihood, self._blocks, self._start = likelihood, likelihood.blocks, start
        self._floor = LEAST * self._blocks.identity()
        self.trail: Trail = [(start.score.value, start.centre)]
        self._enter(start)

    def _enter(self, chart: Chart) -> None:
        if self._blocks.free > MANY:
            chart = stiffened(self._likelihood, chart)
        self._chart, self._x, self._model = chart, chart.origin, _first_model(chart)
        self._value, self._gradient = chart.score.value, chart.pull(chart.score.gradient)
        self._age, self._measured_rank, self.curves_down = 0, b"?", True

    def aim(self, kept: float) -> tuple[Floats, float]:
        """The step to the model's maximum among points that keep this part of x, and its length."""
        room = (1 - kept) * (self._x - self._floor)
        self._peak = self._model.maximum(self._blocks, room, self._gradient)
        step = self._peak.x - room
        return step, math.sqrt(abs(step @ self._gradient))

    def relative(self, step: Floats) -> float:
        """The largest relative change in an entry. A variance near zero counts as 0.1."""
        blocks, sd = self._blocks, np.sqrt(np.maximum(self._x[self._blocks.diagonal], 0.1))
        return float(abs(step / sd[blocks.row_of] / sd[blocks.column_of]).max(initial=0))

    def is_in_vain(self, known: Trail, step: Floats, distance: float) -> bool:
        """Whether the step heads for a known point, or to a maximum that is lower than one."""
        higher = [point for point in known if not is_below(point[0], self._value)]
        if not higher:
            return False
        values, roots = map(np.array, zip(*higher, strict=True))
        ways = self._chart.coordinates(roots) - self._x
        before, after = (np.vecdot(own, self._model.times(own)) for own in (ways, ways - step))
        is_lower = distance < 3 * _CLOSE and self._value + distance < values.max()
        return bool(is_lower or (abs(after) <= _JOINS**2 * before).any())

    def measure(self) -> bool:
        """Put the observed information in the model, once for each rank. Returns whether it did.

        The average information is never negative, so it could not tell a maximum from a saddle.
        """
        values, rank = self._peak.values, (self._peak.values > 0).tobytes()
        if self._blocks.free > MANY or (values > _AMPLE).all() or rank == self._measured_rank:
            return False
        model = self._curvature(self._peak, self._x).measured(self._gradient)
        self._model, self.curves_down = model or self._model, model is not None
        self._measured_rank = rank
        return True

    def take(self, step: Floats) -> bool:
        """Go as far along the step as gains. Returns whether any of it does."""
        for _ in range(_HALVINGS):
            roots = self._chart.roots(self._x + step)
            if (score := score_at(self._likelihood, roots)) is not None:
                gradient = self._chart.pull(score.gradient)
                # Over a short step, the slopes at its ends resolve the gain better than values do.
                slopes = step @ self._gradient, step @ gradient
                if not is_below(score.value, self._value) or abs(slopes[1]) <= slopes[0] < NEAR:
                    self._arrive(step, roots, score, gradient)
                    return True
            step = step / 2
        return False

    def _arrive(self, step: Floats, roots: Floats, score: Score, gradient: Floats) -> None:
        blocks, fall = self._blocks, self._gradient - gradient
        self.trail.append((score.value, roots))
        self._x, self._value, self._gradient = self._x + step, score.value, gradient
        self._age += 1
        if (ROUNDING**2 * score.expected > self._start.score.expected)[blocks.diagonal].any():
            self.require_no_collapse()
        drift = self._chart.pull(score.expected) / (2 * self._chart.unit) - blocks.identity()
        is_stale = abs(drift).max() > _STALE or self._age > _MEMORY
        if is_stale and (chart := chart_at(self._likelihood, roots, score)):
            self._enter(chart)
        else:
            self._model = self._model.corrected(step[None], fall[None], self._peak) or self._model
            if not self.curves_down and step @ fall > NEAR**2:
                self._measured_rank = b"?"

    def slide(self) -> bool:
        """L-BFGS-B on the roots, for where Newton's method stalls. Returns whether it gains.

        A singular matrix may have far to turn, along a ridge that is straight only in its root.
        """
        from scipy.optimize import minimize

        blocks, chart = self._blocks, self._chart

        def loss(root: Floats) -> tuple[float, Floats]:
            score = score_at(self._likelihood, chart.roots(blocks.squared(root), LEAST))
            if score is None:
                return 1.0, np.zeros_like(root)  # worse than the start, so the search steps back
            return self._value - score.value, -2 * blocks.product(chart.pull(score.gradient), root)

        values, axes = blocks.eigh(self._x)
        options = {"gtol": NEAR**2, "ftol": 0.0, "maxcor": 30, "maxfun": 100, "maxls": 10}
        first = axes * np.sqrt(values.clip(0))[blocks.column_of]
        root = minimize(loss, first, jac=True, method="L-BFGS-B", options=options).x
        found = chart_at(self._likelihood, chart.roots(blocks.squared(root), LEAST))
        if found is None or not is_below(self._value, found.score.value):
            return False
        self.trail.append((found.score.value, found.centre))
        self._enter(found)
        return True

    def require_no_collapse(self) -> None:
        blocks, roots = self._blocks, self.trail[-1][1]

        def has_density(zero: Bools) -> bool:
            return score_at(self._likelihood, roots * ~zero[blocks.block]) is not None

        falling = blocks.totals(blocks.eigh(self._gradient / self._chart.unit)[0] < -NEAR) > 0
        if falling.any() and not has_density(falling):
            alone = np.zeros_like(falling)
            for block in np.flatnonzero(falling)[:MANY]:
                alone[block] = not has_density(np.arange(len(falling)) == block)
            raise CollapseError(blocks.names(alone if alone.any() else falling))

    def finish(self, converged: bool) -> Optimum:
        """The last step, which goes to the zeros themselves, is too short to need a sweep."""
        if converged:
            peak = self._model.maximum(self._blocks, self._x, self._gradient)
        else:
            peak = Projection(self._blocks, self._x)
        step, roots = peak.x - self._x, self._chart.from_axes(peak.values, peak.axes)
        value = float(self._value + step @ (self._gradient - self._model.times(step) / 2))
        singular = self._blocks.totals(peak.values == 0) > 0
        return Optimum(
            roots, value, singular, converged, self._chart, self._curvature(peak, peak.x)
        )

    def _curvature(self, peak: Projection, x: Floats) -> Curvature:
        return Curvature(self._likelihood, self._chart, self._model, peak, x)


def _first_model(chart: Chart) -> Quadratic:
    """The average information over the ratio of the spreads, which is close to Fisher's.

    That takes a lone variance to its estimate in one step, from any distance.
    """
    blocks = chart.blocks
    if not 0 < blocks.free <= MANY:
        return Quadratic(*np.zeros((2, 0, len(chart.origin))))
    ratio = (chart.ratio[blocks.row_of] + chart.ratio[blocks.column_of])[blocks.distinct] / 2
    sd = np.sqrt(np.maximum(ratio, NEAR))
    information = chart.information / sd / sd[:, None]
    # Fisher's diagonal is at least 1. Few data may leave the average information singular.
    own = information.diagonal()
    information = information + np.diag(np.maximum(0.1 - own, 1e-9 * own))
    return Quadratic.along(blocks.directions(blocks.distinct), information)
