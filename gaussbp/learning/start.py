"""Where the search starts, whatever the units, and whether the data can decide it at all."""

import numpy as np

from gaussbp._util.arrays import Bools, Floats
from gaussbp._util.text import listed
from gaussbp.errors import ModelError
from gaussbp.learning.chart import Chart, Frame, Point, diagonals, point_at, score_at
from gaussbp.learning.likelihood import Likelihood
from gaussbp.messages.rows import ROUNDING
from gaussbp.planning.blocks import Blocks, joined

_LEAST_SHARE = 0.1  # far enough from zero, where the gradient in the sd vanishes
_CLOSE = 3.0  # a variance within this factor of its place is left to the optimiser
_FLAT = 1e-10  # the least information in any direction, where each entry alone has 1


class CollapseError(Exception):
    """The likelihood rises as these covariances shrink, towards a point that has no density."""

    def __init__(self, names: list[str]) -> None:
        self.names = names


def starting_point(likelihood: Likelihood, roots: Floats) -> Point:
    """Multiply each covariance by its observed over expected spread, until they roughly agree."""
    blocks, score = likelihood.blocks, score_at(likelihood, roots)
    if score is not None:
        _require_informed(blocks, score.expected)
    point = point_at(likelihood, roots, score)
    if point is None:
        raise ModelError("The likelihood is beyond the floating-point range. Rescale the data.")
    for _ in range(40):
        if all(_is_settled(frame).all() for frame in point.frames):
            break
        moved = point_at(likelihood, joined(map(_rescaled, point.frames)))
        if moved is None:
            unsettled = joined(~_is_settled(frame) for frame in point.frames)
            raise CollapseError(blocks.names(unsettled))
        point = moved
    if all((frame.share >= _LEAST_SHARE).all() for frame in point.frames):
        return point
    roots = joined(frame.root(frame.share.clip(_LEAST_SHARE)) for frame in point.frames)
    return point_at(likelihood, roots) or point


def _is_settled(frame: Frame) -> Bools:
    ratio = diagonals(frame.ratio)
    fits = (ratio < _CLOSE) & ((ratio > 1 / _CLOSE) | (frame.share < _LEAST_SHARE))
    return np.asarray(fits.all(axis=1))


def _rescaled(frame: Frame) -> Floats:
    ratio, directions = np.linalg.eigh(frame.ratio)
    ratio = np.maximum(ratio, np.maximum(1e-4 * ratio[:, -1:], ROUNDING))
    change: Floats = directions * np.sqrt(ratio)[:, None, :]
    return frame.root(frame.share.clip(_LEAST_SHARE)) @ change


def _require_informed(blocks: Blocks, expected: Floats) -> None:
    def lacks(K: Floats) -> Bools:
        sd = np.sqrt(np.where(diagonals(K) > 0, diagonals(K), np.inf))
        return np.linalg.eigvalsh(K / sd[:, :, None] / sd[:, None, :])[:, 0] <= ROUNDING

    if names := blocks.names(joined(map(lacks, blocks.stacks(expected)))):
        raise ModelError(
            f"The data say nothing about {listed(names)}, in one direction at least, so it is not "
            "identifiable: nothing observed depends on it, or a flat variable (a fixed effect) "
            "absorbs it. Remove it, or the part of it that is idle."
        )


def inflation(likelihood: Likelihood, point: Point) -> Floats:
    """Per block, how many times larger its standard error is because the others are unknown.

    Raises if that is infinite. The Fisher information is the derivative of the expected spread.
    A direction that leaves the data's distribution alone is orthogonal to that spread at every
    point, so long steps find it, with no error but rounding.
    """
    chart, changes = Chart(likelihood.blocks, point), []
    entries = np.bincount(chart.block)
    for step in np.diag(chart.reach / 4):
        if (score := score_at(likelihood, chart.roots(chart.origin + step))) is None:
            return np.ones(len(entries))
        changes.append(chart.pull(score.expected - point.score.expected, chart.origin))
    information = np.array(changes)
    own = abs(information.diagonal())
    scale = np.sqrt(own.clip(own.max() / 1000))  # an entry with no information must stay so
    _, amounts, directions = np.linalg.svd(information / scale / scale[:, None])
    if len(flat := directions[amounts <= _FLAT]):
        moves = np.bincount(chart.block, (flat**2).sum(axis=0)) > _FLAT
        raise confounded(likelihood.blocks.names(moves))
    return np.sqrt(np.bincount(chart.block, (1 / amounts) @ directions**2) / entries)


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
