"""The page of a tree: run the library under each schedule, and record what it did."""

from collections.abc import Iterable, Iterator
from typing import Any

from gaussbp.errors import TooLargeError
from gaussbp.graph.covariances import Values
from gaussbp.graph.model import FactorGraph
from gaussbp.graph.names import Node
from gaussbp.inference.passing import MessagePassing, TwoPass
from gaussbp.inference.schedules import BackwardSampling, Flooding, Random, Residual
from gaussbp.visual.page.chains import chain_end, oldest_first
from gaussbp.visual.page.replay import Json
from gaussbp.visual.page.request import BY_HAND, OWN, Request
from gaussbp.visual.page.stage import stage
from gaussbp.visual.page.story import Story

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
    schedule, root, generator, labels = request[:4]
    done = MessagePassing(graph, covariances)
    # A schedule that is given with a root, or with None for one, goes as it does in the library.
    end = None if isinstance(schedule, TwoPass | BackwardSampling) else chain_end(done._graph)
    if root is None and end is not None:
        root = done._name[Node(end)]
    done._infer(root)  # a model without a posterior fails here, in the user's names
    story = Story(done.run(TwoPass(root)), root, labels)
    sampling = story.sampling(done.sample(draws, generator, root))

    inward = done.inward(root) if end is None else oldest_first(done, root)
    both = [*inward, *(edge[::-1] for edge in reversed(inward))]
    standard = both, Flooding(), Random(generator), Residual(), inward
    plans: dict[str, Any] = dict(zip(_HOW, standard, strict=False))
    if request.is_own:
        plans[request.first] = _bounded(schedule)
    schedules = [
        story.frames(MessagePassing(graph, covariances).run(plan).steps, _HOW[name], sampling)
        for name, plan in plans.items()
    ]
    schedules.append([story.opening("Click an edge to send its message.")])
    replay = story.replay
    parts = stage(done._source, request, replay.edges) | {
        "options": request.options([*plans, BY_HAND]),
        "cards": replay.card_markup(),
        "terms": story.ledger.markup(replay.rules),
    }
    by_hand = story.by_hand()
    return parts, {"schedules": schedules, **by_hand, "pieces": list(replay.pieces)}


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
