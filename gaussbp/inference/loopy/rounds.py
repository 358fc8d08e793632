"""A schedule, over and over. An iteration ends once every message has been sent."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, repeat
from typing import Any, NoReturn

import numpy as np

from gaussbp._util.arrays import Ints, as_generator
from gaussbp.engines.diagnosis import tolerant
from gaussbp.errors import ModelError
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.names import Names
from gaussbp.inference.board import Board
from gaussbp.inference.edges import Edge
from gaussbp.inference.loopy.circuit import NONE, Circuit
from gaussbp.inference.passing import MessagePassing, TwoPass
from gaussbp.inference.schedules import BackwardSampling, Flooding, Random
from gaussbp.messages.message import Message
from gaussbp.messages.noise import Noise
from gaussbp.planning.equations import equations_of
from gaussbp.planning.rewrite import rewritten

_LONGEST = 10  # sends per edge in an iteration, for an endless schedule that leaves some out
_END = object()


def rounds(
    graph: FlatGraph, values: Mapping[str, Noise], schedule: Any, damping: float
) -> tuple[Circuit, Iterator[Ints]]:
    """Each step of the iterator runs an iteration, and gives the messages that it left out."""
    schedule = TwoPass() if schedule is None else schedule
    if isinstance(schedule, BackwardSampling):
        _no_draws()
    # These three never look at the messages, so their order is an array.
    is_fixed = type(schedule) in (TwoPass, Flooding, Random)
    equations = tolerant(equations_of(graph, values), graph)
    circuit = Circuit(rewritten(equations, graph) if is_fixed else equations, damping)
    # What is observed of a node is a factor of the equations alone, which no schedule names.
    factor = circuit.wiring.factor
    (own,) = np.nonzero((factor >= len(graph.dim)) & (np.bincount(factor)[factor] == 1))
    circuit.in_turn(circuit.count + own)
    if is_fixed:
        return circuit, _in_order(circuit, schedule, Names(graph))
    return circuit, _Passing(graph, values, circuit).iterations(schedule)


def _in_order(
    circuit: Circuit, schedule: TwoPass | Flooding | Random, names: Names
) -> Iterator[Ints]:
    order = circuit.every_message()
    if isinstance(schedule, TwoPass):
        order = circuit.two_passes(
            None if schedule.root is None else names.variable_node(schedule.root)
        )
    generator = as_generator(schedule.rng) if isinstance(schedule, Random) else None
    send = circuit.at_once if isinstance(schedule, Flooding) else circuit.in_turn
    while True:
        send(order if generator is None else generator.permutation(order))
        yield NONE


class _Board(Board):
    """The circuit, by named edges. Nothing waits, and *final* means sent in this iteration."""

    def __init__(self, graph: FlatGraph, values: Mapping[str, Noise], circuit: Circuit) -> None:
        super().__init__(graph, values)
        factors, nodes = (ends.tolist() for ends in circuit.wiring[:2])
        self._circuit = circuit
        self._all = [
            Edge(*ends, way) for way in (True, False) for ends in zip(nodes, factors, strict=True)
        ]
        self.number = {edge: k for k, edge in enumerate(self._all) if edge.factor < len(graph.dim)}

    def latest(self, edge: Edge) -> Message:
        if edge not in self.number:
            return super().latest(edge)
        return Message._of(self._circuit.latest(self.number[edge]))

    def is_ready(self, edge: Edge) -> bool:
        return True

    def compute(self, edge: Edge) -> Message:
        return Message._of(self._circuit.preview(self.number[edge]))

    def post(self, edge: Edge, message: Message, final: bool) -> None:
        if edge in self.number:
            self._circuit.confirm(self.number[edge])
            self.final.add(edge)

    def inward(self, root: int | None) -> list[Edge]:
        numbers = self._circuit.two_passes(root)[: self._circuit.count]
        edges = (self._all[number] for number in numbers.tolist())
        return [edge for edge in edges if edge in self.number]

    def _arrived(self, edges: list[Edge]) -> list[Message]:
        return list(map(self.latest, edges))


class _Passing(MessagePassing):
    """What a schedule sees."""

    _board: _Board

    def __init__(self, graph: FlatGraph, values: Mapping[str, Noise], circuit: Circuit) -> None:
        self._open(graph, values, _Board(graph, values, circuit))

    def iterations(self, schedule: Any) -> Iterator[Ints]:
        if isinstance(schedule, Iterator) and not callable(schedule):
            raise ModelError(
                "A schedule runs many times, so pass a list or a function, not an iterator."
            )
        board, is_fresh = self._board, True
        runs: Iterable[Any] = (chain(self._items(own), [_END]) for own in repeat(schedule))
        for item in chain.from_iterable(runs):
            if item is not _END:
                self.run([item])
            is_over = len(board.final) == len(board.edges) or len(self._steps) > _LONGEST * len(
                board.edges
            )
            if is_over or (item is _END and (self._steps or is_fresh)):
                yield np.array(
                    [k for edge, k in board.number.items() if edge not in board.final], np.int64
                )
                board.final.clear()
                self._steps.clear()
            is_fresh = item is _END

    def sample(self, *args: Any, **kwargs: Any) -> NoReturn:
        _no_draws()

    def _explained(self, action: Any, argument: object) -> Message:
        message: Message = action(argument)
        return message


def _no_draws() -> NoReturn:
    raise ModelError("Loopy propagation has no exact draws. Use gbp.infer(gbp.clump(g)).sample(n).")
