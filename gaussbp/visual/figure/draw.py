"""`draw`: from a graph and the user's options to a `Drawing`."""

from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any, Literal, cast

import numpy as np
from numpy.typing import ArrayLike

from gaussbp._util.arrays import Bools, as_count, as_floats
from gaussbp._util.text import counted, plus_minus
from gaussbp.errors import ModelError, NotATreeError
from gaussbp.graph.clumping.graph import report
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.model import FactorGraph, flatten
from gaussbp.graph.names import Names, Node, NodeLike
from gaussbp.inference.passing import MessagePassing
from gaussbp.inference.posterior import Posterior
from gaussbp.visual.figure.annotations import Traffic, add_legend, add_messages
from gaussbp.visual.figure.composing import compose
from gaussbp.visual.figure.drawing import Drawing
from gaussbp.visual.figure.folding import fold
from gaussbp.visual.figure.layout import Direction, Gaps, place
from gaussbp.visual.figure.merged import Merged
from gaussbp.visual.figure.outline import Outline, Unrolled
from gaussbp.visual.figure.plates import Plated
from gaussbp.visual.figure.scene import Glyph, Scene
from gaussbp.visual.labels import Labeller
from gaussbp.visual.options import require_one_of

View = Literal["factor", "directed"]

MOST_NODES = 40
_COORDINATES = 3  # the lines of mean ± sd that a node has room for


def draw(
    graph: FactorGraph,
    view: View = "factor",
    *,
    plates: bool | None = None,
    posterior: Posterior | None = None,
    messages: MessagePassing | None = None,
    highlight: NotATreeError | NodeLike | Iterable[NodeLike] | None = None,
    positions: Mapping[Any, ArrayLike] | None = None,
    direction: Direction = "down",
    around: NodeLike | None = None,
    max_nodes: int = MOST_NODES,
    typeset: bool = True,
    legend: bool = True,
) -> Drawing:
    """Draw any graph, tree or not: circles for variables, shaded if observed; squares for factors.

    A factor from `observe` has no child, so it is a square alone, also in the directed view.

    Parameters
    ----------
    graph : FactorGraph
        A clumped one is drawn as its tree, with what each merged node holds.
    view : "factor" or "directed"
        The factor graph, or arrows from parents to children.
    plates : bool, optional
        One node for each variable, with boxes around what is repeated. It is the default in the
        directed view, unless `posterior` or `highlight` speaks of single members.
    posterior : Posterior, optional
        Write mean ± sd on the latent nodes.
    messages : MessagePassing, optional
        An arrow for each message that it has sent, numbered by its round in `steps`.
    highlight : NotATreeError, or nodes, optional
        The error's cycle, or any nodes and the edges between them.
    positions : dict, optional
        (x, y) for some nodes, or an (n, 2) array for a plate, in any units. The rest follow.
    direction : "down", "right", "left" or "up"
        From parents to children.
    around : node, optional
        Where a folded picture is centred. By default it starts from the first roots.
    max_nodes : int
        A graph with more variable nodes, or more `observe` nodes, is folded, with "… 9,997 more"
        for what is left out.
    typeset : bool
        Set `theta[3]` as θ₃, and `beta_0` as β₀. If false, names stay as typed.
    legend : bool

    Examples
    --------
    >>> g = FactorGraph()
    >>> _ = g.add_factor(g.add_variable("y", size=10_000), mean=g.add_variable("mu"), var=1)
    >>> "… 9,997 more" in draw(g).to_svg()
    True
    """
    flat, most = _snapshot(graph), as_count(max_nodes, "max_nodes", 1)
    if messages is not None and flat.clumps is not None:
        _require_made_from(posterior, Posterior, "posterior", "gbp.infer(g)", flat)
        flat = flatten(graph._spelt_out())
        posterior = posterior and Posterior(flat, posterior._values, None, "auto")
    require_one_of(view, View, "view")
    require_one_of(direction, Direction, "direction")
    _require_made_from(posterior, Posterior, "posterior", "gbp.infer(g)", flat)
    _require_made_from(messages, MessagePassing, "messages", "gbp.MessagePassing(g).run()", flat)
    if plates is None:
        plates = view == "directed" and posterior is None and highlight is None
    if messages is not None and (plates or view != "factor"):
        raise ModelError("Messages run along single edges of the factor view, without plates.")
    if posterior is not None and plates:
        raise ModelError("A posterior is written on single members. Draw it with plates=False.")

    names, labels = Names(flat), Labeller(flat, typeset)
    outline = _outline(flat, labels, plates)
    lit = [Node(outline.vertex(n.number), n.is_factor) for n in _lit(flat, highlight, most)]
    seeds = [node.number for node in lit]
    if around is not None:
        seeds.insert(0, outline.vertex(names.node(around).number))
    piece = fold(outline.skeleton, most, seeds, grow=around is not None or not lit)
    scene = compose(outline, piece, labels, directed=view == "directed", lit=set(lit))

    size = counted(flat.shown, "variable node")
    scene.title = f"{'A factor' if view == 'factor' else 'A directed'} graph of {size}"
    remarks = [] if flat.clumps is None else report(flat, listing=False)
    if piece.stubs:
        remarks.append(_share(flat, outline.skeleton.is_observation, piece.shown, plates))
    if posterior is not None:
        _write_moments(scene, posterior, labels)
        remarks.append("posterior mean ± sd")
    hints = _hints(scene, flat, positions, plates)
    place(scene, direction, Gaps() if messages is None else Gaps(42.0, 36.0, 4), hints)
    if messages is not None:
        add_messages(scene, _traffic(messages))
    if legend:
        is_cycle = isinstance(highlight, NotATreeError)
        add_legend(scene, "cycle" if is_cycle else "highlighted", remarks)
    return Drawing(scene)


def _snapshot(graph: FactorGraph | FlatGraph) -> FlatGraph:
    """A notebook draws a `MessagePassing` on its own snapshot, as the graph may have grown."""
    return graph if isinstance(graph, FlatGraph) else flatten(graph)


def _outline(graph: FlatGraph, labels: Labeller, plates: bool) -> Outline:
    if plates:
        return Plated(graph, labels)
    return Unrolled(graph, labels) if graph.clumps is None else Merged(graph, graph.clumps, labels)


def _share(graph: FlatGraph, is_observation: Bools, shown: list[int], plates: bool) -> str:
    """How much of the graph a folded picture shows."""
    seen, observations = int(is_observation[shown].sum()), int(is_observation.sum())
    whole = counted(len(is_observation) - observations, "variable node")
    words = f"{len(shown) - seen:,} of {counted(len(graph.named), 'variable') if plates else whole}"
    if observations:
        words += f" and {seen:,} of {counted(observations, 'observation')}"
    return f"{words} shown"


def _require_made_from(value: Any, kind: type, what: str, call: str, graph: FlatGraph) -> None:
    if value is None:
        return
    if not isinstance(value, kind):
        raise ModelError(f"{what}= takes the result of {call}, not {type(value).__name__}.")
    source = value._source if isinstance(value, MessagePassing) else cast(Posterior, value)._graph
    if source.written is not graph.written:
        raise ModelError(
            f"{what}= was made from another graph, or before this one last changed. "
            f"Call {call} again."
        )


def _lit(graph: FlatGraph, highlight: Any, most: int) -> list[Node]:
    """The nodes to highlight, as far as a picture of `most` variable nodes can reach."""
    keys = highlight.cycle if isinstance(highlight, NotATreeError) else highlight
    if keys is None:
        return []
    if isinstance(keys, NodeLike) or not isinstance(keys, Iterable):
        keys = [keys]
    groups = map(Names(graph).numbers, keys)
    nodes = (Node(int(number), is_factor) for numbers, is_factor in groups for number in numbers)
    return list(islice(nodes, 2 * most))


def _write_moments(scene: Scene, posterior: Posterior, labels: Labeller) -> None:
    def readings(node: int) -> list[str]:
        variable, member = posterior._graph.member(node)
        own = variable if variable.size is None else variable[member]
        mean, var = (np.ravel(m(own))[:_COORDINATES] for m in (posterior.mean, posterior.var))
        return list(map(plus_minus, mean, np.sqrt(var)))

    for glyph in scene.glyphs:
        if glyph.members:
            nodes, kept = glyph.members, glyph.notes[1:]
            lines = [
                f"{labels.node(Node(node)).inline()}: {reading}"
                for node in nodes[:_COORDINATES]
                for reading in readings(node)
            ]
        elif glyph.node and glyph.kind == "variable" and "observed" not in glyph.marks:
            nodes, kept, lines = [glyph.node.number], [], readings(glyph.node.number)
        else:
            continue
        if (count := int(posterior._graph.dim[nodes].sum())) > _COORDINATES:
            lines[_COORDINATES - 1 :] = [f"… {count - _COORDINATES + 1:,} more"]
        glyph.notes = lines + kept


def _hints(scene: Scene, graph: FlatGraph, positions: Any, plates: bool) -> dict[Glyph, complex]:
    if positions is None:
        return {}
    if not isinstance(positions, Mapping):
        raise ModelError("positions must be a dict, from a node or its name to (x, y).")
    names, hints = Names(graph), dict[Glyph, complex]()
    for key, value in positions.items():
        what = f"The position of {key if isinstance(key, str) else repr(key)!r}"
        points = as_floats(value, what)
        if plates:
            factor = names.factor_nodes(key)
            name = factor[0].name if factor else names.members(key)._variable.name
            rows = {glyph: 0 for glyph in scene.glyphs if glyph.name == name}
            count = 1
        else:
            numbers, is_factor = names.numbers(key)
            own = [(g, g.node) for g in scene.glyphs if g.node and g.node.is_factor == is_factor]
            found = ((glyph, np.flatnonzero(numbers == node.number)) for glyph, node in own)
            rows, count = {glyph: int(at[0]) for glyph, at in found if len(at)}, len(numbers)
        if points.shape not in [(count, 2), *[(2,)] * (count == 1)]:
            wanted = "(x, y)" if count == 1 else f"of shape ({count}, 2), a row for each member"
            raise ModelError(f"{what} must be {wanted}, but has shape {points.shape}.")
        hints |= {glyph: complex(*points.reshape(-1, 2)[row]) for glyph, row in rows.items()}
    return hints


def _traffic(passing: MessagePassing) -> dict[tuple[Node | None, Node | None], Traffic]:
    steps = (step for step in passing.steps if step.message is not None)
    edges = ((passing._edges.get((step.source, step.target)), step) for step in steps)
    return {edge.ends: Traffic(step.round, step.final) for edge, step in edges if edge is not None}
