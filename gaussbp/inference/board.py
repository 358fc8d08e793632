"""The messages that stand on a graph's edges, and the rule for the next one on each."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp._util.memory import require_memory
from gaussbp.engines.diagnosis import may_be_flat, tolerant
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.names import Node
from gaussbp.graph.traversal import grouped, spanning_forest
from gaussbp.inference.edges import Edge
from gaussbp.messages.elimination import Conditional, integrate
from gaussbp.messages.message import Message, require_proper
from gaussbp.messages.noise import Noise
from gaussbp.messages.rows import Rows, stack
from gaussbp.messages.rules import Potential, pass_through
from gaussbp.planning.equations import equations_of
from gaussbp.planning.tree import GROUND, hang

_NUMBERS_PER_MESSAGE = 300  # of Python objects


class Board:
    """`damping` is the share of a factor's old C and u in its next provisional message."""

    def __init__(
        self, graph: FlatGraph, values: Mapping[str, Noise], *, has_cycle: bool = False
    ) -> None:
        self._graph, self.has_cycle, self.damping = graph, has_cycle, 0.0
        self._equations = equations = tolerant(equations_of(graph, values), graph)
        links = equations.links
        widths = np.bincount(links.factor, equations.dim[links.node])
        require_memory(
            2 * _NUMBERS_PER_MESSAGE * len(links.node) + 10 * float(widths @ widths),
            f"Passing {2 * len(links.node):,} messages by hand, "
            f"on up to {widths.max(initial=0):,.0f} coordinates,",
            "Use gbp.infer for a graph of this size.",
        )
        self.edges: list[Edge] = []
        self.final: set[Edge] = set()
        self._sent: dict[Edge, Message] = {}
        self._into: defaultdict[Node, list[Edge]] = defaultdict(list)
        self._final_into: Counter[Node] = Counter()
        self._potentials: dict[int, Potential] = {}
        self._observed: defaultdict[int, list[Rows]] = defaultdict(list)

        order, bounds = grouped(links.factor, len(equations.rows))
        for factor in np.unique(links.factor).tolist():
            own = order[bounds[factor] : bounds[factor + 1]]
            potential, nodes = equations.potential(factor, own), links.node[own].tolist()
            if factor >= len(graph.dim):  # no factor of the graph's, but an observed coordinate
                self._observed[nodes[0]].append(potential.rows)
                continue
            if log_scale := graph.factors[int(graph.factor_of[factor])]._log_scale:
                potential = Potential(replace(potential.rows, log_scale=log_scale), potential.dims)
            self._potentials[factor] = potential
            for edge in (Edge(node, factor, out) for node in nodes for out in (False, True)):
                self.edges.append(edge)
                self._into[edge.ends[1]].append(edge)

    def latest(self, edge: Edge) -> Message:
        return self._sent.get(edge) or Message.flat(int(self._graph.dim[edge.variable]))

    def inputs(self, edge: Edge) -> list[Edge]:
        back = edge.reversed
        return [other for other in self._into[edge.ends[0]] if other != back]

    def is_ready(self, edge: Edge) -> bool:
        source = edge.ends[0]
        missing = len(self._into[source]) - self._final_into[source]
        return missing <= (edge.reversed not in self.final)

    def post(self, edge: Edge, message: Message, final: bool) -> None:
        self._sent[edge] = message
        if final and edge not in self.final and self._graph.latent[edge.variable]:
            self.final.add(edge)
            self._final_into[edge.ends[1]] += 1

    def clear(self) -> None:
        for record in (self._sent, self.final, self._final_into):
            record.clear()

    def compute(self, edge: Edge) -> Message:
        if edge.to_factor:
            message = self.product(edge.variable, self._arrived(self.inputs(edge)))
        else:
            rows, conditionals = self._through(edge)
            # A provisional input may still be flat. Its infinite integral is a constant, left out.
            for conditional in conditionals.values() if self.is_ready(edge) else ():
                require_proper(conditional)
            message = Message._of(rows)
        if not (self.has_cycle or self.damping) or self.is_ready(edge):
            return message
        if self.damping and not edge.to_factor:
            message = _damped(message, self.latest(edge), self.damping)
        # Round a cycle the scale counts the same data again and again, until it overflows.
        return message._unscaled() if self.has_cycle else message

    def belief(self, node: int) -> Message:
        return self.product(node, self._arrived(self.into(node)))

    def is_doubtful(self, node: int, belief: Message) -> bool:
        """Whether a final belief is so wide that rounding may be all that informs it."""
        is_final = self._final_into[Node(node)] == len(self.into(node))
        return (
            is_final and belief.is_proper and may_be_flat(self._graph, self._equations, belief.var)
        )

    def into(self, node: int) -> list[Edge]:
        """The edges from a variable node's factors."""
        return self._into[Node(node)]

    def product(self, node: int, messages: Iterable[Message]) -> Message:
        """Messages on a node, times what is observed of it."""
        flat = Rows.flat(int(self._graph.dim[node]))
        return Message._of(stack([flat, *self._observed[node], *(m._rows for m in messages)]))

    def inward(self, root: int | None) -> list[Edge]:
        """The edges that point to the roots, one branch at a time, each after its inputs.

        With cycles, they are those that point to a node nearer the root, the furthest first.
        """
        if not self.has_cycle:
            return self._descend(root, -1)[::-1]
        nodes = len(self._graph.dim)
        variable, factor = np.array([edge[:2] for edge in self.edges]).T
        start = int(variable.min()) if root is None else root
        rank = np.argsort(spanning_forest(2 * nodes, nodes + factor, variable, start)[0])

        def ranks(edge: Edge) -> list[int]:
            return [int(rank[end.number + nodes * end.is_factor]) for end in edge.ends]

        inward = (edge for edge in self.edges if ranks(edge)[0] > ranks(edge)[1])
        return sorted(inward, key=ranks, reverse=True)

    def from_the_top(self, root: int | None) -> list[Edge]:
        """The same edges and order of branches, with each edge before its inputs."""
        return self._descend(root, 1)

    def _descend(self, root: int | None, order: int) -> list[Edge]:
        waiting = [edge for node in self.roots(root) for edge in self.into(node)][::-order]
        edges = []
        while waiting:
            edges.append(waiting.pop())
            waiting += self.inputs(edges[-1])[::-order]
        return edges

    def draw(
        self, root: int | None, rng: np.random.Generator, values: Floats
    ) -> list[tuple[Node, int]]:
        """Fill in `values`, (draws, coordinates). Returns each node drawn, after its source."""
        start, order = self._graph.start, []

        def fill(source: Node, conditionals: dict[int, Conditional], given: Floats) -> None:
            width = sum(len(conditional.root) for conditional in conditionals.values())
            noise = rng.standard_normal((len(values), width))
            for node, c in conditionals.items():
                with np.errstate(over="ignore", invalid="ignore"):  # only where it amplifies
                    drawn = given @ c.gain.T + c.offset.T + noise @ c.root.T
                values[:, start[node] : start[node + 1]] = drawn
                order.append((source, node))

        for node in self.roots(root):
            belief = self.belief(node)._rows
            fill(Node(node), {node: integrate(belief, belief.dim)[1]}, values[:, :0])
        for edge in self.from_the_top(root):
            if not edge.to_factor:
                given = values[:, start[edge.variable] : start[edge.variable + 1]]
                fill(Node(edge.factor, True), self._through(edge)[1], given)
        return order

    def roots(self, root: int | None) -> list[int]:
        """One node in each tree of the forest."""
        tree = hang(self._equations, root)
        return list(tree.node[tree.above == GROUND][1:].tolist())

    def _arrived(self, edges: list[Edge]) -> list[Message]:
        return [self._sent[edge] for edge in edges if edge in self._sent]

    def _through(self, edge: Edge) -> tuple[Rows, dict[int, Conditional]]:
        into = self._into[edge.ends[0]]
        incoming = [None if e.variable == edge.variable else self.latest(e)._rows for e in into]
        rows, conditionals = pass_through(self._potentials[edge.factor], incoming)
        return rows, dict(zip((e.variable for e in self.inputs(edge)), conditionals, strict=True))


def _damped(new: Message, old: Message, damping: float) -> Message:
    """new^(1 − damping) · old^damping. What gains a direction or a constraint goes in undamped."""
    (R, z, v), fresh = old._soft, new._rows
    if len(old._rows.table) != len(fresh.table) or len(v) != np.count_nonzero(fresh.variance):
        return new
    weakened = replace(fresh, variance=fresh.variance / (1 - damping))
    return Message._of(stack([weakened, Rows.of(R, z, v / damping)]))
