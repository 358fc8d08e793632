"""Where the search starts, whatever the units, and whether the data can decide it at all."""

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp._util.text import listed
from gaussbp.errors import ModelError
from gaussbp.learning.chart import Chart, chart_at
from gaussbp.learning.likelihood import Likelihood, score_at
from gaussbp.messages.rows import ROUNDING
from gaussbp.planning.blocks import Blocks

_LEAST_SHARE = 0.1  # far enough from zero, where a variance may have a maximum of its own
_CLOSE = 3.0  # a variance within this factor of its place is left to Newton's method
_FLAT = 1e-10  # the least information in any direction, where each entry alone has 1
_DOUBTFUL = 1e-6  # an average information that may be none but for rounding


class CollapseError(Exception):
    """The likelihood rises as these covariances shrink, towards a point that has no density."""

    def __init__(self, names: list[str]) -> None:
        self.names = names


def starting_point(likelihood: Likelihood, roots: Floats) -> Chart:
    """Multiply each covariance by its observed over expected spread, until they roughly agree."""
    blocks, score = likelihood.blocks, score_at(likelihood, roots)
    if score is not None:
        _require_informed(blocks, score.expected)
    if score is None or (chart := chart_at(likelihood, roots, score)) is None:
        raise ModelError("The likelihood is beyond the floating-point range. Rescale the data.")
    for _ in range(40):
        ratio, is_small = chart.ratio, (chart.origin < _LEAST_SHARE * chart.unit)[blocks.diagonal]
        is_off = (ratio > _CLOSE) | ((ratio < 1 / _CLOSE) & ~is_small)
        if not is_off.any():
            break
        # No direction may shrink so far beside the others that the block loses its rank.
        least = np.maximum(1e-4 * blocks.totals(ratio)[blocks.block[blocks.diagonal]], ROUNDING)
        x = chart.rescaled(_raised(chart), least)
        if (moved := chart_at(likelihood, chart.roots(x))) is None:
            raise CollapseError(blocks.names(blocks.totals(is_off)))
        chart = moved
    if (blocks.eigh(chart.origin / chart.unit)[0] > _LEAST_SHARE / 10).all():
        return chart
    return chart_at(likelihood, chart.roots(_raised(chart))) or chart


def _raised(chart: Chart) -> Floats:
    """The origin, with no share below the least."""
    blocks = chart.blocks
    shares, axes = blocks.eigh(chart.origin / chart.unit)
    if (shares >= _LEAST_SHARE).all():
        return chart.origin
    return np.asarray(chart.unit * blocks.from_eigh(shares.clip(_LEAST_SHARE), axes))


def _require_informed(blocks: Blocks, expected: Floats) -> None:
    sd = np.sqrt(np.where(expected > 0, expected, np.inf)[blocks.diagonal])
    amounts, _ = blocks.eigh(expected / sd[blocks.row_of] / sd[blocks.column_of])
    if names := blocks.names(blocks.totals(amounts <= ROUNDING)):
        raise ModelError(
            f"The data say nothing about {listed(names)}, in one direction at least, so it is not "
            "identifiable: nothing observed depends on it, or a flat variable (a fixed effect) "
            "absorbs it. Remove it, or the part of it that is idle."
        )


def inflation(likelihood: Likelihood, chart: Chart) -> Floats:
    """Per block, how many times larger its standard error is because the others are unknown.

    Raises if that is infinite. The average information is singular then, but by chance it may be
    so anyway, and Fisher's decides.
    """
    blocks = likelihood.blocks
    block = blocks.block[blocks.distinct]
    amounts, axes = _spectrum(chart.information)
    if amounts.min() <= _DOUBTFUL:
        if (fisher := _fisher(likelihood, chart)) is None:
            return np.ones(len(blocks.sizes))
        amounts, axes = _spectrum(fisher)
    if len(flat := axes[amounts <= _FLAT]):
        raise confounded(blocks.names(np.bincount(block, (flat**2).sum(axis=0)) > _FLAT))
    return np.sqrt(np.bincount(block, (1 / amounts) @ axes**2) / np.bincount(block))


def _spectrum(information: Floats) -> tuple[Floats, Floats]:
    own = abs(information.diagonal())
    scale = np.sqrt(own.clip(own.max() / 1000)) if own.any() else own + 1
    _, amounts, axes = np.linalg.svd(information / scale / scale[:, None])
    return amounts, axes


def _fisher(likelihood: Likelihood, chart: Chart) -> Floats | None:
    """The Fisher information, roughly: it is the derivative of the expected spread.

    A direction that leaves the data's distribution alone is orthogonal to that spread at every
    point, so long steps find it, with no error but rounding.
    """
    blocks, rows = chart.blocks, []
    directions = blocks.directions(blocks.distinct)
    lengths = np.minimum(_LEAST_SHARE * chart.unit, 1.0)[blocks.distinct, None] / 2
    for step in lengths * directions:
        if (score := score_at(likelihood, chart.roots(chart.origin + step))) is None:
            return None
        rows.append(directions @ chart.pull(chart.score.expected - score.expected))
    return np.asarray(rows / lengths)


def confounded(names: list[str]) -> ModelError:
    if len(names) == 1:
        return ModelError(
            f"The covariance {names[0]!r} is not identifiable: different values of it give the "
            "data the same distribution. Give it fewer free entries, for instance a diagonal."
        )
    return ModelError(
        f"The covariances {listed(names)} are not identifiable: a change in one can be undone by "
        "the rest, so the data cannot tell them apart. Remove one, or give it a known value."
    )
