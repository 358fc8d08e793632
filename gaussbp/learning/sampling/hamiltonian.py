"""Hamiltonian Monte Carlo, for more coordinates than a t approximation can follow."""

import math

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.learning.sampling.shape import Shape
from gaussbp.learning.sampling.target import Target

_ACCEPTANCE = 0.8
_MOST_STEPS = 100


class Hamiltonian:
    """See `Walker` for the interface.

    With unit variances a path of length π/2 ends at an independent point. Lengths vary around
    that at random, so that none resonates.
    """

    def __init__(self, shape: Shape, u: Floats, target: Target) -> None:
        self._shape, self._u, self._sd = shape, u, np.ones(len(u))
        self.value, self._force = self._at(target, u)
        self._step = len(u) ** -0.25
        self._visited: list[Floats] = []
        self._log_steps: list[float] = []

    def _at(self, target: Target, u: Floats) -> tuple[float, Floats]:
        value, gradient = target.with_gradient(self._shape.point(u))
        return value, self._shape.pull(gradient)

    def move(self, target: Target, rng: np.random.Generator, tuning: bool) -> Floats:
        u, force, momentum = self._u, self._force, rng.standard_normal(len(self._u))
        energy, value = momentum @ momentum / 2 - self.value, self.value
        # An occasional short step gets a chain out of a tail that is too steep for the usual one.
        step = self._step * min(1.0, 4 * rng.random() + 0.1)
        for _ in range(
            min(math.ceil(rng.uniform(0.5, 1.5) * math.pi / 2 / self._step), _MOST_STEPS)
        ):
            momentum = momentum + step / 2 * self._sd * force
            u = u + step * self._sd * momentum
            value, force = self._at(target, u)
            if not math.isfinite(value):
                break
            momentum = momentum + step / 2 * self._sd * force
        gain = float(energy + value - momentum @ momentum / 2)
        chance = math.exp(min(gain, 0.0)) if math.isfinite(gain) else 0.0
        if rng.random() < chance:
            self._u, self.value, self._force = u, value, force
        if tuning:
            self._visited.append(self._u)
            self._step *= math.exp((chance - _ACCEPTANCE) / math.sqrt(len(self._visited)))
            self._log_steps.append(math.log(self._step))
        return self._shape.point(self._u)

    def retune(self) -> None:
        count = len(self._visited)
        ratio = (np.var(self._visited, axis=0) / self._sd**2).clip(0.01)
        self._sd = self._sd * ratio ** (count / (count + 30) / 2)
        self._step = math.exp(np.mean(self._log_steps[count // 2 :]))
        self._visited, self._log_steps = [], []
