"""Allocates for the general passes, which take every tree, and runs their pieces on threads."""

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.threads import in_parallel
from gaussbp.engines.compiled import backward, sweeps
from gaussbp.engines.compiled.plan import plan_of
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
from gaussbp.engines.passes import Upward
from gaussbp.messages.rows import ROUNDING
from gaussbp.planning.tree import Tree

_NARROW = 64  # a wider factor needs too much scratch space for each piece to have its own


class GeneralPass:
    """May run again after the equations' numbers have changed in place.

    With `both_sides`, the messages are kept for `downward`.
    """

    def __init__(self, tree: Tree, targets: Floats | None = None, *, both_sides: bool = False):
        self._tree, self._plan = tree, (plan := plan_of(tree, targets))
        self._sides, self._root_dim = plan.targets.shape[1], int(plan.dim[:2].max())
        block = backward.tight_blocks(tree) if both_sides else plan.slot
        self.conditionals = backward.empty_conditionals(tree, block)
        # A node's message is spent by the time its conditional is known, so they may share a slot.
        self._mail = np.empty(plan.slot[-1]) if both_sides else self.conditionals.matrix
        self._root = np.zeros(1 + self._root_dim * (self._root_dim + self._sides + ROW_EXTRAS))
        self._bounds = tree.pieces if tree.widest_factor <= _NARROW else tree.pieces[-1:]
        self._work = [
            new_work(tree.equations, tree.widest_factor, self._sides, new_tally())
            for _ in self._bounds
        ]

    def run(self) -> tuple[float, Floats, tuple[int, int]]:
        """The log evidence, the tally with the worst clash, and a flat direction or −1."""
        flat = [*in_parallel(self._piece, range(len(self._bounds) - 1, 0, -1)), self._piece(0)]
        tallies = [work.joint.tally for work in reversed(self._work)]
        worst = max(tallies, key=lambda tally: tally[CLASH])
        return sum(map(log_scale, tallies)), worst, next((f for f in flat if f[0] >= 0), flat[0])

    def upward(self) -> Upward:
        log_evidence, tally, (group, column) = self.run()
        root = stored_rows(self._root, self._root_dim, self._sides)
        if group < 0:
            return Upward(log_evidence, clash_in(tally), None, root)
        noise, out = np.zeros((2, 1, self._tree.start[-1]))
        noise[0, self._tree.start[group] + column] = 1.0
        backward.draw(self.conditionals, noise, out, ROUNDING)
        return Upward(log_evidence, clash_in(tally), out[0], root)

    def downward(self, roots: Floats) -> tuple[Floats, Floats, Ints]:
        """Both passes. Gives the means, the mail of messages from above, and its slots."""
        self.run()
        tree, plan, work = self._tree, self._plan, self._work[0]
        branches = np.bincount(tree.above, minlength=len(plan.dim))
        later = np.empty((branches * np.diff(plan.slot)).max())
        spare = new_stack(tree.widest_factor, self._sides, work.joint.tally)
        means, above = np.empty((tree.start[-1], self._sides)), np.zeros(len(self._mail))
        sweeps.downward(plan, self._mail, above, later, work, spare, means, roots)
        return means, above, plan.slot

    def _piece(self, piece: int) -> tuple[int, int]:
        work, first = self._work[piece], self._bounds[piece - 1] if piece else 0
        work.joint.tally[:] = BLANK_TALLY
        nodes = first, self._bounds[piece]
        return sweeps.upward(self._plan, nodes, self._mail, work, self.conditionals, self._root)
