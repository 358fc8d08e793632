"""Newton's method in parameters and covariances at once, for a maximum far from every boundary.

It needs few sweeps, but only where the backward pass gives all derivatives. Wherever it meets a
doubt, it leaves its best point to the careful search.

A covariance F Fᵀ moves to F (I − X)⁻¹ Fᵀ, which takes a lone variance to its estimate in one step.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.graph.changes import changes_by
from gaussbp.learning.likelihood import MANY, NEAR, is_below
from gaussbp.learning.parameters.ascent import corrected
from gaussbp.learning.parameters.observed import Observed
from gaussbp.learning.parameters.surface import Built, Surface

_STEPS, _HALVINGS = 25, 4
_FAR = 1.0  # standard errors, within which the steps themselves correct the information
_CLOSE = 3 * NEAR  # where the observed information is measured
_LEAST = 0.01  # information in any direction, where each unknown alone has 1
_AMPLE = 0.3  # the largest standard error of a variance, as a share of it
_STEP = 1e-3  # standard errors, for the observed information


class Place(NamedTuple):
    """The gradient is in the parameters, and then in X. The information costs a sweep."""

    built: Built
    roots: Floats
    value: float
    gradient: Floats
    information: Callable[[], Floats]


def newton(surface: Surface, built: Built, roots: Floats) -> tuple[Built, Floats, Observed | None]:
    """The best point that it reaches, with its information if it passed the tests for a maximum."""
    count = len(built.theta)
    if count + surface.blocks.free > MANY or (place := _place(surface, built, roots)) is None:
        return built, roots, None
    distance = math.inf
    with (
        suppress(np.linalg.LinAlgError, FloatingPointError),
        np.errstate(divide="raise", invalid="raise"),
    ):
        for _ in range(_STEPS):
            if distance > _FAR:
                information = _positive(place.information())
                surface.scale = information.diagonal()[:count] ** -0.5
            step: Floats = np.linalg.solve(information, place.gradient).astype(float)
            if (distance := math.sqrt(step @ place.gradient)) < _CLOSE:
                break
            if (found := _along(surface, place, step)) is None:
                return place.built, place.roots, None
            information = corrected(information, found[1], place.gradient - found[0].gradient)
            place = found[0]
            surface.bar.update(0, f"log-likelihood {place.value:.3f}")
        if distance < _CLOSE and (observed := _observed(surface, place, information)) is not None:
            # From so close, one step with the true curvature leaves no error to speak of.
            step = np.linalg.solve(observed, place.gradient).astype(float)
            theta, roots = _moved(surface, place, step)
            if step @ place.gradient < (10 * _CLOSE) ** 2 and (last := surface.built(theta)):
                surface.scale = observed.diagonal()[:count] ** -0.5
                return last, roots, _profiled(surface, place.roots, observed)
    return place.built, place.roots, None


def _place(
    surface: Surface, built: Built | None, roots: Floats, least: float = -math.inf
) -> Place | None:
    """None also if its value is below `least`."""
    surface.bar.update(1)
    sensitivity = built and built.solver.sensitivity(roots, surface.method == "reml")
    if built is None or sensitivity is None or is_below(sensitivity.value, least):
        return None
    directions, gradient, blocks = [], [], surface.blocks
    for changes, scale in surface.changes(built, roots):
        if changes is None or not math.isfinite(slope := sensitivity.slope(changes) + scale):
            return None
        directions.append(changes)
        gradient.append(slope)
    for entries in blocks.congruent(roots, blocks.directions(blocks.distinct)):
        directions.append(changes_by(built.solver.graph, surface.matrices(entries)))
        gradient.append(sensitivity.slope(directions[-1]))
    if not math.isfinite(sum(gradient)):
        return None
    information = partial(sensitivity.information, directions)
    return Place(built, roots, sensitivity.value, np.array(gradient), information)


def _moved(surface: Surface, place: Place, step: Floats) -> tuple[Floats, Floats]:
    blocks, count = surface.blocks, len(surface.theta)
    values, axes = blocks.eigh(step[count:] @ blocks.directions(blocks.distinct))
    growth = blocks.from_eigh((1 - values.clip(max=0.99)) ** -0.5, axes)
    return place.built.theta + step[:count], blocks.product(place.roots, growth)


def _along(surface: Surface, place: Place, step: Floats) -> tuple[Place, Floats] | None:
    for _ in range(_HALVINGS):
        theta, roots = _moved(surface, place, step)
        if found := _place(surface, surface.built(theta), roots, place.value):
            return found, step
        step = step / 2
    return None


def _positive(information: Floats) -> Floats:
    sd = np.sqrt(abs(information.diagonal()))
    amounts, axes = np.linalg.eigh(information / sd / sd[:, None])
    return np.asarray((axes * abs(amounts).clip(_LEAST)) @ axes.T * sd * sd[:, None])


def _observed(surface: Surface, place: Place, model: Floats) -> Floats | None:
    """By forward differences. None unless it shows a clear maximum, away from the boundaries."""
    count, falls = len(surface.theta), []
    if (np.linalg.inv(model).diagonal()[count:] > _AMPLE**2).any():
        return None
    for step in np.diag(lengths := _STEP / np.sqrt(model.diagonal())):
        theta, roots = _moved(surface, place, step)
        built = surface.built(theta) if step[:count].any() else place.built
        if (near := _place(surface, built, roots)) is None:
            return None
        falls.append(place.gradient - near.gradient)
    observed = np.array(falls) / lengths[:, None]
    observed, sd = (observed + observed.T) / 2, np.sqrt(model.diagonal())
    room = np.minimum(place.built.theta - surface.low, surface.high - place.built.theta)
    is_clear = np.linalg.eigvalsh(observed / sd / sd[:, None])[0] > _LEAST
    return observed if is_clear and (room * sd[:count] > 1).all() else None


def _profiled(surface: Surface, roots: Floats, observed: Floats) -> Observed:
    """In the parameters alone, with the covariances following them."""
    blocks, scale, count = surface.blocks, surface.scale, len(surface.theta)
    follow = -np.linalg.solve(observed[count:, count:], observed[count:, :count]).T
    information = observed[:count, :count] + follow @ observed[count:, :count]
    drift = follow @ blocks.congruent(roots, blocks.directions(blocks.distinct))
    return Observed(np.ones(count, bool), information * np.outer(scale, scale), (drift.T * scale).T)
