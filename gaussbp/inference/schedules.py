"""Further orders in which to send messages. They see only names, never the algebra.

Messages round a cycle are never final, so there each schedule stops after one iteration.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from gaussbp._util.arrays import Seed, as_count, as_generator
from gaussbp.graph.names import VariableLike
from gaussbp.inference.passing import MessagePassing, Pair


@dataclass(frozen=True)
class Flooding:
    """All messages that are not final at once, round after round, until all are."""

    def __call__(self, mp: MessagePassing, /) -> Iterator[list[Pair]]:
        while pending := mp.pending:
            yield pending
            if mp._board.has_cycle:
                return


@dataclass(frozen=True)
class Random:
    """The messages that are not final in a random order, over and over, until all are."""

    rng: Seed = None

    def __call__(self, mp: MessagePassing, /) -> Iterator[Pair]:
        generator = as_generator(self.rng)
        while pending := mp.pending:
            yield from (pending[i] for i in generator.permutation(len(pending)))
            if mp._board.has_cycle:
                return


@dataclass(frozen=True)
class Residual:
    """Always the message that would change most, until all are final. Ties go to a ready one."""

    def __call__(self, mp: MessagePassing, /) -> Iterator[Pair]:
        pending, out_of = set(mp.pending), defaultdict[str, list[Pair]](list)
        number = {edge: i for i, edge in enumerate(mp.edges)}
        keys: dict[Pair, tuple[float, bool, bool, int]] = {}
        queue: list[tuple[tuple[float, bool, bool, int], Pair]] = []

        def enqueue(edge: Pair, residual: float | None = None) -> None:
            # An unmeasured residual counts as infinite, and is measured once it is at the front.
            size = math.inf if residual is None else residual
            key = -size, not mp.is_ready(*edge), residual is None, number[edge]
            if keys.get(edge) != key:
                keys[edge] = key
                heapq.heappush(queue, (key, edge))

        for edge in mp.pending:
            out_of[edge[0]].append(edge)
            enqueue(edge)
        left = len(pending) if mp._board.has_cycle else math.inf
        while queue and left:
            key, edge = heapq.heappop(queue)
            if keys.get(edge) != key:
                continue
            del keys[edge]
            _, waiting, unmeasured, _ = key
            if unmeasured:
                enqueue(edge, mp.residual(*edge))
                continue
            yield edge
            left -= 1
            if not waiting:
                pending.remove(edge)
            for onward in out_of[edge[1]]:
                if onward in pending and onward[1] != edge[0]:
                    enqueue(onward)


@dataclass(frozen=True)
class BackwardSampling:
    """From the leaves to `root`, then `n` joint draws on the way back. They are in `mp.draws`."""

    n: int = 1
    rng: Seed = None
    root: VariableLike | None = None

    def __post_init__(self) -> None:
        as_count(self.n, "The number of draws")

    def __call__(self, mp: MessagePassing, /) -> Iterator[Pair]:
        generator, pending = as_generator(self.rng), set(mp.pending)
        yield from (edge for edge in mp.inward(self.root) if edge in pending)
        mp.sample(self.n, generator, self.root)
