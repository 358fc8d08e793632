"""The covariances from evidence × prior, and then the variables exactly, given each draw."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from gaussbp._arrays import Floats
from gaussbp.learning.priors.joint import JointPrior
from gaussbp.learning.sampling.approximate import Approximate
from gaussbp.learning.sampling.hamiltonian import Hamiltonian
from gaussbp.learning.sampling.model import Model
from gaussbp.learning.sampling.shape import Shape, nowhere, peaks
from gaussbp.learning.sampling.start import Start, breakdown, require_full_rank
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
    shape: Shape
    warp: Warp | None

    @classmethod
    def of(cls, target: Target, shape: Shape) -> "_Guide":
        if len(shape.centre) > _NEVER:
            return cls(shape, None)
        warp, scores = warped(target, shape)
        if len(shape.centre) > _ALWAYS:
            walker = Approximate(warp, scores, scores.centre, target)
            if not walker.misfit(target, np.random.default_rng(0)) < _MISFIT:
                return cls(shape, None)
        return cls(scores, warp)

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
        self._target = target = Target(model, prior)
        shapes = peaks(target, model.blocks, start)
        require_full_rank(model.blocks, target.roots(shapes[0].centre[None]))
        self._guides = [_Guide.of(target, shape) for shape in shapes]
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
