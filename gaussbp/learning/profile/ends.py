"""Where a profile has fallen far enough: Newton's method on the root of the deviance.

That root, ζ = √(2 (top − value)), is nearly proportional to the distance from the estimate, if
the distance is on a scale that turns logarithmic far away. From an estimate on the boundary it
grows as a lower power, so the method works on the logarithms of both.
"""

import math
from collections.abc import Iterator

import numpy as np

from gaussbp.errors import ModelError
from gaussbp.learning.likelihood import is_below
from gaussbp.learning.profile.search import Peak, Search
from gaussbp.learning.profile.surface import Point, Quantity
from gaussbp.messages.rows import ROUNDING

_TRIALS, _FAILURES = 120, 25
_RETRIES = 2  # after failures on a level ridge, which no search can follow for ever
_CLOSE = 1e-4  # in ζ. One more step of Newton's method then needs no check.
_EXACT, _ROUGH = 1e-8, 1e-3  # errors in a log-likelihood, at an end and on the way there
_NEGLIGIBLE = 1e-6  # of a standard error, or of the distance from the estimate
_STRIDE = 2.0  # the longest step in distance, which is about a logarithm
_FAR = 36.0  # the distance at which a level profile counts as endless: the digits of a float


class Side:
    """The profile on one side of the estimate: below it if `sign` is −1, and above it if 1."""

    def __init__(self, search: Search, quantity: Quantity, sign: int) -> None:
        self._search, self._quantity, self._sign = search, quantity, sign
        top = search.top
        self._top = Peak(float(quantity.weights @ top.position), top.value, 0, top, search.hessian)
        self._limit = quantity.high if sign > 0 else quantity.low
        normal = top.pull(quantity.weights)
        length = math.hypot(*normal)
        self._error = length * math.sqrt(normal / length @ search.covariance @ normal / length)
        j = quantity.parameter
        self._span = self._spread(top) if j is None else float(search.spans[j])

    def end(self, root: float) -> float:
        """The nearest value at which ζ reaches `root`, or else the limit of the range."""
        cutoff = self._top.value - root**2 / 2
        noise = ROUNDING * abs(cutoff) / 100

        def tolerance(value: float) -> float:
            return min(max(_ROUGH * (value - cutoff) ** 2, _EXACT * min(root, 1), noise), _ROUGH)

        inside = last = self._top
        outside: Peak | None = None
        if self._has_reached_limit(inside, cutoff):
            return self._limit
        held = self._within(self._held(min(root * self._error / self._span, 1.0)), inside)
        failures, miss, is_on_ridge = 0, math.inf, False
        for _ in range(_TRIALS):
            if (peak := self._search.maximise(self._quantity, held, last, tolerance)) is None:
                failures += 1
                if failures > _RETRIES and is_on_ridge:
                    return self._limit
                if failures == _FAILURES:
                    break
                held, last = (held + inside.held) / 2, inside
                continue
            before, miss = miss, abs(self._root(peak) - root)
            is_cornered = outside is not None and self._are_close(inside, outside)
            is_end = miss <= _CLOSE * min(root, 1) + noise or (is_cornered and peak.value < cutoff)
            if is_end:
                if (rival := self._rival(peak)) is None:
                    guess = self._newton(peak, root)
                    return guess if self._is_near(guess, peak) else peak.held
                peak, outside = rival, None
            last = peak
            if peak.value < cutoff:
                outside, is_on_ridge = peak, False
            else:
                inside, outside = peak, None if is_cornered else outside
                if self._has_reached_limit(inside, cutoff):
                    return self._limit
                is_on_ridge |= self._has_reached_limit(inside, cutoff, roughly=True)
            held = self._newton(peak, root)
            if outside is None:
                held = self._within(held, inside)
            elif self._are_close(inside, outside):
                # Either the profile is steep here, or the search outside missed the maximum.
                held, last = outside.held, inside
            elif miss > before / 2 or (held > inside.held) == (held > outside.held):
                held, last, miss = (inside.held + outside.held) / 2, inside, math.inf
        raise ModelError(
            f"The {'upper' if self._sign > 0 else 'lower'} end of the interval for "
            f"{self._quantity.label} was not found. It lies beyond {inside.held:.9g}, where the "
            "search over the other unknowns fails or the model becomes impossible. Try a lower "
            "level, a simpler model, or bounds on its parameters."
        )

    def curve(self, end: float, count: int) -> Iterator[tuple[float, float]]:
        """Values and the fall in the log-likelihood at each, out to a little beyond `end`."""
        last, first = self._top, self._top.held
        if self._has_reached_limit(last, -math.inf):
            return
        final = first + 1.2 * (end - first) if math.isfinite(end) else self._held(_STRIDE)
        final = first + min((final - first), (1 - _NEGLIGIBLE) * (self._limit - first), key=abs)
        # Evenly along the axis, and evenly in distance, which is closer where the profile bends.
        values = [self._held(own) for own in np.linspace(0, self._distance(final), count)[1:-1]]
        values += np.linspace(first, final, count)[1:].tolist()
        for held in sorted(values, reverse=self._sign < 0):
            peak = self._search.maximise(self._quantity, held, last, lambda _: _ROUGH / 100)
            if peak is not None:
                last = self._rival(peak) or peak
            yield held, math.nan if peak is None else self._top.value - last.value

    def _rival(self, peak: Peak) -> Peak | None:
        """The highest of the maxima that other starts reach, if it is higher."""
        search, best = self._search, peak
        for start in search.other_starts(self._quantity, peak):
            found = search.maximise(self._quantity, peak.held, start, lambda _: _ROUGH)
            if found and is_below(best.value + _ROUGH, found.point.value):
                best = search.maximise(self._quantity, peak.held, found, lambda _: _EXACT) or found
        return None if best is peak else best

    def _newton(self, peak: Peak, root: float) -> float:
        distance, reached = self._distance(peak.held), self._root(peak)
        most = min(4 * distance, distance + _STRIDE)
        if not (reached > 0 and (power := distance * self._fall(peak) / reached**2) > 0):
            return self._held(most)
        growth = min(math.log(root / reached) / power, _STRIDE)
        return self._held(min(distance * math.exp(growth), most))

    def _within(self, held: float, inside: Peak) -> float:
        """The same, unless it is too near the limit. That is approached in ever longer strides."""
        if not math.isfinite(self._limit):
            return held
        left = inside.held - self._limit
        part = min(max(left / (self._top.held - self._limit), 1e-3), 0.1)
        return held if (held - self._limit) / left > part else self._limit + part * left

    def _has_reached_limit(self, inside: Peak, cutoff: float, *, roughly: bool = False) -> bool:
        left, margin = abs(inside.held - self._limit), inside.value - cutoff
        if math.isinf(left):
            far = _FAR / 5 if roughly else _FAR
            is_level = _FAR * self._fall(inside) < margin  # but rounding may spoil the slope
            return self._distance(inside.held) > (far if is_level else 2 * _FAR)
        is_level = 4 * left * abs(inside.slope) < margin  # the profile may go as a square root
        if self._quantity.is_variance:
            # The spread shrinks with the variance if a parameter makes up for it.
            scale = max(self._spread(inside.point), self._top.held)
        else:
            scale = math.hypot(*self._top.point.pull(self._quantity.weights))
            scale = min(scale, self._quantity.high - self._quantity.low)
            if left <= _NEGLIGIBLE * scale + ROUNDING * abs(self._limit):
                return True
            scale = max(scale, abs(self._top.held - self._limit))
        return is_level and left <= scale * _NEGLIGIBLE ** (0.5 if roughly else 1)

    def _are_close(self, a: Peak, b: Peak) -> bool:
        scale = min(abs(a.held - self._top.held), abs(a.held - self._limit))
        return abs(a.held - b.held) <= _NEGLIGIBLE * scale + 4 * math.ulp(a.held)

    def _is_near(self, held: float, peak: Peak) -> bool:
        scale = min(abs(peak.held - self._top.held), abs(peak.held - self._limit))
        return abs(held - peak.held) <= 10 * _CLOSE * scale

    def _root(self, peak: Peak) -> float:
        return math.sqrt(2 * max(self._top.value - peak.value, 0.0))

    def _spread(self, point: Point) -> float:
        """About the variance of the effects' estimates, of which their own is a part."""
        length, block = math.hypot(*point.pull(self._quantity.weights)), self._quantity.block
        span = length * float(point.unit[point.blocks.block == block][0])
        return max(span, float(self._quantity.weights @ point.position))

    def _distance(self, held: float) -> float:
        if self._quantity.is_variance:
            return self._sign * math.log((held + (self._span - self._top.held)) / self._span)
        return self._sign * math.asinh((held - self._top.held) / self._span)

    def _held(self, distance: float) -> float:
        if self._quantity.is_variance:
            return self._span * math.exp(self._sign * distance) - (self._span - self._top.held)
        return self._top.held + self._span * math.sinh(self._sign * distance)

    def _fall(self, peak: Peak) -> float:
        """Minus the derivative of the profile by the distance."""
        change = peak.held - self._top.held
        rate = change + self._span if self._quantity.is_variance else math.hypot(change, self._span)
        return -self._sign * peak.slope * rate
