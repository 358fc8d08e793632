"""A direction that only rounding informs.

Such a direction has an sd some 1e15 times the noise of the rows that it moves. But so has a sound
one, such as a flat start that has decayed for 60 steps before it is first seen. Three tests, each
dearer than the last, tell them apart:

1. `is_stiff`: is any term's sd far above the noise? If not, rounding cannot matter.
2. `sensitivity`: do the sds change when the coefficients do, in their last bits?
3. `flat_direction`: which directions are flat does not depend on the noise. So give each row a
   noise in proportion to its terms. Real information survives that, and rounding's does not.

The sds depend on no data, and neither do the tests.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Bools, Floats
from gaussbp.engines.reference import ReferencePass
from gaussbp.engines.rounding.terms import Entries, altered, entries, finite, whitened_terms
from gaussbp.engines.tree import TreeSolution
from gaussbp.graph.flat import FlatGraph
from gaussbp.messages.rows import ROUNDING
from gaussbp.planning.equations import Equations
from gaussbp.planning.tree import Tree

NOTICEABLE = 2.0**-10
"""A `sensitivity` above this share of an sd means that rounding decides the result."""

_STIFF = 2.0**30  # sds of noise
_LAST_BITS = 2.0**-48  # a few rounding errors, and far too little to count as a difference
_NUDGE, _COLLAPSE = 2.0**-30, 2.0**-6  # a direction informed by under 2⁻³⁶ of its terms
_SOFT = 2.0**-16  # a row's new noise, as a share of its terms
_LARGE = 2.0**-20  # of the largest sd: a smaller one may itself be what rounding left of a zero
_WIDEST = 1e280  # a new variance must leave room for the sweep


class Sensitivity(NamedTuple):
    """The largest relative change in an sd, and its coordinate."""

    change: float
    coordinate: int


class Tiny(NamedTuple):
    """A coefficient's value and coordinate, and the direction that is flat without it."""

    value: float
    coordinate: int
    direction: Floats


def is_stiff(own: Equations, variance: Floats) -> bool:
    """A bound from the largest coefficient and finite variance, and the least noise."""
    largest = abs(own.coef).max(initial=1.0) * abs(own.whiten).max(initial=1.0)
    if not math.isfinite(widest := float(variance.max(initial=0.0))):
        widest = float(finite(variance).max())
    return bool(largest * math.sqrt(widest) * math.sqrt(len(own.variance)) > _STIFF * _noise(own))


def has_stiff_variance(solution: TreeSolution) -> bool:
    own = solution.tree.equations
    if solution.passes.kind is ReferencePass and not is_stiff(own, solution.rough_variance()):
        return False
    return is_stiff(own, solution.moments.variance)


def sensitivity(solution: TreeSolution, graph: FlatGraph) -> Sensitivity:
    """Powers of 2, such as 1, are taken to be exact. New variances change how products round."""
    own = solution.tree.equations
    coef = _disturbed(own.coef, _LAST_BITS * (abs(np.frexp(own.coef)[0]) != 0.5))
    other = altered(solution, graph, coef=coef, variance=_disturbed(own.variance, 2.0**-20))
    sd = _sds(solution)
    if (direction := other.upward.flat) is not None:
        return Sensitivity(math.inf, int(abs(direction).argmax()))
    other_sd = _sds(other)
    counts = (sd > _LARGE * sd.max()) & np.isfinite(other.moments.variance)
    change = abs(other_sd - sd) / np.where(counts, sd, np.inf)
    return Sensitivity(float(change.max()), int(change.argmax()))


def collapses(own: Equations, variance: Floats, sweep: Callable[[Equations], Floats]) -> Bools:
    """Which variances all but vanish when the coefficients change by far more than rounding.

    That informs a direction which only cancellation kept wide, and does little to others. A
    coefficient of ±1 stays, as sums and differences are exact.
    """
    nudged = sweep(replace(own, coef=_disturbed(own.coef, _NUDGE * (abs(own.coef) != 1))))
    return np.asarray(np.isfinite(variance) & (nudged < _COLLAPSE**2 * variance))


def fragile(solution: TreeSolution, graph: FlatGraph) -> int | None:
    """The widest coordinate that `collapses`, if any wide one does.

    Its own sd may be right, but a message that must keep it flat over many nodes will not.
    """

    def sweep(own: Equations) -> Floats:
        return altered(solution, graph, coef=own.coef).moments.variance

    sd = _sds(solution)
    lost = sd * collapses(solution.tree.equations, solution.moments.variance, sweep)
    return int(lost.argmax()) if lost.max() > _LARGE * sd.max() else None


def flat_direction(solution: TreeSolution, graph: FlatGraph, change: float) -> Floats | None:
    """A direction that moves the rows, on average, by no more than rounding in their terms.

    If it moves n rows by the share ρ of their terms, the new noise multiplies its sd by
    _SOFT/(ρ√n). A sound sd may grow too, but only the first time. Errors add up along a
    chain, so a larger ρ counts if the `change` in the last test shows that no digit was right.
    """
    rounding = ROUNDING if change < 1 / 8 else 2.0**-30
    grows = np.ones(solution.tree.start[-1], bool)
    for _ in range(2):
        sd, variance = _sds(solution), solution.tree.equations.variance
        softer = (_SOFT * whitened_terms(solution.tree, sd)) ** 2
        is_raised = (softer > variance) & (softer < _WIDEST)
        solution = altered(solution, graph, variance=np.where(is_raised, softer, variance))
        if solution.upward.flat is not None:
            return solution.upward.flat
        growth = _SOFT / rounding / math.sqrt(int(is_raised.sum()) or 1)
        grows &= _sds(solution) > max(growth, 16) * sd
        if not grows.any():
            return None
    # By now that direction is all there is to a draw.
    draw = solution.joint_draws(solution.noise(1, np.random.default_rng(0)))[0]
    return np.where(grows, draw - solution.moments.mean, 0.0)


def with_noise(solution: TreeSolution, graph: FlatGraph) -> TreeSolution:
    """With no exact rows. A redundant one can inform a flat direction exactly, leaving no sd."""
    variance = solution.tree.equations.variance
    sizes = _sds(solution) + finite(abs(solution.moments.mean))
    noise = np.clip(whitened_terms(solution.tree, sizes) ** 2, 0, _WIDEST)
    noise[noise < 1 / _WIDEST] = 1.0
    return altered(solution, graph, variance=np.where(variance > 0, variance, noise))


def tiny_informant(solution: TreeSolution, graph: FlatGraph) -> Tiny | None:
    """A coefficient such as sin(π) beside 1, if a direction would be flat but for such ones.

    It might just convert between units. It does not if its coordinate is far above the noise of
    some row; nor if it lies in a transition matrix whose mirrored entry is tiny too, as a turn's.
    """
    tree, own = solution.tree, solution.tree.equations
    least, largest = tree.keep("coefficients", _extremes)
    if least > ROUNDING * largest:
        return None
    sd = _sds(solution)
    is_small = abs(own.coef) <= ROUNDING * largest
    if not abs(own.coef).max(where=is_small, initial=0.0) * sd.max() > _noise(own) / _STIFF:
        return None

    in_row = np.zeros(len(own.variance))
    for row, _, at in entries(tree):
        np.maximum.at(in_row, row, abs(own.coef[at]))
    coef, found = own.coef.copy(), []
    for row, coordinate, at in entries(tree):
        is_tiny = (abs(own.coef[at]) <= ROUNDING * in_row[row]) & (own.coef[at] != 0)
        coef[at[is_tiny]] = 0.0
        found.append(np.array([row, coordinate, at])[:, is_tiny])
    row, coordinate, at = np.hstack(found)
    if not len(at):
        return None
    without = altered(solution, graph, coef=coef)
    if (direction := without.upward.flat) is None and has_stiff_variance(without):
        direction = flat_direction(without, graph, 0.0)
    if direction is None:
        return None
    terms = whitened_terms(tree, sd * (direction != 0))
    is_cause = direction[coordinate] != 0
    if not ((own.variance > 0) & (ROUNDING * terms > np.sqrt(own.variance))).any():
        is_cause &= _is_mirrored(tree, graph, Entries(row, coordinate, at))
    if not is_cause.any():
        return None
    k = int((is_cause * abs(own.coef[at]) * sd[coordinate]).argmax())
    return Tiny(float(own.coef[at[k]]), int(coordinate[k]), direction)


def _is_mirrored(tree: Tree, graph: FlatGraph, tiny: Entries) -> Bools:
    """Whether each is an entry [i, j] between two members of one plate, with [j, i] tiny too.

    Their product is compared with that of [i, i] and [j, j], which leaves no units.
    """
    row, coordinate, at = tiny
    position = np.searchsorted(tree.start, coordinate, side="right") - 1
    child, parent = np.searchsorted(graph.start, row, side="right") - 1, tree.node[position]
    bounds = [*graph.first.values(), len(graph.dim)]
    plates = np.searchsorted(bounds, [child, parent], side="right")
    is_within = (plates[0] == plates[1]) & (plates[0] < len(bounds))
    i, j = row - graph.start[child], coordinate - tree.start[position]
    across, down = is_within * (j - i), is_within * (j - i) * tree.dim[position]
    ij, ji, ii, jj = (abs(tree.equations.coef[at + k]) for k in (0, down - across, -across, down))
    return np.asarray((ji > 0) & (ij * ji < ROUNDING**2 * ii * jj))


def _noise(own: Equations) -> float:
    """The least sd of a row that is not exact."""
    return math.sqrt(own.variance.min(where=own.variance > 0, initial=np.inf))


def _disturbed(coef: Floats, share: Floats | float) -> Floats:
    rng = np.random.default_rng(0)
    errors = rng.choice([-1.0, 1.0], len(coef)) * rng.uniform(0.5, 1.5, len(coef))
    return np.asarray(coef * (1 + share * errors))


def _sds(solution: TreeSolution) -> Floats:
    return np.sqrt(finite(solution.moments.variance))


def _extremes(tree: Tree) -> tuple[float, float]:
    """The least and the largest size of a coefficient that is not zero."""
    sizes = abs(tree.equations.coef)
    return float(sizes.min(where=sizes > 0, initial=1.0)), float(sizes.max(initial=1.0))
