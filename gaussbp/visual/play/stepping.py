"""Messages sent one step at a time, which can be taken back and can outlast an edit."""

from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from gaussbp.errors import ModelError
from gaussbp.inference.edges import Edge
from gaussbp.inference.passing import MessagePassing, Pair, Schedule, TwoPass
from gaussbp.inference.schedules import Flooding, Random, Residual
from gaussbp.messages.message import Message
from gaussbp.visual.cloud import Cloud
from gaussbp.visual.play.exporting import graph_of
from gaussbp.visual.play.model import Model

SCHEDULES = "Two passes", "Flooding", "Random", "Residual"

_REPLAYED = 40  # messages that an edit sends afresh; more would keep a drag waiting
_REMEMBERED = 400  # steps to go back, and iterations in the chart
_SETTLED, _DIVERGED = 1e-6, 1e6  # in sds: the change in an iteration, and the error of a mean


class Sent(NamedTuple):
    """One message, and those from which it was computed."""

    pair: Pair
    arrivals: list[tuple[Edge, Message]]
    message: Message
    final: bool


class State(NamedTuple):
    """All that a step changes.

    `history` has the steps so far, while they are few enough to replay. `errors` has the worst
    error of a mean and of a variance after each iteration. An iteration is as many messages as
    were not final at its start.
    """

    messages: Mapping[Pair, Message] = {}
    final: frozenset[Pair] = frozenset()
    beliefs: Mapping[str, Cloud] = {}
    latest: tuple[Sent, ...] = ()
    history: tuple[tuple[Pair, ...], ...] | None = ()
    total: int = 0
    iterations: int = 0
    current: int = 0  # messages sent in this iteration
    resting: int = 0  # messages that were final at its start
    errors: tuple[tuple[float, float], ...] = ()
    before: Mapping[str, Cloud] = {}  # the beliefs after the last whole iteration
    verdict: str = ""  # "final", "settled" or "diverged"


class Stepper:
    def __init__(self, model: Model, exact: Mapping[str, Cloud], damping: float) -> None:
        self._model, self._exact = model, exact
        self.passing = MessagePassing(graph_of(model, plates=False), cycles=True)
        self.passing._board.damping = damping
        self._edges, self._rng = self.passing._edges, np.random.default_rng(0)
        self._items: Iterator[Any] = iter(())
        self._past, self._undone = deque[State](maxlen=_REMEMBERED), list[tuple[Pair, ...]]()
        self.state = State()

    def take_over(self, old: State) -> None:
        """Send the same few messages again, or else go on from those that stand."""
        if old.history is not None:
            for pairs in old.history:
                if kept := [pair for pair in pairs if pair in self._edges]:
                    self.send(*kept)
        elif old.verdict not in ("final", "diverged"):  # final beliefs were the exact ones
            dims = self.passing._graph.dim
            messages = {
                pair: message
                for pair, message in old.messages.items()
                if pair in self._edges and message.dim == dims[self._edges[pair].variable]
            }
            beliefs = {name: old.beliefs[name] for name in self._exact if name in old.beliefs}
            state = State(messages, beliefs=beliefs, history=None, total=old.total)
            self._restore(state._replace(iterations=old.iterations))

    def send(self, *pairs: Pair) -> None:
        """All from the same earlier messages."""
        board, old = self.passing._board, self.state
        if missing := [pair for pair in pairs if pair not in self._edges]:
            raise ModelError("No message goes from {!r:.60} to {!r:.60}.".format(*missing[0]))
        edges = [self._edges[pair] for pair in pairs]
        arrivals = [[(e, board.latest(e)) for e in board.inputs(edge)] for edge in edges]
        try:
            messages = self.passing._send_together(edges)
            finals = [edge in board.final for edge in edges]
            reached = {target for _, target in pairs if target in self._model.variables}
            beliefs = {name: Cloud.of(self.passing.belief(name)) for name in reached}
        except BaseException:
            self._restore(old)
            raise
        self.passing._steps.clear()
        count = old.total + len(pairs)
        state = old._replace(
            messages={**old.messages, **dict(zip(pairs, messages, strict=True))},
            final=old.final | {pair for pair, final in zip(pairs, finals, strict=True) if final},
            beliefs={**old.beliefs, **beliefs},
            latest=tuple(map(Sent, pairs, arrivals, messages, finals)),
            history=None if old.history is None or count > _REPLAYED else (*old.history, pairs),
            total=count,
            current=old.current + len(pairs),
        )
        if len(state.final) == len(self._edges):
            state = state._replace(verdict="final")
        elif state.current + state.resting >= len(self._edges):
            state = self._after_an_iteration(state)
        self._past.append(old)
        self.state = state

    def send_along(self, a: str, b: str) -> None:
        """One way or the other: a message that would become final, or else the older one."""

        def urgency(pair: Pair) -> tuple[bool, bool, bool, bool]:
            is_due = pair not in self.state.final
            is_last = any(sent.pair == pair for sent in self.state.latest)
            is_ready = is_due and self.passing.is_ready(*pair)
            return not is_last, is_ready, is_due, pair[0] in self._model.factors

        pairs = [pair for pair in ((a, b), (b, a)) if pair in self._edges] or [(a, b)]
        self.send(max(pairs, key=urgency) if len(pairs) > 1 else pairs[0])
        self._undone.clear()

    def step(self, schedule: str) -> None:
        """The next item of a schedule that still has something to send."""
        if self._undone:
            return self.send(*self._undone.pop())
        while self.passing.pending:
            if (item := next(self._items, None)) is None:
                self._items = iter(self._schedule(schedule)(self.passing))
                continue
            pairs = item if isinstance(item, list) else [item]
            if due := [pair for pair in pairs if pair not in self.state.final]:
                return self.send(*due)

    def sweep(self, schedule: str) -> None:
        """To the end of this iteration; on a tree, until every message is final."""
        start, kept = self.state, self._past.copy()
        try:
            while self.passing.pending:
                self.step(schedule)
                if self.passing._board.has_cycle and self.state.iterations > start.iterations:
                    break
        finally:
            if self.state is not start:  # one press of Back takes the whole of it back
                self._past = kept
                self._past.append(start)

    def back(self) -> None:
        if self._past:
            pairs, before = tuple(sent.pair for sent in self.state.latest), self._past.pop()
            if self.state.total - before.total == len(pairs):
                self._undone.append(pairs)
            else:
                self.restart_schedule()
            self._restore(before)

    def restart_schedule(self) -> None:
        self._items, self._undone = iter(()), []

    @property
    def can_go_back(self) -> bool:
        return bool(self._past)

    def _schedule(self, name: str) -> Schedule:
        # With the last variable as the root, a chain's first pass runs forwards in time.
        root = self._model.latent[-1].name if self._model.view == "chain" else None
        schedules: tuple[Schedule, ...] = TwoPass(root), Flooding(), Random(self._rng), Residual()
        return schedules[SCHEDULES.index(name)]

    def _restore(self, state: State) -> None:
        board, self.state = self.passing._board, state
        board.clear()
        for pair, message in state.messages.items():
            board.post(self._edges[pair], message, pair in state.final)

    def _after_an_iteration(self, state: State) -> State:
        of_means, of_variances = _distances(state.beliefs, self._exact)
        change = max(_distances(state.beliefs, state.before)) if state.before else np.inf
        # Beliefs also rest in every second round of flooding, and while one edge is sent again.
        residuals = (self.passing.residual(*pair) for pair in self._edges)
        is_settled = change <= _SETTLED and all(residual <= _SETTLED for residual in residuals)
        verdict = "settled" if is_settled else ""
        if _DIVERGED < of_means < np.inf or np.isnan(of_means):
            verdict = "diverged"
        errors = (*state.errors, (of_means, of_variances))[:_REMEMBERED]
        verdict *= self.passing._board.has_cycle
        state = state._replace(iterations=state.iterations + 1, current=0, resting=len(state.final))
        return state._replace(errors=errors, before=state.beliefs, verdict=verdict)


def _distances(beliefs: Mapping[str, Cloud], others: Mapping[str, Cloud]) -> tuple[float, float]:
    """The worst difference of a mean, in the others' sds, and of a variance, as a share."""
    means, variances = [0.0], [0.0]
    for name, other in others.items():
        own, unit = beliefs.get(name), other.sd
        sd = np.full(len(unit), np.inf) if own is None else own.sd
        if (np.isinf(sd) != np.isinf(unit)).any():
            return np.inf, np.inf
        if own is not None and (spread := np.isfinite(unit) & (unit > 0)).any():
            means += (abs(own.centre - other.centre)[spread] / unit[spread]).tolist()
            variances += abs((sd[spread] / unit[spread]) ** 2 - 1).tolist()
    return float(np.max(means)), float(np.max(variances))
