"""Which edges lie on cycles, and which of them share one."""

import numpy as np

from gaussbp._util.arrays import Ints
from gaussbp._util.loops import Loops
from gaussbp.graph.traversal import grouped


def blocks_of(count: int, a: Ints, b: Ints) -> Ints:
    """The biconnected block of each edge (a, b), or −1 for one that is on no cycle."""
    order, bounds = grouped(np.append(a, b), count)
    neighbour = np.append(b, a)[order].astype(np.int32)
    rank, low, parent, visited, block = np.full((5, count), -1, np.int32)
    arrays = bounds, bounds.copy(), neighbour, rank, low, parent, visited, block
    _SEARCH.run(4 * (count + len(a)), *arrays)
    of_edge = block[np.where(rank[a] > rank[b], a, b)]
    return np.where(np.bincount(of_edge)[of_edge] > 1, of_edge, -1)


def _depth_first(
    bounds: Ints, cursor: Ints, neighbour: Ints,
    rank: Ints, low: Ints, parent: Ints, visited: Ints, block: Ints,
) -> None:  # fmt: skip
    """Hopcroft and Tarjan's search (1973). Finds the block of the edge above each vertex.

    `rank` is a vertex's place in `visited`, and `low` the least rank that its subtree touches.
    """
    seen = 0
    for root in range(len(rank)):
        vertex = root if rank[root] < 0 else -1
        while vertex >= 0:
            if rank[vertex] < 0:
                rank[vertex], low[vertex], visited[seen] = seen, seen, vertex
                seen += 1
            if cursor[vertex] < bounds[vertex + 1]:
                other = neighbour[cursor[vertex]]
                if rank[other] < 0:
                    parent[other], vertex = vertex, other
                else:  # also on the way back from a child
                    reach = low[other] if parent[other] == vertex else rank[other]
                    low[vertex] = min(low[vertex], reach)
                    cursor[vertex] += 1
            else:
                vertex = parent[vertex]
    for vertex in visited:
        above = parent[vertex]
        block[vertex] = block[above] if above >= 0 and low[vertex] < rank[above] else rank[vertex]


_SEARCH = Loops(_depth_first)
