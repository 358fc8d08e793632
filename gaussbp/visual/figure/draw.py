"""`draw`: from a graph and the user's options to a `Drawing`."""

from collections.abc import Iterable, Mapping
from itertools import islice
from typing import Any, Literal

from numpy.typing import ArrayLike

from gaussbp._util.arrays import Bools, as_count
from gaussbp._util.text import counted
from gaussbp.errors import ModelError, NotATreeError
from gaussbp.graph.clumping.graph import report
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.model import FactorGraph, flatten
from gaussbp.graph.names import Names, Node, NodeLike
from gaussbp.inference.loopy.run import Loopy
from gaussbp.inference.passing import MessagePassing
from gaussbp.inference.posterior import Posterior
from gaussbp.visual.figure.annotations import Traffic, add_legend, add_messages
from gaussbp.visual.figure.composing import compose
from gaussbp.visual.figure.details import Detail, as_details, write_details, write_moments
from gaussbp.visual.figure.drawing import Drawing
from gaussbp.visual.figure.folding import fold, is_small_mesh
from gaussbp.visual.figure.layout import Direction, Gaps, place
from gaussbp.visual.figure.merged import Merged
from gaussbp.visual.figure.outline import Outline, Unrolled
from gaussbp.visual.figure.plates import Plated
from gaussbp.visual.figure.positions import node_positions, plate_positions
from gaussbp.visual.figure.scene import Glyph, Scene
from gaussbp.visual.labels import Labeller, Typeset
from gaussbp.visual.options import require_one_of

View = Literal["factor", "directed"]

MOST_NODES = 40


def draw(
    graph: FactorGraph,
    view: View = "factor",
    *,
    plates: bool | None = None,
    posterior: Posterior | Loopy | None = None,
    messages: MessagePassing | None = None,
    highlight: NotATreeError | NodeLike | Iterable[NodeLike] | None = None,
    positions: Mapping[Any, ArrayLike] | None = None,
    direction: Direction = "down",
    around: NodeLike | None = None,
    max_nodes: int = MOST_NODES,
    details: bool | Detail | Iterable[Detail] = False,
    typeset: Typeset = True,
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
    posterior : Posterior or Loopy, optional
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
        for what is left out. One with cycles, such as a grid, counts only its latent nodes, if it
        has at most four others for each.
    details : bool, or some of "values", "distributions" and "covariances"
        Write the observed values, each factor's distribution, or the name of its `Covariance`.
    typeset : bool or "tex"
        Set `theta[3]` as θ₃, and `beta_0` as β₀. If false, names stay as typed. With "tex",
        simple mathematics between dollar signs is set too.
    legend : bool

    Examples
    --------
    >>> g = FactorGraph()
    >>> _ = g.add_factor(g.add_variable("y", size=10_000), mean=g.add_variable("mu"), var=1)
    >>> "… 9,997 more" in draw(g).to_svg()
    True
    """
    flat, most = _snapshot(graph), as_count(max_nodes, "max_nodes", 1)
    ran_on_tree = isinstance(posterior, Loopy) and not posterior._source.is_copy_of(flat)
    if (messages is not None or ran_on_tree) and flat.clumps is not None:
        written, flat = flat, flatten(graph._spelt_out())
        if isinstance(posterior, Posterior):
            _require_made_from(posterior, Posterior, "posterior", "gbp.infer(g)", written)
            posterior = Posterior(flat, posterior._values, None, "auto")
    require_one_of(view, View, "view")
    require_one_of(direction, Direction, "direction")
    wanted, solver = (
        as_details(details),
        "gbp.loopy(g)" if isinstance(posterior, Loopy) else "gbp.infer(g)",
    )
    _require_made_from(posterior, (Posterior, Loopy), "posterior", solver, flat)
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
    if not plates and is_small_mesh(flat, most):
        most = len(outline.skeleton.family)
    piece = fold(outline.skeleton, most, seeds, grow=around is not None or not lit)
    scene = compose(outline, piece, labels, directed=view == "directed", lit=set(lit))

    size = counted(flat.shown, "variable node")
    scene.title = f"{'A factor' if view == 'factor' else 'A directed'} graph of {size}"
    remarks = [] if flat.clumps is None else report(flat, listing=False)
    if piece.stubs:
        remarks.append(_share(flat, outline.skeleton.is_observation, piece.shown, plates))
    if posterior is not None:
        write_moments(scene, posterior, labels)
        remarks.append(_quality(posterior))
    if any(plate.outer for plate in scene.plates):
        remarks.append("an inner plate's index counts its members in all the outer ones")
    write_details(scene, flat, outline, labels, wanted, directed=view == "directed")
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


def _require_made_from(value: Any, kind: Any, what: str, call: str, graph: FlatGraph) -> None:
    if value is None:
        return
    if not isinstance(value, kind):
        raise ModelError(f"{what}= takes the result of {call}, not {type(value).__name__}.")
    source = value._source if isinstance(value, MessagePassing | Loopy) else value._graph
    if not source.is_copy_of(graph):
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


def _quality(posterior: Posterior | Loopy) -> str:
    if isinstance(posterior, Loopy) and not posterior.converged:
        return "loopy belief, not converged: mean ± sd"
    is_approximate = isinstance(posterior, Loopy) and posterior.approximate
    return "loopy belief: exact mean ± approximate sd" if is_approximate else "posterior mean ± sd"


def _hints(scene: Scene, graph: FlatGraph, positions: Any, plates: bool) -> dict[Glyph, complex]:
    if plates:
        named = plate_positions(graph, positions)
        return {glyph: named[glyph.name] for glyph in scene.glyphs if glyph.name in named}
    glyphs = {glyph.node: glyph for glyph in scene.glyphs if glyph.node}
    return {glyphs[node]: at for node, at in node_positions(graph, positions, glyphs).items()}


def _traffic(passing: MessagePassing) -> dict[tuple[Node | None, Node | None], Traffic]:
    steps = (step for step in passing.steps if step.message is not None)
    edges = ((passing._edges.get((step.source, step.target)), step) for step in steps)
    return {edge.ends: Traffic(step.round, step.final) for edge, step in edges if edge is not None}
