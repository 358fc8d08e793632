"""The covariances from evidence × prior, and then the variables exactly, given each draw."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.learning.priors.joint import JointPrior
from gaussbp.learning.sampling.approximate import Approximate
from gaussbp.learning.sampling.hamiltonian import Hamiltonian
from gaussbp.learning.sampling.model import Model
from gaussbp.learning.sampling.shape import Shape, nowhere, peaks
from gaussbp.learning.sampling.start import Start, breakdown
from gaussbp.learning.sampling.target import Target
from gaussbp.learning.sampling.warp import Warp, warped

_ALWAYS, _NEVER = 8, 20  # coordinates for the approximation; between them, its misfit decides
_MISFIT = 1.0
_WINDOW = 20  # the fewest draws worth tuning on


class Walker(Protocol):
    """One chain's position in the `Target`'s coordinates, and what it has learnt."""

    value: float

    def move(self, target: Target, rng: np.random.Generator, tuning: bool) -> Floats: ...

    def retune(self) -> None:
        """From the moves that were made with `tuning` since the last call."""


class _Guide(NamedTuple):
    """How chains set out from one mode. `misfit` is that of the best approximation there."""

    shape: Shape
    warp: Warp | None
    misfit: float

    @classmethod
    def of(cls, target: Target, shape: Shape) -> "_Guide":
        few = len(shape.centre) <= _NEVER
        warp, scores = warped(target, shape) if few else Warp.linear(shape), shape.correlations
        walker = Approximate(warp, scores, scores.centre, target)
        misfit = walker.misfit(target, np.random.default_rng(0))
        if len(shape.centre) <= _ALWAYS or (few and misfit < _MISFIT):
            return cls(scores, warp, misfit)
        return cls(shape, None, misfit)

    def walker(self, u: Floats, target: Target) -> Walker:
        if self.warp is None:
            return Hamiltonian(self.shape, u, target)
        return Approximate(self.warp, self.shape, u, target)


@dataclass
class MarginalState:
    """The variables have a stream of their own, so the covariances do not depend on `keep`."""

    rng: np.random.Generator
    variables_rng: np.random.Generator
    walker: Walker


class Marginal:
    """See `Sampler` for the interface."""

    def __init__(
        self, model: Model, prior: JointPrior, start: Start, warmup: int, with_variables: bool
    ) -> None:
        self._model, self._start, self._with_variables = model, start, with_variables
        # Strong data are simplest in the model's coordinates, and a strong prior in its own.
        blocks, found = model.blocks, []
        mixes = prior.view is not None and prior.view[blocks.row != blocks.column].any()
        for view in [None, *[prior.view] * bool(mixes)]:
            target = Target(model, prior, view)
            shapes = peaks(target, blocks, start)
            found.append((target, [_Guide.of(target, shape) for shape in shapes]))
            if found[-1][1][0].misfit < _MISFIT / 4:
                break
        self._target, self._guides = min(found, key=lambda pair: pair[1][0].misfit)
        ends = {0, warmup // 2, warmup * 4 // 5} if warmup >= 5 * _WINDOW else {0}
        self._retunes = ends if warmup >= _WINDOW else set()

    def start(self, chain: int, rng: np.random.Generator) -> MarginalState:
        # Chains take the peaks in turn, so that R-hat shows it if they cannot cross.
        guide = self._guides[chain % len(self._guides)]
        for reach in 2 * 0.9 ** np.arange(400):
            walker = guide.walker(rng.uniform(-reach, reach, len(guide.shape.centre)), self._target)
            if math.isfinite(walker.value):
                return MarginalState(rng, rng.spawn(1)[0], walker)
        raise nowhere()

    def step(self, state: MarginalState, warmup_left: int) -> tuple[Floats, Floats | None]:
        point = state.walker.move(self._target, state.rng, warmup_left > 0)
        roots = self._target.roots(point)
        if warmup_left - 1 in self._retunes:
            state.walker.retune()
        if warmup_left or not self._with_variables:
            return roots, None
        # Mostly the walker stands on the point that it tried last, whose upward pass is at hand.
        if point is not self._target.last and not math.isfinite(self._target.value(point)):
            raise breakdown(self._model.blocks, roots, self._start)
        return roots, self._model.draw(state.variables_rng)
