"""Which edges lie on cycles, and which of them share one."""

import numpy as np

from gaussbp._util.arrays import Ints
from gaussbp.graph.traversal import adjacency, components, spanning_forest


def blocks_of(count: int, a: Ints, b: Ints) -> Ints:
    """The biconnected block of each edge (a, b), or −1 for one that is on no cycle.

    This is Tarjan and Vishkin's method (1985) on a breadth-first forest, where all but three
    plain loops run on arrays. A forest's edge goes by its lower end.
    """
    order, before = spanning_forest(count, a, b)
    is_spare = (before[a] != b) & (before[b] != a)
    left, right = a[is_spare], b[is_spare]
    if not len(left):
        return np.full(len(a), -1)
    parents, upwards = before.tolist(), order[::-1].tolist()

    # Number the vertices so that each subtree is one run.
    sizes, places = [1] * (count + 1), [0] * (count + 1)
    for vertex in upwards:
        places[vertex] = sizes[parents[vertex]]
        sizes[parents[vertex]] += sizes[vertex]
    for vertex in reversed(upwards):
        places[vertex] += places[parents[vertex]]
    first = np.array(places)

    # The lowest and highest numbers that a subtree reaches by a spare edge.
    ends, others = np.append(left, right), first[np.append(right, left)]
    low, high = first.copy(), first.copy()
    np.minimum.at(low, ends, others)
    np.maximum.at(high, ends, others)
    lows, highs = low.tolist(), high.tolist()
    for vertex in upwards:
        parent = parents[vertex]
        lows[parent] = min(lows[parent], lows[vertex])
        highs[parent] = max(highs[parent], highs[vertex])

    # An edge shares a cycle with the one above it if its subtree reaches beyond its parent's.
    start, stop = first[before], (first + sizes)[before]
    (beyond,) = np.nonzero((np.array(lows[:-1]) < start) | (np.array(highs[:-1]) >= stop))
    together = adjacency(count, np.append(left, beyond), np.append(right, before[beyond]))
    block = components(together)[1][np.where(before[a] == b, a, b)]
    return np.where(np.bincount(block)[block] > 1, block, -1)
