"""Priors on stacks of blocks. Each parameter has the blocks on its first axis.

A density is that of the distinct entries of Σ, up to a constant.
"""

from typing import NamedTuple, Protocol

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.learning.priors.variates import inverse_wishart, log_gig


class Trial(NamedTuple):
    """Σ = F Fᵀ in the user's units: F and F⁻¹, (..., blocks, d, d), and log |Σ|."""

    root: Floats
    inverse: Floats
    log_det: Floats


class Tally(NamedTuple):
    """The sum of e eᵀ over `count` noises e ~ N(0, Σ), in the model's own units.

    `from_user` takes a root in the user's units to those.
    """

    squares: Floats
    count: Floats  # type: ignore[assignment]
    from_user: Floats


class Family(Protocol):
    @property
    def typical(self) -> Floats:
        """(blocks, d): an sd in the body of the prior."""

    def log_density(self, trial: Trial) -> Floats: ...


class Wishart(NamedTuple):
    """Σ ~ inverse-Wishart(df, C Cᵀ). In one dimension that is the inverse-gamma."""

    df: Floats
    C: Floats

    @property
    def typical(self) -> Floats:
        return np.asarray(np.hypot.reduce(self.C, axis=2) / np.sqrt(self.df[:, None]))

    def log_density(self, trial: Trial) -> Floats:
        trace = ((trial.inverse @ self.C) ** 2).sum(axis=(-2, -1))
        return np.asarray(((self.df + self.C.shape[1] + 1) * trial.log_det + trace) / -2)

    def draw(self, trial: Trial, tally: Tally, rng: np.random.Generator) -> Floats:
        C = tally.from_user @ self.C
        return inverse_wishart(self.df + tally.count, C @ C.mT + tally.squares, rng)


class MixedWishart(NamedTuple):
    """Huang and Wand (2013), with ν = `df` and A = `scale`. In one dimension it is the half-t.

    Σ | a ~ inverse-Wishart(ν + d − 1, 2ν diag(1/a)),   aₖ ~ inverse-gamma(½, 1/Aₖ²).
    """

    df: Floats
    scale: Floats

    @property
    def typical(self) -> Floats:
        return self.scale

    def log_density(self, trial: Trial) -> Floats:
        d, tails = self.scale.shape[1], np.log1p(self._pull(trial)).sum(axis=-1)
        return np.asarray(((self.df + 2 * d) * trial.log_det + (self.df + d) * tails) / -2)

    def draw(self, trial: Trial, tally: Tally, rng: np.random.Generator) -> Floats:
        d, df = self.scale.shape[1], self.df[:, None]
        gamma = rng.standard_gamma((df + d) / 2, self.scale.shape)
        sd = self.scale * np.sqrt(2 * df * gamma / (1 + self._pull(trial)))
        return Wishart(self.df + d - 1, sd[:, None, :] * np.eye(d)).draw(trial, tally, rng)

    def _pull(self, trial: Trial) -> Floats:
        """ν Aₖ² (Σ⁻¹)ₖₖ."""
        scaled = trial.inverse.mT * self.scale[:, :, None]
        return np.asarray(self.df[:, None] * np.vecdot(scaled, scaled))


class FoldedNormal(NamedTuple):
    """One sd is the size of a N(0, scale²) variable."""

    scale: Floats

    @property
    def typical(self) -> Floats:
        return self.scale

    def log_density(self, trial: Trial) -> Floats:
        return (trial.log_det + (trial.root[..., 0, 0] / self.scale[:, 0]) ** 2) / -2

    def draw(self, trial: Trial, tally: Tally, rng: np.random.Generator) -> Floats:
        scale = abs(tally.from_user[:, 0, 0]) * self.scale[:, 0]
        log_ratio = log_gig((1 - tally.count) / 2, tally.squares[:, 0, 0] / scale**2, rng)
        return np.asarray(scale * np.exp(log_ratio / 2))[:, None, None]


class Separated(NamedTuple):
    """The correlations R have the density |R|^(η − 1), and the variances that of `variances`.

    `variances` has d blocks of size 1 for each of these.
    """

    eta: Floats
    variances: Family

    @property
    def typical(self) -> Floats:
        return self.variances.typical.reshape(len(self.eta), -1)

    def log_density(self, trial: Trial) -> Floats:
        sd = np.linalg.norm(trial.root, axis=-1)
        logs, each = 2 * np.log(sd), sd.reshape(*sd.shape[:-2], -1, 1, 1)
        own = self.variances.log_density(Trial(each, 1 / each, logs.reshape(each.shape[:-2])))
        total = logs.sum(axis=-1)
        # From variances and correlations to Σ, the Jacobian is Π sd^(d − 1).
        jacobian = (sd.shape[-1] - 1) / 2 * total
        own = own.reshape(sd.shape).sum(axis=-1)
        return np.asarray(own + (self.eta - 1) * (trial.log_det - total) - jacobian)


Conjugate = Wishart | MixedWishart | FoldedNormal
"""The families from whose conditional, given the noises, `draw` gives a root."""
