"""Quasi-Newton steps in the parameters, with the covariances at their best after each.

Distances are in standard errors. `information` is always in units of the surface's `scale`.
"""

import math
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Bools, Floats
from gaussbp.engines.interface import Score
from gaussbp.errors import ModelError
from gaussbp.learning.chart import chart_at
from gaussbp.learning.climb import Optimum, climb
from gaussbp.learning.curvature import LEAST
from gaussbp.learning.likelihood import NEAR, is_below
from gaussbp.learning.parameters.surface import Built, Surface
from gaussbp.learning.start import CollapseError, starting_point
from gaussbp.messages.rows import ROUNDING

_HALVINGS, _DOUBLINGS, _TRIES = 30, 12, 40
_KEPT_FAR, _KEPT_NEAR = 0.1, 1e-4  # of the distance to a bound, after a long step and a short one
_FALL = 0.01  # the second difference of the log-likelihood that sets a scale


class Point(NamedTuple):
    """The best covariances at one θ. `roots` are theirs, but for a trace in place of each zero."""

    built: Built
    value: float
    roots: Floats
    optimum: Optimum | None

    @property
    def theta(self) -> Floats:
        return self.built.theta


class _Given:
    """The `Likelihood` of the covariances at one θ."""

    def __init__(self, surface: Surface, built: Built) -> None:
        self.blocks, self._solver, self._bar = surface.blocks, built.solver, surface.bar
        self._restricted = surface.method == "reml"

    def score(self, roots: Floats) -> Score | None:
        self._bar.update(1)
        return self._solver.score(roots, self._restricted)


def point_of(built: Built, optimum: Optimum) -> Point:
    roots = optimum.chart.roots(optimum.chart.coordinates(optimum.roots), LEAST)
    return Point(built, optimum.value + built.solver.graph.log_scale, roots, optimum)


def rough_roots(surface: Surface) -> Floats | None:
    """Covariances of about the right size at the start, if there are any such."""
    try:
        roots = surface.blocks.identity()
        return starting_point(_Given(surface, surface.first), roots).centre if len(roots) else roots
    except (CollapseError, ModelError):
        return None


def best_at(surface: Surface, built: Built | None, roots: Floats) -> Point | None:
    """By a climb from these covariances. None where the model is impossible."""
    if built is None:
        return None
    if not surface.blocks.free:
        value = surface.value(built, roots)
        return Point(built, value, roots, None) if math.isfinite(value) else None
    try:
        chart = chart_at(likelihood := _Given(surface, built), roots)
        optimum = chart and climb(likelihood, chart, [])
    except CollapseError:
        return None
    return point_of(built, optimum) if optimum and math.isfinite(optimum.value) else None


def moved(surface: Surface, point: Point, step: Floats) -> Point | None:
    return best_at(surface, surface.built(point.theta + surface.scale * step), point.roots)


def slope(surface: Surface, point: Point) -> Floats:
    """The covariances are at their best, so their change adds nothing."""
    return surface.scale * surface.gradient(point.built, point.roots)


def rescale(surface: Surface, point: Point) -> None:
    """Find each parameter's scale from second differences, whatever its units."""
    base, scale = surface.value(point.built, point.roots), surface.scale.copy()
    least = max(_FALL**2, 2**10 * ROUNDING * abs(base))
    for j, unit in enumerate(np.eye(len(scale))):
        above, below = surface.high[j] - point.theta[j], point.theta[j] - surface.low[j]
        length, longest = scale[j] * _FALL**0.5, max(above, below) / 3
        for _ in range(_TRIES):
            length = min(length, longest)
            side = 0 if 2 * length < min(above, below) else 1 if above > below else -1
            trials = (point.theta + k * length * unit for k in (side - 1, side, side + 1))
            a, b, c = (
                base if (at == point.theta).all() else surface.value(surface.built(at), point.roots)
                for at in trials
            )
            if side == 0 and math.isfinite(a) != math.isfinite(c):  # an edge that has no bound
                above, below = (above, 0.0) if math.isfinite(c) else (0.0, below)
            elif not (fall := abs(a - 2 * b + c)) < max(1, 100 * least):
                longest = length / 2
                length *= max(math.sqrt(_FALL / fall), 1e-3) if math.isfinite(fall) else 0.1
            elif fall >= least:
                scale[j] = length / math.sqrt(fall)
                break
            elif length == longest or abs(c - a) > 1:  # it is straight as far as can be seen
                scale[j] = length
                break
            else:
                length *= min(math.sqrt(max(_FALL, 4 * least) / fall), 100) if fall else 100
    surface.scale = scale


def aim(
    surface: Surface, theta: Floats, gradient: Floats, information: Floats, kept: float
) -> tuple[Floats, Bools]:
    """The model's best step that keeps this part of the way to each bound, and which it meets."""
    low, high = ((1 - kept) * (end - theta) / surface.scale for end in (surface.low, surface.high))
    step, held = np.zeros(len(theta)), np.zeros(len(theta), bool)
    for _ in range(4 * len(theta) + 4):  # the active-set method
        left, change = gradient - information @ step, np.zeros(len(theta))
        change[~held] = np.linalg.solve(information[np.ix_(~held, ~held)], left[~held])
        with np.errstate(all="ignore"):
            room = np.where(change != 0, (np.where(change > 0, high, low) - step) / change, np.inf)
        if room.min() < 1:
            step, held[room.argmin()] = step + max(room.min(), 0) * change, True
            continue
        step = step + change
        pull = (gradient - information @ step) * np.sign(step) * held
        if pull.min() >= 0:
            break
        held[pull.argmin()] = False
    return step, held


class Summit(NamedTuple):
    """Where an ascent ended, and how far the model puts the maximum from there."""

    point: Point
    gradient: Floats
    information: Floats
    distance: float


def ascend(surface: Surface, point: Point, information: Floats, close: float) -> Summit:
    """Until the maximum is `close`, no step gains, or the scales may be out of date."""
    gradient, distance = slope(surface, point), math.inf
    for _ in range(30 + 3 * len(gradient)):
        if not np.isfinite(gradient).all():
            return Summit(point, gradient, information, math.inf)
        kept = _KEPT_FAR if distance > 1 else _KEPT_NEAR
        try:
            step, _ = aim(surface, point.theta, gradient, information, kept)
        except np.linalg.LinAlgError:  # towards a pole, the updates cancel every digit
            return Summit(point, gradient, np.eye(len(gradient)), math.inf)
        distance = math.sqrt(abs(step @ gradient))
        if distance <= close or (found := _along(surface, point, step, distance**2)) is None:
            break
        step, point = (found.theta - point.theta) / surface.scale, found
        fall = gradient - (gradient := slope(surface, point))
        surface.bar.update(0, f"log-likelihood {point.value:.3f}")
        if np.isfinite(fall).all():
            information = corrected(information, step, fall)
    return Summit(point, gradient, information, distance)


def _along(surface: Surface, point: Point, step: Floats, promise: float) -> Point | None:
    """A point on the step's line that gains a fair part of what the slope promises."""
    length = 1.0
    for _ in range(_HALVINGS):
        found = moved(surface, point, length * step)
        gain = -math.inf if found is None else found.value - point.value
        if gain >= length * promise / 20:
            break
        if found and promise < NEAR**2 and not is_below(found.value, point.value):
            return found  # values cannot resolve so short a step
        if length * promise < NEAR**4:
            return None
        length *= np.clip(length * promise / (2 * (length * promise - gain)), 0.1, 0.5)
    else:
        return None
    for _ in range(_DOUBLINGS * (length == 1 and promise > NEAR**2)):
        if gain < 0.9 * length * promise:
            break
        further = moved(surface, point, (length := 3 * length) * step)
        if further is None or further.value - point.value <= gain:
            break
        found, gain = further, further.value - point.value
    return found


def corrected(information: Floats, step: Floats, fall: Floats) -> Floats:
    """The BFGS update, with Powell's damping where the likelihood curves upwards."""
    expected = information @ step
    if not (bend := step @ expected) > 0:
        return information
    if step @ fall < bend / 20:
        weight = 0.95 * bend / (bend - step @ fall)
        fall = weight * fall + (1 - weight) * expected
    return information + np.outer(fall, fall) / (step @ fall) - np.outer(expected, expected) / bend
