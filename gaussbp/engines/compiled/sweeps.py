"""The upward pass. `engines.reference.SumProduct` is the readable version."""

from typing import NamedTuple

from gaussbp._util.arrays import Floats
from gaussbp._util.jit import kernel, step, wide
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
from gaussbp.engines.compiled.backward import Conditionals
from gaussbp.engines.compiled.elimination import compress, compress_apart, solve, triangulate
from gaussbp.engines.compiled.plan import Plan
from gaussbp.engines.compiled.stack import Stack, copy_row, is_full, load, store
from gaussbp.messages.rows import NO_ORIGIN
from gaussbp.planning.tree import GROUND

_AHEAD = 8  # factors


class Work(NamedTuple):
    """Scratch space: a factor's rows with its sources' messages, a node's incoming rows, a
    factor's rows before W mixes them, and the result of `solve`."""

    joint: Stack
    inbox: Stack
    raw: Stack
    solution: Floats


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
    plan: Plan, factor: int, to: int, columns: tuple[int, int], raw: Stack, stack: Stack, n: int
) -> int:
    """`columns` says where the shifts δ of the wanted rows start, and where the node `to` does."""
    own, sides, (shift, count) = plan.factors[factor], plan.targets.shape[1], columns
    dim = count + plan.dim[to]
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
        if shift < count and plan.wanted[own.row_at + i + 1] > plan.wanted[own.row_at + i]:
            stack.table[n, shift] = stack.terms[n, shift] = 1.0
            shift += 1
        stack.variance[n], stack.blur[n] = plan.variance[own.row_at + i], 0.0
        stack.origin[n, 0] = NO_ORIGIN[0] if own.observes < 0 else own.observes
        stack.origin[n, 1] = own.observes
        n += 1
    return n


@step
def integrate(
    plan: Plan, factor: int, to: int, shifts: int, mail: Floats, work: Work, inbox: Stack, held: int
) -> tuple[int, int, int]:
    """Integrate a factor's sources out, in `work.joint`, with columns for so many of its shifts.

    Returns the numbers of its rows, of the sources' pivots, and of their columns. A factor with
    neither sources nor shifts goes straight into `inbox`, after the rows that are `held` there.
    """
    sides = plan.targets.shape[1]
    links = range(plan.factors[factor].first_link, plan.factors[factor + 1].first_link)
    count = n = first = wide(0)
    for k in links:
        count += 0 if plan.links[k].node == to else plan.dim[plan.links[k].node]
    dim = count + shifts + plan.dim[to]
    for k in links:
        source = plan.links[k].node
        if source != to:
            size = wide(plan.dim[source])
            n = load(work.joint, n, dim, dim + sides, mail, plan.slot[source], first, size)
            first += size
    stack, n = (work.joint, n) if count + shifts else (inbox, held)
    n = _append_factor(plan, factor, to, (count, count + shifts), work.raw, stack, n)
    return n, triangulate(stack, n, count, dim, dim + sides) if count else 0, count


@step
def through_factor(
    plan: Plan, factor: int, to: int, mail: Floats, work: Work, inbox: Stack, held: int
) -> tuple[int, int]:
    """Multiply a factor's message to node `to` into the `held` rows of `inbox`.

    Returns the new number of rows, and that of the pivots left in `work.joint` for the sources.
    """
    own, sides = wide(plan.dim[to]), plan.targets.shape[1]
    n, rank, count = integrate(plan, factor, to, wide(0), mail, work, inbox, held)
    if not count:
        return n, 0
    for i in range(rank, n):
        if is_full(held, own):
            held = compress_apart(inbox, held, own, own + sides)
        copy_row(work.joint, i, count, own + sides, inbox, held)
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
    out: Conditionals, node: int, solution: Floats, first: int, columns: int, sides: int
) -> None:
    """From the rows [root, gain, offset] of `solution` that start at `first`."""
    for i in range(out.dim[node]):
        for j in range(0, columns, LANES):
            row = read(solution, (first + i) * solution.shape[1] + j)
            write_part(out.matrix, out.block[node] + i * columns + j, 0, columns - j, row)
        for j in range(sides):
            out.offset[(out.start[node] + i) * sides + j] = solution[first + i, columns + j]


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
                    _store_conditional(out, source, solution, first, count + own, sides)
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
            _store_conditional(out, node, solution, 0, own, sides)
            if held < own and flat_group < 0:
                flat_group, flat_column = node, held
    return flat_group, flat_column
