"""The compiled pass that takes every tree: its allocation, and its pieces on threads."""

import numpy as np

from gaussbp._util.arrays import Floats, Ints, starts
from gaussbp._util.memory import require_memory
from gaussbp._util.threads import cached_property, in_parallel
from gaussbp.engines.compiled import backward, sweeps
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
        if not (moments := self._substituted()).amplifies:
            return moments
        both = self._both_sides(None).downward()
        rows = starts(np.repeat(self._tree.dim, self._tree.dim))[:-1]
        self._marginals = both.marginals
        return Moments(both.means[:, 0], np.add.reduceat(both.marginals.roots**2, rows), True)

    def means_for(self, targets: Floats) -> Floats:
        return self._both_sides(targets).downward().means

    def residuals(self, wanted: Ints, targets: Floats | None = None) -> Residuals | None:
        both = _Sweeps(self._tree, targets, both_sides=True)
        if not (upward := both.upward()).has_density and targets is None:
            return None
        out = both.downward(wanted)
        return Residuals(upward.log_evidence, out.r, out.K, out.means)

    def from_below(self, nodes: Ints) -> tuple[Floats, Floats]:
        both, dim = self._both_sides(None), int(self._tree.dim[nodes[0]])
        slots = both.plan.slot[nodes, None]
        rows = both.mail[slots + 1 + np.arange(dim * (dim + 1 + ROW_EXTRAS))].reshape(
            len(nodes), dim, -1
        )
        rows[np.arange(dim) >= both.mail[slots]] = 0.0
        return rows[:, :, : dim + 1], rows[:, :, dim + 2]

    def _both_sides(self, targets: Floats | None) -> "_Sweeps":
        (both := _Sweeps(self._tree, targets, both_sides=True)).upward()
        return both

    @cached_property
    def _sweeps(self) -> "_Sweeps":
        return _Sweeps(self._tree)


class _Sweeps:
    """May run again after the equations' numbers have changed in place.

    With `both_sides`, the messages are kept for `downward`.
    """

    def __init__(self, tree: Tree, targets: Floats | None = None, *, both_sides: bool = False):
        self._tree, self.plan = tree, (plan := plan_of(tree, targets))
        self._sides, self._root_dim = plan.targets.shape[1], int(plan.dim[:2].max())
        block = backward.tight_blocks(tree) if both_sides else plan.slot
        self.conditionals = backward.empty_conditionals(tree, block)
        # A node's message is spent by the time its conditional is known, so they may share a slot.
        self.mail = np.empty(plan.slot[-1]) if both_sides else self.conditionals.matrix
        root = 1 + self._root_dim * (self._root_dim + self._sides + ROW_EXTRAS)
        self._root = np.zeros(0 if both_sides else root)
        self._bounds = tree.pieces if tree.widest_factor <= _NARROW else tree.pieces[-1:]
        self._work = [
            new_work(tree.equations, tree.widest_factor, self._sides, new_tally())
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
        root = (
            stored_rows(self._root, self._root_dim, self._sides) if self._tree.only_root else None
        )
        return Upward(sum(map(log_scale, tallies)), clash, direction, root)

    def downward(self, wanted: Ints | None = None) -> sweeps.Downward:
        """After `upward`."""
        tree, plan, sides, widest = self._tree, self.plan, self._sides, self._tree.widest_factor
        branches = np.bincount(tree.above, minlength=len(plan.dim))
        r, K = np.zeros((0, sides)), np.zeros(0)
        if wanted is not None:
            r, K = np.zeros((len(wanted) - 1, sides)), np.zeros(wanted[-1])
            first, rows = tree.equations.row_at, tree.equations.rows
            widest += int(np.minimum(wanted[first + rows] - wanted[first], rows).max(initial=0))
            branches = np.diff(plan.first_factor)
            plan = plan._replace(dim=np.append(plan.dim, np.int32(0)), wanted=wanted)
        later = (branches * np.diff(plan.slot)).max()
        require_memory(later + 3 * len(self.mail), "The messages from both sides")
        work = new_work(tree.equations, widest, sides, new_tally())
        spare, mail = (
            new_stack(widest, sides, work.joint.tally),
            (self.mail, np.zeros(len(self.mail)), np.empty(later)),
        )
        means = np.empty((tree.start[-1], sides))
        out = sweeps.Downward(tree.start, means, backward.empty_marginals(tree), r, K)
        for nodes in tree.stretches(0, len(tree.dim)):
            sweeps.downward(plan, nodes, mail, work, spare, out)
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
