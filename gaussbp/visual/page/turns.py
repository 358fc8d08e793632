"""Doing it yourself round cycles.

Each order of sending gives other numbers, and the page can only show those that it has stored. So
the reader follows one run of the library, in any order that gives the same messages: a *turn* (one
sending on one edge) waits for the turns that it reads, and for those that read what it replaces.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from gaussbp.inference.edges import Edge
from gaussbp.inference.passing import MessagePassing
from gaussbp.inference.steps import Step
from gaussbp.messages.message import Message
from gaussbp.visual.page.replay import Json, Replay

_ANY_ORDER = 6  # factors at a node; more must come in turn, or there are too many beliefs to store


class Turn(NamedTuple):
    edge: Edge
    message: Message
    earlier: int  # a bit for each turn that must have gone, directly or not


def by_hand(
    replay: Replay, mp: MessagePassing, steps: Sequence[Step]
) -> tuple[list[Json], list[Json]]:
    """The turns, and each card's beliefs by the number of turns on each of its edges."""
    board, turns, listed = mp._board, list[Turn](), list[Json]()
    sent, last, final = dict[Edge, Message](), dict[Edge, int](), set[Edge]()
    readers, arrivals = defaultdict[Edge, list[int]](list), defaultdict[int, list[int]](list)
    for step in steps:
        edge = mp._edges[step.source, step.target]
        if step.message is None or edge in final:
            continue
        after = {last[e] for e in (edge, *board.inputs(edge)) if e in last} | {
            *readers.pop(edge, ())
        }
        if not edge.to_factor:
            if len(board.into(edge.variable)) > _ANY_ORDER:
                after.update(arrivals[edge.variable][-1:])
            arrivals[edge.variable].append(len(turns))
        message, earlier = replay.one(step.message), 0
        for number in after:
            earlier |= 1 << number | turns[number].earlier
        for source in board.inputs(edge):
            readers[source].append(len(turns))
        listed.append(
            {"after": sorted(after), "send": replay.sending(edge, sent, message, step.final)}
        )
        sent[edge], last[edge] = message, len(turns)
        final.update([edge] * step.final)
        turns.append(Turn(edge, message, earlier))

    def beliefs(node: int) -> Json:
        own, found = arrivals[node], {}
        mask = sum(1 << number for number in own)
        states, seen = [0], {0}
        for done in states:  # grows as it is read
            each = [
                [turns[k].message for k in own if done >> k & 1 and turns[k].edge == edge]
                for edge in board.into(node)
            ]
            key = ",".join(str(len(messages)) for messages in each)
            found[key] = replay.belief(node, tuple(messages[-1] for messages in each if messages))
            onward = [done | 1 << k for k in own if not turns[k].earlier & mask & ~done]
            states += [state for state in onward if state not in seen]
            seen.update(onward)
        return found

    return listed, list(map(beliefs, replay.card_number))
