"""Blocked Gibbs sampling: all variables given the covariances, then the covariances given those."""

from dataclasses import dataclass

import numpy as np

from gaussbp._util.arrays import Floats, some
from gaussbp.learning.likelihood import MANY
from gaussbp.learning.priors.joint import JointPrior
from gaussbp.learning.sampling.interweaving import Interweaver
from gaussbp.learning.sampling.model import Model
from gaussbp.learning.sampling.shape import modes
from gaussbp.learning.sampling.start import Start, breakdown, unusable
from gaussbp.learning.sampling.target import Target

_SLOW = 20  # conjugate steps to cross a posterior, beyond which an sd is helped
_HELPED = 4  # sds, at an upward pass each


@dataclass
class GibbsState:
    rng: np.random.Generator
    roots: Floats
    x: Floats | None = None


class Gibbs:
    """See `Sampler` for the interface."""

    def __init__(self, model: Model, prior: JointPrior, start: Start) -> None:
        self._model, self._prior, self._start = model, prior, start
        self._interweaver, blocks = Interweaver(model.noises, prior), model.blocks
        if len(blocks.diagonal) < blocks.free <= MANY:
            # The search for a mode raises where a chain would only drift towards a singular matrix.
            next(modes(Target(model, prior), blocks, start))
        # Given n noises, a log sd has the precision 2n.
        steps = 2 * model.noises.count[blocks.block[blocks.diagonal]] / start.precision
        slowest = np.argsort(-steps, kind="stable")[: 0 if model.has_subsets else _HELPED]
        self._slow = slowest[steps[slowest] > _SLOW]

    def start(self, chain: int, rng: np.random.Generator) -> GibbsState:
        blocks = self._model.blocks
        factors = np.exp(rng.uniform(-1, 1, len(blocks.diagonal)))
        return GibbsState(rng, self._start.roots[0] * factors[blocks.column_of])

    def step(self, state: GibbsState, warmup_left: int) -> tuple[Floats, Floats]:
        blocks, noises, rng = self._model.blocks, self._model.noises, state.rng
        roots = self._collapsed_steps(state.roots, rng) if len(self._slow) else state.roots
        x = self._model.update(state.x, roots, rng)
        if x is None:
            raise breakdown(blocks, roots, self._start)
        z = noises.at(x)
        roots = self._prior.conditional_draw(roots, noises.squares(z), noises.count, rng)
        if some(unusable(roots[blocks.diagonal])):
            raise breakdown(blocks, roots, self._start)
        self._interweaver.step(roots, x, z, rng)
        state.roots, state.x = roots, x
        return roots, x

    def _collapsed_steps(self, roots: Floats, rng: np.random.Generator) -> Floats:
        """Metropolis steps on the slowest sds, with the variables integrated out.

        Interweaving cannot free the noise of the data, nor a noise above an exact observation.
        """
        blocks, value = self._model.blocks, self._log_posterior(roots)
        for row in self._slow:
            shift = rng.normal() * 5 ** rng.random() / np.sqrt(self._start.precision[row])
            trial = np.where(blocks.row_of == row, roots * np.exp(shift), roots)
            jacobian = (blocks.sizes[blocks.block[blocks.diagonal[row]]] + 1) * shift
            if (new := self._log_posterior(trial)) + jacobian > value - rng.standard_exponential():
                roots, value = trial, new
        return roots

    def _log_posterior(self, roots: Floats) -> float:
        return float(self._prior.log_densities(roots).sum()) + self._model.condition(roots)
