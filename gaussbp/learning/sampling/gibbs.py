"""Blocked Gibbs sampling: all variables given the covariances, then the covariances given those."""

from dataclasses import dataclass

import numpy as np

from gaussbp._arrays import Floats
from gaussbp.learning.curvature import MANY
from gaussbp.learning.priors.joint import JointPrior
from gaussbp.learning.sampling.interweaving import Interweaver
from gaussbp.learning.sampling.model import Model
from gaussbp.learning.sampling.shape import modes
from gaussbp.learning.sampling.start import Start, breakdown, unusable
from gaussbp.learning.sampling.target import Target


@dataclass
class GibbsState:
    rng: np.random.Generator
    roots: Floats
    x: Floats | None = None


class Gibbs:
    """See `Sampler` for the interface."""

    def __init__(self, model: Model, prior: JointPrior, start: Start) -> None:
        self._model, self._prior, self._start = model, prior, start
        self._interweaver = Interweaver(model.noises, prior)
        if len(model.blocks.diagonal) < model.blocks.free <= MANY:
            # The search for a mode raises where a chain would only drift towards a singular matrix.
            next(modes(Target(model, prior), model.blocks, start))

    def start(self, chain: int, rng: np.random.Generator) -> GibbsState:
        blocks = self._model.blocks
        factors = np.exp(rng.uniform(-1, 1, len(blocks.diagonal)))
        return GibbsState(rng, self._start.roots[0] * factors[blocks.column_of])

    def step(self, state: GibbsState, warmup_left: int) -> tuple[Floats, Floats]:
        blocks, noises, rng = self._model.blocks, self._model.noises, state.rng
        x = self._model.update(state.x, state.roots, rng)
        if x is None:
            raise breakdown(blocks, state.roots, self._start)
        z = noises.at(x)
        roots = self._prior.conditional_draw(state.roots, noises.squares(z), noises.count, rng)
        if unusable(roots[blocks.diagonal]).any():
            raise breakdown(blocks, roots, self._start)
        self._interweaver.step(roots, x, z, rng)
        state.roots, state.x = roots, x
        return roots, x
