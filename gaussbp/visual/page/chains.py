"""A chain's first pass runs forwards in time, as a Kalman filter does."""

from collections import defaultdict

import numpy as np

from gaussbp.graph.flat import FlatGraph
from gaussbp.inference.passing import MessagePassing, Pair

_MOSTLY = 0.75


def chain_end(graph: FlatGraph) -> int | None:
    """The last node of a chain that takes in most of a plate, or most of the single variables."""
    links, joined = graph.parents, defaultdict[int, set[int]](set)
    for factor, node in zip(links.factor.tolist(), links.node.tolist(), strict=True):
        joined[factor] |= {end for end in (factor, node) if end < graph.shown and graph.latent[end]}
    groups = defaultdict[str | None, list[int]](list)
    for node in np.flatnonzero(graph.latent[: graph.shown]).tolist():
        variable = graph.member(node)[0]
        groups[None if variable.size is None else variable.name].append(node)
    for plate, nodes in groups.items():
        length: dict[int, int] = {}
        for node in nodes:
            before = (length.get(n, 0) for ends in joined.values() if node in ends for n in ends)
            length[node] = 1 + max(before, default=0)
        end = max(reversed(nodes), key=length.__getitem__)
        if length[end] >= max(3 if plate is None else 2, _MOSTLY * len(nodes)):
            return end
    return None


def oldest_first(mp: MessagePassing, root: str | None) -> list[Pair]:
    """`mp.inward(root)` with the longest branch first, in whatever order the data were added."""
    height, inward = dict[Pair, int](), mp.inward(root)
    into = defaultdict[str, list[Pair]](list)
    for source, target in inward:
        height[source, target] = 1 + max(map(height.__getitem__, into[source]), default=0)
        into[target].append((source, target))

    def branches(node: str) -> list[Pair]:
        return sorted(into[node], key=lambda edge: -height[edge])

    sources, order = {source for source, _ in inward}, []
    waiting = [edge for node in list(into) if node not in sources for edge in branches(node)]
    while waiting:
        order.append(waiting.pop())
        waiting += branches(order[-1][0])
    return order[::-1]
