"""The maximum over parameters and covariances together, and the tests that it is one."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Bools, Floats
from gaussbp.errors import ModelError
from gaussbp.learning.climb import Optimum
from gaussbp.learning.likelihood import MANY, NEAR, is_below
from gaussbp.learning.parameters import ascent
from gaussbp.learning.parameters.ascent import Point
from gaussbp.learning.parameters.newton import newton
from gaussbp.learning.parameters.observed import Observed, confirmed, measured
from gaussbp.learning.parameters.surface import Built, Surface

_ROUNDS = 12
_AT_BOUND = 1e-2  # standard errors


class Estimate(NamedTuple):
    """`observed` is None if it has not been measured, or could not be."""

    built: Built
    optimum: Optimum
    converged: bool
    at_bound: Bools
    observed: Observed | None


def search(surface: Surface, thoroughly: Callable[[Built], Optimum]) -> Estimate:
    """`thoroughly` fits the covariances at one θ, with all the checks and starts of a plain fit."""
    count, guess = len(surface.theta), np.where(surface.theta != 0, abs(surface.theta), 1.0) / 10
    point, surface.scale = None, guess
    if (roots := ascent.rough_roots(surface)) is not None:
        built, roots, observed = newton(surface, surface.first, roots)
        point = None if built is surface.first else ascent.best_at(surface, built, roots)
        if point and observed:
            optimum = point.optimum if point.optimum and _is_one_scale(built) else thoroughly(built)
            if not is_below(point.value, (rival := ascent.point_of(built, optimum)).value):
                return _finished(surface, point, optimum, True, np.zeros(count, bool), observed)
            point = rival
    point, surface.scale = point or _start(surface, thoroughly), guess
    ascent.rescale(surface, point)
    information, converged = np.eye(count), False
    for _ in range(_ROUNDS):
        before, old = point.value, surface.scale
        point, gradient, information, distance = ascent.ascend(
            surface, point, information, NEAR / 10
        )
        ascent.rescale(surface, point)
        at_bound, observed = _at_bound(surface, point, gradient * surface.scale / old), None
        if distance > 10 * NEAR:
            if not is_below(before, point.value):
                break
            information = np.eye(count)
            continue
        information = information * np.outer(surface.scale / old, surface.scale / old)
        if count <= MANY:
            if (observed := measured(surface, point, ~at_bound)) is None:
                break
            if isinstance(found := confirmed(surface, point, observed), Point):
                point, information, observed = found, np.eye(count), None
                continue
            observed, information = found, np.eye(count)
            information[np.ix_(~at_bound, ~at_bound)] = observed.information
        last, _, _, distance = ascent.ascend(surface, point, information, NEAR / 100)
        is_settled, point = distance <= NEAR and last.value < point.value + 100 * NEAR**2, last
        if is_settled:
            rival = ascent.point_of(point.built, optimum := thoroughly(point.built))
            if converged := not is_below(point.value, rival.value):
                break
            point = rival
    if not converged:
        optimum = thoroughly(point.built)
    return _finished(surface, point, optimum, converged, at_bound, observed)


def _is_one_scale(built: Built) -> bool:
    """Whether all noise is a multiple of one unknown variance, which then has one maximum."""
    spreads = (factor._spread for factor in built.solver.graph.factors)
    return built.solver.blocks.free == 1 and all(s.unknown or not s.variance.any() for s in spreads)


def _finished(
    surface: Surface,
    point: Point,
    optimum: Optimum,
    converged: bool,
    at_bound: Bools,
    observed: Observed | None,
) -> Estimate:
    if point.optimum and is_below(optimum.value, point.optimum.value):
        optimum = point.optimum
    optimum.chart.score = optimum.chart.score._replace(information=NotImplemented)
    surface.theta = point.theta
    return Estimate(point.built, optimum, converged and optimum.converged, at_bound, observed)


def _start(surface: Surface, thoroughly: Callable[[Built], Optimum]) -> Point:
    """The covariances may be confounded at the start alone, as two noises are at φ = 0."""
    first = surface.first
    try:
        return ascent.point_of(first, thoroughly(first))
    except ModelError as error:
        failure = error
    if surface.blocks.free:
        room = np.minimum(first.theta - surface.low, surface.high - first.theta) / 4
        size = np.minimum(room, np.where(first.theta != 0, abs(first.theta), 1.0) / 4)
        near = first.theta + size * np.random.default_rng(0).uniform(0.5, 1, len(size))
        if built := surface.built(near):
            try:
                return ascent.point_of(built, thoroughly(built))
            except ModelError:
                pass
    failure.add_note(f"That is at the start, {surface.parameters.describe(first.theta)}.")
    raise failure


def _at_bound(surface: Surface, point: Point, gradient: Floats) -> Bools:
    below, above = point.theta - surface.low, surface.high - point.theta
    room = np.minimum(below, above) / surface.scale
    is_pushed = np.where(below < above, -gradient, gradient) > -math.sqrt(NEAR)
    return np.asarray((room < _AT_BOUND) & is_pushed)
