"""Linear-time walks over arrays of edges, by SciPy's iterative graph routines."""

import sys
from typing import Any

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp.graph import plain_traversal as plain

_IN_A_BROWSER = sys.platform == "emscripten"


def adjacency(count: int, source: Ints, target: Ints) -> Any:
    if _IN_A_BROWSER:
        return plain.adjacency(count, source, target)
    from scipy.sparse import csr_array

    ends = source.astype(np.int32, copy=False), target.astype(np.int32, copy=False)
    return csr_array((np.ones(len(source)), ends), shape=(count, count))


def square_matrix(size: int, places: tuple[Ints, Ints], values: Floats) -> Any:
    """Sparse; or dense in a browser, where graphs are small. Values in one place add up."""
    if _IN_A_BROWSER:
        np.add.at(matrix := np.zeros((size, size)), places, values)
        return matrix
    from scipy.sparse import csr_array

    return csr_array((values, places), shape=(size, size))


def components(edges: Any, *, strong: bool = False) -> tuple[int, Ints]:
    """The number of components, and each vertex's."""
    if _IN_A_BROWSER:
        return plain.components(edges, strong=strong)
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(edges, connection="strong" if strong else "weak")
    return int(count), labels


def breadth_first(edges: Any, origin: int, *, directed: bool = False) -> tuple[Ints, Ints]:
    """The vertices that `origin` reaches, nearest first, and the one before each (else < 0)."""
    if _IN_A_BROWSER:
        return plain.breadth_first(edges, origin, directed=directed)
    from scipy.sparse.csgraph import breadth_first_order

    order, before = breadth_first_order(edges, origin, directed=directed)
    return order, before


def spanning_forest(count: int, a: Ints, b: Ints, first: int | None = None) -> tuple[Ints, Ints]:
    """All vertices in breadth-first order, and the one before each; `count` for a root.

    Each component starts from its lowest vertex, or from `first`.
    """
    component = components(adjacency(count, a, b))[1]
    roots = np.unique(component, return_index=True)[1]
    if first is not None:
        roots[component[first]] = first
    edges = adjacency(count + 1, np.append(a, np.full(len(roots), count)), np.append(b, roots))
    order, before = breadth_first(edges, count)
    return order[1:], before[:-1]


def path_to(vertex: int, before: Ints) -> list[int]:
    """From the origin of a breadth-first search to `vertex`."""
    path = [vertex]
    while before[path[-1]] >= 0:
        path.append(int(before[path[-1]]))
    return path[::-1]


def grouped(keys: Ints, count: int) -> tuple[Ints, Ints]:
    """A stable counting sort of keys below `count`: the order, and where each key's run starts."""
    if _IN_A_BROWSER:
        return plain.grouped(keys, count)
    from scipy.sparse import csr_array

    items = np.arange(len(keys), dtype=np.int32)
    table = csr_array(
        (np.ones(len(keys), bool), (keys.astype(np.int32, copy=False), items)),
        shape=(max(count, 1), max(len(keys), 1)),
    )
    return table.indices.astype(np.int32, copy=False), table.indptr[: count + 1].astype(
        np.int32, copy=False
    )
