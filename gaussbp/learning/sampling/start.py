"""The size of each covariance in the data's units: for default priors, and for starting values."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Bools, Floats
from gaussbp._util.text import listed
from gaussbp.errors import GaussBPError, ImproperPosteriorError, ModelError
from gaussbp.learning.likelihood import score_at
from gaussbp.learning.priors.joint import JointPrior
from gaussbp.learning.sampling.model import Model
from gaussbp.learning.start import CollapseError, starting_point
from gaussbp.planning.blocks import Blocks, joined

_RANGE = 1e145  # of an sd whose variance the engines can hold
_COLLAPSED = 1e-6  # of a coordinate's sd, given the others; below 2e-7 a matrix counts as singular
_ORDERS = 40  # of magnitude, which the draws of an sd may span
_EASE = 1e4  # a start is at most so many times below a prior that keeps away from zero


class Spread(NamedTuple):
    """For each of `blocks.diagonal`, how the raw estimates of the factors' noises vary.

    Attributes
    ----------
    observed : their mean square, which is the variance itself plus their error; NaN if no data
    error : the variance of that error
    size : about how many there are
    """

    observed: Floats
    error: Floats
    size: Floats

    @property
    def upper_sd(self) -> Floats:
        """The upper 95% confidence limit of their sd, so that a few of them give a wide one."""
        from scipy.special import chdtri

        df = np.maximum(self.size - 1, 1)
        return np.asarray(np.sqrt(np.maximum(self.observed, self.error) * df / chdtri(df, 0.95)))


class Start(NamedTuple):
    """
    Attributes
    ----------
    roots : some to start from; the first follow the data most closely
    precision : for each of `blocks.diagonal`, a guess at that of the log sd
    """

    roots: list[Floats]
    precision: Floats


@np.errstate(all="ignore")
def spread_of(model: Model) -> Spread:
    """Set each variance to its observed spread, until that no longer depends on where it began."""
    blocks, found = model.blocks, None
    variance = np.ones(len(blocks.diagonal))
    for _ in range(30):
        score = score_at(model, np.sqrt(variance)[blocks.row_of] * blocks.identity())
        if score is None:
            break
        squares, expected, size = (part[blocks.diagonal] for part in score[1:4])
        total = np.where(expected > 0, size / expected, np.nan)
        found = Spread(squares / expected * total, (total - variance).clip(0), size)
        # Without any spread, a variance falls only as far as it takes to show the error.
        moved = np.where(found.error < variance, variance * 1e-4, variance)
        moved = np.where(found.observed > 0, found.observed, moved)
        if (abs(moved / variance - 1) < 0.01).all():
            break
        variance = moved
    if found is None:
        raise ModelError("The evidence is beyond the floating-point range. Rescale the data.")
    return found


@np.errstate(all="ignore")
def starting_values(model: Model, prior: JointPrior, spread: Spread) -> Start:
    """Raises `ImproperPosteriorError` where the posterior has infinite mass at a zero."""
    blocks = model.blocks
    sd = np.sqrt(np.maximum(spread.observed - spread.error, spread.error / 10))
    sd = np.where(np.isnan(sd), np.nan_to_num(prior.typical, nan=1.0), sd)
    block = blocks.block[blocks.diagonal]
    usual = np.where(np.isnan(prior.typical), np.where(sd > 0, sd, 1.0), prior.typical)
    reaches_zero = prior.reaches_zero(usual[blocks.row_of] * blocks.identity())
    smallest = np.array([*dict.fromkeys(block[np.argsort(sd)].tolist())], int)
    if len(exact := model.fitted_exactly(smallest[reaches_zero[smallest]])):
        raise _improper(blocks, np.isin(np.arange(len(blocks.sizes)), exact))
    sd = np.where(reaches_zero[block] & (sd > 0), sd, np.maximum(sd, usual / _EASE))
    share = sd**2 / (sd**2 + spread.error)
    roots = [own[blocks.row_of] * blocks.identity() for own in (sd, usual)]
    if blocks.free > len(blocks.diagonal):
        # Beside a covariate that is far from zero, a correlation near ±1 is a mode of its own.
        with suppress(ModelError, CollapseError):
            correlated = blocks.lower(starting_point(model, roots[0]).centre)
            roots.insert(0, np.where(blocks.sizes[blocks.block] > 1, correlated, roots[0]))
    return Start(roots, 1 + np.nan_to_num(2 * spread.size * share**2))


def unusable(pivots: Floats) -> Bools:
    return ~((pivots > 1 / _RANGE) & (pivots < _RANGE))


def require_full_rank(blocks: Blocks, roots: Floats) -> None:
    """Raises if some correlation is perfect in most of these (draws, places) roots."""
    left = joined(
        np.median((L.diagonal(0, -2, -1) / np.hypot.reduce(L, axis=-1)).min(axis=-1), axis=0)
        for L in blocks.stacks(roots)
    )
    if (left < _COLLAPSED).any():
        raise _improper(blocks, left < _COLLAPSED)


def require_bounded(blocks: Blocks, roots: Floats) -> None:
    """Raises if only the floating-point range confines these (chains, draws, places) roots."""
    logs = np.log10(roots[:, :, blocks.diagonal])
    at_wall = (abs(logs) > np.log10(_RANGE) - 2).any(axis=(0, 1))
    if (roams := at_wall | (np.ptp(logs, axis=(0, 1)) > _ORDERS)).any():
        names = blocks.names(blocks.totals(roams))
        raise ImproperPosteriorError(
            f"The draws of {listed(names)} run off towards zero or infinity, so the posterior is "
            "improper, or as good as that. The prior is too vague for what the data say: "
            "1/variance, for one, has infinite mass near zero. Use HalfT, as the default does."
        )


def breakdown(blocks: Blocks, roots: Floats, start: Start) -> GaussBPError:
    """Why a chain cannot go on from here."""
    pivots, block = roots[blocks.diagonal], blocks.block[blocks.diagonal]
    if (lost := np.isnan(pivots)).any():
        return _improper(blocks, blocks.totals(lost) > 0)
    worst = block[abs(np.log(pivots / start.roots[0][blocks.diagonal])).argmax()]
    return ModelError(
        f"A draw of {blocks.owners[worst]!r} is beyond the floating-point range. Its prior is "
        "too vague for what the data say about it; the default is not."
    )


def _improper(blocks: Blocks, flagged: Bools) -> ImproperPosteriorError:
    return ImproperPosteriorError(
        "The posterior is improper: the evidence grows without bound on shrinking "
        f"{listed(blocks.names(flagged))}, because the model then fits some of the data exactly. "
        "Look for constant, duplicated or collinear data, or use a prior that keeps away from "
        "zero: InverseGamma or InverseWishart."
    )
