"""Elliptical slice sampling around a t approximation (Nishihara, Murray and Adams, 2014).

A step draws a second point from the approximation, and searches the ellipse through both. Where
the approximation is good, the first try is taken, and it is a nearly independent draw. It is
never rejected, and needs the evidence alone.
"""

import math

import numpy as np

from gaussbp._arrays import Floats
from gaussbp.learning.sampling.shape import Shape
from gaussbp.learning.sampling.target import Target
from gaussbp.learning.sampling.warp import Warp

_DF = 12  # for tails that are heavier than the posterior's
_CORRELATION = 0.3  # aimed at, between one draw and the next
_MOST_STEPS = 10


class Elliptical:
    """See `Walker` for the interface."""

    def __init__(self, warp: Warp, shape: Shape, u: Floats, target: Target) -> None:
        self._warp, self._shape, self._u, self._steps = warp, shape, u, 1
        self.value, self._x = self._at(target, u)
        self._visited: list[Floats] = []
        self._cosines: list[float] = []

    def _at(self, target: Target, u: Floats) -> tuple[float, Floats]:
        x, log_jacobian = self._warp.point(self._shape.point(u))
        return target.value(x) + log_jacobian, x

    def move(self, target: Target, rng: np.random.Generator, tuning: bool) -> Floats:
        for _ in range(self._steps):
            angle = self._step(target, rng)
            if tuning:
                self._visited.append(self._u)
                self._cosines.append(math.cos(angle))
        return self._x

    def _step(self, target: Target, rng: np.random.Generator) -> float:
        u, df = self._u, _DF + len(self._u)
        # The t is a normal with a random scale, and this is that scale given u.
        other = rng.standard_normal(len(u)) * math.sqrt((_DF + u @ u) / rng.chisquare(df))
        floor = self.value + df / 2 * math.log(_DF + u @ u) - rng.standard_exponential()
        angle = rng.random() * 2 * math.pi
        low, high = angle - 2 * math.pi, angle
        while True:  # the range closes in on angle 0, which is u itself
            trial = math.cos(angle) * u + math.sin(angle) * other
            value, x = self._at(target, trial)
            if value + df / 2 * math.log(_DF + trial @ trial) >= floor or (trial == u).all():
                self._u, self.value, self._x = trial, value, x
                return angle
            low, high = (angle, high) if angle < 0 else (low, angle)
            angle = low + rng.random() * (high - low)

    def retune(self) -> None:
        visited, kept = np.array(self._visited), max(float(np.mean(self._cosines)), _CORRELATION)
        self._visited, self._cosines = [], []
        self._steps = min(
            math.ceil(math.log(_CORRELATION) / math.log(min(kept, 0.99))), _MOST_STEPS
        )
        # Few draws move the shape only part of the way, lest their noise spoil a good one.
        trust = len(visited) / (len(visited) + 10 * visited.shape[1])
        mean = visited.mean(axis=0)
        variance, axes = np.linalg.eigh((visited - mean).T @ (visited - mean) / len(visited))
        sd = variance.clip(1e-4) ** (trust / 2)
        self._u = (self._u - trust * mean) @ axes / sd
        self._shape = Shape(self._shape.point(trust * mean), self._shape.root @ axes * sd)
