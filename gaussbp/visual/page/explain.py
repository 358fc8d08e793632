"""`explain`: run the library under each schedule, and put what it did on a page."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gaussbp._util.arrays import Ints, Seed, as_count, as_generator
from gaussbp._util.text import counted
from gaussbp.errors import ModelError, TooLargeError
from gaussbp.graph.clumping.graph import Clumped, clump
from gaussbp.graph.clumps import Clumps
from gaussbp.graph.covariances import Values, resolve
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.model import FactorGraph, flatten
from gaussbp.graph.names import Names, Node, NodeLike, VariableLike
from gaussbp.graph.parts import ancestry, submodel
from gaussbp.graph.tree import has_cycle, require_well_founded
from gaussbp.inference.loopy.run import as_damping
from gaussbp.inference.passing import Schedule
from gaussbp.inference.schedules import BackwardSampling
from gaussbp.visual.figure.folding import is_small_mesh
from gaussbp.visual.figure.layout import Direction
from gaussbp.visual.figure.positions import node_positions
from gaussbp.visual.labels import Labeller, Typeset
from gaussbp.visual.markup import text
from gaussbp.visual.options import require_one_of
from gaussbp.visual.page.explanation import Explanation
from gaussbp.visual.page.loopy import LoopyStory
from gaussbp.visual.page.request import Request
from gaussbp.visual.page.rules import MOST_DIM
from gaussbp.visual.page.tree import tree_page

MOST_NODES, MOST_DRAWS = 50, 9

_CYCLES = (
    "This graph has cycles, so this is loopy belief propagation, whose variances are approximate. "
    "The exact marginals come from gbp.clump."
)


def explain(
    graph: FactorGraph,
    schedule: Schedule | Iterable[Any] | None = None,
    *,
    covariances: Values = None,
    root: VariableLike | None = None,
    part: NodeLike | Iterable[NodeLike] | None = None,
    damping: float = 0.0,
    draws: int = 5,
    rng: Seed = 0,
    title: str = "Belief propagation, step by step",
    positions: Mapping[Any, ArrayLike] | None = None,
    direction: Direction = "down",
    typeset: Typeset = True,
) -> Explanation:
    """A page that steps through belief propagation with the graph's own numbers.

    It goes message by message, and with cycles also through the iterations of `loopy`, beside the
    exact marginals. It takes up to 50 variable nodes, with latent ones of up to 6 coordinates, and
    up to 50 nodes of `observe` factors. With cycles, as on a grid, it also takes 50 latent nodes
    with up to four others for each.

    Parameters
    ----------
    graph : FactorGraph
    schedule : optional
        The one to open on: any that `MessagePassing.run` takes. The standard ones are always there.
    covariances : dict, optional
        A value for each `Covariance` in the graph, by name.
    root : variable node, optional
        Where the evidence gathers and sampling starts. By default, the schedule's root; with none,
        the end of a chain.
    part : members or `observe` factors, or a list of them, optional
        Explain the smaller model of these nodes and their ancestors. An `observe` factor that is
        not named brings its nodes that involve nothing else. All other data are left out.
    damping : float
        For a graph with cycles, the one to open on. 0 and 0.5 are always there.
    draws : int
        The number of joint draws in backward sampling, up to 9.
    rng : int or numpy.random.Generator
        For the draws and the random schedule. The default gives the same page every time.
    title : str
    positions, direction, typeset
        As in `draw`.

    Raises
    ------
    TooLargeError, and whatever `infer` raises for the clumped graph

    Examples
    --------
    >>> g = FactorGraph()
    >>> y = g.add_variable("y", size=1000, observed=range(1000))
    >>> _ = g.add_factor(y, mean=g.add_variable("mu"), var=1)
    >>> "A part of the model: 4 of its 1,001" in explain(g, part=y[:3]).to_html()
    True
    """
    flat, remarks, damping = flatten(graph, clumped=False), [], as_damping(damping)
    limit = graph._max_dim if isinstance(graph, Clumped) else None
    require_one_of(direction, Direction, "direction")
    root = getattr(schedule, "root", None) if root is None else root
    if isinstance(schedule, BackwardSampling):
        draws, rng = schedule.n, rng if schedule.rng is None else schedule.rng
    if as_count(draws, "The number of draws", 1) > MOST_DRAWS:
        raise ModelError(f"A page has room for {MOST_DRAWS} draws, not {draws:,}.")
    top = None if root is None else Names(flat).variable_node(root)
    whole, nodes = flat, None
    if part is not None:
        resolve(flat.covariances, covariances)
        nodes = _part(flat, part, top)
        graph, top = submodel(flat, nodes), None if top is None else nodes.index(top)
        covariances = _used(graph, covariances)
        flat = flatten(graph)
        share = f"{flat.shown} of its {counted(whole.shown, 'variable node')}"
        if observations := len(whole.dim) - whole.shown:
            share += (
                f", and {len(nodes) - flat.shown} of its {counted(observations, 'observation')}"
            )
        remarks.append(
            f"A part of the model: {share}. "
            "The other data are left out, so these numbers differ from the whole model's."
        )
    _require_small(flat)
    places = _places(whole, flat, range(len(flat.dim)) if nodes is None else nodes, positions)
    if limit is not None and (tree := flatten(graph := clump(graph, limit))).clumps is not None:
        graph = graph._spelt_out()
        _require_small(flat := flatten(graph))
        remarks.append(_holdings(tree, tree.clumps))

    require_well_founded(flat)
    root = None if top is None else Names(flat).distinct()[Node(top)]
    request = Request(schedule, root, as_generator(rng), Labeller(flat, typeset), direction, places)
    if has_cycle(flat):
        kind, remarks = "loopy", [_CYCLES, *remarks]
        parts, data = LoopyStory(graph, covariances, request).page(damping)
    else:
        kind, (parts, data) = "tree", tree_page(graph, covariances, request, int(draws))
    parts |= {"title": text(str(title)), "remark": text(" ".join(remarks))}
    return Explanation(parts, data, kind)


def _places(
    whole: FlatGraph, part: FlatGraph, nodes: Iterable[int], positions: Any
) -> dict[str, complex]:
    """Positions are given in the whole graph, and go by name into a part or a clumped tree."""
    number, names = {node: k for k, node in enumerate(nodes)}, Names(part)
    shown = [Node(node, is_factor) for node in number for is_factor in (False, True)]
    found = node_positions(whole, positions, shown).items()
    return {names.of(Node(number[node.number], node.is_factor)): at for node, at in found}


def _holdings(graph: FlatGraph, clumps: Clumps) -> str:
    names = Names(graph)
    each = (
        f"clump[{k}] holds {', '.join(map(names.variable, clumps.member[clumps.span(k)].tolist()))}"
        for k in range(len(clumps.above))
    )
    return f"The graph is clumped: {'; '.join(each)}."


def _part(graph: FlatGraph, part: Any, root: int | None) -> list[int]:
    keys: Iterable[Any] = (
        [part] if isinstance(part, NodeLike) or not isinstance(part, Iterable) else part
    )
    names, chosen = Names(graph), list[int]()
    for key in keys:
        own = names.numbers(key)[0] if names.factor_nodes(key) else graph.nodes(names.members(key))
        chosen += own[: MOST_NODES + 1].tolist()
    nodes = ancestry(graph, chosen, 2 * MOST_NODES)
    variables = sum(node < graph.shown for node in nodes)
    if max(variables, len(nodes) - variables) > MOST_NODES:
        raise TooLargeError(
            f"With their ancestors, the nodes in the part are more than the {MOST_NODES} that a "
            "page has room for. Pick fewer, or ones nearer the start of the model."
        )
    if root is not None and root not in nodes:
        raise ModelError(f"The root {names.variable(root)!r} is not in the part.")
    within = _observations_within(graph, nodes)
    if (count := len(nodes) - variables + len(within)) > MOST_NODES:
        raise TooLargeError(
            f"A page has room for {MOST_NODES} observations, and the part has {count:,}. Name "
            f"those to keep, as in part={_first_observations(graph, within)}."
        )
    return sorted(nodes + within.tolist())


def _observations_within(graph: FlatGraph, nodes: list[int]) -> Ints:
    """Those that involve only `nodes`, from the `observe` factors that have none among them."""
    links, is_outside = graph.parents, np.ones(len(graph.dim), bool)
    is_outside[nodes] = False
    is_within = ~np.isin(graph.factor_of, graph.factor_of[nodes])
    is_within[: graph.shown] = is_within[links.factor[is_outside[links.node]]] = False
    return np.flatnonzero(is_within)


def _first_observations(graph: FlatGraph, nodes: Ints) -> list[str]:
    """The names of a few, from the factor that has most of them."""
    factors = graph.factor_of[nodes]
    first = nodes[factors == np.bincount(factors).argmax()][:3]
    return list(map(Names(graph).factor, first.tolist()))


def _used(graph: FactorGraph, covariances: Values) -> Values:
    given = (covariances or {}).items()
    return {key: value for key, value in given if getattr(key, "name", key) in graph.covariances}


def _example(graph: FlatGraph) -> str:
    """A part that holds a few of the data."""
    variables = [v for v in graph.named.values() if v._count]
    leaf = next((v for v in variables if v.observed is not None), variables[-1])
    observations = np.arange(graph.shown, len(graph.dim))
    if len(observations) > (1 if leaf.observed is None else MOST_NODES):
        return repr(_first_observations(graph, observations))
    return repr(leaf.name) if leaf.size is None else f"g[{leaf.name!r}][:5]"


def _require_small(graph: FlatGraph) -> None:
    observations = np.arange(graph.shown, len(graph.dim))
    for count, kind in ((graph.shown, "variable nodes"), (len(observations), "observations")):
        if count > MOST_NODES and not is_small_mesh(graph, MOST_NODES):
            raise TooLargeError(
                f"A page has room for {MOST_NODES} {kind}, and this graph has {count:,}. Explain a "
                f"few nodes and their ancestors, as in gbp.explain(g, part={_example(graph)}), or "
                "with --part on the command line. gbp.draw takes a graph of any size."
            )
    if not graph.latent[: graph.shown].any():
        raise ModelError("There is nothing to explain: the graph has no latent variable.")
    widest = int(np.argmax((graph.dim * graph.latent)[: graph.shown]))
    if graph.dim[widest] > MOST_DIM:
        raise TooLargeError(
            f"A page has room for latent nodes of dim {MOST_DIM}, and "
            f"{Names(graph).variable(widest)!r} has dim {graph.dim[widest]:,}. Pass part= to "
            "leave it out, or print gbp.MessagePassing(g).run().steps."
        )
