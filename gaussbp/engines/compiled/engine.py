"""Takes the quickest upward pass that is safe, and reads results from its conditionals."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from gaussbp._util.arrays import Floats, Ints, starts
from gaussbp._util.lanes import LANES
from gaussbp._util.threads import cached_property, in_parallel
from gaussbp.engines.compiled import backward
from gaussbp.engines.compiled.general import GeneralPass
from gaussbp.engines.compiled.regular.driver import RegularPass
from gaussbp.engines.compiled.regular.layout import layout_of
from gaussbp.engines.compiled.space import aligned
from gaussbp.engines.compiled.stack import CLASH, ROW_EXTRAS
from gaussbp.engines.passes import Moments, Upward, joint_draws, noise_for
from gaussbp.planning.tree import Tree


class CompiledEngine:
    """See `Engine` for the interface."""

    def __init__(self, tree: Tree) -> None:
        self._tree, layout = tree, layout_of(tree)
        self._regular = None if layout is None else RegularPass(tree, layout)
        if (log_evidence := self._try_regular()) is not None:
            self.upward = Upward(log_evidence, None, None, None)
        else:
            self._regular = None  # to free its memory
            general = GeneralPass(tree)
            self.upward, self._conditionals = general.upward(), general.conditionals

    @property
    def moments(self) -> Moments:
        return self._solved[0]

    def covariances(self, a: Ints, b: Ints) -> Floats:
        rows, columns = self._tree.dim[[a[0], b[0]]].tolist()
        out = np.zeros((len(a), rows, columns))
        work = np.empty((2, 2, max(rows, columns), self._tree.widest_factor))
        a, b = np.ascontiguousarray(a, np.int32), np.ascontiguousarray(b, np.int32)
        if np.array_equal(a, b):
            backward.own_covariances(self._solved[1], a, out)
        else:
            backward.covariances(self._conditionals, self._solved[1], a, b, work, out)
        return out

    def deviations(self, noise: Floats) -> Floats:
        out = np.empty_like(noise)
        backward.draw(self._conditionals, noise, out, 0.0)
        return out

    def means_for(self, targets: Floats) -> Floats:
        both = GeneralPass(self._tree, targets, both_sides=True)
        return both.downward(self._empty_marginals().roots)[0]

    def from_above(self, groups: Sequence[Ints]) -> list[tuple[Floats, Floats]]:
        both, messages = GeneralPass(self._tree, both_sides=True), []
        _, above, slot = both.downward(self._empty_marginals().roots)
        for nodes in groups:
            dim = int(self._tree.dim[nodes[0]])
            stored = above[slot[nodes, None] + 1 + np.arange(dim * (dim + 1 + ROW_EXTRAS))]
            rows = stored.reshape(len(nodes), dim, -1)
            messages.append((rows[:, :, : dim + 1], rows[:, :, dim + 2]))
        return messages

    def _try_regular(self) -> float | None:
        if self._regular is None or (log_evidence := self._regular.run()) is None:
            return None
        self._conditionals = self._regular.conditionals
        return log_evidence

    @cached_property
    def _solved(self) -> tuple[Moments, backward.Marginals]:
        moments = self._substituted(marginals := self._empty_marginals())
        if moments.amplifies:
            means = GeneralPass(self._tree, both_sides=True).downward(marginals.roots)[0]
            rows = starts(np.repeat(self._tree.dim, self._tree.dim))[:-1]
            moments = Moments(means[:, 0], np.add.reduceat(marginals.roots**2, rows), True)
        return moments, marginals

    def _substituted(self, marginals: backward.Marginals) -> Moments:
        mean, variance, error = (np.empty(self._tree.start[-1]) for _ in range(3))
        widest = self._tree.widest_factor

        def piece(nodes: tuple[int, int]) -> bool:
            work = aligned((self._tree.widest_node, widest + -widest % LANES))
            return backward.substitute(
                self._conditionals, nodes, marginals, mean, variance, error, work
            )

        top, *pieces = pairwise([1, *self._tree.pieces])
        return Moments(mean, variance, piece(top) or any(in_parallel(piece, pieces)))

    def _empty_marginals(self) -> backward.Marginals:
        square = self._tree.keep("square", lambda tree: starts(tree.dim.astype(np.int64) ** 2))
        return backward.Marginals(square, np.empty(square[-1]))


class ReusableEngine(CompiledEngine):
    """For thousands of sweeps over one tree, whose equations' numbers change in place."""

    def sweep(self) -> tuple[float, bool]:
        """The log evidence, NaN if a direction is flat; and whether exact rows clash."""
        if (log_evidence := self._try_regular()) is not None:
            return log_evidence, False
        log_evidence, tally, (flat, _) = self._general.run()
        self._conditionals = self._general.conditionals
        return log_evidence if flat < 0 else math.nan, bool(tally[CLASH])

    def draw(self, rng: np.random.Generator) -> Floats:
        """One joint draw, after a sweep."""
        mean, _, amplifies = self._substituted(self._empty_marginals())
        if amplifies:
            vars(self).pop("_solved", None)
            return np.asarray(joint_draws(self, self._tree, noise_for(self, self._tree, 1, rng))[0])
        return np.asarray(mean + self.deviations(rng.standard_normal((1, len(mean))))[0])

    @cached_property
    def _general(self) -> GeneralPass:
        return GeneralPass(self._tree)
