"""Sum-product in any order, on any graph, with the rules of `sweeps`.

Each of the n edges is a node of the plan. Message e goes from edge e's variable to its factor,
and message n + e comes back.
"""

import math
from typing import NamedTuple

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.jit import kernel, routine, step, wide
from gaussbp.engines.compiled.elimination import compress, solve
from gaussbp.engines.compiled.plan import Plan
from gaussbp.engines.compiled.stack import ROW_EXTRAS, Stack, load, store
from gaussbp.engines.compiled.sweeps import Work, through_factor

_LAST_DIGITS = 2.0**-48  # of a sum's terms: a smaller change in it is rounding


class Wiring(NamedTuple):
    """Each edge's factor, variable and place among that variable's; and the edges by variable."""

    factor: Ints
    node: Ints
    place: Ints
    edges: Ints
    first_edge: Ints


class Beliefs(NamedTuple):
    """Each variable's rows, at `slot` in `mail`; and its mean and variances, from `start` on."""

    slot: Ints
    mail: Floats
    start: Ints
    mean: Floats
    variance: Floats


@routine
def _reduce(stack: Stack, n: int, dim: int, mail: Floats, at: int) -> int:
    n = compress(stack, n, dim, dim + 1)
    store(stack, n, dim, dim + 1, mail, at)
    return n


@step
def _load(stack: Stack, n: int, dim: int, mail: Floats, at: int) -> int:
    return load(stack, n, dim, dim + 1, mail, at, 0, dim)


@step
def _kind(mail: Floats, at: int, dim: int) -> int:
    """A code for a message's numbers of rows and of exact ones."""
    code = 0
    for i in range(int(mail[at])):
        code += 1 if mail[at + 1 + i * (dim + 1 + ROW_EXTRAS) + dim + 2] > 0 else dim + 1
    return code


@kernel
def send(
    plan: Plan,
    wiring: Wiring,
    order: Ints,
    mail: Floats,
    out: Floats,
    damping: float,
    products: Floats,
    work: Work,
) -> None:
    """Compute the messages in `order` from `mail`, into `out`, which may be the same array."""
    stack, count, node, degree = work.inbox, len(wiring.node), -1, 0
    for message in order:
        edge, at = message % count, plan.slot[message]
        dim = wide(plan.dim[edge])
        size = 1 + dim * (dim + 1 + ROW_EXTRAS)
        if message >= count:
            n = through_factor(plan, wide(wiring.factor[edge]), edge, mail, work, stack, 0)[0]
            node, n = -1, _reduce(stack, n, dim, products, 0)
            # Raising a message to a power divides its variances. What is new goes in undamped.
            if damping > 0 and _kind(products, 0, dim) == _kind(mail, at, dim):
                both = _load(stack, _load(stack, 0, dim, products, 0), dim, mail, at)
                for i in range(both):
                    stack.variance[i] /= 1 - damping if i < n else damping
                _reduce(stack, both, dim, products, 0)
            for j in range(size):
                out[at + j] = products[j]
            continue

        # Running products from both ends serve all messages that leave a variable in a row.
        if node != wiring.node[edge]:
            node = wide(wiring.node[edge])
            first = wide(wiring.first_edge[node])
            degree = wiring.first_edge[node + 1] - first
            for side in range(2):
                products[side * degree * size] = 0
                for k in range(degree - 1):
                    other = wiring.edges[first + (degree - 1 - k if side else k)]
                    so_far = (side * degree + k) * size
                    n = _load(stack, 0, dim, products, so_far)
                    n = _load(stack, n, dim, mail, plan.slot[count + other])
                    _reduce(stack, n, dim, products, so_far + size)
        n = _load(stack, 0, dim, products, wiring.place[edge] * size)
        n = _load(stack, n, dim, products, (2 * degree - 1 - wiring.place[edge]) * size)
        _reduce(stack, n, dim, out, at)


@step
def _standardise(mail: Floats, at: int, dim: int, belief: Floats, out: Floats) -> float:
    """A message's C, u and the terms of u, on ξ, where x = mean + root·ξ under the belief.

    Returns its least positive variance.
    """
    least = math.inf
    for i in range(dim + 2):
        for j in range(dim):
            out[i, j] = 0.0
    for i in range(int(mail[at])):
        row = at + 1 + i * (dim + 1 + ROW_EXTRAS)
        if mail[row + dim + 2] == 0:
            continue
        least, sd = min(least, mail[row + dim + 2]), math.sqrt(mail[row + dim + 2])
        residual, terms = mail[row + dim], abs(mail[row + dim])
        for k in range(dim):
            residual -= mail[row + k] * belief[k, dim]
            terms += abs(mail[row + k] * belief[k, dim])
        for j in range(dim):
            loading = 0.0
            for k in range(dim):
                loading += mail[row + k] * belief[k, j]
            out[dim + 2, j] = loading = loading / sd
            out[dim, j] += loading * (residual / sd)
            out[dim + 1, j] += abs(loading) * (terms / sd)
            for k in range(j + 1):
                out[j, k] += loading * out[dim + 2, k]
    return least


@kernel
def settle(
    plan: Plan, wiring: Wiring, old: Floats, new: Floats, out: Beliefs, pair: Floats, work: Work
) -> tuple[float, bool, float]:
    """The beliefs under the `new` messages; NaN and inf where one is flat.

    Returns the largest change from `old`, in units of the belief; whether any message gained a
    direction or a constraint; and the least positive variance of a row.
    """
    stack, belief, count = work.inbox, work.solution, len(wiring.node)
    change, has_grown, least = 0.0, False, math.inf
    for node in range(len(out.slot) - 1):
        dim, n = out.start[node + 1] - out.start[node], wide(0)
        edges = range(wiring.first_edge[node], wiring.first_edge[node + 1])
        for k in edges:
            n = _load(stack, 0, dim, out.mail, out.slot[node]) if n else 0
            n = _load(stack, n, dim, new, plan.slot[count + wiring.edges[k]])
            n = _reduce(stack, n, dim, out.mail, out.slot[node])
        solve(stack, n, dim, dim, dim + 1, belief)
        for i in range(dim):
            squares = 0.0
            for j in range(dim):
                squares += belief[i, j] ** 2
            out.mean[out.start[node] + i] = belief[i, dim] if n == dim else math.nan
            out.variance[out.start[node] + i] = squares if n == dim else math.inf

        for k in edges:
            for message in (wiring.edges[k], count + wiring.edges[k]):
                at = plan.slot[message]
                has_grown |= _kind(old, at, dim) != _kind(new, at, dim)
                if n < dim:
                    continue
                for side in range(2):
                    least = min(
                        least, _standardise(new if side else old, at, dim, belief, pair[side])
                    )
                for j in range(dim):
                    for i in range(j, dim + 1):
                        moved = abs(pair[1, i, j] - pair[0, i, j])
                        if i < dim or not moved <= _LAST_DIGITS * pair[1, dim + 1, j]:
                            change = max(change, moved) if math.isfinite(moved) else math.inf
    return change, has_grown, least
