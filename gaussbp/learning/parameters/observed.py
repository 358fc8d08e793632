"""The observed information in the parameters, and whether the data decide them at all."""

import math
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Bools, Floats
from gaussbp._util.text import listed
from gaussbp.errors import ModelError
from gaussbp.learning.likelihood import NEAR, is_below
from gaussbp.learning.parameters.ascent import Point, ascend, moved, slope
from gaussbp.learning.parameters.surface import Surface

_STEP = 1e-2  # in units of the scale
_WEAK = 1e-3  # information, where each parameter alone has 1: differences may not resolve less
_FALL = 1e-3  # of the log-likelihood, which shows that a weak direction is no ridge
_STIFF = 1e9


class Observed(NamedTuple):
    """For the parameters that are not at a bound, in units of their scale.

    `drift` has a row for each: how the covariances' best values follow it.
    """

    free: Bools
    information: Floats
    drift: Floats


def measured(surface: Surface, point: Point, free: Bools) -> Observed | None:
    """By central differences of the gradient. None beside a point that is impossible."""
    room = np.minimum(point.theta - surface.low, surface.high - point.theta) / surface.scale
    falls, drifts = [], []
    for unit, length in zip(
        np.eye(len(free))[free], np.minimum(_STEP, room / 20)[free], strict=True
    ):
        up, down = (moved(surface, point, sign * length * unit) for sign in (1, -1))
        if up is None or down is None:
            return None
        falls.append((slope(surface, down) - slope(surface, up))[free] / (2 * length))
        entries = surface.blocks.squared(np.array([up.roots, down.roots]))
        drifts.append((entries[0] - entries[1]) / (2 * length))
    matrix = np.reshape(falls, (len(falls),) * 2)
    drift = np.reshape(drifts, (len(falls), len(point.roots)))
    return Observed(free, (matrix + matrix.T) / 2, drift) if np.isfinite(matrix).all() else None


def confirmed(surface: Surface, point: Point, observed: Observed) -> Observed | Point:
    """Walk along each direction whose information is in doubt, and see how the likelihood falls.

    Returns a higher point if there is one, as beside a saddle. Raises on a ridge.
    """
    amounts, axes = np.linalg.eigh(observed.information)
    within = np.eye(len(observed.free))[observed.free]
    rest = np.diag(~observed.free) + within.T @ (axes * amounts.clip(_WEAK)) @ axes.T @ within
    for k in np.flatnonzero(amounts < _WEAK):
        if isinstance(found := _walked(surface, point, axes[:, k] @ within, rest), Point):
            return found
        if not (0.9 < amounts[k] / found < 1.1):
            amounts[k] = found
    return observed._replace(information=(axes * amounts) @ axes.T)


def _walked(surface: Surface, point: Point, axis: Floats, information: Floats) -> Point | float:
    """The information along an axis, with all else at its best. It must fall as a parabola does."""
    held, last, reached = information + _STIFF * np.outer(axis, axis), 0.0, point
    for length in 4.0 ** np.arange(-1, 14):
        ends = filter(None, (moved(surface, point, sign * length * axis) for sign in (1, -1)))
        tops = [ascend(surface, end, held, NEAR / 10).point for end in ends]
        if not tops:
            break
        if is_below(point.value, (top := max(tops, key=lambda top: top.value)).value):
            return top
        falls = [point.value - top.value for top in tops]
        if min(falls) < _FALL < max(falls) / 100:  # level on one side, as towards an asymptote
            break
        if (fall := float(np.mean(falls))) > _FALL:
            if last > fall / 100 or reached is point:
                return float(2 * fall / length**2)
            break
        last, reached = fall, top if length <= 1 else reached
    raise _ridge(surface, point, reached, axis)


def _ridge(surface: Surface, point: Point, other: Point, axis: Floats) -> ModelError:
    names = surface.parameters.entries(abs(axis) > 0.05 * abs(axis).max())
    blocks = surface.blocks
    old, new = blocks.squared(np.array([point.roots, other.roots]))[:, blocks.diagonal]
    names += blocks.names(blocks.totals(abs(new - old) > 1e-4 * old))
    if len(names) == 1 and np.count_nonzero(abs(axis) > 0.05) == 1:
        return ModelError(
            f"The data say nothing about the parameter {names[0]!r}, so it is not identifiable: "
            f"the likelihood is level at {surface.parameters.describe(point.theta)}. Remove it, or "
            "bound it if it has run off to where it has no effect."
        )
    what = f"The entries of {names[0]!r} are" if len(names) == 1 else f"{listed(names)} are"
    return ModelError(
        f"{what} not identifiable: a change in one can be undone by the rest, so the data cannot "
        "tell them apart. Give one a known value, or a bound if it has run off: the search ended "
        f"at {surface.parameters.describe(point.theta)}."
    )


def errors(surface: Surface, observed: Observed | None) -> tuple[Floats, Floats]:
    """The parameters' standard errors, and what they add to those of the covariances' entries."""
    se = np.full(len(surface.scale), math.nan)
    if observed is None:
        return se, np.full(len(surface.blocks.block), math.nan)
    amounts, axes = np.linalg.eigh(observed.information)
    root = axes / np.sqrt(np.where(amounts > 0, amounts, math.nan))
    se[observed.free] = np.linalg.norm(root, axis=1)
    return surface.scale * se, np.linalg.norm(root.T @ observed.drift, axis=0)
