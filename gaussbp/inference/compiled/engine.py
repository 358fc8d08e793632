"""Allocates the arrays that the kernels work in, and reads their results."""

import math
from collections.abc import Sequence

import numpy as np

from gaussbp._arrays import Floats, Ints, starts
from gaussbp._threads import cached_property
from gaussbp.inference.compiled import backward, sweeps
from gaussbp.inference.compiled.plan import Plan, plan_of
from gaussbp.inference.compiled.space import clash_in, new_stack, new_tally, new_work, stored_rows
from gaussbp.inference.compiled.stack import CLASH, ROW_EXTRAS
from gaussbp.inference.engine import Moments, Upward, joint_draws
from gaussbp.inference.tree import Tree
from gaussbp.messages.rows import ROUNDING, Rows


class CompiledEngine:
    """See `Engine` for the interface."""

    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._widest = int((tree.dim[tree.above] + tree.width).max())
        plan, tally = plan_of(tree), new_tally()
        # A node's message is spent by the time its conditional is known, so they share a slot.
        mail = np.empty(plan.slot[-1])
        self._conditionals = self._empty_conditionals(plan.slot, mail)
        root, flat = self._collect(plan, mail, tally, self._conditionals)
        self.upward = Upward(
            _log_evidence(tally),
            clash_in(tally),
            self._flat_direction(*flat),
            root,
        )

    @property
    def moments(self) -> Moments:
        return self._solved[0]

    def covariances(self, a: Ints, b: Ints) -> Floats:
        rows, columns = self._tree.dim[[a[0], b[0]]].tolist()
        out = np.zeros((len(a), rows, columns))
        work = np.empty((2, 2, max(rows, columns), self._widest))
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
        return self._both_sides(plan_of(self._tree, targets), self._empty_marginals())[0]

    def from_above(self, groups: Sequence[Ints]) -> list[tuple[Floats, Floats]]:
        plan = plan_of(self._tree)
        above, messages = self._both_sides(plan, self._empty_marginals())[1], []
        for nodes in groups:
            dim = int(plan.dim[nodes[0]])
            stored = above[plan.slot[nodes, None] + 1 + np.arange(dim * (dim + 1 + ROW_EXTRAS))]
            rows = stored.reshape(len(nodes), dim, -1)
            messages.append((rows[:, :, : dim + 1], rows[:, :, dim + 2]))
        return messages

    @cached_property
    def _solved(self) -> tuple[Moments, backward.Marginals]:
        count, marginals = self._tree.start[-1], self._empty_marginals()
        mean, variance = np.empty(count), np.empty(count)
        error, work = _trial_error(self._tree), np.empty((self._widest, self._widest))
        amplifies = backward.substitute(self._conditionals, marginals, mean, variance, error, work)
        if amplifies:
            mean = self._both_sides(plan_of(self._tree), marginals)[0][:, 0]
            rows = starts(np.repeat(self._tree.dim, self._tree.dim))[:-1]
            variance = np.add.reduceat(marginals.roots**2, rows)
        return Moments(mean, variance, amplifies), marginals

    def _collect(
        self, plan: Plan, mail: Floats, tally: Floats, out: backward.Conditionals
    ) -> tuple[Rows, tuple[int, int]]:
        dim = int(plan.dim[:2].max())
        stored = np.zeros(1 + dim * (dim + plan.targets.shape[1] + ROW_EXTRAS))
        flat = sweeps.upward(plan, mail, self._work(plan, tally), out, stored)
        return stored_rows(stored, dim, plan.targets.shape[1]), flat

    def _both_sides(self, plan: Plan, marginals: backward.Marginals) -> tuple[Floats, Floats]:
        """The means, and the mail that holds each node's message from above."""
        tally = new_tally()
        below, block = np.empty(plan.slot[-1]), self._conditionals.block
        self._collect(plan, below, tally, self._empty_conditionals(block, np.empty(block[-1])))
        branches = np.bincount(self._tree.above, minlength=len(plan.dim))
        later = np.empty((branches * np.diff(plan.slot)).max())
        work, spare = self._work(plan, tally), new_stack(self._widest, plan.targets.shape[1], tally)
        means, above = np.empty((self._tree.start[-1], plan.targets.shape[1])), np.zeros(len(below))
        sweeps.downward(plan, below, above, later, work, spare, means, marginals.roots)
        return means, above

    def _work(self, plan: Plan, tally: Floats) -> sweeps.Work:
        return new_work(self._tree.equations, self._widest, plan.targets.shape[1], tally)

    def _empty_conditionals(self, block: Ints, matrix: Floats) -> backward.Conditionals:
        tree = self._tree
        layout = tree.dim, tree.start, tree.above, tree.group, tree.width
        return backward.Conditionals(*layout, block, matrix, np.empty(tree.start[-1]))

    def _empty_marginals(self) -> backward.Marginals:
        square = starts(self._tree.dim.astype(np.int64) ** 2)
        return backward.Marginals(square, np.empty(square[-1]))

    def _flat_direction(self, group: int, column: int) -> Floats | None:
        if group < 0:
            return None
        noise, out = np.zeros((2, 1, self._tree.start[-1]))
        noise[0, self._tree.start[group] + column] = 1.0
        backward.draw(self._conditionals, noise, out, ROUNDING)
        return np.asarray(out[0])


class ReusableEngine(CompiledEngine):
    """For thousands of sweeps over one tree, whose equations' numbers change in place."""

    def __init__(self, tree: Tree) -> None:
        super().__init__(tree)
        self._plan, self._blank = plan_of(tree), new_tally()
        self._space = self._work(self._plan, new_tally())
        self._root, self._marginals = np.empty(np.diff(self._plan.slot).max()), self._solved[1]
        self._error = _trial_error(tree)

    def sweep(self) -> tuple[float, bool]:
        """The log evidence, NaN if a direction is flat; and whether exact rows clash."""
        tally, out = self._space.joint.tally, self._conditionals
        tally[:] = self._blank
        flat, _ = sweeps.upward(self._plan, out.matrix, self._space, out, self._root)
        return _log_evidence(tally) if flat < 0 else math.nan, bool(tally[CLASH])

    def draw(self, rng: np.random.Generator) -> Floats:
        """One joint draw, after a sweep."""
        mean, variance = np.empty((2, len(self._error)))
        error, work = self._error.copy(), np.empty((self._widest, self._widest))
        if backward.substitute(self._conditionals, self._marginals, mean, variance, error, work):
            vars(self).pop("_solved", None)
            return np.asarray(joint_draws(self, self._tree, 1, rng)[0])
        return np.asarray(mean + self.deviations(rng.standard_normal((1, len(mean))))[0])


def _log_evidence(tally: Floats) -> float:
    log_scale, leads, variances, densities = tally[:CLASH].tolist()
    spread = math.log(variances) + densities * math.log(2 * math.pi)
    return float(log_scale - math.log(leads) - spread / 2)


def _trial_error(tree: Tree) -> Floats:
    return np.random.default_rng(0).uniform(-1, 1, int(tree.start[-1]))
