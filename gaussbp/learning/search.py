"""The highest maximum of a likelihood over covariances: one climb, and others if there is doubt."""

from collections.abc import Iterator
from contextlib import suppress
from typing import cast

import numpy as np

from gaussbp._util.arrays import Bools, Floats
from gaussbp.engines.interface import Score
from gaussbp.learning.chart import Chart, chart_at
from gaussbp.learning.climb import Optimum, Trail, climb
from gaussbp.learning.curvature import LEAST
from gaussbp.learning.likelihood import MANY, NEAR, Likelihood, is_below, score_at
from gaussbp.learning.start import CollapseError, confounded, inflation, starting_point

_ENTANGLED = 1.5  # the inflation of a standard error that warrants further starts
_WEAK = 2.5  # standard errors from zero: a variance within so many may have a rival there
_FACES = 10  # the most variances that are moved to zero, or off it
_SHARE = 0.3  # of an effect's spread, for a small variance that takes over from another
_PLAUSIBLE = 4.0  # the loss of log-likelihood that a climb from a face may make up
_FEW = 50  # groups that inform a block, below which random starts are worth their cost
_RANDOM = 16  # starts, at most
_SCAN = 4.0 ** np.array([-3, -2, -1, 1, 2, 3, 4, 5, 6])  # times a lone sd


def maximise(likelihood: Likelihood, roots: Floats) -> Optimum:
    """From any roots of full rank. Raises `CollapseError`, or `ModelError` if not identifiable."""
    start, is_many = starting_point(likelihood, roots), likelihood.blocks.free > MANY
    overlap = inflation(likelihood, start) if 0 < likelihood.blocks.free <= MANY else np.ones(1)
    known: Trail = []
    best = cast(Optimum, climb(likelihood, start, known))
    starts = _other_starts(likelihood, start, best, overlap)
    while True:
        leader = best
        for other in filter(None, starts):
            with suppress(CollapseError):  # a spike in the likelihood is no estimate
                if (rival := climb(likelihood, other, [] if is_many else known)) is not None:
                    if is_many:
                        _require_no_ridge(best, rival)
                    best = _better(best, rival)
        if best is leader or is_many or not best.converged:
            break
        starts = _faces(likelihood, best, overlap)  # a new maximum has new neighbours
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
        # Blocks that can stand in for each other may all be large, and cancel.
        if (entangled := overlap > _ENTANGLED).any():
            yield chart_at(likelihood, roots * np.where(entangled, 3 * overlap, 1.0)[blocks.block])
        in_doubt = bool((best.lacks_rank & (blocks.sizes > 1)).any())
        for face in _faces(likelihood, best, overlap):
            in_doubt = True
            yield face
        # With few groups a rival may lie further off, and a matrix has a face in each direction.
        is_few = 2 * best.chart.unit**2 < _FEW
        is_sparse = is_few[blocks.row > 0].any() or (is_few.all() and count > 2)
        if (in_doubt and is_sparse) or not best.converged:
            yield from _at_random(likelihood, roots)


def _at_random(likelihood: Likelihood, roots: Floats) -> Iterator[Chart | None]:
    """Each block turned and stretched at random. The seed is fixed, so a fit can be repeated."""
    blocks, rng = likelihood.blocks, np.random.default_rng(0)
    for _ in range(min(2 * blocks.free, _RANDOM)):
        scale = 10 ** rng.uniform(-1, 1, len(blocks.sizes))[blocks.block]
        shape = 10 ** rng.uniform(-1, 0, len(blocks.diagonal))[blocks.column_of]
        turn = rng.normal(size=len(roots))
        yield chart_at(likelihood, blocks.product(roots, turn * scale * shape))


def _faces(likelihood: Likelihood, best: Optimum, overlap: Floats) -> Iterator[Chart | None]:
    """Points on the faces of the boundary next to the estimate, if they are high enough.

    That takes one gradient each, which is much less than a climb.
    """
    blocks, chart = likelihood.blocks, best.chart
    values, axes = blocks.eigh(chart.coordinates(best.roots))
    block = blocks.block[blocks.diagonal]
    # The zeros of a singular matrix are left to the random starts, which can also turn it.
    is_weak = (values < _WEAK * overlap[block]) & ((values > NEAR) | (blocks.sizes[block] == 1))
    for changed in _neighbours(values, is_weak, _SHARE * chart.unit[blocks.diagonal]):
        roots = chart.from_axes(np.maximum(changed, LEAST), axes)
        if (score := score_at(likelihood, roots)) is not None:
            reach = score.value + _gain_from_scaling(score, blocks.squared(roots))
            if reach > best.value - _PLAUSIBLE:
                yield chart_at(likelihood, roots, score)


def _neighbours(values: Floats, is_weak: Bools, moderate: Floats) -> Iterator[Floats]:
    """The variances, and the eigenvalues of the matrices, with a different set of them at zero."""
    each, is_zero, is_small = np.arange(len(values)), values < NEAR, values < moderate
    for k in sorted(each[is_weak], key=lambda k: (is_zero[k], values[k]))[:_FACES]:
        if is_zero[k]:
            yield np.where(each == k, moderate, values)
            continue
        yield values * (each != k)
        if is_small[each != k].any():  # the small ones may take its place
            yield np.maximum(values, moderate) * (each != k)
    if (lost := is_weak & is_small & ~is_zero).sum() > 1:
        yield values * ~lost


def _gain_from_scaling(score: Score, covariances: Floats) -> float:
    """From the best common factor on all covariances. It is exact if no variance is known."""
    observed, expected = score.observed @ covariances, score.expected @ covariances
    if min(observed, expected) <= 0:
        return 0.0
    return float(observed - expected - expected * np.log(observed / expected)) / 2


def _require_no_ridge(a: Optimum, b: Optimum) -> None:
    if is_below(a.value, b.value) or is_below(b.value, a.value):
        return
    blocks, gap = a.chart.blocks, a.chart.coordinates(a.roots) - a.chart.coordinates(b.roots)
    if names := blocks.names(np.bincount(blocks.block, abs(gap) > 10 * NEAR) > 0):
        raise confounded(names)
