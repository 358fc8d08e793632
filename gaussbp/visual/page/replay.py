"""Messages that the library sent, as frames for the page's script."""

from collections.abc import Mapping, Sequence
from functools import cache
from itertools import groupby
from typing import Any

from gaussbp._util.text import printable
from gaussbp.graph.names import Node
from gaussbp.inference.edges import Edge
from gaussbp.inference.passing import MessagePassing
from gaussbp.inference.steps import Step
from gaussbp.messages.message import Message
from gaussbp.visual.cloud import Cloud
from gaussbp.visual.labels import Labeller
from gaussbp.visual.mathml import math
from gaussbp.visual.page.cards import Card
from gaussbp.visual.page.panels import Panels
from gaussbp.visual.page.rules import Rules

Json = dict[str, Any]


class Replay:
    """Markup is stored once, in `pieces`, and everything else refers to it by number.

    A frame has the `sends` of one round, or a `panel` of its own, and the cards whose `beliefs`
    change.
    """

    def __init__(self, mp: MessagePassing, labels: Labeller, cards: Mapping[int, Card]) -> None:
        self._mp, self._board, self._cards = mp, mp._board, cards
        self.rules = Rules(mp._source, mp._values, labels)
        self.panels, self.pieces = Panels(mp._graph, self.rules), dict[str, int]()
        self.edges = {edge: number for number, edge in enumerate(self._board.edges)}
        self.card_number = {node: number for number, node in enumerate(cards)}
        # Schedules repeat each other's messages. One object for each lets the caches see that.
        self._distinct: dict[tuple[object, ...], Message] = {}
        self._flat = cache(lambda dim: self.one(Message.flat(dim)))
        self.belief, self._send = cache(self._make_belief), cache(self._make_send)

    def opening(self, panel: Sequence[str]) -> Json:
        beliefs = {number: self.belief(node, ()) for node, number in self.card_number.items()}
        return {"panel": self.stored(panel), "beliefs": beliefs}

    def rounds(self, steps: Sequence[Step]) -> list[Json]:
        sent, frames, edges = dict[Edge, Message](), [], self._mp._edges
        on_edges = (step for step in steps if (step.source, step.target) in edges)
        for _, together in groupby(on_edges, key=lambda step: step.round):
            batch = {edges[step.source, step.target]: step for step in together}
            news = {edge: self.one(step.message) for edge, step in batch.items() if step.message}
            # A round opens on a message that changes something.
            order = sorted(news, key=lambda edge: news[edge] is self.latest(sent, edge))
            sends = [self.sending(edge, sent, news[edge], batch[edge].final) for edge in order]
            sent |= news
            beliefs = {
                self.card_number[node]: self.belief(
                    node, tuple(sent[edge] for edge in self._board.into(node) if edge in sent)
                )
                for node in (edge.variable for edge in news if not edge.to_factor)
            }
            if sends:
                frames.append({"sends": sends, "beliefs": beliefs})
        return frames

    def edge_list(self) -> list[Json]:
        return [
            {
                "name": self.piece(math(self.rules.arrow(edge))),
                "ends": list(map(printable, self._mp._pair(edge))),
                "card": None if edge.to_factor else self.card_number[edge.variable],
                "inputs": [self.edges[other] for other in self._board.inputs(edge)],
            }
            for edge in self.edges
        ]

    def card_list(self) -> list[Json]:
        return [
            {
                "name": printable(self._mp._name[Node(node)]),
                "inputs": [self.edges[edge] for edge in self._board.into(node)],
            }
            for node in self._cards
        ]

    def card_markup(self) -> str:
        return "".join(
            card.markup(self._mp._name[Node(node)], math(self.rules.name(Node(node))))
            for node, card in self._cards.items()
        )

    def sending(
        self, edge: Edge, sent: Mapping[Edge, Message], message: Message, final: bool
    ) -> Json:
        incoming = tuple(self.latest(sent, other) for other in self._board.inputs(edge))
        return self._send(edge, incoming, message, final)

    def latest(self, sent: Mapping[Edge, Message], edge: Edge) -> Message:
        return sent.get(edge) or self._flat(int(self._mp._graph.dim[edge.variable]))

    def one(self, message: Message) -> Message:
        rows = message._rows
        key = rows.dim, rows.table.tobytes(), rows.variance.tobytes(), message._log_scale
        return self._distinct.setdefault(key, message)

    def piece(self, markup: str) -> int:
        return self.pieces.setdefault(markup, len(self.pieces))

    def stored(self, markup: Sequence[str]) -> list[int]:
        return list(map(self.piece, markup))

    def _make_send(
        self, edge: Edge, incoming: tuple[Message, ...], message: Message, final: bool
    ) -> Json:
        arrivals = list(zip(self._board.inputs(edge), incoming, strict=True))
        panel = self.stored(self.panels.message(edge, arrivals, message, final))
        return {"edge": self.edges[edge], "final": final, "panel": panel}

    def _make_belief(self, node: int, messages: tuple[Message, ...]) -> list[int]:
        return self.stored(self._cards[node].shapes(Cloud.of(self._board.product(node, messages))))
