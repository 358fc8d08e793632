"""The walks of `traversal.py` in plain Python, for a browser, where SciPy is too large to load."""

import numpy as np

from gaussbp._util.arrays import Ints

Lists = tuple[list[list[int]], list[list[int]]]
"""For each vertex, the vertices that its edges lead to, and those that they come from."""


def adjacency(count: int, source: Ints, target: Ints) -> Lists:
    onward, back = ([list[int]() for _ in range(count)] for _ in "ab")
    for a, b in sorted({*zip(source.tolist(), target.tolist(), strict=True)}):
        onward[a].append(b)
        back[b].append(a)
    return onward, back


def components(edges: Lists, *, strong: bool) -> tuple[int, Ints]:
    """Strong ones take quadratic time: they are what a vertex both reaches and is reached from."""
    labels, count = np.full(len(edges[0]), -1, np.int32), 0
    for vertex in range(len(labels)):
        if labels[vertex] < 0:
            reached = {*_search(edges[:1] if strong else edges, vertex)}
            labels[[*(reached & {*_search(edges[1:], vertex)} if strong else reached)]] = count
            count += 1
    return count, labels


def breadth_first(edges: Lists, origin: int, *, directed: bool) -> tuple[Ints, Ints]:
    found = _search(edges[:1] if directed else edges, origin)
    order, before = np.array([*found], np.int32), np.full(len(edges[0]), -1, np.int32)
    before[order] = [*found.values()]
    return order, before


def grouped(keys: Ints, count: int) -> tuple[Ints, Ints]:
    order = np.argsort(keys, kind="stable").astype(np.int32)
    return order, np.searchsorted(keys[order], np.arange(count + 1)).astype(np.int32)


def _search(ways: tuple[list[list[int]], ...], origin: int) -> dict[int, int]:
    """The vertices in the order in which they are reached, each with the one before it."""
    before, queue = {origin: -1}, [origin]
    for vertex in queue:  # grows as it is read
        for other in (other for way in ways for other in way[vertex]):
            if other not in before:
                before[other] = vertex
                queue.append(other)
    return before
