"""The downward pass, and the r and K of the general pass, which needs it for exact rows."""

import math
from typing import NamedTuple

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.jit import kernel, routine, step, wide
from gaussbp.engines.compiled.backward import Marginals
from gaussbp.engines.compiled.elimination import compress_apart, solve
from gaussbp.engines.compiled.plan import Plan
from gaussbp.engines.compiled.shifts import Records, note
from gaussbp.engines.compiled.stack import ROW_EXTRAS, Stack, load, store
from gaussbp.engines.compiled.sweeps import Work, integrate, through_factor
from gaussbp.messages.pooling import WIDEST
from gaussbp.messages.rows import ROUNDING
from gaussbp.planning.tree import GROUND


class Downward(NamedTuple):
    """The results of `downward`: means by `start`, marginals, and r and K."""

    start: Ints
    means: Floats
    marginals: Marginals
    records: Records


@routine
def _passed(
    plan: Plan, factor: int, to: int, mail: Floats, work: Work, inbox: Stack, held: int
) -> int:
    return through_factor(plan, factor, to, mail, work, inbox, held)[0]


@step
def _shifts(plan: Plan, factor: int) -> int:
    """How many of a factor's rows are wanted."""
    first, count = plan.factors[factor].row_at, 0
    for row in range(first, first + plan.factors[factor].rows * (len(plan.wanted) > 0)):
        count += plan.wanted[row + 1] > plan.wanted[row]
    return count


@step
def _is_leaf(plan: Plan, factor: int) -> bool:
    """Whether nothing needs the message that goes down to a factor."""
    links: int = plan.factors[factor + 1].first_link - plan.factors[factor].first_link
    return links < 2 and not _shifts(plan, factor)


@routine
def _record(plan: Plan, factor: int, to: int, mail: Floats, work: Work, out: Records) -> bool:
    """A factor's r and K₀ as functions of the node `to`. False if an exact row has a shift in it.

    With `to` as the ground, all its neighbours are integrated out, and these are r and K.
    """
    own, sent, sides, dim = plan.factors[factor], work.joint, plan.targets.shape[1], plan.dim[to]
    shifts, is_soft = _shifts(plan, factor), True
    n, rank, count = integrate(plan, factor, to, shifts, mail, work, work.inbox, wide(0))
    column, node = count, count + shifts
    for row in range(own.row_at, own.row_at + own.rows):
        if plan.wanted[row + 1] == plan.wanted[row]:
            continue
        entries = note(out, plan.wanted, row, own.row_at, to)
        for j in range(sides + dim):
            out.slope[row, j] = 0.0
        for i in range(rank, n):
            if abs(sent.table[i, column]) <= ROUNDING * sent.terms[i, column]:
                continue
            # Variances stop falling at the end of the range, where the result would be wrong.
            is_soft &= sent.variance[i] > 1 / WIDEST
            weighted = sent.table[i, column] / sent.variance[i]
            for j in range(sides):
                out.slope[row, j] += weighted * sent.table[i, node + dim + j]
            for j in range(dim):
                out.slope[row, sides + j] -= weighted * sent.table[i, node + j]
            for k in range(entries if len(out.K) else 0):
                out.K[plan.wanted[row] + k] += (
                    weighted * sent.table[i, count + k if entries > 1 else column]
                )
        column += 1
    return is_soft


@kernel
def record(plan: Plan, nodes: tuple[int, int], mail: Floats, work: Work, out: Records) -> bool:
    """After `upward`, for the wanted factors below a range of nodes. See `shifts`."""
    for node in range(nodes[0], nodes[1]):
        for factor in range(wide(plan.first_factor[node]), plan.first_factor[node + 1]):
            if _shifts(plan, factor) and not _record(plan, factor, node, mail, work, out):
                return False
    return True


@kernel
def downward(
    plan: Plan,
    nodes: tuple[int, int],
    mail: tuple[Floats, Floats, Floats],
    work: Work,
    spare: Stack,
    out: Downward,
) -> bool:
    """Down a range of nodes, after `upward`: each marginal from the messages of both sides.

    `mail` has the messages from below, which are used up; those from above, which start as zeros;
    and room for a product for each factor of one node. Returns what `_record` does.
    """
    (below, above, later), earlier, solution = mail, work.inbox, work.solution
    is_soft = True
    sides, means, roots = plan.targets.shape[1], out.means, out.marginals.roots
    for node in range(nodes[0], nodes[1]):
        start, square = out.start[node], out.marginals.square[node]
        own, slot = wide(plan.dim[node]), plan.slot[node]
        width = own + sides
        n = load(spare, 0, own, width, above, slot, 0, own)
        n = compress_apart(spare, load(spare, n, own, width, below, slot, 0, own), own, width)
        solve(spare, n, own, own, width, solution)
        known = 1.0 if n == own else math.nan  # it is proper, so its variance overflowed
        for i in range(own):
            for j in range(own):
                roots[square + i * own + j] = known * solution[i, j]
            for j in range(sides):
                means[start + i, j] = known * solution[i, own + j]

        # Running products from both ends leave out each branch in turn, in linear time.
        first, stop = wide(plan.first_factor[node]), wide(plan.first_factor[node + 1])
        size, n, at = 1 + own * (width + ROW_EXTRAS), 0, 0
        held = load(earlier, 0, own, width, above, slot, 0, own)
        for factor in range(stop - 1, first - 1, -1):
            if _is_leaf(plan, factor):
                held = _passed(plan, factor, node, below, work, earlier, held)
            else:
                store(spare, n, own, width, later, at)
                n = _passed(plan, factor, node, below, work, spare, n)
                n = compress_apart(spare, n, own, width)
                at += size
        for factor in range(first, stop):
            if _is_leaf(plan, factor):
                continue
            at -= size
            held = compress_apart(earlier, held, own, width)
            store(earlier, held, own, width, below, slot)
            n = load(spare, 0, own, width, later, at, 0, own)
            n = compress_apart(spare, load(spare, n, own, width, below, slot, 0, own), own, width)
            store(spare, n, own, width, below, slot)
            for link in range(plan.factors[factor].first_link, plan.factors[factor + 1].first_link):
                source = wide(plan.links[link].node)
                if source != node:
                    dim = wide(plan.dim[source])
                    n = _passed(plan, factor, source, below, work, spare, 0)
                    n = compress_apart(spare, n, dim, dim + sides)
                    store(spare, n, dim, dim + sides, above, plan.slot[source])
            if _shifts(plan, factor):
                is_soft &= _record(plan, factor, wide(GROUND), below, work, out.records)
            if at > 0:
                held = _passed(plan, factor, node, below, work, earlier, held)
    return is_soft
