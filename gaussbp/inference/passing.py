"""`MessagePassing`: belief propagation by hand."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from gaussbp._util.arrays import Floats, Seed, as_count, as_generator
from gaussbp._util.display import markup
from gaussbp._util.memory import require_memory
from gaussbp._util.text import counted
from gaussbp.errors import (
    ImproperPosteriorError,
    InconsistentObservationsError,
    ModelError,
    TooLargeError,
)
from gaussbp.graph.clumping.search import MAX_DIM, find_clumps
from gaussbp.graph.covariances import Values, resolve
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.gaps import without_hidden_gaps
from gaussbp.graph.model import FactorGraph, flatten
from gaussbp.graph.names import Names, Node, NodeLike, VariableLike
from gaussbp.graph.tree import check_tree, has_cycle, require_well_founded
from gaussbp.inference.board import Board
from gaussbp.inference.edges import Edge, point_mass, route
from gaussbp.inference.posterior import Posterior
from gaussbp.inference.steps import Step, Steps
from gaussbp.messages.message import Message
from gaussbp.messages.noise import Noise

Pair: TypeAlias = tuple[str, str]
Item: TypeAlias = tuple[NodeLike, NodeLike] | list[Pair]


class Schedule(Protocol):
    """Any function of a `MessagePassing` that yields what to send next.

    An item is one (source, target) pair, or a list of pairs to compute all from the same
    earlier messages. Each is sent before the next is asked for, so a generator can look at
    the state in between.
    """

    def __call__(self, mp: "MessagePassing", /) -> Iterable[Item]: ...


@dataclass(frozen=True)
class TwoPass:
    """From the leaves to `root` and back. Every message is sent once, and on a tree is final."""

    root: VariableLike | None = None

    def __call__(self, mp: "MessagePassing", /) -> Iterator[Pair]:
        inward = mp.inward(self.root)
        yield from inward
        yield from ((target, source) for source, target in reversed(inward))


class MessagePassing:
    """Sum-product, one message at a time.

    Every message starts as the function 1, and any may be sent at any time. It is *final* if
    all the other messages into its source were final; until then it is provisional. A wholly
    observed node is a constant in its factors, so nothing waits for it.

    A node is given as a variable, a member, a factor or a name, such as "f_theta[0]".

    Parameters
    ----------
    graph : FactorGraph
    covariances : dict, optional
        A value for each `Covariance` in the graph, by name.
    cycles : bool
        Take a graph with cycles. A message that depends on one is never final, and its c means
        nothing. Each built-in schedule then makes one iteration for each call of `run`.

    Examples
    --------
    >>> g = FactorGraph()
    >>> x, y = g.add_variable("x"), g.add_variable("y", observed=3)
    >>> _ = g.add_factor(x, var=4), g.add_factor(y, mean=x, var=2)
    >>> mp = MessagePassing(g)
    >>> mp.send("f_y", x)
    <Message log_c=-3.51551, C=[[0.5]], u=[1.5]>
    >>> mp.belief(x).mean, mp.run().belief(x).mean
    (array([3.]), array([2.]))
    """

    def __init__(
        self, graph: FactorGraph, covariances: Values = None, *, cycles: bool = False
    ) -> None:
        if cycles:
            require_well_founded(flatten(graph))
        else:
            check_tree(graph)
        source = flatten(graph._spelt_out())
        values = resolve(source.covariances, covariances)
        flat = without_hidden_gaps(source, values)
        self._open(flat, values, Board(flat, values, has_cycle=bool(cycles) and has_cycle(flat)))
        self._source = source

    def _open(self, graph: FlatGraph, values: Mapping[str, Noise], board: Board) -> None:
        self._graph, self._values, self._board = graph, values, board
        self._source = graph  # for pictures: the graph before any gaps were filled
        self._names = Names(self._graph)
        self._name = self._names.distinct()
        self._edges = {self._pair(edge): edge for edge in self._board.edges}
        self._steps: list[Step] = []
        self._draws: dict[str, Floats] = {}
        self._is_confirmed = False

    @property
    def edges(self) -> list[Pair]:
        """(source, target) names for both directions of every edge at a latent variable."""
        return list(self._edges)

    @property
    def pending(self) -> list[Pair]:
        """The edges whose messages are not final yet."""
        return [pair for pair, edge in self._edges.items() if edge not in self._board.final]

    @property
    def steps(self) -> Steps:
        """All that has been sent and drawn, in order: a tuple that prints as a table."""
        return Steps(self._steps)

    @property
    def draws(self) -> dict[str, Floats]:
        """The result of the latest backward sampling."""
        return dict(self._draws)

    def send(self, source: NodeLike, target: NodeLike) -> Message:
        """Compute one message from what has reached `source`, record it and return it.

        Between two variables, this sends both messages through the factor that joins them.
        """
        route = self._route(source, target)
        messages = [self._send_together([edge])[0] for edge in route]
        return messages[-1]

    def run(self, schedule: Schedule | Iterable[Any] | None = None) -> "MessagePassing":
        """Follow a schedule, `TwoPass()` by default, or a list of edges. Returns self."""
        for item in self._items(TwoPass() if schedule is None else schedule):
            if _is_pair(item):
                self.send(*item)
            elif isinstance(item, list | tuple) and all(map(_is_pair, item)):
                self._send_together([edge for pair in item for edge in self._route(*pair)])
            else:
                raise ModelError(
                    f"A schedule must give (source, target) pairs or lists of them, not {item!r}."
                )
        return self

    def message(self, source: NodeLike, target: NodeLike) -> Message:
        """The latest message on an edge: the function 1 if none has been sent."""
        return self._board.latest(self._route(source, target)[-1])

    def belief(self, variable: VariableLike) -> Message:
        """The product of the messages that have reached one variable node.

        Once they are all final, it is the posterior times the evidence of the node's tree.
        """
        node = self._names.variable_node(variable)
        if not self._graph.latent[node]:
            return point_mass(self._graph, self._names, node)
        belief = self._explained(self._board.belief, node)
        if not self._is_confirmed and self._board.is_doubtful(node, belief):
            self._infer(None)
            self._is_confirmed = True
        return belief

    def is_ready(self, source: NodeLike, target: NodeLike) -> bool:
        """Whether this message would be final if it were sent now."""
        return self._board.is_ready(self._route(source, target)[-1])

    def waiting_for(self, source: NodeLike, target: NodeLike) -> list[Pair]:
        """The edges into `source` whose messages must be final before this one can be."""
        inputs = self._board.inputs(self._route(source, target)[-1])
        return [self._pair(edge) for edge in inputs if edge not in self._board.final]

    def residual(self, source: NodeLike, target: NodeLike) -> float:
        """How much sending now would change C and u, in units of the message's precision.

        It is infinite if the message would gain a direction or a constraint.
        """
        edge = self._route(source, target)[-1]
        return self._compute(edge)._distance(self._board.latest(edge))

    def inward(self, root: VariableLike | None = None) -> list[Pair]:
        """The edges that point to the root, each after those that it waits for."""
        return [self._pair(edge) for edge in self._board.inward(self._root(root))]

    def sample(
        self, n: int, rng: Seed = None, root: VariableLike | None = None
    ) -> dict[str, Floats]:
        """Backward sampling: draw the root, then each variable given the one above it.

        The messages of `inward(root)` must be final. Returns what `Posterior.sample` does.
        """
        n, generator, top = as_count(n, "The number of draws"), as_generator(rng), self._root(root)
        if self._board.has_cycle:
            raise ModelError(
                "Messages round a cycle give no exact draws. Use gbp.infer(gbp.clump(g)).sample(n)."
            )
        for edge in self._board.inward(top):
            if edge not in self._board.final:
                source, target = self._pair(edge)
                raise ModelError(
                    f"Backward sampling needs the final message from {source!r} to {target!r}. "
                    "Send the inward messages first: mp.run(mp.inward(root))."
                )
        require_memory(2 * n * len(self._graph.value), f"{counted(n, 'draw')} of this graph")
        posterior, values = self._infer(root), np.tile(self._graph.value, (n, 1))
        order = self._board.draw(top, generator, values)
        if posterior._on_tree.moments.amplifies:  # the substitution above is lost to rounding
            draws = posterior.sample(n, generator).values()
            for own, draw in zip(self._graph.by_variable(values).values(), draws, strict=True):
                own[...] = draw
        np.copyto(values, self._graph.value, where=~np.isnan(self._graph.value))

        self._draws = self._graph.by_variable(values)
        first_round = self._next_round()
        for number, (origin, node) in enumerate(order, first_round):
            variable, member = self._graph.member(node)
            drawn = self._draws[variable.name]
            own = (drawn if variable.size is None else drawn[:, member]).copy()
            self._steps.append(
                Step(self._name[origin], self._name[Node(node)], None, True, number, own)
            )
        return self.draws

    def __repr__(self) -> str:
        final = f"{len(self._board.final):,} of {counted(len(self._edges), 'message')} final"
        return f"<MessagePassing: {final} after {counted(len(self._steps), 'step')}>"

    def _repr_svg_(self) -> str:
        return markup(self)

    def _items(self, schedule: Schedule | Iterable[Any]) -> Iterable[Any]:
        if isinstance(schedule, type):
            raise ModelError(f"Pass a schedule, not its class: {schedule.__name__}().")
        items = schedule(self) if callable(schedule) else schedule
        if isinstance(items, str) or not isinstance(items, Iterable):
            raise ModelError(f"A schedule must give (source, target) pairs, not {items!r}.")
        return items

    def _pair(self, edge: Edge) -> Pair:
        source, target = edge.ends
        return self._name[source], self._name[target]

    def _route(self, source: NodeLike, target: NodeLike) -> list[Edge]:
        if isinstance(source, str) and isinstance(target, str) and (source, target) in self._edges:
            return [self._edges[source, target]]
        return route(self._graph, self._names, source, target)

    def _root(self, root: VariableLike | None) -> int | None:
        return None if root is None else self._names.variable_node(root)

    def _next_round(self) -> int:
        return self._steps[-1].round + 1 if self._steps else 0

    def _send_together(self, edges: list[Edge]) -> list[Message]:
        messages = [self._compute(edge) for edge in edges]
        ready, number = [self._board.is_ready(edge) for edge in edges], self._next_round()
        for edge, message, final in zip(edges, messages, ready, strict=True):
            self._board.post(edge, message, final)
            self._steps.append(Step(*self._pair(edge), message, final, number))
        return messages

    def _compute(self, edge: Edge) -> Message:
        if not self._graph.latent[edge.variable]:
            return point_mass(self._graph, self._names, edge.variable)
        return self._explained(self._board.compute, edge)

    def _explained(self, action: Any, argument: object) -> Message:
        try:
            message: Message = action(argument)
        except (ImproperPosteriorError, InconsistentObservationsError) as error:
            failure = error
        else:
            return message
        with suppress(TooLargeError):
            self._infer(None)  # fails in the same way, and knows which variables to name
        raise failure

    def _infer(self, root: VariableLike | None) -> Posterior:
        graph = self._graph
        if self._board.has_cycle:
            graph = graph.with_clumps(find_clumps(graph, MAX_DIM))
        return Posterior(graph, self._values, root, "reference")


def _is_pair(item: object) -> bool:
    return (
        isinstance(item, list | tuple)
        and len(item) == 2
        and all(isinstance(end, NodeLike) for end in item)
    )
