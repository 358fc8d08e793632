"""The tree checker."""

import numpy as np

from gaussbp._util.arrays import Ints, some
from gaussbp._util.loops import Loops
from gaussbp.errors import ModelError
from gaussbp.graph.cycles import describe_cycle, walk
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.model import FactorGraph, flatten
from gaussbp.graph.names import Names
from gaussbp.graph.traversal import adjacency, breadth_first, components, grouped, path_to


def check_tree(graph: FactorGraph) -> None:
    """Check, in linear time, that belief propagation is exact on a graph.

    Forests and polytrees pass. A wholly observed node is a constant, so it cuts any cycle
    through it. Only the structure counts: a parent with a zero coefficient is still a parent.

    Raises
    ------
    NotATreeError
        If the factor graph has a cycle. Its `cycle` lists the nodes of a short one.
    ModelError
        If a variable is defined, through others, in terms of itself.

    Examples
    --------
    >>> g = FactorGraph()
    >>> a, b = g.add_variable("a", size=2), g.add_variable("b", size=2)
    >>> y = g.add_variable("y", size=4, observed=[1, 2, 3, 5])
    >>> _ = g.add_factor(y, mean=a[[0, 0, 1, 1]] + b[[0, 1, 0, 1]], var=1)
    >>> check_tree(g)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    gaussbp.errors.NotATreeError: ... crossed effects...
    """
    flat = flatten(graph)
    require_well_founded(flat)
    if flat.clumps is None and has_cycle(flat):
        raise describe_cycle(flat, *joining_edges(flat))


def has_cycle(graph: FlatGraph) -> bool:
    """In a well-founded graph, as it was written."""
    if (not graph.has_sums and all(len(factor._mean.terms) <= 1 for factor in graph.factors)) or (
        np.bincount(graph.parents.factor[graph.latent[graph.parents.node]]).max(initial=0) <= 1
    ):
        return False  # with one parent each, a cycle would have to be a directed one
    (factor, node), nodes = joining_edges(graph), len(graph.dim)
    return len(node) != 2 * nodes - components(adjacency(2 * nodes, nodes + factor, node))[0]


def require_well_founded(graph: FlatGraph) -> None:
    """No node, observed or not, is its own ancestor."""
    graph.keep("well founded", _check_ancestry)


def _check_ancestry(graph: FlatGraph) -> None:
    child, parent = graph.parents.factor, graph.parents.node
    if not some(parent >= child):
        return
    edges = adjacency(len(graph.dim), child, parent)
    count, component = components(edges, strong=True)
    if count == len(graph.dim):
        return
    edge = int(np.argmax(component[child] == component[parent]))
    before = breadth_first(edges, int(parent[edge]), directed=True)[1]
    loop = [int(child[edge]), *path_to(int(child[edge]), before)]
    names = Names(graph)
    raise ModelError(
        f"{names.variable(loop[0])!r} is defined in terms of itself: "
        f"{walk(loop, names.variable, ' ← ')}. One of these factors must go."
    )


def joining_edges(graph: FlatGraph) -> tuple[Ints, Ints]:
    """Factor and node of each edge that could lie on a cycle."""
    children = np.flatnonzero(graph.defined & graph.latent).astype(np.int32)
    parents = graph.latent[graph.parents.node]
    factor = np.concatenate([children, graph.parents.factor[parents]])
    node = np.concatenate([children, graph.parents.node[parents]])
    joining = np.bincount(factor)[factor] > 1
    return factor[joining], node[joining]


def parents_first(graph: FlatGraph) -> Ints:
    """Kahn's topological order."""
    count, child, parent = len(graph.dim), graph.parents.factor, graph.parents.node
    if (parent < child).all():
        return np.arange(count)
    by_parent, bounds = grouped(parent, count)
    waiting = np.bincount(child, minlength=count)
    order, ready = np.argsort(waiting > 0, kind="stable"), np.count_nonzero(waiting == 0)
    _RELEASE.run(count + len(child), order, int(ready), waiting, child[by_parent], bounds)
    return order


def _release(order: Ints, ready: int, waiting: Ints, children: Ints, bounds: Ints) -> None:
    """Extend the first `ready` nodes of `order` by each child whose parents are all there."""
    for at in range(len(order)):
        for child in children[bounds[order[at]] : bounds[order[at] + 1]]:
            waiting[child] -= 1
            if not waiting[child]:
                order[ready], ready = child, ready + 1


_RELEASE = Loops(_release)
