"""The sum-product passes. `engines.reference.SumProduct` is the readable version."""

import math
from typing import NamedTuple

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.jit import kernel, routine, step, wide
from gaussbp._util.lanes import (
    LANES,
    absolute,
    part,
    prefetch,
    read,
    read_part,
    write,
    write_part,
)
from gaussbp.engines.compiled.backward import Conditionals, Marginals
from gaussbp.engines.compiled.elimination import compress, compress_apart, solve, triangulate
from gaussbp.engines.compiled.plan import Plan
from gaussbp.engines.compiled.stack import ROW_EXTRAS, Stack, copy_row, is_full, load, store
from gaussbp.messages.pooling import WIDEST
from gaussbp.messages.rows import NO_ORIGIN, ROUNDING
from gaussbp.planning.tree import GROUND

_AHEAD = 8  # factors


class Work(NamedTuple):
    """Scratch space: a factor's rows with its sources' messages, a node's incoming rows, a
    factor's rows before W mixes them, and the result of `solve`."""

    joint: Stack
    inbox: Stack
    raw: Stack
    solution: Floats


class Downward(NamedTuple):
    """The results of `downward`: means by `start`, marginals, and the fields of `Residuals`."""

    start: Ints
    means: Floats
    marginals: Marginals
    r: Floats
    K: Floats


@step
def _plain_row(plan: Plan, factor: int, i: int, to: int, count: int, stack: Stack, n: int) -> None:
    """Write row i of [A₁ A₂ … target], with the sources' `count` columns before those of `to`."""
    at, dim, sides = plan.factors[factor].row_at + i, count + plan.dim[to], plan.targets.shape[1]
    for j in range(0, dim + sides, LANES):
        row, column = part(0.0, 0, 0), 0
        for k in range(plan.factors[factor].first_link, plan.factors[factor + 1].first_link):
            link = plan.links[k]
            own, first = plan.dim[link.node], (count if link.node == to else column) - j
            if link.diagonal:
                row += part(plan.coef[link.at + i], first + i, first + i + 1)
            else:
                row += read_part(plan.coef, link.at + i * own - first, first, first + own)
            column += 0 if link.node == to else own
        terms = absolute(row)
        if not len(plan.targets):
            row += part(plan.target[at], dim - j, dim + 1 - j)
            terms += part(abs(plan.target_terms[at]), dim - j, dim + 1 - j)
        write(stack.table, n * stack.table.shape[1] + j, row)
        write(stack.terms, n * stack.table.shape[1] + j, terms)


@step
def _mixed_row(
    plan: Plan, factor: int, i: int, width: int, raw: Stack, stack: Stack, n: int
) -> None:
    """Write row i of W times the rows in `raw`."""
    rows, stride = plan.factors[factor].rows, stack.table.shape[1]
    at = plan.factors[factor].whiten_at + i * rows
    for j in range(0, width, LANES):
        row = terms = part(0.0, 0, 0)
        for k in range(rows):
            row += plan.whiten[at + k] * read(raw.table, k * stride + j)
            terms += abs(plan.whiten[at + k]) * read(raw.terms, k * stride + j)
        write(stack.table, n * stride + j, row)
        write(stack.terms, n * stride + j, terms)


@step
def _append_factor(
    plan: Plan, factor: int, to: int, count: int, raw: Stack, stack: Stack, n: int
) -> int:
    own, sides = plan.factors[factor], plan.targets.shape[1]
    dim = count + plan.dim[to]
    shift = count if len(plan.wanted) and to == len(plan.dim) - 1 else dim
    for i in range(wide(own.rows) if own.whiten_at >= 0 else 0):
        _plain_row(plan, factor, i, to, count, raw, i)
    for i in range(wide(own.rows)):
        if is_full(n, dim):
            n = compress_apart(stack, n, dim, dim + sides)
        if own.whiten_at < 0:
            _plain_row(plan, factor, i, to, count, stack, n)
        else:
            _mixed_row(plan, factor, i, dim + sides, raw, stack, n)
        for j in range(sides if len(plan.targets) else 0):
            stack.table[n, dim + j] = plan.targets[own.row_at + i, j]
        if shift < dim and plan.wanted[own.row_at + i + 1] > plan.wanted[own.row_at + i]:
            stack.table[n, shift] = stack.terms[n, shift] = 1.0
            shift += 1
        stack.variance[n], stack.blur[n] = plan.variance[own.row_at + i], 0.0
        stack.origin[n, 0] = NO_ORIGIN[0] if own.observes < 0 else own.observes
        stack.origin[n, 1] = own.observes
        n += 1
    return n


@step
def through_factor(
    plan: Plan, factor: int, to: int, mail: Floats, work: Work, inbox: Stack, held: int
) -> tuple[int, int]:
    """Multiply a factor's message to node `to` into the `held` rows of `inbox`.

    Returns the new number of rows, and that of the pivots left in `work.joint` for the sources.
    """
    own, sides = wide(plan.dim[to]), plan.targets.shape[1]
    links = range(plan.factors[factor].first_link, plan.factors[factor + 1].first_link)
    count = n = first = 0
    for k in links:
        count += 0 if plan.links[k].node == to else plan.dim[plan.links[k].node]
    dim = count + own
    for k in links:
        source = plan.links[k].node
        if source != to:
            size = wide(plan.dim[source])
            n = load(work.joint, n, dim, dim + sides, mail, plan.slot[source], first, size)
            first += size
    stack = work.joint if count else inbox
    n = _append_factor(plan, factor, to, count, work.raw, stack, n if count else held)
    if not count:
        return n, 0

    rank = triangulate(stack, n, count, dim, dim + sides)
    for i in range(rank, n):
        if is_full(held, own):
            held = compress_apart(inbox, held, own, own + sides)
        copy_row(stack, i, count, own + sides, inbox, held)
        held += 1
    return held, rank


@step
def _fetch(plan: Plan, factor: int) -> None:
    """A factor's numbers lie in the user's order, not the sweep's, so ask for them early."""
    own = plan.factors[factor]
    prefetch(plan.target, own.row_at)
    prefetch(plan.target_terms, own.row_at)
    prefetch(plan.variance, own.row_at)
    prefetch(plan.whiten, max(own.whiten_at, 0))
    prefetch(plan.coef, plan.links[own.first_link].at)


@step
def _store_conditional(
    out: Conditionals, node: int, solution: Floats, first: int, columns: int
) -> None:
    """From the rows [root, gain, offset] of `solution` that start at `first`."""
    for i in range(out.dim[node]):
        for j in range(0, columns, LANES):
            row = read(solution, (first + i) * solution.shape[1] + j)
            write_part(out.matrix, out.block[node] + i * columns + j, 0, columns - j, row)
        out.offset[out.start[node] + i] = solution[first + i, columns]


@kernel
def upward(
    plan: Plan, nodes: tuple[int, int], mail: Floats, work: Work, out: Conditionals, root: Floats
) -> tuple[int, int]:
    """Back through a range of nodes. Messages go to `mail`, and conditionals to `out`.

    `root` gets a copy of the first root's message. If it is empty, all messages are to be kept.

    Returns the group of nodes, and the column of their root, with a flat direction; else −1.
    """
    joint, inbox, _, solution = work
    sides, flat_group, flat_column = plan.targets.shape[1], -1, -1
    for node in range(nodes[1] - 1, nodes[0] - 1, -1):
        own, held, is_leaf = wide(plan.dim[node]), 0, True
        for factor in range(wide(plan.first_factor[node]), plan.first_factor[node + 1]):
            _fetch(plan, max(factor - _AHEAD, 0))
            held, rank = through_factor(plan, factor, node, mail, work, inbox, held)
            first = 0
            for link in range(plan.factors[factor].first_link, plan.factors[factor + 1].first_link):
                source = wide(plan.links[link].node)
                if source != node:
                    count = wide(out.width[source])
                    if first == 0:
                        solve(joint, rank, count, count + own, count + own + sides, solution)
                    if rank < count and flat_group < 0:
                        flat_group, flat_column = out.group[source], rank
                    _store_conditional(out, source, solution, first, count + own)
                    first += plan.dim[source]
                    is_leaf = False
        # A leaf's few rows can go up as they are: the factor above will reduce them anyway.
        if held > own or not is_leaf or not len(root) or out.above[node] == GROUND:
            held = compress(inbox, held, own, own + sides)
        store(inbox, held, own, own + sides, mail, plan.slot[node])
        if node == 1 and len(root):
            store(inbox, held, own, own + sides, root, 0)
        if out.above[node] == GROUND:
            solve(inbox, held, own, own, own + sides, solution)
            _store_conditional(out, node, solution, 0, own)
            if held < own and flat_group < 0:
                flat_group, flat_column = node, held
    return flat_group, flat_column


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


@step
def _store_residuals(plan: Plan, factor: int, sent: Stack, n: int, out: Downward) -> None:
    """Add the r and K of the `n` rows that a factor has sent to its shifts."""
    own, shifts, j = plan.factors[factor], plan.dim[-1], 0
    for row in range(own.row_at, own.row_at + own.rows):
        at, entries = plan.wanted[row], plan.wanted[row + 1] - plan.wanted[row]
        for i in range(n if entries else 0):
            if abs(sent.table[i, j]) > ROUNDING * sent.terms[i, j]:
                # Variances stop falling at the end of the range, where the result would be wrong.
                variance = sent.variance[i] if sent.variance[i] > 1 / WIDEST else math.nan
                weighted = sent.table[i, j] / variance
                for side in range(out.r.shape[1]):
                    out.r[row, side] += weighted * sent.table[i, shifts + side]
                for k in range(entries):
                    out.K[at + k] += weighted * sent.table[i, k if entries > 1 else j]
        j += entries > 0


@kernel
def downward(
    plan: Plan,
    nodes: tuple[int, int],
    mail: tuple[Floats, Floats, Floats],
    work: Work,
    spare: Stack,
    out: Downward,
) -> None:
    """Down a range of nodes, after `upward`: each marginal from the messages of both sides.

    `mail` has the messages from below, which are used up; those from above, which start as zeros;
    and room for a product for each factor of one node.
    """
    (below, above, later), earlier, solution = mail, work.inbox, work.solution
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
            if _shifts(plan, factor) > 0:
                plan.dim[-1] = _shifts(plan, factor)
                n = _passed(plan, factor, len(plan.dim) - 1, below, work, spare, 0)
                _store_residuals(plan, factor, spare, n, out)
            if at > 0:
                held = _passed(plan, factor, node, below, work, earlier, held)
