"""Directed edges of the factor graph, as users name them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Ints
from gaussbp._util.memory import require_memory
from gaussbp.errors import ModelError
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.names import Names, Node, NodeLike
from gaussbp.messages.message import Message
from gaussbp.messages.rows import Rows
from gaussbp.planning.equations import Equations
from gaussbp.planning.tree import GROUND, Tree


class Edge(NamedTuple):
    variable: int
    factor: int
    to_factor: bool

    @property
    def reversed(self) -> "Edge":
        return Edge(self.variable, self.factor, not self.to_factor)

    @property
    def ends(self) -> tuple[Node, Node]:
        """The source and the target."""
        variable, factor = Node(self.variable), Node(self.factor, True)
        return (variable, factor) if self.to_factor else (factor, variable)


def route(graph: FlatGraph, names: Names, source: NodeLike, target: NodeLike) -> list[Edge]:
    """The edge from `source` to `target`, or the two through the factor that joins them."""
    start, end = names.node(source), names.node(target)
    shared = np.intersect1d(_factors_at(graph, start), _factors_at(graph, end)).tolist()
    if not shared or start == end or (start.is_factor and end.is_factor):
        raise ModelError(
            f"No edge joins {names.of(start)!r} and {names.of(end)!r}. A message goes between a "
            "factor and one of its variables, or between two variables of one factor."
        )
    if not end.is_factor and not graph.latent[end.number]:
        raise ModelError(f"{names.of(end)!r} is observed: it stays fixed, and takes no messages.")
    if len(shared) > 1:
        raise ModelError(
            f"Several factors join {names.of(start)!r} and {names.of(end)!r}. "
            f"Name one, such as {names.factor(shared[0])!r}."
        )
    ends = (start, True), (end, False)
    return [Edge(node.number, shared[0], out) for node, out in ends if not node.is_factor]


def _factors_at(graph: FlatGraph, node: Node) -> Ints:
    own = np.array([node.number] if graph.defined[node.number] else [], int)
    if node.is_factor:
        return own
    return np.append(own, graph.parents.factor[graph.parents.node == node.number])


def require_unmerged(graph: FlatGraph, names: Names, edge: Edge) -> None:
    if graph.clumps and graph.clumps.on(np.array([edge.factor]), np.array([edge.variable])) >= 0:
        raise ModelError(
            f"The edge between {names.variable(edge.variable)!r} and {names.factor(edge.factor)!r} "
            "was on a cycle, and clumping took it away. gbp.MessagePassing has the messages of "
            "the clumped graph."
        )


def behind(equations: Equations, edge: Edge) -> Equations:
    """Cut the edge's variable off from all that the message does not speak for."""
    links = equations.links
    cut = (links.node == edge.variable) & ((links.factor == edge.factor) == edge.to_factor)
    return replace(equations, links=links.take(~cut))


def scale_behind(graph: FlatGraph, equations: Equations, tree: Tree) -> float:
    """The log scale of the observed messages that are in a tree of some of the nodes."""
    if not any(factor._log_scale for factor in graph.factors):
        return 0.0
    factors = np.unique(equations.links.factor[tree.position[equations.links.node] != GROUND])
    scales = np.array([factor._log_scale for factor in graph.factors])
    return float(scales[graph.factor_of[factors[factors < len(graph.dim)]]].sum())


def point_mass(graph: FlatGraph, names: Names, node: int) -> Message:
    """What a wholly observed variable says about itself."""
    value = graph.value[graph.start[node] : graph.start[node + 1]]
    require_memory(
        8 * len(value) ** 2, f"A message on {names.variable(node)!r}, of dim {len(value):,},"
    )
    return Message._of(Rows.of(np.eye(len(value)), value, np.zeros(len(value))))
