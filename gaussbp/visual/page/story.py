"""Replay what the library did under each schedule, as frames for the page's script."""

from collections.abc import Sequence
from functools import cache, cached_property
from itertools import groupby
from typing import Any

from gaussbp._util.arrays import Floats
from gaussbp._util.text import printable
from gaussbp.graph.names import Node
from gaussbp.inference.edges import Edge
from gaussbp.inference.passing import MessagePassing
from gaussbp.inference.steps import Step
from gaussbp.messages.message import Message
from gaussbp.visual.labels import Labeller
from gaussbp.visual.mathml import math
from gaussbp.visual.page.cards import TreeCard
from gaussbp.visual.page.evidence import Ledger
from gaussbp.visual.page.panels import Panels
from gaussbp.visual.page.rules import Rules

Json = dict[str, Any]


class Story:
    """Markup is stored once, in `pieces`, and everything else refers to it by number.

    A frame has the `sends` of one round, or a `panel` of its own; the cards whose `beliefs`
    change; the cards that are `drawn`; and the headline of the `evidence`.
    """

    def __init__(self, done: MessagePassing, root: str | None, labels: Labeller) -> None:
        """`done` has sent every final message."""
        self._done, self._board, graph = done, done._board, done._graph
        self.rules = Rules(done._source, done._values, labels)
        self._panels, self.pieces = Panels(graph, self.rules), dict[str, int]()
        self.edges = {edge: number for number, edge in enumerate(self._board.edges)}
        self.cards = {
            node: TreeCard(
                self._board, node, graph.value[graph.start[node] : graph.start[node + 1]]
            )
            for node in graph.latent.nonzero()[0].tolist()
        }
        self._card_number = {node: number for number, node in enumerate(self.cards)}
        self._roots = self._board.roots(done._root(root))
        self._inward = self._board.inward(done._root(root))
        self._from_the_top = self._board.from_the_top(done._root(root))
        self.ledger = Ledger(self._board, self._roots, self._inward, done._infer(root))
        # Schedules repeat each other's messages. One object for each lets the caches see that.
        self._distinct: dict[tuple[object, ...], Message] = {}
        self._flat = cache(lambda dim: self._one(Message.flat(dim)))
        self._belief, self._send = cache(self._make_belief), cache(self._make_send)

    def frames(self, steps: Sequence[Step], how: str, sampling: list[Json]) -> list[Json]:
        sent, final = dict[Edge, Message](), set[Edge]()
        frames = [self.opening(how)]
        on_edges = (step for step in steps if (step.source, step.target) in self._done._edges)
        complete = self._complete(final, frames)
        for _, together in groupby(on_edges, key=lambda step: step.round):
            batch = {self._done._edges[step.source, step.target]: step for step in together}
            news = {edge: self._one(step.message) for edge, step in batch.items() if step.message}
            # A round opens on a message that changes something.
            order = sorted(news, key=lambda edge: news[edge] is self._latest(sent, edge))
            sends = [self._sending(edge, sent, news[edge], batch[edge].final) for edge in order]
            sent |= news
            final |= {edge for edge in news if batch[edge].final}
            beliefs = {
                self._card_number[node]: self._belief(
                    node, tuple(sent[edge] for edge in self._board.into(node) if edge in sent)
                )
                for node in (edge.variable for edge in news if not edge.to_factor)
            }
            if sends:
                frames.append({"sends": sends, "beliefs": beliefs})
            if sends and not complete:
                frames[-1]["evidence"] = self._piece(self.ledger.headline(final))
                complete = self._complete(final, frames)
        return frames + sampling * complete

    def opening(self, how: str) -> Json:
        return {
            "panel": self._pieces(self._panels.opening(how)),
            "beliefs": {
                number: self._belief(node, ()) for node, number in self._card_number.items()
            },
            "evidence": self._piece(self.ledger.headline(())),
        }

    def sampling(self, draws: dict[str, Floats]) -> list[Json]:
        """Frames for joint draws: each root, then the variables behind each factor in turn."""
        values = {}
        for node in self.cards:
            variable, member = self._done._graph.member(node)
            drawn = draws[variable.name]
            values[node] = drawn if variable.size is None else drawn[:, member]

        def frame(panel: list[str], nodes: list[int], edges: list[Edge]) -> Json:
            marks = {
                self._card_number[n]: self._pieces(self.cards[n].draws(values[n])) for n in nodes
            }
            return {
                "panel": self._pieces(panel),
                "drawn": marks,
                "along": [self.edges[e.reversed] for e in edges],
            }

        frames = [
            frame(self._panels.root_draw(root, self._board.belief(root), values[root]), [root], [])
            for root in self._roots
        ]
        for edge in self._from_the_top:
            if not edge.to_factor and (inputs := self._board.inputs(edge)):
                panel = self._panels.draw(edge, self._finals(inputs), values)
                frames.append(frame(panel, [other.variable for other in inputs], [edge, *inputs]))
        return frames

    def by_hand(self) -> Json:
        """All that the reader can bring about by sending ready messages in any order."""
        finals = dict(self._finals(list(self.edges)))
        edges = [
            {
                "name": self._piece(math(self.rules.arrow(edge))),
                "ends": list(map(printable, self._done._pair(edge))),
                "card": None if edge.to_factor else self._card_number[edge.variable],
                "inputs": [self.edges[other] for other in self._board.inputs(edge)],
                "send": self._sending(edge, finals, finals[edge], True),
            }
            for edge in self.edges
        ]
        cards = [
            {
                "name": printable(self._done._name[Node(node)]),
                "inputs": [self.edges[edge] for edge in card.inputs],
                "beliefs": {
                    key: self._belief(node, tuple(map(self._one, messages)))
                    for key, messages in card.subsets().items()
                },
            }
            for node, card in self.cards.items()
        ]
        terms = [self.edges[edge] for edge in self.ledger.edges]
        return {"edges": edges, "cards": cards, "terms": terms, "total": self._total}

    def _complete(self, final: set[Edge], frames: list[Json]) -> bool:
        """Add the frame of the evidence, once everything has reached the roots."""
        complete = final.issuperset(self._inward)
        frames += [self._total] * complete
        return complete

    @cached_property
    def _total(self) -> Json:
        arrivals = self._finals([edge for root in self._roots for edge in self._board.into(root)])
        beliefs = list(map(self._board.belief, self._roots))
        panel = self._panels.evidence(self._roots, arrivals, beliefs, self.ledger.verdict)
        return {
            "panel": self._pieces(panel),
            "evidence": self._piece(self.ledger.headline(None)),
            "roots": [self._card_number[root] for root in self._roots],
        }

    def _sending(
        self, edge: Edge, sent: dict[Edge, Message], message: Message, final: bool
    ) -> Json:
        incoming = tuple(self._latest(sent, other) for other in self._board.inputs(edge))
        return self._send(edge, incoming, message, final)

    def _make_send(
        self, edge: Edge, incoming: tuple[Message, ...], message: Message, final: bool
    ) -> Json:
        arrivals = list(zip(self._board.inputs(edge), incoming, strict=True))
        panel = self._pieces(self._panels.message(edge, arrivals, message, final))
        return {"edge": self.edges[edge], "final": final, "panel": panel}

    def _make_belief(self, node: int, messages: tuple[Message, ...]) -> list[int]:
        return self._pieces(self.cards[node].belief(messages))

    def _latest(self, sent: dict[Edge, Message], edge: Edge) -> Message:
        return sent.get(edge) or self._flat(int(self._done._graph.dim[edge.variable]))

    def _finals(self, edges: Sequence[Edge]) -> list[tuple[Edge, Message]]:
        return [(edge, self._one(self._board.latest(edge))) for edge in edges]

    def _one(self, message: Message) -> Message:
        rows = message._rows
        key = rows.dim, rows.table.tobytes(), rows.variance.tobytes(), message._log_scale
        return self._distinct.setdefault(key, message)

    def _piece(self, markup: str) -> int:
        return self.pieces.setdefault(markup, len(self.pieces))

    def _pieces(self, markup: Sequence[str]) -> list[int]:
        return list(map(self._piece, markup))
