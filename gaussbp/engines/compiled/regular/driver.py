"""Allocates for the pass, and runs its pieces on threads."""

from functools import lru_cache
from threading import get_ident

import numpy as np

from gaussbp._util.arrays import Bools, Floats, Ints, some, starts
from gaussbp._util.lanes import LANES, aligned
from gaussbp._util.threads import in_parallel
from gaussbp.engines.compiled import backward, shifts
from gaussbp.engines.compiled.reading import FromConditionals
from gaussbp.engines.compiled.regular.forward import forward
from gaussbp.engines.compiled.regular.gaussian import Gaussian, Prior
from gaussbp.engines.compiled.regular.layout import Layout, layout_of
from gaussbp.engines.compiled.regular.rows import Numbers, Rows
from gaussbp.engines.compiled.regular.upward import (
    NARROW_ROW,
    UNEVEN,
    Piece,
    Space,
    narrow_upward,
    upward,
)
from gaussbp.engines.compiled.space import BLANK_TALLY, log_scale, new_tally
from gaussbp.engines.passes import Moments, Residuals, Upward
from gaussbp.planning.tree import LARGE, Tree

_UNEVEN = np.random.default_rng(0).uniform(-1, 1, UNEVEN + LANES)
_UNEVEN += np.sign(_UNEVEN)
_NONE = np.zeros(0, bool)


def regular_pass(tree: Tree) -> "RegularPass | None":
    return None if (layout := layout_of(tree)) is None else RegularPass(tree, layout)


class RegularPass(FromConditionals):
    """See `Pass` for the interface."""

    def __init__(self, tree: Tree, layout: Layout) -> None:
        self._tree, self._layout = tree, layout
        self._plain = self._numbers()

    def run(self) -> Upward | None:
        if (found := self._upward(self._plain)) is None:
            return None
        log_evidence, self._conditionals = found
        return Upward(log_evidence, None, None, None)

    def moments(self) -> Moments | None:
        if (conditionals := vars(self).get("_conditionals")) is None:
            return None
        moments, marginals = backward.substituted(self._tree, conditionals)
        if moments.amplifies:
            vars(self).pop("_conditionals", None)  # a careful pass now needs the memory
            return None
        self._marginals = marginals
        return moments

    def residuals(self, wanted: Ints, targets: Floats | None = None) -> Residuals | None:
        records = shifts.empty_records(self._tree, wanted, targets)
        found = records and self._upward(self._numbers(wanted, targets), records)
        return records and found and shifts.finished(self._tree, wanted, *found, records)

    def filtered(self, order: Ints, member: Ints, predicted: bool) -> tuple[Floats, Floats] | None:
        """`order` has some chains' positions, chain by chain, and `member` their places."""
        tree, numbers, skipped = self._tree, self._plain, np.zeros(len(self._tree.dim), bool)
        skipped[order] = True
        has_data = np.diff(self._layout.first_seen[:-1]) > 0
        if not some((has_data & ~skipped)[1:]):  # none off the chains, so all triangles are empty
            below = backward.empty_conditionals(tree, np.zeros_like(tree.start))
            below = below._replace(matrix=np.zeros(tree.widest_node * (tree.widest_node + 3)))
        elif found := self._upward(numbers, skipped=skipped):
            below = found[1]
        else:
            return None
        space, other = (_space(tree.widest_node, 1, get_ident(), at) for at in range(2))
        shape, pair = (int(member.max()) + 1, int(tree.dim[order[-1]])), (space.x, other.x)
        out = np.empty(shape), np.empty((*shape, shape[1])), predicted
        is_odd, square = np.arange(len(order)) % 2 > 0, np.empty(tree.widest_node**2)
        for first, stop in tree.stretches(0, len(order)):
            steps = order[first:stop], member[first:stop], is_odd[first:stop]
            if not forward(self._layout, numbers, below, steps, space, pair, out, square):
                return None
        return out[:2]

    def _numbers(self, wanted: Ints = shifts.NOTHING, targets: Floats | None = None) -> Numbers:
        own = self._tree.equations
        targets = shifts.OWN_TARGETS if targets is None else np.ascontiguousarray(targets)
        asked = targets, wanted, targets.shape[1], len(targets) > 0, len(wanted) > 0
        return Numbers(own.coef, own.whiten, own.target, own.variance, *asked)

    def _upward(
        self, numbers: Numbers, records: shifts.Records = shifts.NO_RECORDS, skipped: Bools = _NONE
    ) -> tuple[float, backward.Conditionals] | None:
        tree, sides = self._tree, numbers.sides
        block = tree.keep(f"regular blocks for {sides}", lambda tree: _blocks(tree, sides))
        out = backward.empty_conditionals(tree, block, sides)
        # A filter leaves the top's triangles in the outboxes, so it goes in one piece.
        bounds = [0, *tree.pieces[-1 if len(skipped) else 0 :]]
        spaces = [_space(tree.widest_node, sides, get_ident(), at) for at in range(len(bounds) - 1)]
        sent = np.zeros((len(bounds) - 2, block[bounds[1]]))
        is_plain = tree.widest_node < LANES and not (numbers.has_wanted or len(skipped))
        sweep = narrow_upward if is_plain and len(tree.dim) >= LARGE else upward

        def succeeds(at: int) -> bool:
            """Piece 0 is the top of the tree."""
            first, stop, space = bounds[at], bounds[at + 1], spaces[at]
            piece = (
                Piece(first, sent[at - 1], sent[:0], skipped)
                if at
                else Piece(0, out.matrix, sent, skipped)
            )
            out.matrix[block[first] : block[stop]] = 0.0
            space.tally[:], space.prior.key[:] = BLANK_TALLY, -2
            return all(
                sweep(self._layout, numbers, nodes, piece, space, out, records)
                for nodes in tree.stretches(stop, first)
            )

        if all(in_parallel(succeeds, range(1, len(bounds) - 1))) and succeeds(0):
            return sum(log_scale(space.tally) for space in spaces), out
        return None


def _blocks(tree: Tree, sides: int) -> Ints:
    """Where each position's triangle, or its conditional, starts."""
    return starts(tree.dim.astype(np.int64) * np.maximum(tree.dim + sides + 2, tree.span))


@lru_cache(maxsize=20)
def _space(dim: int, sides: int, thread: int, piece: int) -> Space:
    """Kept for the next sweep, as on a small tree it costs as much as one."""
    loose = dim + LANES
    stride = sides + 2 * dim + loose + LANES
    stride = max(stride + -stride % LANES, NARROW_ROW)

    def table(rows: int) -> Floats:
        (zeros := aligned((rows + 1, stride))).fill(0.0)
        return zeros[1:]  # lanes that are read from before its start must exist

    def line(count: int = 1) -> Floats:
        return table(count).ravel()

    counts, key = np.zeros((2, 2 * LANES), np.int64)
    x = Gaussian(table(dim), table(dim), table(dim), line(), counts, line(2), line())
    own, parent = (Rows(table(dim), line(), line()) for _ in range(2))
    batch, rest = (Rows(table(loose + dim + 1), line(), line()) for _ in range(2))
    shift, shifted = np.zeros(loose, np.int64), np.zeros((loose + dim, 2), np.int64)
    prior, tally = Prior(table(dim), table(dim), key), new_tally()
    return Space(x, prior, own, parent, batch, rest, shift, shifted, table(2), _UNEVEN, tally)
