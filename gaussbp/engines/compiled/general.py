"""The compiled pass that takes every tree: its allocation, and its pieces on threads."""

import numpy as np

from gaussbp._util.arrays import Floats, Ints, starts
from gaussbp._util.memory import require_memory
from gaussbp._util.threads import cached_property, in_parallel
from gaussbp.engines.compiled import backward, both_sides, shifts, sweeps
from gaussbp.engines.compiled.plan import plan_of
from gaussbp.engines.compiled.reading import FromConditionals
from gaussbp.engines.compiled.space import (
    BLANK_TALLY,
    clash_in,
    log_scale,
    new_stack,
    new_tally,
    new_work,
    stored_rows,
)
from gaussbp.engines.compiled.stack import CLASH, ROW_EXTRAS
from gaussbp.engines.passes import Moments, Residuals, Upward
from gaussbp.messages.rows import ROUNDING
from gaussbp.planning.tree import Tree

_NARROW = 64  # a wider factor needs too much scratch space for each piece to have its own


class GeneralPass(FromConditionals):
    """See `CarefulPass` for the interface."""

    def __init__(self, tree: Tree) -> None:
        self._tree = tree

    def run(self) -> Upward:
        self._conditionals = self._sweeps.conditionals
        return self._sweeps.upward()

    def moments(self) -> Moments:
        moments, self._marginals = backward.substituted(self._tree, self._conditionals)
        if not moments.amplifies:
            return moments
        both = self._both_sides(None).downward()
        rows = starts(np.repeat(self._tree.dim, self._tree.dim))[:-1]
        self._marginals = both.marginals
        return Moments(both.means[:, 0], np.add.reduceat(both.marginals.roots**2, rows), True)

    def means_for(self, targets: Floats) -> Floats:
        return self._both_sides(targets).downward().means

    def residuals(self, wanted: Ints, targets: Floats | None = None) -> Residuals | None:
        both = _Sweeps(self._tree, targets, keep_mail=True)
        if not (upward := both.upward()).has_density and targets is None:
            return None
        rows, K = len(wanted) - 1, np.zeros(wanted[-1] if targets is None else 0)
        r, places = np.zeros((rows, both.sides)), np.empty((2, rows), np.int64)
        out = both.downward(wanted, shifts.Records(r, places[0], places[1], K))
        is_sound = both.is_soft or targets is not None
        return Residuals(upward.log_evidence, r, K, out.means) if is_sound else None

    def from_below(self, nodes: Ints) -> tuple[Floats, Floats]:
        both, dim = self._both_sides(None), int(self._tree.dim[nodes[0]])
        slots = both.plan.slot[nodes, None]
        rows = both.mail[slots + 1 + np.arange(dim * (dim + 1 + ROW_EXTRAS))].reshape(
            len(nodes), dim, -1
        )
        rows[np.arange(dim) >= both.mail[slots]] = 0.0
        return rows[:, :, : dim + 1], rows[:, :, dim + 2]

    def _both_sides(self, targets: Floats | None) -> "_Sweeps":
        (both := _Sweeps(self._tree, targets, keep_mail=True)).upward()
        return both

    @cached_property
    def _sweeps(self) -> "_Sweeps":
        return _Sweeps(self._tree)


class SubstitutingPass(GeneralPass):
    """The same, but its r and K come from the conditionals, which is quicker where it works."""

    def residuals(self, wanted: Ints, targets: Floats | None = None) -> Residuals | None:
        tree, both = self._tree, _Sweeps(self._tree, targets, keep_mail=True)
        upward, records = both.upward(), shifts.empty_records(tree, wanted, targets)
        if records is None or (not upward.has_density and targets is None):
            return None
        plan, work = both.plan._replace(wanted=wanted), both.work_for(wanted)
        for nodes in tree.stretches(0, len(tree.dim)):
            if not both_sides.record(plan, nodes, both.mail, work, records):
                return None
        return shifts.finished(tree, wanted, upward.log_evidence, both.conditionals, records)


class _Sweeps:
    """May run again after the equations' numbers have changed in place.

    With `keep_mail`, the messages are kept for `downward`.
    """

    def __init__(self, tree: Tree, targets: Floats | None = None, *, keep_mail: bool = False):
        self._tree, self.plan = tree, (plan := plan_of(tree, targets))
        self.sides, self._root_dim = plan.targets.shape[1], int(plan.dim[:2].max())
        block = backward.tight_blocks(tree) if keep_mail else plan.slot
        self.conditionals = backward.empty_conditionals(tree, block, self.sides)
        # A node's message is spent by the time its conditional is known, so they may share a slot.
        self.mail = np.empty(plan.slot[-1]) if keep_mail else self.conditionals.matrix
        root = 1 + self._root_dim * (self._root_dim + self.sides + ROW_EXTRAS)
        self._root = np.zeros(0 if keep_mail else root)
        self._bounds = tree.pieces if tree.widest_factor <= _NARROW else tree.pieces[-1:]
        self._work = [
            new_work(tree.equations, tree.widest_factor, self.sides, new_tally())
            for _ in self._bounds
        ]

    def upward(self) -> Upward:
        flat = [*in_parallel(self._piece, range(len(self._bounds) - 1, 0, -1)), self._piece(0)]
        tallies = [work.joint.tally for work in reversed(self._work)]
        clash, direction = clash_in(max(tallies, key=lambda tally: tally[CLASH])), None
        if found := next(filter(None, flat), None):
            noise, out = np.zeros((2, 1, self._tree.start[-1]))
            noise[0, self._tree.start[found[0]] + found[1]] = 1.0
            backward.draw(self.conditionals, noise, out, ROUNDING)
            direction = out[0]
        root = stored_rows(self._root, self._root_dim, self.sides) if self._tree.only_root else None
        return Upward(sum(map(log_scale, tallies)), clash, direction, root)

    def work_for(self, wanted: Ints) -> sweeps.Work:
        """With room for the shifts of any factor."""
        equations, widest = self._tree.equations, self._tree.widest_factor
        if len(wanted):
            first, rows = equations.row_at, equations.rows
            widest += int(np.minimum(wanted[first + rows] - wanted[first], rows).max(initial=0))
        return new_work(equations, widest, self.sides, new_tally())

    def downward(
        self, wanted: Ints = shifts.NOTHING, records: shifts.Records = shifts.NO_RECORDS
    ) -> both_sides.Downward:
        """After `upward`."""
        tree, plan, work = self._tree, self.plan._replace(wanted=wanted), self.work_for(wanted)
        branches = np.diff(plan.first_factor) if len(wanted) else np.bincount(tree.above)
        later = (branches * np.diff(plan.slot)[: len(branches)]).max()
        require_memory(later + 3 * len(self.mail), "The messages from both sides")
        mail = self.mail, np.zeros(len(self.mail)), np.empty(later)
        spare = new_stack(work.joint.table.shape[1] - self.sides, self.sides, work.joint.tally)
        means = np.empty((tree.start[-1], self.sides))
        out = both_sides.Downward(tree.start, means, backward.empty_marginals(tree), records)
        self.is_soft = True
        for nodes in tree.stretches(0, len(tree.dim)):
            self.is_soft &= both_sides.downward(plan, nodes, mail, work, spare, out)
        return out

    def _piece(self, piece: int) -> tuple[int, int] | None:
        """Returns the group and the column of a flat direction, if it has one."""
        work, first = self._work[piece], self._bounds[piece - 1] if piece else 0
        work.joint.tally[:] = BLANK_TALLY
        flat = [
            sweeps.upward(self.plan, nodes, self.mail, work, self.conditionals, self._root)
            for nodes in self._tree.stretches(self._bounds[piece], first)
        ]
        return next((found for found in flat if found[0] >= 0), None)
