"""The maximum of the likelihood with one quantity held fixed, by quasi-Newton steps.

The Hessian starts as the average information, with differences of the gradient for θ. BFGS
updates correct it, and it is handed on from each point of a profile to the next.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp._util.memory import require_memory
from gaussbp._util.progress import Progress
from gaussbp.engines.interface import Score
from gaussbp.errors import ModelError
from gaussbp.learning.likelihood import MANY, is_below
from gaussbp.learning.parameters.surface import Surface as Function
from gaussbp.learning.profile.ridge import slide
from gaussbp.learning.profile.step import Constraints, Step, best_step
from gaussbp.learning.profile.surface import Point, Quantity, Surface, packed
from gaussbp.planning.blocks import Blocks

_ROUNDS, _HALVINGS = 8, 12
_PATIENCE = 6  # steps in a round, besides one for each unknown. Then `slide` takes a turn.
_KEPT = 0.1  # of a covariance, or of the way to a bound, by a step of a standard error or more
_LEAST = 1e-9  # of a standard error: how near any step goes to a loss of rank, or to a bound
_LONGEST = 4.0  # of a step, in a covariance's whole spread or in a parameter's span
_DIFFERENCE = 1e-5, 1e-2  # standard errors
_HIGHER = 1e-4  # than the fit's log-likelihood: more than its tests of convergence leave
_SPAN = 3.0  # standard errors
_FEW = 10  # groups that inform a block, or blocks that each get a start
_ENTANGLED = 1.5  # the inflation of a standard error that warrants further starts


class Peak(NamedTuple):
    """A point of the profile.

    Attributes
    ----------
    held, value, slope : the quantity, the profile log-likelihood, and its derivative
    point, hessian : the last point of the search, and minus the Hessian in its coordinates
    """

    held: float
    value: float
    slope: float
    point: Point
    hessian: Floats


class Search:
    """Raises `ModelError` on meeting any point that is higher than the estimate.

    Attributes
    ----------
    top, hessian, covariance : the estimate; and there, roughly, minus the Hessian and its inverse
    spans : how far from its estimate each parameter starts to move on a logarithmic scale
    """

    def __init__(self, blocks: Blocks, surface: Surface, roots: Floats, bar: Progress) -> None:
        self.blocks, self.surface, self._bar, self._ceiling = blocks, surface, bar, np.inf
        self._count = blocks.free + len(surface.theta)
        require_memory(8 * self._count**2, f"A profile over {self._count:,} unknowns")
        self.spans = np.full(len(surface.theta), np.inf)
        if (found := self._evaluate(surface.theta, roots)) is None:
            raise ModelError("There is no profile, as the estimate has no finite gradient.")
        self.top, self._ceiling = found[0], found[0].value + _HIGHER
        self.hessian = self._measured(*found)
        self.covariance = np.linalg.inv(self.hessian)
        self.spans = _SPAN * surface.scale * np.sqrt(self.covariance.diagonal()[blocks.free :])

    def maximise(
        self, quantity: Quantity, held: float, start: Peak, tolerance: Callable[[float], float]
    ) -> Peak | None:
        """None if the search fails. `tolerance` gives the error allowed in a log-likelihood."""
        point, hessian = start.point, start.hessian
        is_far, is_fresh, has_arrived = True, False, False
        steps = _PATIENCE + self._count
        for count in range(1, _ROUNDS * steps):
            allowed = tolerance(point.value)
            step = self._aim(quantity, held, point, hessian, is_far, allowed)
            if has_arrived and step.gain < 0.5 and is_far:
                step = self._aim(quantity, held, point, hessian, False, allowed)
            if not np.isfinite(step.shortfall):
                return None
            if has_arrived and abs(step.gain) + step.shortfall <= allowed:
                return Peak(held, point.value + step.gain, step.multiplier, point, hessian)
            is_far = has_arrived and step.gain >= 0.5
            if has_arrived:
                found = self._along(quantity, held, point, step.d)
            elif (found := self._after(quantity, held, point, step.d)) is None:
                return None
            if found is None:
                if is_fresh or (found := self._evaluate(point.theta, point.roots)) is None:
                    return None
                is_fresh = True
            elif is_fresh := count % steps == 0:
                bounds = self._bounds(found[0], 0.0)
                point = slide(self._point_at, found[0], quantity, bounds, tolerance(point.value))
                found = self._evaluate(point.theta, point.roots) or found
            hessian = self._measured(*found) if is_fresh else _updated(hessian, point, found[0])
            point, has_arrived = found[0], True
        return None

    def other_starts(self, quantity: Quantity, peak: Peak) -> Iterator[Peak]:
        """Points from which the search might reach another maximum, where there is such a risk."""
        for step in self._leaps(quantity, peak):
            if found := self._evaluate(*peak.point.after(step)):
                yield peak._replace(point=found[0], hessian=self._measured(*found))

    def _leaps(self, quantity: Quantity, peak: Peak) -> Iterator[Floats]:
        blocks, point = self.blocks, peak.point
        inflation = np.sqrt(self.covariance.diagonal() * self.hessian.diagonal())
        is_sparse = 2 * self.top.unit.min(initial=np.inf) ** 2 < _FEW
        has_theta = len(point.theta) > (quantity.parameter is not None)  # besides the held one
        if self._count == 1 or not (is_sparse or has_theta or inflation.max() > _ENTANGLED):
            return
        low, high = self._bounds(point, 0.5)
        inwards = np.where(high > -low, np.minimum(high, 1.0), np.maximum(low, -1.0))
        yield np.append(packed(blocks, point.unit * blocks.identity()), inwards)
        for block in range(len(blocks.sizes) if len(blocks.sizes) < _FEW else 0):
            own = blocks.block == block
            if block != quantity.block or blocks.sizes[block] > 1:
                change = np.where(own, -0.99 * point.x, _KEPT * point.unit * blocks.identity())
                yield np.append(packed(blocks, change), 0 * inwards)
        # A parameter within a few standard errors of a bound may have a maximum near either end.
        (low, high), unit = self._bounds(point, _KEPT), np.eye(len(point.theta))
        errors = np.sqrt(np.linalg.inv(peak.hessian).diagonal()[blocks.free :])
        room = np.minimum(-low, high)
        is_weak = (room < _SPAN * errors) | (room * point.scale < self.spans)
        for j in np.flatnonzero(is_weak & (quantity.weights[len(point.x) :] == 0))[:_FEW]:
            for end in (low[j], high[j]):
                far = end if np.isfinite(end) else np.sign(end) * max(room[j], 1) / _KEPT
                yield np.append(packed(blocks, _KEPT * blocks.identity()), far * unit[j])

    def _aim(
        self,
        quantity: Quantity,
        held: float,
        point: Point,
        hessian: Floats,
        is_far: bool,
        allowed: float,
    ) -> Step:
        blocks, normal, kept = self.blocks, point.pull(quantity.weights), _KEPT * is_far
        floor = kept * point.x + _LEAST * blocks.identity()
        if quantity.is_variance:
            least = normal[: blocks.free] @ packed(blocks, floor)
            floor[blocks.block == quantity.block] *= min(_KEPT * held / least, 1.0)
        low, high = self._bounds(point, kept)
        if quantity.parameter is not None:
            low[quantity.parameter], high[quantity.parameter] = -np.inf, np.inf
        change = held - float(quantity.weights @ point.position)
        limits = Constraints(blocks, normal, change, point.x - floor, low, high)
        return best_step(hessian, point.gradient, limits, allowed / 10)

    def _bounds(self, point: Point, kept: float) -> tuple[Floats, Floats]:
        """Of a step in θ that keeps this part of the way to each bound."""
        low, high = (
            (end - point.theta) / point.scale for end in (self.surface.low, self.surface.high)
        )
        least = _LEAST * np.minimum(high - low, 1.0)
        return (1 - kept) * low + least, (1 - kept) * high - least

    def _along(
        self, quantity: Quantity, held: float, point: Point, step: Floats
    ) -> tuple[Point, Score] | None:
        """As far along the step as gains."""
        reach = np.append(point.unit[self.blocks.distinct], self.spans / self.surface.scale)
        step = step / max(abs(step / reach).max() / _LONGEST, 1.0)
        for _ in range(_HALVINGS):
            if found := self._after(quantity, held, point, step):
                # Over a short step, the slopes at its ends resolve the gain better than values do.
                rise = step @ (point.gradient + point.pull(found[0].slopes)) / 2
                is_level = rise > 0 and not is_below(found[0].value, point.value)
                if found[0].value > point.value or is_level:
                    return found
            step = step / 3
        return None

    def _after(
        self, quantity: Quantity, held: float, point: Point, step: Floats
    ) -> tuple[Point, Score] | None:
        theta, roots = point.after(step)
        if quantity.parameter is not None:
            theta[quantity.parameter] = held
        return self._evaluate(theta, roots)

    def _point_at(self, theta: Floats, roots: Floats) -> Point | None:
        return found[0] if (found := self._evaluate(theta, roots)) else None

    def _evaluate(self, theta: Floats, roots: Floats) -> tuple[Point, Score] | None:
        """The score is apart from the point, as it keeps a sweep's arrays alive."""
        surface = self.surface
        theta = theta.clip(np.nextafter(surface.low, np.inf), np.nextafter(surface.high, -np.inf))
        self._bar.update(1)
        if (found := surface.at(theta, roots)) is None:
            return None
        try:
            with np.errstate(all="raise", under="ignore"):
                scale = surface.scale * np.maximum(abs(theta - surface.theta) / self.spans, 1)
                point = Point(self.blocks, (theta, roots), found, scale)
        except (np.linalg.LinAlgError, FloatingPointError):  # rounding has consumed the gradient
            return None
        if not np.isfinite(np.append(point.gradient, point.value)).all():
            return None
        if is_below(self._ceiling, point.value):
            advice = 'Under "ml" it may grow without bound as a variance shrinks: try "reml".'
            if isinstance(surface, Function):
                advice = f"Fit again, with the start at {surface.parameters.describe(theta)}."
            raise ModelError(
                "There is no interval, because the fit is not at the highest maximum: its profile "
                f"met a log-likelihood that is higher by {point.value - self.top.value:.3g}. "
                + advice
            )
        return point, found[2]

    def _measured(self, point: Point, score: Score) -> Floats:
        """Minus the Hessian, roughly, and positive definite."""
        blocks, free, hessian = self.blocks, self.blocks.free, np.eye(self._count)
        if 0 < free <= MANY:
            changes = blocks.congruent(point.basis, blocks.directions(blocks.distinct))
            if np.isfinite(information := score.information(changes)).all():
                # Few data may leave the average information singular.
                lacking = (0.1 - information.diagonal()).clip(0)
                hessian[:free, :free] = information + np.diag(lacking)
        elif not len(point.theta):
            return hessian
        for j, (low, high) in enumerate(zip(*self._bounds(point, 0.9), strict=True), free):
            # Short beside the distance to a bound, where the likelihood may have a pole.
            step, length = np.zeros(self._count), np.clip(min(high, -low) / 10, *_DIFFERENCE)
            step[j] = min(high, length) if high > -low else max(low, -length)
            if near := self._evaluate(point.theta + step[free:] * point.scale, point.roots):
                hessian[j] = hessian[:, j] = (point.gradient - point.pull(near[0].slopes)) / step[j]
        return _definite(hessian)


def _definite(hessian: Floats) -> Floats:
    values, axes = np.linalg.eigh(hessian)
    return np.asarray(axes * abs(values).clip(1e-11 * abs(values).max(initial=1)) @ axes.T)


def _updated(hessian: Floats, old: Point, new: Point) -> Floats:
    """The BFGS update, with Powell's damping to keep it positive definite."""
    step, back = old.step_to(new), new.step_to(old)
    if np.linalg.norm(step + back) > np.linalg.norm(step - back) / 4:
        return hessian  # the step was so long that the two points measure it differently
    fall = old.slopes - new.slopes
    step, fall = (step - back) / 2, (old.pull(fall) + new.pull(fall)) / 2
    expected = hessian @ step
    if not (modelled := step @ expected) > 0:
        return hessian
    if (observed := step @ fall) < 0.2 * modelled:
        fall = expected + 0.8 * modelled / (modelled - observed) * (fall - expected)
    added, removed = np.outer(fall, fall) / (step @ fall), np.outer(expected, expected) / modelled
    return (
        hessian + added - removed
        if observed >= 0.2 * modelled
        else _definite(hessian + added - removed)
    )
