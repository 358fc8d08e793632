"""The page of a tree: run the library under each schedule, and record what it did."""

from collections.abc import Iterable, Iterator
from typing import Any

from gaussbp.errors import TooLargeError
from gaussbp.graph.covariances import Values
from gaussbp.graph.model import FactorGraph
from gaussbp.graph.names import Node
from gaussbp.inference.passing import MessagePassing, TwoPass
from gaussbp.inference.schedules import Flooding, Random, Residual
from gaussbp.visual.mathml import math
from gaussbp.visual.page.request import OWN, Request
from gaussbp.visual.page.stage import stage
from gaussbp.visual.page.story import Json, Story

MOST_STEPS = 10_000

_HOW = {
    "Two passes": "They go in to the root and back out, each once.",
    "Flooding": "Each step sends all that are not final, at once.",
    "Random": "They go in a random order, over and over, until all are final.",
    "Residual": "Each step sends the one that would change most.",
    "Backward sampling": "They go in to the root, and draws come back out.",
    OWN: "They go in the order that you gave.",
}


def tree_page(
    graph: FactorGraph, covariances: Values, request: Request, draws: int
) -> tuple[dict[str, str], Json]:
    """The parts of the page, and its data."""
    schedule, root, generator, labels, direction = request
    done = MessagePassing(graph, covariances)
    done._infer(root)  # a model without a posterior fails here, in the user's names
    story = Story(done.run(TwoPass(root)), root, labels)
    sampling = story.sampling(done.sample(draws, generator, root))

    standard = TwoPass(root), Flooding(), Random(generator), Residual(), done.inward(root)
    plans: dict[str, Any] = dict(zip(_HOW, standard, strict=False))
    if request.is_own:
        plans[request.first] = _bounded(schedule)
    schedules = [
        story.frames(MessagePassing(graph, covariances).run(plan).steps, _HOW[name], sampling)
        for name, plan in plans.items()
    ]
    schedules.append([story.opening("Click an edge to send its message.")])
    cards = (
        card.markup(done._name[Node(node)], math(story.rules.name(Node(node))))
        for node, card in story.cards.items()
    )
    picture, keys = stage(done._source, labels, story.edges, direction)
    parts = {
        "options": request.options([*plans, "Do it yourself"]),
        "graph": picture,
        "keys": keys,
        "cards": "".join(cards),
        "terms": story.ledger.markup(story.rules),
    }
    by_hand = story.by_hand()
    return parts, {"schedules": schedules, **by_hand, "pieces": list(story.pieces)}


def _bounded(schedule: Any) -> Any:
    """A user's schedule may never end."""
    if isinstance(schedule, type | str) or not (
        callable(schedule) or isinstance(schedule, Iterable)
    ):
        return schedule  # `run` says what is wrong with it

    def items(mp: MessagePassing) -> Iterator[Any]:
        for count, item in enumerate(schedule(mp) if callable(schedule) else schedule):
            if max(count, len(mp._steps)) >= MOST_STEPS:
                raise TooLargeError(
                    f"A page has room for {MOST_STEPS:,} messages, and the schedule sends more."
                )
            yield item

    return items
