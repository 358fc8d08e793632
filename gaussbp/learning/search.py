"""The highest maximum of a likelihood over covariances: one climb, and others if there is doubt."""

from collections.abc import Iterator
from contextlib import suppress
from typing import cast

import numpy as np

from gaussbp._util.arrays import Bools, Floats
from gaussbp.engines.interface import Score
from gaussbp.errors import ModelError
from gaussbp.learning.chart import Chart, chart_at
from gaussbp.learning.climb import Optimum, Trail, climb
from gaussbp.learning.likelihood import MANY, NEAR, Likelihood, is_below, score_at
from gaussbp.learning.start import CollapseError, confounded, inflation, starting_point

_ENTANGLED = 1.5  # the inflation of a standard error that warrants further starts
_FACES = 10  # the most variances that are moved to zero, or off it
_SHARE = 0.3  # of an effect's spread, for a small variance that takes over from another
_PLAUSIBLE = 4.0  # the loss of log-likelihood that a climb from a face may make up
_FEW = 50  # groups that inform a block, below which random starts are worth their cost
_RANDOM = 16  # starts, at most
_RETRIES = 4  # starts, after a first climb that ends in a spike
_AWAY = 3.0  # times the sd of a covariance that has a spike at zero
_HANDFUL = 5  # groups
_ABOVE = (4.0, 1e3, 1e6, 1e9)  # times an sd
_SCAN = 4.0 ** np.array([-3, -2, -1, 1, 2, 3, 4, 5, 6])  # times a lone sd


def maximise(likelihood: Likelihood, roots: Floats) -> Optimum:
    """From any roots of full rank. Raises `CollapseError`, or `ModelError` if not identifiable."""
    start, is_many = starting_point(likelihood, roots), likelihood.blocks.free > MANY
    overlap = inflation(likelihood, start) if 0 < likelihood.blocks.free <= MANY else np.ones(1)
    search = _Search(likelihood, start)
    best = search.first()
    starts = _other_starts(search, best, overlap)
    while True:
        leader = best
        for rival in search.climbs(starts):
            if is_many:
                _require_no_ridge(best, rival)
            best = search.better(best, rival)
        best = search.beside_spike(best)
        if best is leader or is_many or not best.converged:
            break
        starts = _faces(likelihood, best, overlap)  # a new maximum has new neighbours
    # The result should not keep a sweep's arrays alive, and it must pickle.
    best.chart.score = best.chart.score._replace(information=NotImplemented)
    return best


class _Search:
    """Climbs that learn from each other: which ways lead to a maximum, and which to a spike.

    A spike is where the likelihood grows without bound as a covariance shrinks. It is no estimate.
    """

    def __init__(self, likelihood: Likelihood, start: Chart) -> None:
        self.likelihood, self.start, self._blocks = likelihood, start, likelihood.blocks
        self._known: Trail = []
        self._spiked: set[str] = set()
        self._estimates: list[Optimum] = []

    def first(self) -> Optimum:
        """The end of the first climb, or else a maximum beside the spike that it ran into."""
        try:
            return cast(Optimum, self._climb(self.start))
        except CollapseError:
            starts = self.at_random(_RETRIES if self._blocks.free <= MANY else 0)
            if found := next(filter(self._is_estimate, self.climbs(starts)), None):
                return found
            raise

    def climbs(self, starts: Iterator[Chart | None]) -> Iterator[Optimum]:
        """The ends of those climbs that lead somewhere new."""
        for start in filter(None, starts):
            with suppress(CollapseError):
                if end := self._climb(start):
                    yield end

    def _climb(self, start: Chart) -> Optimum | None:
        try:
            return climb(self.likelihood, start, self._known if self._blocks.free <= MANY else [])
        except CollapseError as error:
            self._spiked.update(error.names)
            raise

    def better(self, best: Optimum, rival: Optimum) -> Optimum:
        if best.converged:
            return rival if rival.converged and is_below(best.value, rival.value) else best
        if self._is_estimate(rival):
            self._estimates.append(rival)
        return self.beside_spike(best if is_below(rival.value, best.value) else rival)

    def beside_spike(self, best: Optimum) -> Optimum:
        """A point that is no maximum may owe its height to a spike, which shows only later."""
        if best.converged or not self._spiked:
            return best
        return max(self._estimates, key=lambda end: end.value, default=best)

    def _is_estimate(self, end: Optimum) -> bool:
        """Beside a spike, the only maximum may be a poor one: lower even than the first guess."""
        return end.converged and not is_below(end.value, self.start.score.value)

    def at_random(self, count: int) -> Iterator[Chart | None]:
        """Each block turned and stretched at random. The seed is fixed, so a fit repeats."""
        blocks, roots, rng = self._blocks, self.start.centre, np.random.default_rng(0)
        for _ in range(count):
            scale = 10 ** rng.uniform(-1, 1, len(blocks.sizes))[blocks.block]
            shape = 10 ** rng.uniform(-1, 0, len(blocks.diagonal))[blocks.column_of]
            moved = blocks.product(roots, rng.normal(size=len(roots)) * scale * shape)
            if self._spiked:  # start far from the spike: those covariances large, the others small
                is_spiked = np.isin(blocks.owners, list(self._spiked))[blocks.block]
                moved = np.where(is_spiked, _AWAY * roots, moved / _AWAY)
            yield chart_at(self.likelihood, moved)


def _other_starts(search: _Search, best: Optimum, overlap: Floats) -> Iterator[Chart | None]:
    likelihood, start = search.likelihood, search.start
    blocks, roots = likelihood.blocks, start.centre
    count = len(blocks.sizes)
    if 0 < blocks.free <= MANY:
        yield _from_above(likelihood, start)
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
            yield from search.at_random(min(2 * blocks.free, _RANDOM))


def _from_above(likelihood: Likelihood, start: Chart) -> Chart | None:
    """A few very precise data may hold a variance near zero, far below where the rest inform it.

    The sign is that the observed spread gains on the expected one as the variance grows.
    """
    blocks, is_held = likelihood.blocks, 2 * start.unit**2 < _HANDFUL
    with suppress(CollapseError, ModelError):
        for factor in _ABOVE:
            roots = np.where(is_held, factor, 1.0) * start.centre
            if not is_held.any() or (far := chart_at(likelihood, roots)) is None:
                break
            if factor == _ABOVE[0]:
                is_held &= (blocks.totals(far.ratio) > blocks.totals(start.ratio))[blocks.block]
            elif (far.unit**2 > 1.5 * start.unit**2)[is_held].any():
                return starting_point(likelihood, roots)
    return None


def _faces(likelihood: Likelihood, best: Optimum, overlap: Floats) -> Iterator[Chart | None]:
    """Points on the faces of the boundary next to the estimate, if they are high enough.

    That takes one gradient each, which is much less than a climb.
    """
    blocks, chart = likelihood.blocks, best.chart
    values, axes = blocks.eigh(chart.coordinates(best.roots))
    block, unit = blocks.block[blocks.diagonal], chart.unit[blocks.diagonal]
    is_weak = _loss_at_zero(values / overlap[block], unit) < _PLAUSIBLE
    # The zeros of a singular matrix are left to the random starts, which can also turn it.
    is_weak &= (values > NEAR) | (blocks.sizes[block] == 1)
    for changed in _neighbours(values, is_weak, _SHARE * unit):
        # A noise that is nearer to zero would need the slower sweep, without substitution.
        roots = chart.from_axes(np.maximum(changed, NEAR / 2), axes)
        if (score := score_at(likelihood, roots)) is not None:
            reach = score.value + _gain_from_scaling(score, blocks.squared(roots))
            if reach > best.value - _PLAUSIBLE:
                yield chart_at(likelihood, roots, score)


def _loss_at_zero(values: Floats, unit: Floats) -> Floats:
    """The log-likelihood that is lost if variances with these values in a chart are set to zero.

    For n equal groups with a ratio λ of signal to noise, it is n (λ − log(1 + λ)) / 2.
    """
    share = np.minimum(values / unit, 1 - NEAR)
    ratio = share / (1 - share)
    return np.asarray(unit**2 * (ratio - np.log1p(ratio)))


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
