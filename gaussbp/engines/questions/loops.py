"""Backward sampling in reverse: weights on nodes become weights on independent standard normals.

Since node = gain·above + root·ε, weights w on a node are w·gain on the one above and w·root on ε.
They are added before they are squared, so a difference of close neighbours keeps its digits.
"""

from typing import NamedTuple

from gaussbp._util.arrays import Bools, Floats, Ints
from gaussbp._util.loops import Loops
from gaussbp.engines.questions.forms import Forms
from gaussbp.messages.rows import ROUNDING

_TURNS = 2**26  # between chances for Ctrl-C


class Gains(NamedTuple):
    """A node's rows [root, gain] start at `block` in `matrix`. The other fields are `Tree`'s."""

    dim: Ints
    start: Ints
    above: Ints
    group: Ints
    width: Ints
    block: Ints
    matrix: Floats


class Meetings(NamedTuple):
    """Where paths end: the root of each node's covariance, and the `top` of its tree.

    `owner` is each coordinate's node.
    """

    square: Ints
    roots: Floats
    top: Ints
    owner: Ints


class Pending(NamedTuple):
    """The nodes that hold weights. All is as it was again once a member is done.

    Attributes
    ----------
    heap : their positions, the last first
    slot : per position, its place in `weights` and `moved`; 0 for none
    waiting : per top, how many there are below it
    weights : (slots, rows, dim). Slot 0 takes the weights for the node above.
    moved : whether a slot's weights came from below
    noise : (rows, width), the weights on one group's ε
    """

    heap: Ints
    slot: Ints
    waiting: Ints
    weights: Floats
    moved: Bools
    noise: Floats


def _loadings(c: Gains, last: int, first: int, weight: Floats, out: Floats) -> None:
    """Both are (2, rows, coordinates): values, and the sizes of their terms."""
    for r in range(weight.shape[1]):
        for node in range(last - 1, first - 1, -1):
            width, given = c.width[node], c.dim[c.above[node]]
            other, shared = c.start[c.above[node]], c.start[c.group[node]]
            for i in range(c.dim[node]):
                w, row = weight[0, r, c.start[node] + i], c.block[node] + i * (width + given)
                if abs(w) <= ROUNDING * weight[1, r, c.start[node] + i]:
                    continue
                for k in range(width):
                    out[0, r, shared + k] += w * c.matrix[row + k]
                    out[1, r, shared + k] += abs(w * c.matrix[row + k])
                for k in range(given):
                    weight[0, r, other + k] += w * c.matrix[row + width + k]
                    weight[1, r, other + k] += abs(w * c.matrix[row + width + k])


def _push(heap: Ints, size: int, node: int) -> None:
    at = size
    while at and heap[(at - 1) // 2] < node:
        heap[at] = heap[(at - 1) // 2]
        at = (at - 1) // 2
    heap[at] = node


def _pop(heap: Ints, size: int) -> int:
    """`size` is what it will be afterwards."""
    first, last, at = heap[0], heap[size], 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and heap[child + 1] > heap[child]:
            child += 1
        if heap[child] <= last:
            break
        heap[at], at = heap[child], child
    heap[at] = last
    return first  # type: ignore[no-any-return]


def _climb(
    c: Gains, ends: Meetings, forms: Forms, first: int, p: Pending, one_step: bool, out: Floats
) -> int:
    """Add the covariances of members, from `first`, to `out`. Returns where it paused.

    Weights climb until they are alone in their tree. With `one_step`, a member whose weights
    would go further is marked by an infinite variance.
    """
    rows, turns = out.shape[1], 0
    for member in range(first, out.shape[0]):
        if turns > _TURNS:
            return member
        size = 0
        for r in range(rows):
            for e in range(forms.bounds[member * rows + r], forms.bounds[member * rows + r + 1]):
                node = ends.owner[forms.at[e]]
                if not p.slot[node]:
                    _push(p.heap, size, node)
                    size += 1
                    p.slot[node], p.moved[size] = size, False
                    p.waiting[ends.top[node]] += 1
                p.weights[p.slot[node], r, forms.at[e] - c.start[node]] += forms.value[e]
        while size:
            node = p.heap[0]
            group, above, top = c.group[node], c.above[node], ends.top[node]
            width, given, pool, at = c.width[node], c.dim[above], c.matrix, c.block
            is_alone, slot = p.waiting[top] == 1, 0
            if is_alone:
                width, given, pool, at = c.dim[node], 0, ends.roots, ends.square
            while size and c.group[p.heap[0]] == group:
                size -= 1
                node = _pop(p.heap, size)
                slot, p.slot[node] = p.slot[node], 0
                p.waiting[top] -= 1
                if one_step and p.moved[slot] and not is_alone:
                    out[member, 0, 0] = float("inf")
                for r in range(rows):
                    for i in range(c.dim[node]):
                        w, row = p.weights[slot, r, i], at[node] + i * (width + given)
                        if w:
                            p.weights[slot, r, i] = 0.0
                            for k in range(width):
                                p.noise[r, k] += w * pool[row + k]
                            for k in range(given):
                                p.weights[0, r, k] += w * pool[row + width + k]
                turns += 16 + rows * c.dim[node] * (width + given)
            for k in range(width):
                for r in range(rows):
                    if p.noise[r, k]:
                        for s in range(r, rows):
                            out[member, r, s] += p.noise[r, k] * p.noise[s, k]
                        p.noise[r, k] = 0.0
            if given:
                if not p.slot[above]:
                    _push(p.heap, size, above)
                    size += 1
                    p.slot[above] = slot
                    p.waiting[top] += 1
                p.moved[p.slot[above]] = True
                for r in range(rows):
                    for k in range(given):
                        p.weights[p.slot[above], r, k] += p.weights[0, r, k]
                        p.weights[0, r, k] = 0.0
        for r in range(rows):
            for s in range(r):
                out[member, r, s] = out[member, s, r]
    return out.shape[0]  # type: ignore[no-any-return]


loadings, climb = Loops(_loadings), Loops(_climb, _push, _pop)
