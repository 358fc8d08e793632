"""What the page of a tree adds to its messages: the evidence, the draws, and doing it yourself."""

from collections.abc import Sequence
from functools import cached_property

from gaussbp._util.arrays import Floats
from gaussbp.inference.edges import Edge
from gaussbp.inference.passing import MessagePassing
from gaussbp.inference.steps import Step
from gaussbp.messages.message import Message
from gaussbp.visual.labels import Labeller
from gaussbp.visual.page.cards import TreeCard
from gaussbp.visual.page.evidence import Ledger
from gaussbp.visual.page.replay import Json, Replay


class Story:
    """Its frames may also have the cards that are `drawn`, and the headline of the `evidence`."""

    def __init__(self, done: MessagePassing, root: str | None, labels: Labeller) -> None:
        """`done` has sent every final message."""
        self._done, self._board, graph = done, done._board, done._graph
        self.cards = {
            node: TreeCard(
                self._board, node, graph.value[graph.start[node] : graph.start[node + 1]]
            )
            for node in graph.latent.nonzero()[0].tolist()
        }
        self.replay = Replay(done, labels, self.cards)
        self._roots = self._board.roots(done._root(root))
        self._inward = self._board.inward(done._root(root))
        self._from_the_top = self._board.from_the_top(done._root(root))
        self.ledger = Ledger(self._board, self._roots, self._inward, done._infer(root))

    def frames(self, steps: Sequence[Step], how: str, sampling: list[Json]) -> list[Json]:
        frames, final = [self.opening(how)], set[Edge]()
        complete = self._complete(final, frames)
        for frame in self.replay.rounds(steps):
            frames.append(frame)
            final |= {self._board.edges[send["edge"]] for send in frame["sends"] if send["final"]}
            if not complete:
                frame["evidence"] = self.replay.piece(self.ledger.headline(final))
                complete = self._complete(final, frames)
        return frames + sampling * complete

    def opening(self, how: str) -> Json:
        evidence = self.replay.piece(self.ledger.headline(()))
        return self.replay.opening(self.replay.panels.opening(how)) | {"evidence": evidence}

    def sampling(self, draws: dict[str, Floats]) -> list[Json]:
        """Frames for joint draws: each root, then the variables behind each factor in turn."""
        values = {}
        for node in self.cards:
            variable, member = self._done._graph.member(node)
            drawn = draws[variable.name]
            values[node] = drawn if variable.size is None else drawn[:, member]

        def frame(panel: list[str], nodes: list[int], edges: list[Edge]) -> Json:
            marks = {
                self.replay.card_number[n]: self.replay.stored(self.cards[n].draws(values[n]))
                for n in nodes
            }
            return {
                "panel": self.replay.stored(panel),
                "drawn": marks,
                "along": [self.replay.edges[e.reversed] for e in edges],
            }

        frames = [
            frame(
                self.replay.panels.root_draw(root, self._board.belief(root), values[root]),
                [root],
                [],
            )
            for root in self._roots
        ]
        for edge in self._from_the_top:
            if not edge.to_factor and (inputs := self._board.inputs(edge)):
                panel = self.replay.panels.draw(edge, self._finals(inputs), values)
                frames.append(frame(panel, [other.variable for other in inputs], [edge, *inputs]))
        return frames

    def by_hand(self) -> Json:
        """All that the reader can bring about by sending ready messages in any order."""
        replay, finals = self.replay, dict(self._finals(self._board.edges))
        edges, cards = replay.edge_list(), replay.card_list()
        for listed, (edge, message) in zip(edges, finals.items(), strict=True):
            listed["send"] = replay.sending(edge, finals, message, True)
        for listed, (node, card) in zip(cards, self.cards.items(), strict=True):
            listed["beliefs"] = {
                key: replay.belief(node, tuple(map(replay.one, messages)))
                for key, messages in card.subsets().items()
            }
        terms = [self.replay.edges[edge] for edge in self.ledger.edges]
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
        panel = self.replay.panels.evidence(self._roots, arrivals, beliefs, self.ledger.verdict)
        return {
            "panel": self.replay.stored(panel),
            "evidence": self.replay.piece(self.ledger.headline(None)),
            "roots": [self.replay.card_number[root] for root in self._roots],
        }

    def _finals(self, edges: Sequence[Edge]) -> list[tuple[Edge, Message]]:
        return [(edge, self.replay.one(self._board.latest(edge))) for edge in edges]
