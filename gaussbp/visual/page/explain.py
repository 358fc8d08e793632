"""`explain`: run the library under each schedule, and put what it did on a page."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from gaussbp._arrays import Seed, as_count, as_generator
from gaussbp._text import counted
from gaussbp.errors import ModelError, TooLargeError
from gaussbp.graph.covariances import Values, resolve
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.model import FactorGraph, flatten
from gaussbp.graph.names import Names, Node, VariableLike
from gaussbp.graph.parts import ancestry, submodel
from gaussbp.inference.passing import MessagePassing
from gaussbp.inference.schedules import (
    BackwardSampling,
    Flooding,
    Random,
    Residual,
    Schedule,
    TwoPass,
)
from gaussbp.visual.figure.layout import Direction
from gaussbp.visual.labels import Labeller
from gaussbp.visual.markup import element, text
from gaussbp.visual.mathml import math
from gaussbp.visual.options import require_one_of
from gaussbp.visual.page.explanation import Explanation
from gaussbp.visual.page.rules import MOST_DIM
from gaussbp.visual.page.stage import stage
from gaussbp.visual.page.story import Story

MOST_NODES, MOST_DRAWS, MOST_STEPS = 50, 9, 10_000

_KINDS: dict[type, tuple[str, str]] = {
    TwoPass: ("Two passes", "They go in to the root and back out, each once."),
    Flooding: ("Flooding", "Each step sends all that are not final, at once."),
    Random: ("Random", "They go in a random order, over and over, until all are final."),
    Residual: ("Residual", "Each step sends the one that would change most."),
    BackwardSampling: ("Backward sampling", "They go in to the root, and draws come back out."),
}
_OWN = "Your schedule", "They go in the order that you gave."
_BY_HAND = "Do it yourself", "Click an edge to send its message."


def explain(
    graph: FactorGraph,
    schedule: Schedule | Iterable[Any] | None = None,
    *,
    covariances: Values = None,
    root: VariableLike | None = None,
    part: VariableLike | Iterable[VariableLike] | None = None,
    draws: int = 5,
    rng: Seed = 0,
    title: str = "Belief propagation, step by step",
    direction: Direction = "down",
    typeset: bool = True,
) -> Explanation:
    """A page that steps through belief propagation on a tree, with its own numbers.

    It takes up to 50 variable nodes, with latent ones of up to 6 coordinates.

    Parameters
    ----------
    graph : FactorGraph
    schedule : optional
        The one to open on: any that `MessagePassing.run` takes. The standard ones are always there.
    covariances : dict, optional
        A value for each `Covariance` in the graph, by name.
    root : variable node, optional
        Where the evidence gathers and sampling starts. By default, the schedule's root.
    part : members, or a list of them, optional
        Explain the smaller model of these nodes and their ancestors. All other data are left out.
    draws : int
        The number of joint draws in backward sampling, up to 9.
    rng : int or numpy.random.Generator
        For the draws and the random schedule. The default gives the same page every time.
    title : str
    direction, typeset
        As in `draw`.

    Raises
    ------
    TooLargeError, and whatever `infer` raises

    Examples
    --------
    >>> g = FactorGraph()
    >>> y = g.add_variable("y", size=1000, observed=range(1000))
    >>> _ = g.add_factor(y, mean=g.add_variable("mu"), var=1)
    >>> "A part of the model: 4 of its 1,001" in explain(g, part=y[:3]).to_html()
    True
    """
    flat, remark = flatten(graph), ""
    require_one_of(direction, Direction, "direction")
    root = getattr(schedule, "root", None) if root is None else root
    if isinstance(schedule, BackwardSampling):
        draws, rng = schedule.n, rng if schedule.rng is None else schedule.rng
    if as_count(draws, "The number of draws", 1) > MOST_DRAWS:
        raise ModelError(f"A page has room for {MOST_DRAWS} draws, not {draws:,}.")
    top = None if root is None else Names(flat).variable_node(root)
    if part is not None:
        resolve(flat.covariances, covariances)
        nodes = _part(flat, part, top)
        graph, top = submodel(flat, nodes), None if top is None else nodes.index(top)
        covariances = _used(graph, covariances)
        remark = (
            f"A part of the model: {len(nodes)} of its {counted(len(flat.dim), 'variable node')}. "
            "The other data are left out, so these numbers differ from the whole model's."
        )
        flat = flatten(graph)
    _require_small(flat)

    done = MessagePassing(graph, covariances)
    root = None if top is None else done._name[Node(top)]
    done._infer(root)  # a model without a posterior fails here, in the user's names
    labels, generator = Labeller(flat, typeset), as_generator(rng)
    story = Story(done.run(TwoPass(root)), root, labels)
    sampling = story.sampling(done.sample(int(draws), generator, root))

    plans: dict[tuple[str, str], Any] = {
        _KINDS[TwoPass]: TwoPass(root),
        _KINDS[Flooding]: Flooding(),
        _KINDS[Random]: Random(generator),
        _KINDS[Residual]: Residual(),
        _KINDS[BackwardSampling]: done.inward(root),
    }
    first = _KINDS[TwoPass] if schedule is None else _KINDS.get(type(schedule), _OWN)
    if first is _OWN or (isinstance(schedule, Random) and schedule.rng is not None):
        plans[first] = _bounded(schedule)
    schedules = [
        story.frames(MessagePassing(graph, covariances).run(plan).steps, how, sampling)
        for (_, how), plan in plans.items()
    ]
    schedules.append([story.opening(_BY_HAND[1])])
    options = (
        element("option", kind[0], selected="" if kind is first else None)
        for kind in (*plans, _BY_HAND)
    )
    cards = (
        card.markup(done._name[Node(node)], math(story.rules.name(Node(node))))
        for node, card in story.cards.items()
    )
    picture, keys = stage(flat, labels, story.edges, direction)
    parts = {
        "title": text(str(title)),
        "remark": text(remark),
        "options": "".join(options),
        "graph": picture,
        "keys": keys,
        "cards": "".join(cards),
        "terms": story.ledger.markup(story.rules),
    }
    by_hand = story.by_hand()
    return Explanation(parts, {"schedules": schedules, **by_hand, "pieces": list(story.pieces)})


def _part(graph: FlatGraph, part: Any, root: int | None) -> list[int]:
    keys = [part] if isinstance(part, VariableLike) or not isinstance(part, Iterable) else part
    names = Names(graph)
    chosen = [
        node for key in keys for node in graph.nodes(names.members(key))[: MOST_NODES + 1].tolist()
    ]
    nodes = ancestry(graph, chosen, MOST_NODES)
    if len(nodes) > MOST_NODES:
        raise TooLargeError(
            f"With their ancestors, the nodes in the part are more than the {MOST_NODES} that a "
            "page has room for. Pick fewer, or ones nearer the start of the model."
        )
    if root is not None and root not in nodes:
        raise ModelError(f"The root {names.variable(root)!r} is not in the part.")
    return nodes


def _used(graph: FactorGraph, covariances: Values) -> Values:
    given = (covariances or {}).items()
    return {key: value for key, value in given if getattr(key, "name", key) in graph.covariances}


def _require_small(graph: FlatGraph) -> None:
    if len(graph.dim) > MOST_NODES:
        variables = [v for v in graph.variables.values() if v._count]
        leaf = next((v for v in variables if v.observed is not None), variables[-1])
        example = repr(leaf.name) if leaf.size is None else f"g[{leaf.name!r}][:5]"
        raise TooLargeError(
            f"A page has room for {MOST_NODES} variable nodes, and this graph has "
            f"{len(graph.dim):,}. Explain a few nodes and their ancestors, as in "
            f"gbp.explain(g, part={example}), or with --part on the command line. "
            "gbp.draw takes a graph of any size."
        )
    if not graph.latent.any():
        raise ModelError("There is nothing to explain: the graph has no latent variable.")
    widest = int(np.argmax(graph.dim * graph.latent))
    if graph.dim[widest] > MOST_DIM:
        raise TooLargeError(
            f"A page has room for latent nodes of dim {MOST_DIM}, and "
            f"{Names(graph).variable(widest)!r} has dim {graph.dim[widest]:,}. Pass part= to "
            "leave it out, or print gbp.MessagePassing(g).run().steps."
        )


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
