"""The sum-product passes. `inference.reference.SumProduct` is the readable version."""

from typing import NamedTuple

import numpy as np

from gaussbp._arrays import Bools, Floats, Ints
from gaussbp.inference.compiled.backward import Conditionals
from gaussbp.inference.compiled.jit import kernel, step
from gaussbp.inference.compiled.stack import (
    ROW_EXTRAS,
    Stack,
    compress,
    is_full,
    load,
    solve,
    store,
    triangulate,
)
from gaussbp.inference.tree import GROUND
from gaussbp.messages.rows import NO_ORIGIN


class Plan(NamedTuple):
    """`Tree` and its `Equations`, with factors and links in sweep order.

    `slot` is where each node's message starts in a mail array. `targets` has a column for
    each right-hand side, and no rows if the equations keep their own.
    """

    dim: Ints
    slot: Ints
    first_factor: Ints
    rows: Ints
    row_at: Ints
    whiten_at: Ints
    observes: Ints
    first_link: Ints
    link_node: Ints
    link_at: Ints
    link_diagonal: Bools
    coef: Floats
    whiten: Floats
    target: Floats
    target_terms: Floats
    variance: Floats
    targets: Floats


@step
def _factor_row(plan: Plan, factor: int, i: int, to: int, count: int, joint: Stack, n: int) -> None:
    """Write row i of W[A₁ A₂ … target], with the sources' `count` columns before those of `to`."""
    rows, row_at, w_at = plan.rows[factor], plan.row_at[factor], plan.whiten_at[factor]
    mixes = w_at >= 0
    low, high = (0, rows) if mixes else (i, i + 1)
    w_at += i * rows
    column = 0
    for link in range(plan.first_link[factor], plan.first_link[factor + 1]):
        node, at = plan.link_node[link], plan.link_at[link]
        dim, first = plan.dim[node], count if node == to else column
        for j in range(dim):
            total = size = 0.0
            if plan.link_diagonal[link]:
                total = plan.coef[at + j] * (plan.whiten[w_at + j] if mixes else 1.0 * (i == j))
                size = abs(total)
            else:
                for k in range(low, high):
                    term = plan.coef[at + k * dim + j] * (plan.whiten[w_at + k] if mixes else 1.0)
                    total += term
                    size += abs(term)
            joint.table[n, first + j], joint.terms[n, first + j] = total, size
        column += 0 if node == to else dim

    column = count + plan.dim[to]
    if len(plan.targets):
        for j in range(plan.targets.shape[1]):
            joint.table[n, column + j] = joint.terms[n, column + j] = plan.targets[row_at + i, j]
    else:
        total = size = 0.0
        for k in range(low, high):
            weight = plan.whiten[w_at + k] if mixes else 1.0
            total += weight * plan.target[row_at + k]
            size += abs(weight) * plan.target_terms[row_at + k]
        joint.table[n, column], joint.terms[n, column] = total, size
    joint.variance[n] = plan.variance[row_at + i]
    label = plan.observes[factor]
    joint.origin[n, 0], joint.origin[n, 1] = NO_ORIGIN[0] if label < 0 else label, label


@step
def _send(
    plan: Plan, factor: int, to: int, mail: Floats, joint: Stack, inbox: Stack, held: int
) -> tuple[int, int]:
    """Multiply a factor's message to node `to` into the `held` rows of `inbox`.

    Returns the new number of rows, and the number of pivots that `joint` keeps for the sources.
    """
    own, sides = np.int64(plan.dim[to]), plan.targets.shape[1]
    links = range(plan.first_link[factor], plan.first_link[factor + 1])
    count = n = first = 0
    for link in links:
        count += 0 if plan.link_node[link] == to else plan.dim[plan.link_node[link]]
    dim = count + own
    for link in links:
        source = plan.link_node[link]
        if source != to:
            size = np.int64(plan.dim[source])
            n = load(joint, n, dim, dim + sides, mail, plan.slot[source], first, size)
            first += size
    for i in range(np.int64(plan.rows[factor])):
        if is_full(n, dim):
            n = compress(joint, n, dim, dim + sides)
        _factor_row(plan, factor, i, to, count, joint, n)
        n += 1
    rank = triangulate(joint, n, count, dim + sides)

    for i in range(rank, n):
        if is_full(held, own):
            held = compress(inbox, held, own, own + sides)
        for j in range(own + sides):
            inbox.table[held, j] = joint.table[i, count + j]
            inbox.terms[held, j] = joint.terms[i, count + j]
        inbox.variance[held] = joint.variance[i]
        inbox.origin[held, 0], inbox.origin[held, 1] = joint.origin[i, 0], joint.origin[i, 1]
        held += 1
    return held, rank


@step
def _keep(out: Conditionals, node: int, solution: Floats, first: int, columns: int) -> None:
    for i in range(out.dim[node]):
        for j in range(columns):
            out.matrix[out.block[node] + i * columns + j] = solution[first + i, j]
        out.offset[out.start[node] + i] = solution[first + i, columns]


@kernel
def upward(
    plan: Plan, mail: Floats, joint: Stack, inbox: Stack, solution: Floats, out: Conditionals
) -> tuple[int, int]:
    """Leaves to root. Leaves each node's message in `mail`, and its conditional in `out`.

    Returns the group of nodes, and the column of their root, with a flat direction; else −1.
    """
    sides, flat_group, flat_column = plan.targets.shape[1], -1, -1
    for node in range(len(plan.dim) - 1, -1, -1):
        own, held = np.int64(plan.dim[node]), 0
        for factor in range(np.int64(plan.first_factor[node]), plan.first_factor[node + 1]):
            held, rank = _send(plan, factor, node, mail, joint, inbox, held)
            first = 0
            for link in range(plan.first_link[factor], plan.first_link[factor + 1]):
                source = np.int64(plan.link_node[link])
                if source != node:
                    count = np.int64(out.width[source])
                    if first == 0:
                        solve(joint, rank, count, count + own, count + own + sides, solution)
                    if rank < count and flat_group < 0:
                        flat_group, flat_column = out.group[source], rank
                    _keep(out, source, solution, first, count + own)
                    first += plan.dim[source]
        held = compress(inbox, held, own, own + sides)
        store(inbox, held, own, own + sides, mail, plan.slot[node])
        if out.above[node] == GROUND:
            solve(inbox, held, own, own, own + sides, solution)
            _keep(out, node, solution, 0, own)
            if held < own and flat_group < 0:
                flat_group, flat_column = node, held
    return flat_group, flat_column


@kernel
def downward(
    plan: Plan,
    below: Floats,
    above: Floats,
    later: Floats,
    stacks: tuple[Stack, Stack, Stack],
    solution: Floats,
    means: Floats,
    roots: Floats,
) -> None:
    """Root to leaves, after `upward`: each marginal from the messages of both sides.

    `above` starts as zeros, which are flat messages. `below` is used up.
    """
    joint, earlier, spare = stacks
    sides, start, square = plan.targets.shape[1], 0, 0
    for node in range(len(plan.dim)):
        own, slot = np.int64(plan.dim[node]), plan.slot[node]
        width = own + sides
        n = load(spare, 0, own, width, above, slot, 0, own)
        n = compress(spare, load(spare, n, own, width, below, slot, 0, own), own, width)
        solve(spare, n, own, own, width, solution)
        for i in range(own):
            for j in range(own):
                roots[square + i * own + j] = solution[i, j]
            for j in range(sides):
                means[start + i, j] = solution[i, own + j]
        start, square = start + own, square + own * own

        # Running products from both ends leave out each branch in turn, in linear time.
        first, stop = np.int64(plan.first_factor[node]), np.int64(plan.first_factor[node + 1])
        size, n, at = 1 + own * (width + ROW_EXTRAS), 0, 0
        held = load(earlier, 0, own, width, above, slot, 0, own)
        for factor in range(stop - 1, first - 1, -1):
            if plan.first_link[factor + 1] - plan.first_link[factor] < 2:
                held = _send(plan, factor, node, below, joint, earlier, held)[0]
            else:
                store(spare, n, own, width, later, at)
                n = compress(spare, _send(plan, factor, node, below, joint, spare, n)[0], own, width)
                at += size
        for factor in range(first, stop):
            if plan.first_link[factor + 1] - plan.first_link[factor] < 2:
                continue
            at -= size
            held = compress(earlier, held, own, width)
            store(earlier, held, own, width, below, slot)
            n = load(spare, 0, own, width, later, at, 0, own)
            n = compress(spare, load(spare, n, own, width, below, slot, 0, own), own, width)
            store(spare, n, own, width, below, slot)
            for link in range(plan.first_link[factor], plan.first_link[factor + 1]):
                source = np.int64(plan.link_node[link])
                if source != node:
                    dim = np.int64(plan.dim[source])
                    n = _send(plan, factor, source, below, joint, spare, 0)[0]
                    n = compress(spare, n, dim, dim + sides)
                    store(spare, n, dim, dim + sides, above, plan.slot[source])
            if at > 0:
                held = _send(plan, factor, node, below, joint, earlier, held)[0]
