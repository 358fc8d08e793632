"""Find a short cycle, and say in the user's names why it is there."""

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np

from gaussbp._util.arrays import Ints
from gaussbp.errors import NotATreeError
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.names import Names, Node
from gaussbp.graph.traversal import adjacency, breadth_first, components, path_to

_TRIES = 4  # the shortest cycle of all would take quadratic time
_SHOWN = 17


def describe_cycle(graph: FlatGraph, factor: Ints, node: Ints) -> NotATreeError:
    """The error for a graph whose edges (factor, node) hold a cycle."""
    nodes, names = len(graph.dim), Names(graph)
    vertices = _short_cycle(2 * nodes, nodes + factor, node)
    cycle = [Node(vertex % nodes, vertex >= nodes) for vertex in vertices]
    listed = [names.of(member) for member in cycle]
    return NotATreeError(
        f"The factor graph is not a tree: it has the cycle "
        f"{walk([*listed, listed[0]], str, ' – ')}. "
        f"{_reason(graph, names, cycle)} Messages around a cycle would count the same data twice. "
        "gbp.clump(g) merges variables until the graph is a tree, and is exact; "
        "gbp.loopy(g) iterates, and its variances are approximate.",
        listed,
    )


def walk(path: Sequence[int] | Sequence[str], name: Callable[..., str], joint: str) -> str:
    """A path in words, with the middle of a long one left out."""
    if len(path) <= _SHOWN:
        return joint.join(map(name, path))
    return joint.join([*map(name, path[:8]), f"({len(path) - 12:,} more)", *map(name, path[-4:])])


def _short_cycle(count: int, factor: Ints, node: Ints) -> list[int]:
    """Vertices of a cycle, starting at its lowest."""
    edges = adjacency(count, factor, node)
    component = components(edges)[1]
    vertices = np.bincount(component)
    cyclic = np.bincount(component[node], minlength=len(vertices)) >= vertices
    order, before = breadth_first(edges, int(np.argmax(cyclic[component])))
    rank = np.full(count, count)
    rank[order] = np.arange(len(order))
    spare = np.flatnonzero(
        (rank[node] < count) & (before[node] != factor) & (before[factor] != node)
    )
    spare = spare[np.argsort(rank[node[spare]] + rank[factor[spare]], kind="stable")]

    # Each edge outside the search tree closes a cycle with the shortest other way between its ends.
    best: list[int] = []
    for edge in np.unique(spare[np.linspace(0, len(spare) - 1, _TRIES).astype(int)]):
        without = adjacency(count, np.delete(factor, edge), np.delete(node, edge))
        path = path_to(int(factor[edge]), breadth_first(without, int(node[edge]))[1])
        best = path if not best or len(path) < len(best) else best
        if len(best) == 4:
            break
    lowest = best.index(min(best))
    return best[lowest:] + best[:lowest]


def _reason(graph: FlatGraph, names: Names, cycle: list[Node]) -> str:
    crossed = _crossed_pair(graph, [member.number for member in cycle[1::2]])
    if crossed:
        a, b = map(names.variable, crossed)
        return (
            f"These are crossed effects: {a!r} and {b!r} enter one mean together, and each also "
            "enters another with a different partner, so neither is nested in the other."
        )
    a, b = names.of(cycle[0]), names.of(cycle[2])
    if len(cycle) == 4:
        return (
            f"Two factors both involve {a!r} and {b!r}. Hold the two in one vector variable; for "
            "nested groups, make the outer effect the mean of the inner one."
        )
    return f"There are two routes from {a!r} to {b!r}, and no wholly observed node cuts either."


def _crossed_pair(graph: FlatGraph, factors: list[int]) -> tuple[int, int] | None:
    """Two parents of a factor on the cycle, each of which also has a partner without the other."""
    links = graph.parents.take(graph.latent[graph.parents.node])
    links = links.take(np.bincount(links.factor, minlength=len(graph.dim))[links.factor] > 1)
    uses = np.bincount(links.node, minlength=len(graph.dim))
    for factor in np.intersect1d(factors, links.factor)[:_TRIES].tolist():
        # The lags of an autoregression overlap in the same way, but they are not effects.
        own = graph.member(factor)[0]
        parents = links.node[(links.factor == factor) & (uses[links.node] > 1)].tolist()
        parents = [parent for parent in parents if graph.member(parent)[0] is not own][:6]
        used_by = {parent: links.factor[links.node == parent] for parent in parents}
        for a, b in combinations(parents, 2):
            together = np.isin(used_by[a], used_by[b]).sum()
            if together < min(uses[a], uses[b]) and a not in used_by[b] and b not in used_by[a]:
                return a, b
    return None
