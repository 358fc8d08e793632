"""From a folded outline to glyphs and links, not yet placed."""

from collections import Counter
from collections.abc import Collection, Sequence
from itertools import pairwise

import numpy as np

from gaussbp._util.arrays import Bools
from gaussbp.graph.names import Node
from gaussbp.visual.figure.folding import Fold, Side, Stub
from gaussbp.visual.figure.outline import Outline, Skeleton
from gaussbp.visual.figure.scene import Glyph, Link, Scene, Stroke, plates_around
from gaussbp.visual.labels import Label, Labeller

Pair = tuple[Glyph, Glyph]


def compose(
    outline: Outline, piece: Fold, labels: Labeller, *, directed: bool, lit: Collection[Node] = ()
) -> Scene:
    """The scene of a factor graph or a directed one. `lit` holds the vertices to highlight."""
    skeleton, variables = (
        outline.skeleton,
        {vertex: outline.glyph(vertex) for vertex in piece.shown},
    )
    observations = {glyph for vertex, glyph in variables.items() if skeleton.is_observation[vertex]}
    factors = {vertex: glyph for vertex in piece.shown if (glyph := outline.factor(vertex))}
    scene, inlet = Scene(), {}
    for vertex, variable in variables.items():
        if Node(vertex) in lit or (variable.kind == "factor" and Node(vertex, True) in lit):
            variable.marks.add("highlight")
        inlet[variable], factor = variable, factors.get(vertex)
        if factor is not None and Node(vertex, True) in lit:
            factor.marks.add("highlight")
        if factor is not None and directed:
            variable.marks |= factor.marks
        elif factor is not None:
            inlet[variable] = factor
            scene.glyphs.append(factor)
        scene.glyphs.append(variable)

    shown = np.zeros(len(skeleton.family), bool)
    shown[piece.shown] = True
    kept = np.flatnonzero(shown.take(skeleton.child))
    kept = kept[shown[skeleton.parent[kept]]]
    ends = sorted(zip(skeleton.child[kept].tolist(), skeleton.parent[kept].tolist(), strict=True))
    pairs = [(variables[parent], variables[child]) for child, parent in ends]
    family = {variables[vertex]: int(skeleton.family[vertex]) for vertex in piece.shown}
    plain = {pair for pair in pairs if observations.intersection(pair)}  # without a direction
    for stub in piece.stubs:
        more = _words(stub, outline, labels)
        scene.glyphs.append(more)
        inlet[more], family[more] = more, stub.family
        for vertex, side in stub.anchors:
            anchor = variables[vertex]
            pairs.append((anchor, more) if side == "children" else (more, anchor))
            if anchor in observations or _are_observations(skeleton, shown, vertex, side, stub):
                plain.add(pairs[-1])

    level = _chains([pair for pair in pairs if pair not in plain], family)
    order = {glyph: vertex for vertex, glyph in variables.items()}
    across = level | _bridged_chains(
        [pair for pair in pairs if pair in plain], family, order, level
    )
    for parent, child in pairs:
        is_plain = (parent, child) in plain
        strokes: set[Stroke] = {"directed"} if directed and not is_plain else set()
        if "more" in (parent.kind, child.kind):
            strokes.add("folded")
        head = child if is_plain else inlet[child]
        scene.links.append(Link(parent, head, strokes, (parent, child) in across))
    on_chain, heads = {end for pair in level for end in pair}, {child for _, child in pairs}
    continued = {child for _, child in level}
    for variable in variables.values():
        if inlet[variable] is not variable:
            in_line = variable in continued or (variable in on_chain and variable not in heads)
            scene.links.append(Link(inlet[variable], variable, level=in_line))
    for link in scene.links:
        if "highlight" in link.tail.marks & link.head.marks:
            link.strokes.add("highlight")

    scene.plates += dict.fromkeys(plate for glyph in scene.glyphs for plate in plates_around(glyph))
    return scene


def _words(stub: Stub, outline: Outline, labels: Labeller) -> Glyph:
    name, words = outline.families[stub.family], f"… {stub.hidden:,} more"
    if not name:
        return Glyph("more", Label(words), words)
    return Glyph("more", labels.name(name), f"{words} of {name}", notes=[words])


def _are_observations(
    skeleton: Skeleton, shown: Bools, vertex: int, side: Side, stub: Stub
) -> bool:
    """Whether all the neighbours of a vertex that a stub stands for are observations."""
    if not skeleton.is_observation.any():
        return False
    near, far = (skeleton.parent, skeleton.child)[:: 1 if side == "children" else -1]
    ends = far[near == vertex]
    return bool(
        skeleton.is_observation[ends[~shown[ends] & (skeleton.family[ends] == stub.family)]].all()
    )


def _chains(pairs: Sequence[Pair], family: dict[Glyph, int]) -> set[Pair]:
    """The pairs that lie along a chain. It is drawn across the page, with its data below."""

    def follows(parent: Glyph, child: Glyph) -> bool:
        return family[parent] == family[child] != 0

    def hidden(glyph: Glyph) -> bool:
        return not glyph.marks & {"observed", "partly"}

    within = _paths([pair for pair in pairs if follows(*pair)], 1)
    # A chain that was built from single variables is known by its shape alone.
    latent = [pair for pair in pairs if all(map(hidden, pair))]
    plain = {pair for pair in _paths(latent, 2) if not any(family[end] for end in pair)}
    return within | {pair for pair in plain if not any(end.plate for end in pair)}


def _bridged_chains(
    pairs: Sequence[Pair], family: dict[Glyph, int], order: dict[Glyph, int], taken: set[Pair]
) -> set[Pair]:
    """The pairs along a chain of observations, each of which joins a vertex to the next."""
    before = {child: parent for parent, child in pairs if child.kind == "factor"}
    steps = [
        (start, bridge, end)
        for bridge, end in pairs
        if (start := before.get(bridge)) in order and end in order
        if order[end] - order[start] == 1 and family[start] == family[end]
        if (start, end) not in taken
    ]
    along = _paths([pair for step in steps for pair in pairwise(step)], 2)
    families = {family[bridge] for bridge, _ in along if bridge.kind == "factor"} - {0}
    stubs = [
        pair for pair in pairs if any(e.kind == "more" and family[e] in families for e in pair)
    ]
    return along | _paths([*along, *stubs], 2)


def _paths(pairs: Sequence[Pair], shortest: int) -> set[Pair]:
    """The pairs in components that are paths of at least `shortest` steps."""
    degree = Counter(parent for parent, _ in pairs), Counter(child for _, child in pairs)
    onward, found = dict(pairs), set[Pair]()
    for start in [parent for parent in onward if parent not in degree[1]]:
        path = [start]
        while degree[0][path[-1]] == 1 and degree[1][onward[path[-1]]] == 1:
            path.append(onward[path[-1]])
        if path[-1] not in onward and len(path) > shortest:
            found.update(pairwise(path))
    return found
