"""A graph for NetworkX."""

from __future__ import annotations

import networkx

from gaussbp._util.memory import require_memory
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.names import Names, Node

_NUMBERS_PER_OBJECT = 80  # NetworkX keeps dictionaries for each node and edge


def to_networkx(graph: FlatGraph) -> networkx.Graph[str]:
    objects = len(graph.dim) + 2 * int(graph.defined.sum()) + len(graph.parents.node)
    require_memory(
        _NUMBERS_PER_OBJECT * objects, f"A NetworkX graph of {objects:,} nodes and edges"
    )
    names = Names(graph).distinct()
    result: networkx.Graph[str] = networkx.Graph()
    for (number, is_factor), name in names.items():
        if is_factor:
            result.add_node(name, kind="factor", bipartite=1)
            if number < graph.shown:
                result.add_edge(name, names[Node(number)], role="child")
        else:
            variable, member = graph.member(number)
            result.add_node(
                name,
                kind="variable",
                bipartite=0,
                variable=variable.name,
                member=member,
                dim=variable._width,
                observed=not graph.latent[number],
            )
    pairs = zip(graph.parents.factor.tolist(), graph.parents.node.tolist(), strict=True)
    result.add_edges_from(((names[Node(f, True)], names[Node(p)]) for f, p in pairs), role="parent")
    return result
