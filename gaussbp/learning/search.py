"""The maximum of a likelihood over covariances, which may lie where they are singular.

Each round runs L-BFGS-B on the roots, sets to zero the variances that are on their way there,
and finishes with Newton steps. A zero is then tested on the variance scale, where the
gradient does not vanish. Tolerances are in standard errors, so they have no units.
"""

import math
from typing import NamedTuple

import numpy as np

from gaussbp._arrays import Bools, Floats
from gaussbp.learning.blocks import Blocks, joined
from gaussbp.learning.chart import Chart, Frame, Point, point_at, score_at
from gaussbp.learning.curvature import MANY, Curvature
from gaussbp.learning.likelihood import Likelihood, Score
from gaussbp.learning.start import CollapseError, confounded, inflation, starting_point
from gaussbp.messages.rows import ROUNDING

_NEAR = 1e-3  # from the maximum: near enough to measure the curvature there
_ZERO = 1e-6  # a variance, or the pull on one that is zero, below this counts as none
_ROUNDS = 30
_PATIENCE = 6  # rounds without a gain
_FEW = 10
_ENTANGLED = 1.5  # the inflation of a standard error that warrants further starts


class Optimum(NamedTuple):
    point: Point
    curvature: Curvature
    converged: bool


def maximise(likelihood: Likelihood, roots: Floats) -> Optimum:
    """From any roots of full rank. Raises `CollapseError`, or `ModelError` if not identifiable."""
    blocks, start = likelihood.blocks, starting_point(likelihood, roots)
    overlap = inflation(likelihood, start) if 0 < blocks.free <= MANY else np.ones(1)
    best = _climb(likelihood, start)
    for factors in _other_starts(best, blocks, overlap):
        if (other := point_at(likelihood, start.roots * factors[blocks.block])) is None:
            continue
        try:
            rival = _climb(likelihood, other)
        except CollapseError:  # a spike in the likelihood, which is no estimate
            continue
        if _is_worse(rival.point.score, best.point.score):
            continue
        if _is_worse(best.point.score, rival.point.score) or not best.converged:
            best = rival if rival.converged or not best.converged else best
        elif blocks.free > MANY:
            _require_same(likelihood, best.point, rival.point)
    return best


def _other_starts(best: Optimum, blocks: Blocks, overlap: Floats) -> list[Floats]:
    """For each further start, a factor on each block's root."""
    sizes = joined(frame.size for frame in best.point.frames)
    if blocks.free > MANY:
        # Too many for the information matrix, but a ridge shows as a second, equal maximum.
        return [np.random.default_rng(0).uniform(0.7, 1.4, len(sizes))] if best.converged else []
    # Where blocks can stand in for each other, or groups are few, there may be several maxima:
    # one block gives way to the rest, or they are all large and cancel.
    starts = (
        [np.where(overlap > _ENTANGLED, 3 * overlap, 1.0)] if overlap.max() > _ENTANGLED else []
    )
    if len(sizes) < _FEW and (starts or (best.point.lacks_rank.any() and sizes.min() < _FEW)):
        # A search that stalls is on a nearly level ridge, which ends where a block is zero.
        starts += list(1 - (0.9 if best.converged else 1.0) * np.eye(len(sizes)))
    return starts


def _climb(likelihood: Likelihood, point: Point) -> Optimum:
    stalled = 0
    for _ in range(_ROUNDS):
        before, point = point, _quasi_newton(likelihood, point)
        if _vanishing(point).any():
            point = _onto_boundary(likelihood, point)
        point, distance, bend = _newton(likelihood, point)
        stalled = 0 if _is_worse(before.score, point.score) else stalled + 1
        is_polished = bend <= _NEAR or stalled >= _PATIENCE - 1
        if (grown := _off_boundary(likelihood, point)) is not None:
            point = grown
        elif distance <= _NEAR and is_polished and not _vanishing(point).any():
            return Optimum(point, Curvature(likelihood, point), True)
        if stalled == _PATIENCE:
            break
    falling = joined(((f.share > 0) & (f.excess < -_NEAR)).any(axis=1) for f in point.frames)
    zeroed = point.roots * (1 - falling[likelihood.blocks.block])
    if falling.any() and score_at(likelihood, zeroed) is None:
        raise CollapseError(likelihood.blocks.names(falling))
    return Optimum(point, Curvature(likelihood, point), False)


def _is_worse(a: Score, b: Score) -> bool:
    return a.value < b.value - _NEAR**2 - ROUNDING * abs(b.value)


def _quasi_newton(likelihood: Likelihood, point: Point) -> Point:
    from scipy.optimize import minimize

    chart = Chart(likelihood.blocks, point)
    first = chart.pull(point.score.gradient, chart.origin)
    # L-BFGS-B opens with a step of length 1. In this unit that is a step of Fisher scoring.
    unit, best = float(np.linalg.norm(first)), (point.roots, point.score)
    if unit <= _NEAR / 10:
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

    options = {"gtol": _NEAR / 30 / unit, "ftol": 0.0, "maxcor": 30, "maxfun": 100, "maxls": 10}
    minimize(loss, np.zeros_like(first), jac=True, method="L-BFGS-B", options=options)
    return point_at(likelihood, *best) or point


def _newton(likelihood: Likelihood, point: Point) -> tuple[Point, float, float]:
    """Gradients resolve the maximum far better than values do.

    Also returns how far off it was: in standard errors, and as a part of the quadratic range,
    which is much shorter for a variance close to zero.
    """
    curvature = Curvature(likelihood, point)
    chart = curvature.chart

    def aim(at: Point, x: Floats) -> tuple[Floats, float]:
        gradient = chart.pull(at.score.gradient, x)
        step = curvature.newton_step(gradient)
        return step, math.sqrt(abs(step @ gradient))

    x, (step, distance) = chart.origin, aim(point, chart.origin)
    left, bend = distance, float(abs(step / chart.reach).max(initial=0))
    while left > _NEAR**4:
        trial = point_at(likelihood, chart.roots(x + step))
        if trial is None or _is_worse(trial.score, point.score):
            break
        following, shorter = aim(trial, x + step)
        if not shorter < left / 2:
            break
        x, point, step, left = x + step, trial, following, shorter
    return point, distance, bend


def _small(frame: Frame) -> Bools:
    """The trailing directions whose share is less than the change that the gradient asks for."""
    small = frame.share <= np.maximum(abs(frame.excess), _ZERO / np.sqrt(frame.size))
    return np.asarray(np.logical_and.accumulate(small[:, ::-1], axis=1)[:, ::-1])


def _to_drop(frame: Frame) -> Bools:
    return _small(frame) & (frame.share > 0) & (frame.excess * np.sqrt(frame.size) <= _ZERO)


def _vanishing(point: Point) -> Bools:
    return joined(map(_to_drop, point.frames)) > 0


def _onto_boundary(likelihood: Likelihood, point: Point) -> Point:
    trial = point_at(likelihood, joined(f.root(f.share * ~_to_drop(f)) for f in point.frames))
    return point if trial is None or _is_worse(trial.score, point.score) else trial


def _off_boundary(likelihood: Likelihood, point: Point) -> Point | None:
    """A higher point, if the likelihood rises with a variance that is zero or nearly so."""
    pulls = []
    for frame in point.frames:
        small = _small(frame)
        excess = (frame.ratio - np.eye(small.shape[1])) * small[:, :, None] * small[:, None, :]
        amount, direction = np.linalg.eigh(excess)
        amount = np.where(amount * np.sqrt(frame.size) > _ZERO, amount, 0.0)[:, -1:]
        pulls.append(frame.basis @ (direction[:, :, -1] * np.sqrt(amount))[:, :, None])
    if not joined(pulls).any():
        return None
    change = joined(pull @ pull.mT for pull in pulls)
    for length in 0.5 ** np.arange(30):
        roots = joined(_grown(f, length * p) for f, p in zip(point.frames, pulls, strict=True))
        trial = point_at(likelihood, roots)
        if trial is None or _is_worse(trial.score, point.score):
            continue
        if _is_worse(point.score, trial.score) or trial.score.gradient @ change >= 0:
            return trial
    return point


def _grown(frame: Frame, pull: Floats) -> Floats:
    """A root with `pull` added to its first small column, which keeps the other zeros exact."""
    small, root = _small(frame), frame.root(frame.share)
    first = np.arange(small.shape[1]) == small.argmax(axis=1)[:, None]
    agrees = np.linalg.solve(frame.basis, pull).mT >= 0
    root += pull * np.where(agrees, 1, -1) * first[:, None, :]
    return root


def _require_same(likelihood: Likelihood, a: Point, b: Point) -> None:
    blocks, apart = likelihood.blocks, []
    differences = blocks.stacks(blocks.squared(a.roots) - blocks.squared(b.roots))
    for frame, difference in zip(a.frames, differences, strict=True):
        inverse = np.linalg.inv(frame.basis)
        gap = abs(inverse @ difference @ inverse.mT).max(axis=2) * np.sqrt(frame.size)
        apart.append((gap > 10 * _NEAR).any(axis=1))
    if names := blocks.names(joined(apart)):
        raise confounded(names)
