"""The highest maximum of a likelihood over covariances: one climb, and others if there is doubt."""

from collections.abc import Iterator
from contextlib import suppress
from typing import cast

import numpy as np

from gaussbp._util.arrays import Bools, Floats
from gaussbp.learning.chart import Chart, chart_at
from gaussbp.learning.climb import Optimum, Trail, climb
from gaussbp.learning.likelihood import MANY, NEAR, Likelihood, is_below
from gaussbp.learning.start import CollapseError, confounded, inflation, starting_point

_FEW = 10  # groups that inform a block, or blocks that each get a start
_ENTANGLED = 1.5  # the inflation of a standard error that warrants further starts
_SLIGHT = 0.1  # of the sd of a block that gives way
_SCAN = 4.0 ** np.array([-3, -2, -1, 1, 2, 3, 4, 5, 6])  # times a lone sd


def maximise(likelihood: Likelihood, roots: Floats) -> Optimum:
    """From any roots of full rank. Raises `CollapseError`, or `ModelError` if not identifiable."""
    start, is_many = starting_point(likelihood, roots), likelihood.blocks.free > MANY
    overlap = inflation(likelihood, start) if 0 < likelihood.blocks.free <= MANY else np.ones(1)
    known: Trail = []
    best = cast(Optimum, climb(likelihood, start, known))
    for other in filter(None, _other_starts(likelihood, start, best, overlap)):
        with suppress(CollapseError):  # a spike in the likelihood is no estimate
            if (rival := climb(likelihood, other, [] if is_many else known)) is not None:
                if is_many:
                    _require_no_ridge(best, rival)
                best = _better(best, rival)
    # The result should not keep a sweep's arrays alive, and it must pickle.
    best.chart.score = best.chart.score._replace(information=NotImplemented)
    return best


def _better(best: Optimum, rival: Optimum) -> Optimum:
    if best.converged:
        return rival if rival.converged and is_below(best.value, rival.value) else best
    return best if is_below(rival.value, best.value) else rival


def _other_starts(
    likelihood: Likelihood, start: Chart, best: Optimum, overlap: Floats
) -> Iterator[Chart | None]:
    blocks, roots = likelihood.blocks, start.centre
    count = len(blocks.sizes)
    if blocks.free == 1:
        # Precise and vague data may each have a maximum of their own, and a line is quick to scan.
        trials = filter(None, (chart_at(likelihood, roots * factor) for factor in _SCAN))
        top = max(trials, key=lambda chart: chart.score.value, default=start)
        if is_below(best.value, top.score.value):
            yield top
    elif blocks.free > MANY:
        if best.converged:  # a ridge shows as a second, equal maximum
            factors = np.random.default_rng(0).uniform(0.7, 1.4, count)
            yield chart_at(likelihood, roots * factors[blocks.block])
    elif blocks.free:
        # Where blocks can stand in for each other, or groups are few, there may be several maxima:
        # they are all large and cancel, or one gives way to the rest.
        entangled, is_sparse = overlap > _ENTANGLED, 2 * best.chart.unit.min() ** 2 < _FEW
        if entangled.any():
            yield chart_at(likelihood, roots * np.where(entangled, 3 * overlap, 1.0)[blocks.block])
        if count < _FEW and (entangled.any() or is_sparse or not best.converged):
            for block in np.unique(blocks.block[best.roots != 0]):
                yield _giving_way(likelihood, roots, blocks.block == block)
        if is_sparse and (turns := best.lacks_rank & (blocks.sizes > 1)).any():
            # A perfect correlation may have a rival of the other sign.
            near = start.roots(start.coordinates(best.roots) + _SLIGHT**2 * start.origin)
            first_rows = turns[blocks.block] & (blocks.row == 0)
            yield chart_at(likelihood, np.where(first_rows, -near, near))


def _giving_way(likelihood: Likelihood, roots: Floats, own: Bools) -> Chart | None:
    """With the block at these places slight, and the others rescaled to make up for it."""
    if (chart := chart_at(likelihood, np.where(own, _SLIGHT * roots, roots))) is None:
        return None
    x = np.where(own, chart.origin, chart.rescaled(chart.origin, _SLIGHT))
    return chart_at(likelihood, chart.roots(x))


def _require_no_ridge(a: Optimum, b: Optimum) -> None:
    if is_below(a.value, b.value) or is_below(b.value, a.value):
        return
    blocks, gap = a.chart.blocks, a.chart.coordinates(a.roots) - a.chart.coordinates(b.roots)
    if names := blocks.names(np.bincount(blocks.block, abs(gap) > 10 * NEAR) > 0):
        raise confounded(names)
