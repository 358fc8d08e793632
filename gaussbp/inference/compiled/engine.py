"""Allocates the arrays that the kernels work in, and reads their results."""

from functools import cached_property

import numpy as np

from gaussbp._arrays import Floats, Ints, starts
from gaussbp.inference.compiled import backward, sweeps
from gaussbp.inference.compiled.stack import ROW_EXTRAS, SPARE_ROWS, Stack
from gaussbp.inference.engine import Moments, Upward
from gaussbp.inference.tree import Tree
from gaussbp.messages.rows import ROUNDING, Clash, Rows


class CompiledEngine:
    """See `Engine` for the interface."""

    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._widest = int((tree.dim[tree.above] + tree.width).max())
        self._conditionals = self._empty_conditionals()
        plan, tally = self._plan(None), np.zeros(4)
        mail, flat = self._collect(plan, tally, self._conditionals)
        log_evidence, clash, first, last = tally.tolist()
        self.upward = Upward(
            log_evidence,
            Clash(clash == 2, int(first), int(last)) if clash else None,
            self._flat_direction(*flat),
            self._root_message(plan, mail),
        )

    @property
    def moments(self) -> Moments:
        return self._solved[0]

    def covariances(self, a: Ints, b: Ints) -> Floats:
        rows, columns = self._tree.dim[[a[0], b[0]]].tolist()
        out = np.zeros((len(a), rows, columns))
        work = np.empty((2, 2, max(rows, columns), self._widest))
        a, b = np.ascontiguousarray(a, np.int32), np.ascontiguousarray(b, np.int32)
        backward.covariances(self._conditionals, self._solved[1], a, b, work, out)
        return out

    def deviations(self, noise: Floats) -> Floats:
        out = np.empty_like(noise)
        backward.draw(self._conditionals, noise, out, 0.0)
        return out

    def means_for(self, targets: Floats) -> Floats:
        return self._both_sides(targets, self._empty_marginals())

    @cached_property
    def _solved(self) -> tuple[Moments, backward.Marginals]:
        count, marginals = self._tree.start[-1], self._empty_marginals()
        mean, variance = np.empty(count), np.empty(count)
        error = np.random.default_rng(0).uniform(-1, 1, count)
        work = np.empty((self._widest, self._widest))
        amplifies = backward.substitute(self._conditionals, marginals, mean, variance, error, work)
        if amplifies:
            mean = self._both_sides(None, marginals)[:, 0]
            rows = starts(np.repeat(self._tree.dim, self._tree.dim))[:-1]
            variance = np.add.reduceat(marginals.roots**2, rows)
        return Moments(mean, variance, amplifies), marginals

    def _collect(
        self, plan: sweeps.Plan, tally: Floats, out: backward.Conditionals
    ) -> tuple[Floats, tuple[int, int]]:
        mail = np.empty(plan.slot[-1])
        joint, inbox = self._stack(plan, tally), self._stack(plan, tally)
        return mail, sweeps.upward(plan, mail, joint, inbox, np.empty_like(joint.table), out)

    def _both_sides(self, targets: Floats | None, marginals: backward.Marginals) -> Floats:
        plan, tally = self._plan(targets), np.zeros(4)
        below = self._collect(plan, tally, self._empty_conditionals())[0]
        branches = np.bincount(self._tree.above, minlength=len(plan.dim))
        later = np.empty((branches * np.diff(plan.slot)).max())
        stacks = self._stack(plan, tally), self._stack(plan, tally), self._stack(plan, tally)
        means = np.empty((self._tree.start[-1], plan.targets.shape[1]))
        solution, above = np.empty_like(stacks[0].table), np.zeros(len(below))
        sweeps.downward(plan, below, above, later, stacks, solution, means, marginals.roots)
        return means

    def _plan(self, targets: Floats | None) -> sweeps.Plan:
        tree, equations = self._tree, self._tree.equations
        targets = np.empty((0, 1)) if targets is None else np.ascontiguousarray(targets)
        dim = tree.dim.astype(np.int64)
        return sweeps.Plan(
            dim=tree.dim,
            slot=starts(1 + dim * (dim + targets.shape[1] + ROW_EXTRAS)),
            first_factor=tree.first_factor.astype(np.int32, copy=False),
            rows=equations.rows[tree.factors],
            row_at=equations.row_at[tree.factors],
            whiten_at=equations.whiten_at[tree.factors],
            observes=equations.observes[tree.factors],
            first_link=tree.first_link,
            link_node=tree.position[equations.links.node[tree.links]],
            link_at=equations.links.coef_at[tree.links],
            link_diagonal=equations.links.diagonal[tree.links],
            coef=equations.coef,
            whiten=equations.whiten,
            target=equations.target,
            target_terms=equations.target_terms,
            variance=equations.variance,
            targets=targets,
        )

    def _stack(self, plan: sweeps.Plan, tally: Floats) -> Stack:
        rows, width = 2 * self._widest + SPARE_ROWS, self._widest + plan.targets.shape[1]
        table, terms = np.empty((2, rows, width))
        return Stack(table, terms, np.empty(rows), np.empty((rows, 2)), np.empty(rows, int), tally)

    def _empty_conditionals(self) -> backward.Conditionals:
        tree = self._tree
        block = starts(tree.dim.astype(np.int64) * (tree.dim[tree.above] + tree.width))
        layout = tree.dim, tree.start, tree.above, tree.group, tree.width
        return backward.Conditionals(*layout, block, np.empty(block[-1]), np.empty(tree.start[-1]))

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

    def _root_message(self, plan: sweeps.Plan, mail: Floats) -> Rows:
        root = min(1, len(plan.dim) - 1)
        dim, at = int(plan.dim[root]), plan.slot[root]
        stored = mail[at + 1 : plan.slot[root + 1]].reshape(dim, dim + 1 + ROW_EXTRAS)
        table, extras = np.hsplit(stored[: int(mail[at])].copy(), [dim + 1])
        terms = np.column_stack([abs(table[:, :dim]), extras[:, 0]])
        return Rows(dim, table, terms, extras[:, 1], extras[:, 2:].astype(np.int64))
