"""Steps that lean on a t approximation in normal scores, and need the evidence alone.

A *jump* proposes a fresh draw from the approximation, so where that is good the chain is nearly
independent. A *slice* (Nishihara, Murray and Adams, 2014) searches the ellipse through such a
draw and the current point. It always moves, so it frees the chain where jumps are refused.
"""

import math
from statistics import fmean

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.learning.sampling.shape import Shape
from gaussbp.learning.sampling.target import Target
from gaussbp.learning.sampling.warp import Warp

_LIGHT, _HEAVY = 15, 4  # degrees of freedom: where jumps are mostly taken, and where they are not
_CORRELATION = 0.2  # aimed at, between one draw and the next
_SLICES = 0.1, 10.0  # the fewest and the most for a draw, on average


class Approximate:
    """See `Walker` for the interface. u is the point in the approximation's standard units."""

    def __init__(self, warp: Warp, shape: Shape, u: Floats, target: Target) -> None:
        self._warp, self._shape, self._u, self._slices = warp, shape, u, 1.0
        self._df, (self.value, self._x) = _LIGHT, self._at(target, u)
        self._visited: list[Floats] = []
        self._refusals: list[bool] = []
        self._cosines: list[float] = []

    def _at(self, target: Target, u: Floats) -> tuple[float, Floats]:
        x, log_jacobian = self._warp.point(self._shape.point(u))
        return target.value(x) + log_jacobian, x

    def misfit(self, target: Target, rng: np.random.Generator) -> float:
        """Half the interquartile range of log(target / approximation), over its own draws."""
        points = [self._t_draw(rng) for _ in range(40)]
        ratios = np.sort([self._at(target, u)[0] - self._log_t(u) for u in points])
        return float(np.nan_to_num(ratios[30] - ratios[9], nan=np.inf)) / 2

    def move(self, target: Target, rng: np.random.Generator, tuning: bool) -> Floats:
        refused = not self._try(target, self._t_draw(rng), self._floor(rng))
        slices = math.ceil(self._slices) if tuning else int(self._slices + rng.random())
        angles = [self._slice(target, rng) for _ in range(slices)]
        if tuning:
            self._visited.append(self._u)
            self._refusals.append(refused)
            self._cosines += map(math.cos, angles)
        return self._x

    def _floor(self, rng: np.random.Generator) -> float:
        return self.value - self._log_t(self._u) - rng.standard_exponential()

    def _try(self, target: Target, u: Floats, floor: float) -> bool:
        value, x = self._at(target, u)
        if taken := value - self._log_t(u) >= floor:
            self._u, self.value, self._x = u, value, x
        return taken

    def _slice(self, target: Target, rng: np.random.Generator) -> float:
        u, floor = self._u, self._floor(rng)
        # The t is a normal with a random scale, and this is that scale given u.
        scale = math.sqrt((self._df + u @ u) / rng.chisquare(self._df + len(u)))
        other, angle = scale * rng.standard_normal(len(u)), rng.random() * 2 * math.pi
        low, high = angle - 2 * math.pi, angle
        while True:  # the range closes in on angle 0, which is u itself
            trial = math.cos(angle) * u + math.sin(angle) * other
            if self._try(target, trial, floor) or (trial == u).all():
                return angle
            low, high = (angle, high) if angle < 0 else (low, angle)
            angle = low + rng.random() * (high - low)

    def retune(self) -> None:
        visited, refused = np.array(self._visited), max(fmean(self._refusals), _CORRELATION)
        # A slice keeps the cosine of its angle of the old point, and half of its square anyway.
        kept = np.clip(np.mean(self._cosines), 0.5, 0.99)
        self._slices = float(np.clip(math.log(_CORRELATION / refused, kept), *_SLICES))
        self._visited, self._refusals, self._cosines = [], [], []
        self._df = _LIGHT if refused < 0.4 else _HEAVY

        # Few draws move the shape only part of the way, lest their noise spoil a good one.
        trust = len(visited) / (len(visited) + 10 * visited.shape[1] / refused)
        mean = visited.mean(axis=0)
        variance, axes = np.linalg.eigh((visited - mean).T @ (visited - mean) / len(visited))
        sd = variance.clip(1e-4) ** (trust / 2)
        self._u = (self._u - trust * mean) @ axes / sd
        self._shape = Shape(self._shape.point(trust * mean), self._shape.root @ axes * sd)

    def _t_draw(self, rng: np.random.Generator) -> Floats:
        return rng.standard_normal(len(self._u)) * math.sqrt(self._df / rng.chisquare(self._df))

    def _log_t(self, u: Floats) -> float:
        return -(self._df + len(u)) / 2 * math.log(self._df + u @ u)
