"""Evidence × prior, in coordinates without bounds.

A block's root is L = diag(sd)·U, where the rows of U have length 1. The coordinates are log sd on
the diagonal, and below it y, where tanh(y) is a partial correlation:

    U[j, k] = tanh(y[j, k]) · Π_{l < k} sech(y[j, l]),        U[j, j] = Π_{l < j} sech(y[j, l]).
"""

import math

import numpy as np

from gaussbp._util.arrays import Floats, ranges, some
from gaussbp.learning.likelihood import score_at
from gaussbp.learning.priors.joint import JointPrior
from gaussbp.learning.sampling.model import Model
from gaussbp.learning.sampling.start import unusable
from gaussbp.planning.blocks import joined

_STEP = 1e-5


class Target:
    """With a `view` V, the coordinates are those of V Σ Vᵀ.

    Attributes
    ----------
    places : for each coordinate, its place in `Blocks`
    last : the very array on which the model is conditioned
    """

    def __init__(self, model: Model, prior: JointPrior, view: Floats | None = None) -> None:
        self._model, self._prior, self._blocks = model, prior, model.blocks
        blocks = model.blocks
        self.last: Floats | None = None
        self._view = self._back = view
        if view is not None:
            self._back = joined(map(np.linalg.inv, blocks.stacks(view)))
        self.places = blocks.distinct
        size, column = blocks.sizes[blocks.block[self.places]], blocks.column[self.places]
        self._is_sd = blocks.row[self.places] == column
        self._powers = np.where(self._is_sd, size + 1.0, size - column)
        # Coordinates of different priors can take their steps of differentiation together.
        self._holders = prior.holder[blocks.block]
        self._holder = self._holders[self.places]
        self._turn = np.empty(len(self.places), int)
        self._turn[np.argsort(self._holder, kind="stable")] = ranges(0, np.bincount(self._holder))

    def roots(self, x: Floats) -> Floats:
        """In the model's own units, for any leading axes."""
        return self._turned(self._back, self._viewed_roots(x))

    def _turned(self, matrices: Floats | None, roots: Floats) -> Floats:
        return (
            roots if matrices is None else self._blocks.lower(self._blocks.product(matrices, roots))
        )

    def _viewed_roots(self, x: Floats) -> Floats:
        if x.shape[-1] == len(self._blocks.block):
            return np.exp(x)
        roots = np.zeros((*x.shape[:-1], len(self._blocks.block)))
        roots[..., self.places] = x
        for y in self._blocks.stacks(roots):
            below, sd = np.tril(y, -1), np.exp(y.diagonal(0, -2, -1))[..., None]
            # The length of row j of L from column k on is sd[j] · Π_{l < k} sech(y[j, l]).
            lengths = np.concatenate([sd, 1 / np.cosh(below[..., :-1])], axis=-1).cumprod(axis=-1)
            y[...] = lengths * (np.tanh(below) + np.eye(y.shape[-1]))
        return roots

    def coordinates(self, roots: Floats) -> Floats:
        """The inverse of `roots`."""
        parts = []
        for L in self._blocks.stacks(self._turned(self._view, roots)):
            onward = np.hypot.accumulate(abs(L[:, :, ::-1]), axis=2)[:, :, ::-1]
            beyond = np.tril(np.roll(onward, -1, axis=2), -1)
            y = np.arcsinh(np.tril(L, -1) / np.where(beyond > 0, beyond, 1.0))
            parts.append(y + np.log(onward[:, :, :1]) * np.eye(L.shape[1]))
        return joined(parts)[self.places]

    def log_jacobian(self, x: Floats) -> tuple[float, Floats]:
        """From x to the entries of Σ, and its gradient: Π sd^(d + 1) · Π sech(y[j, k])^(d − k)."""
        if len(x) == len(self._blocks.block):
            return float(self._powers @ x), self._powers
        logs = np.where(self._is_sd, x, -np.logaddexp(x, -x))
        return float(self._powers @ logs), self._powers * np.where(self._is_sd, 1, -np.tanh(x))

    def value(self, x: Floats) -> float:
        roots = self.roots(x)
        if not math.isfinite(total := self._log_prior(x, roots)):
            return -math.inf
        total, self.last = total + self._model.condition(roots), x
        return total if math.isfinite(total) else -math.inf

    def with_gradient(self, x: Floats) -> tuple[float, Floats]:
        """The gradient only steers, so those of the prior and of `roots` are by differences."""
        roots, nowhere = self.roots(x), (-math.inf, np.zeros(len(x)))
        if not math.isfinite(total := self._log_prior(x, roots)):
            return nowhere
        if (score := score_at(self._model, roots)) is None:
            return nowhere
        steps = _STEP * (np.arange(self._turn.max() + 1)[:, None] == self._turn)
        moved = self.roots(x + np.array([steps, -steps]))
        ahead, behind = self._prior.log_densities(moved)
        prior = (ahead - behind)[self._turn, self._holder] / (2 * _STEP)
        in_roots = 2 * self._blocks.product(score.gradient, roots) * (moved[0] - moved[1])
        evidence = np.array([np.bincount(self._holders, row) for row in in_roots]) / (2 * _STEP)
        gradient = evidence[self._turn, self._holder] + self.log_jacobian(x)[1]
        gradient += np.where(np.isfinite(prior), prior, 0.0)
        return (total + score.value, gradient) if np.isfinite(gradient).all() else nowhere

    def _log_prior(self, x: Floats, roots: Floats) -> float:
        if some(unusable(roots[self._blocks.diagonal])):
            return -math.inf
        return float(self._prior.log_densities(roots).sum()) + self.log_jacobian(x)[0]

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"last": None}  # a model leaves its upward pass behind
