"""Allocates for the pass, and runs its pieces on threads."""

import numpy as np

from gaussbp._util.lanes import LANES, aligned
from gaussbp._util.threads import in_parallel
from gaussbp.engines.compiled.backward import empty_conditionals
from gaussbp.engines.compiled.regular.layout import Layout
from gaussbp.engines.compiled.regular.pivots import Numbers, Pivots
from gaussbp.engines.compiled.regular.sweep import UNEVEN, Space, upward
from gaussbp.engines.compiled.regular.triangle import Batch, Triangle
from gaussbp.engines.compiled.space import BLANK_TALLY, log_scale
from gaussbp.planning.tree import Tree

_UNEVEN = np.random.default_rng(0).uniform(-1, 1, UNEVEN + LANES)
_UNEVEN += np.sign(_UNEVEN)


class RegularPass:
    """May run again after the equations' numbers have changed in place."""

    def __init__(self, tree: Tree, layout: Layout) -> None:
        self._layout, self._bounds, equations = layout, tree.pieces, tree.equations
        self._numbers = Numbers._make(getattr(equations, name) for name in Numbers._fields)
        self.conditionals = empty_conditionals(tree, layout.block)
        self._outboxes = np.empty((len(tree.pieces) - 1, layout.block[tree.pieces[0]]))
        self._spaces = [_new_space() for _ in tree.pieces]

    def run(self) -> float | None:
        """The log evidence, or None on giving up."""
        self._outboxes.fill(0.0)
        if all(in_parallel(self._piece, range(1, len(self._bounds)))) and self._piece(0):
            return sum(log_scale(space.tally) for space in self._spaces)
        return None

    def _piece(self, piece: int) -> bool:
        """Piece 0 is the top of the tree."""
        out, space, stop = self.conditionals, self._spaces[piece], self._bounds[piece]
        first, outbox, sent = 0, out.matrix, self._outboxes
        if piece:
            first, outbox, sent = self._bounds[piece - 1], sent[piece - 1], sent[:0]
        out.matrix[out.block[first] : out.block[stop]] = 0.0
        space.tally[:] = BLANK_TALLY
        return upward(self._layout, self._numbers, out, first, stop, outbox, sent, space)


def _new_space() -> Space:
    block = aligned((10, LANES, LANES))
    block.fill(0.0)
    tables, rows = iter(block[:8]), iter(block[8:].reshape(-1, LANES))
    own, parent = (Triangle(next(tables), next(rows), next(rows)) for _ in range(2))
    pivots, shared = (
        Pivots(next(tables), next(tables), next(rows), next(rows).view(np.int64)) for _ in range(2)
    )
    batch = Batch(next(tables), next(tables), next(rows))
    return Space(own, parent, batch, pivots, shared, _UNEVEN, next(rows)[: len(BLANK_TALLY)])
