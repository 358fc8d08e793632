"""The maximum of a likelihood over covariances, which may lie where they are singular.

Each round runs L-BFGS-B on the roots, sets to zero the variances that are on their way there,
and finishes with Newton steps. A zero is then tested on the variance scale, where the
gradient does not vanish. Tolerances are in standard errors, so they have no units.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Bools, Floats
from gaussbp.learning.boundary import off_boundary, onto_boundary, vanishing
from gaussbp.learning.chart import Chart, Point, point_at, score_at
from gaussbp.learning.curvature import MANY, Curvature
from gaussbp.learning.likelihood import NEAR, Likelihood, is_below
from gaussbp.learning.start import CollapseError, confounded, inflation, starting_point
from gaussbp.messages.rows import ROUNDING
from gaussbp.planning.blocks import Blocks, joined

_ROUNDS = 30
_PATIENCE = 6  # rounds without a gain
_FEW = 10  # groups that inform a block, or blocks that each get a start
_ENTANGLED = 1.5  # the inflation of a standard error that warrants further starts
_SCAN = 4.0 ** np.array([-3, -2, -1, 1, 2, 3, 4, 5, 6])  # times a lone sd
_AMPLE = 10.0  # standard errors, about, between each variance and zero
_QUADRATIC = 0.3  # standard errors: with ample data, the curvature hardly changes over so many


class Optimum(NamedTuple):
    point: Point
    curvature: Curvature
    converged: bool


def maximise(likelihood: Likelihood, roots: Floats) -> Optimum:
    """From any roots of full rank. Raises `CollapseError`, or `ModelError` if not identifiable."""
    start = starting_point(likelihood, roots)
    best = _from(likelihood, start)
    if likelihood.blocks.free == 1:
        # Precise and vague data may each have a maximum of their own, and a line is quick to scan.
        trials = (point_at(likelihood, start.roots * factor) for factor in _SCAN)
        top = max(filter(None, trials), key=lambda point: point.score.value, default=start)
        if is_below(best.point.score, top.score):
            with suppress(CollapseError):
                best = _better(likelihood, best, top)
    return best


def _from(likelihood: Likelihood, start: Point) -> Optimum:
    blocks = likelihood.blocks
    point, is_few = start, 0 < blocks.free <= MANY
    if is_few and _is_ample(start):
        point = _quasi_newton(likelihood, start, _QUADRATIC)
        if (plain := _plain_maximum(likelihood, point)) is not None:
            return plain
    overlap = inflation(likelihood, start) if is_few else np.ones(1)
    best = _climb(likelihood, point)
    for factors in _other_starts(best, blocks, overlap):
        if (other := point_at(likelihood, start.roots * factors[blocks.block])) is not None:
            with suppress(CollapseError):  # a spike in the likelihood is no estimate
                best = _better(likelihood, best, _quasi_newton(likelihood, other))
    return best


def _is_ample(point: Point) -> bool:
    return all((frame.share * np.sqrt(frame.size) > _AMPLE).all() for frame in point.frames)


def _plain_maximum(likelihood: Likelihood, point: Point) -> Optimum | None:
    """With ample data, the observed information stands for Fisher's.

    So one matrix takes the last steps, and shows that there is neither a ridge nor a reason for
    further starts. None if it leaves any doubt.
    """
    curvature = Curvature(likelihood, point, rough=True)
    if not _is_ample(point) or not curvature.is_firm(_ENTANGLED):
        return None
    point, distance, _, left = _newton(likelihood, point, curvature)
    if distance <= 10 * _QUADRATIC and left <= NEAR**2:
        return Optimum(point, Curvature(likelihood, point), True)
    return None


def _better(likelihood: Likelihood, best: Optimum, other: Point) -> Optimum:
    seeks_ridge = likelihood.blocks.free > MANY
    if best.converged and not seeks_ridge and not is_below(best.point.score, other.score):
        return best
    rival = _climb(likelihood, other)
    if is_below(rival.point.score, best.point.score):
        return best
    if best.converged and not is_below(best.point.score, rival.point.score):
        if seeks_ridge:
            _require_same(likelihood, best.point, rival.point)
        return best
    return rival if rival.converged or not best.converged else best


def _other_starts(best: Optimum, blocks: Blocks, overlap: Floats) -> list[Floats]:
    """For each further start, a factor on each block's root."""
    sizes = joined(frame.size for frame in best.point.frames)
    if blocks.free > MANY:
        # Too many for the information matrix, but a ridge shows as a second, equal maximum.
        return [np.random.default_rng(0).uniform(0.7, 1.4, len(sizes))] if best.converged else []
    # Where blocks can stand in for each other, or groups are few, there may be several maxima:
    # one block gives way to the rest, or they are all large and cancel.
    entangled = overlap > _ENTANGLED
    starts = [np.where(entangled, 3 * overlap, 1.0)] if entangled.any() else []
    if len(sizes) < _FEW and (starts or (best.point.lacks_rank.any() and sizes.min() < _FEW)):
        # A search that stalls is on a nearly level ridge, which ends where a block is zero.
        starts += list(1 - (0.9 if best.converged else 1.0) * np.eye(len(sizes)))
    return starts


def _climb(likelihood: Likelihood, point: Point) -> Optimum:
    stalled = 0
    for _ in range(_ROUNDS):
        before, point = point, _quasi_newton(likelihood, point)
        if vanishing(point).any():
            point = onto_boundary(likelihood, point)
        point, distance, bend, _ = _newton(
            likelihood, point, Curvature(likelihood, point, rough=True)
        )
        stalled = 0 if is_below(before.score, point.score) else stalled + 1
        is_polished = bend <= NEAR or stalled >= _PATIENCE - 1
        if (grown := off_boundary(likelihood, point)) is not None:
            point = grown
        elif distance <= NEAR and is_polished and not vanishing(point).any():
            return Optimum(point, Curvature(likelihood, point), True)
        if stalled == _PATIENCE:
            break
    _require_no_collapse(likelihood, point)
    return Optimum(point, Curvature(likelihood, point), False)


def _require_no_collapse(likelihood: Likelihood, point: Point) -> None:
    blocks = likelihood.blocks

    def has_density(zero: Bools) -> bool:
        return score_at(likelihood, point.roots * ~zero[blocks.block]) is not None

    falling = joined(((f.share > 0) & (f.excess < -NEAR)).any(axis=1) for f in point.frames) > 0
    if falling.any() and not has_density(falling):
        alone = np.zeros_like(falling)
        for block in np.flatnonzero(falling)[:MANY]:
            alone[block] = not has_density(np.arange(len(falling)) == block)
        raise CollapseError(blocks.names(alone if alone.any() else falling))


def _quasi_newton(likelihood: Likelihood, point: Point, within: float = NEAR / 30) -> Point:
    """Until the gradient in the chart, which is about in standard errors, is `within` of zero."""
    from scipy.optimize import minimize

    chart = Chart(likelihood.blocks, point)
    first = chart.pull(point.score.gradient, chart.origin)
    # L-BFGS-B opens with a step of length 1. In this unit that is a step of Fisher scoring.
    unit, best = float(np.linalg.norm(first)), (point.roots, point.score)
    if unit <= 3 * within:
        return point

    def loss(y: Floats) -> tuple[float, Floats]:
        nonlocal best
        if not y.any():
            return 0.0, -first / unit
        x = chart.origin + unit * y
        roots = chart.roots(x)
        if (score := score_at(likelihood, roots)) is None:
            return 1.0, np.zeros_like(y)  # worse than the start, so the line search steps back
        best = max(best, (roots, score), key=lambda pair: pair[1].value)
        return (point.score.value - score.value) / unit**2, -chart.pull(score.gradient, x) / unit

    options = {"gtol": within / unit, "ftol": 0.0, "maxcor": 30, "maxfun": 100, "maxls": 10}
    minimize(loss, np.zeros_like(first), jac=True, method="L-BFGS-B", options=options)
    return point_at(likelihood, *best) or point


def _newton(
    likelihood: Likelihood, point: Point, curvature: Curvature
) -> tuple[Point, float, float, float]:
    """Gradients resolve the maximum far better than values do.

    Also returns how far off it was: in standard errors, and as a part of the quadratic range,
    which is much shorter for a variance close to zero. Last, how far off it still is.
    """
    chart = curvature.chart

    def aim(at: Point, x: Floats) -> tuple[Floats, float]:
        gradient = chart.pull(at.score.gradient, x)
        step = curvature.newton_step(gradient)
        return step, math.sqrt(abs(step @ gradient))

    x, (step, distance) = chart.origin, aim(point, chart.origin)
    left, bend = distance, float(abs(step / chart.reach).max(initial=0))
    # A step that would only change the last digits is rounding error.
    while left > NEAR**4 and (abs(step) > ROUNDING * chart.extent).any():
        trial = point_at(likelihood, chart.roots(x + step))
        if trial is None or is_below(trial.score, point.score):
            break
        following, shorter = aim(trial, x + step)
        if not shorter < left / 2:
            break
        x, point, step, left = x + step, trial, following, shorter
    return point, distance, bend, left


def _require_same(likelihood: Likelihood, a: Point, b: Point) -> None:
    blocks, apart = likelihood.blocks, []
    differences = blocks.stacks(blocks.squared(a.roots) - blocks.squared(b.roots))
    for frame, difference in zip(a.frames, differences, strict=True):
        inverse = np.linalg.inv(frame.basis)
        gap = abs(inverse @ difference @ inverse.mT).max(axis=2) * np.sqrt(frame.size)
        apart.append((gap > 10 * NEAR).any(axis=1))
    if names := blocks.names(joined(apart)):
        raise confounded(names)
