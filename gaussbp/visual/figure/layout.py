"""Placing a scene. Graphviz is told sizes and never names, so no font can change a layout."""

import json
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from gaussbp.visual.figure.geometry import crosses
from gaussbp.visual.figure.hints import enclose, follow_hints
from gaussbp.visual.figure.program import run_graphviz
from gaussbp.visual.figure.scene import (
    HEAD,
    MARGIN,
    Glyph,
    Link,
    Plate,
    Scene,
    along,
    plates_around,
    straight,
)

Direction = Literal["down", "right", "left", "up"]

_RANKDIR = {"down": "TB", "right": "LR", "left": "RL", "up": "BT"}
_CLEARANCE = 1.15  # of a glyph's own size
_TANGLED = 6  # edges that cross, or must go round a node


class Gaps(NamedTuple):
    """The least distances within a rank and between ranks, and the children per extra rank."""

    across: float = 16.0
    apart: float = 22.0
    fan: int = 4


def place(
    scene: Scene, direction: Direction, gaps: Gaps, hints: Mapping[Glyph, complex] | None = None
) -> None:
    """Fill in every position."""
    if not scene.glyphs:
        return
    _size(scene)
    placed = _solve(_ranked(scene, direction, gaps), "dot")
    objects = {entry["name"]: entry for entry in placed["objects"]}
    for number, glyph in enumerate(scene.glyphs):
        glyph.at = _point(objects[f"n{number}"]["pos"])
    for number, plate in enumerate(scene.plates):
        left, bottom, right, top = map(float, objects[f"cluster{number}"]["bb"].split(","))
        plate.low, plate.high = complex(left, bottom), complex(right, top)
    if not hints and not scene.plates:
        hints = _untangled(scene)
    if hints:
        follow_hints(scene, hints, max(gaps.across, gaps.apart))
        enclose(scene)
    elif not scene.plates:
        _centre_parents(scene, 1 if direction in ("down", "up") else 1j)
    _route(scene)
    points = [along(link.path, k / 24)[0] for link in scene.links for k in range(25)]
    for plate in scene.plates:
        _clear_caption(plate, points)


def _untangled(scene: Scene) -> dict[Glyph, complex]:
    """Places by distance for the latent nodes, if ranks tangle the edges and then none cross.

    So a grid comes out as a grid, however its factors were written.
    """
    from graphviz import Graph

    def crossings(places: Mapping[Glyph, complex], links: list[Link]) -> int:
        a, b = np.array([[places[link.tail], places[link.head]] for link in links]).T
        return int(crosses(a[:, None], b[:, None], a, b).sum()) // 2

    if len(scene.links) < len(scene.glyphs):
        return {}
    detours = sum(_is_blocked(link, scene) for link in scene.links)
    if detours + crossings({g: g.at for g in scene.glyphs}, scene.links) < _TANGLED:
        return {}
    links = scene.links
    while True:  # what hangs off the cycles would only bend them
        degree = Counter(end for link in links for end in (link.tail, link.head))
        inner = [link for link in links if min(degree[link.tail], degree[link.head]) > 1]
        if len(inner) == len(links):
            break
        links = inner
    names, top = {glyph: f"n{number}" for number, glyph in enumerate(degree)}, Graph()
    top.attr(start="self")
    top.edges((names[link.tail], names[link.head]) for link in links)
    found = {entry["name"]: _point(entry["pos"]) for entry in _solve(top, "neato")["objects"]}
    places = {glyph: found[name] for glyph, name in names.items()}
    latent = [
        g
        for g in scene.glyphs
        if g in places and g.kind == "variable" and "observed" not in g.marks
    ]
    points = np.array([places[glyph] for glyph in latent])
    if len(latent) < 4 or crossings(places, links):
        return {}
    if np.sort(abs(points - points[:, None]))[:, 1].min() < 36:  # half of neato's edge
        return {}
    # Turn the edges to the axes, with the first node at the top left and the next on its right.
    ways = np.array([places[link.head] - places[link.tail] for link in links])
    points = (points - points.mean()) * np.exp(-0.25j * np.angle((ways**4).sum()))
    views = [side * 1j**turn for side in (points, points.conj()) for turn in range(4)]
    best = min(views, key=lambda at: at[0].real - at[0].imag - (at[1] - at[0]).real / 2)
    return dict(zip(latent, best.tolist(), strict=True))


def _centre_parents(scene: Scene, across: complex) -> None:
    """Graphviz leaves a parent anywhere between its middle children. Centre it, if it has room."""
    below, above = defaultdict[Glyph, list[Glyph]](list), defaultdict[Glyph, list[Glyph]](list)
    for link in scene.links:
        below[link.tail].append(link.head)
        above[link.head].append(link.tail)
    if any(link.level for link in scene.links) or any(len(up) > 1 for up in above.values()):
        return
    order = [glyph for glyph in scene.glyphs if not above[glyph]]
    for glyph in order:  # grows as it is read
        order += below[glyph]
    for glyph in (glyph for glyph in reversed(order) if below[glyph]):
        offsets, start = [((child.at - glyph.at) / across).real for child in below[glyph]], glyph.at
        glyph.at += across * (min(offsets) + max(offsets)) / 2
        if any(other is not glyph and glyph.crowds(other) for other in scene.glyphs):
            glyph.at = start


def _route(scene: Scene) -> None:
    """Straight lines, as in the paper, but for those that Graphviz must lead around a node."""
    for link in scene.links:
        link.path = straight(link.tail.rim(link.head.at), link.head.rim(link.tail.at))
    blocked = {f"e{k}": link for k, link in enumerate(scene.links) if _is_blocked(link, scene)}
    for edge in _solve(_pinned(scene, blocked), "nop")["edges"] if blocked else ():
        if "pos" in edge:
            blocked[edge["id"]].path = [_point(text) for text in edge["pos"].split()]


def _clear_caption(plate: Plate, points: list[complex]) -> None:
    """Move a plate's caption to the first corner that fewest edges pass through."""

    def crossings(corner: complex) -> int:
        caption = replace(plate, corner=corner).caption
        ways = (point - caption.at for point in points)
        return sum(abs(way.real) < caption.width / 2 and abs(way.imag) < 8 for way in ways)

    plate.corner = min((1 - 1j, -1 - 1j, 1 + 1j, -1 + 1j), key=crossings)


def _size(scene: Scene) -> None:
    """Circles of nearly one size get the same size, and so do squares."""
    for glyph in scene.glyphs:
        glyph.fit()
    ovals = {g.label.base for g in scene.glyphs if g.kind == "variable" and g.width != g.height}
    for glyph in scene.glyphs:
        glyph.fit(oval=glyph.label.base in ovals)  # a plate's members share a shape
    for kind, with_notes in (("variable", False), ("variable", True), ("factor", False)):
        alike = [g for g in scene.glyphs if g.kind == kind and bool(g.notes) == with_notes]
        alike = [glyph for glyph in alike if glyph.width == glyph.height]
        least = min((glyph.width for glyph in alike), default=0.0)
        alike = [glyph for glyph in alike if glyph.width <= 1.4 * least]
        side = max((glyph.width for glyph in alike), default=0.0)
        for glyph in alike:
            glyph.width = glyph.height = side


def _ranked(scene: Scene, direction: Direction, gaps: Gaps) -> Any:
    from graphviz import Digraph

    across, apart, _ = gaps
    is_directed = any("directed" in link.strokes for link in scene.links)
    if any(link.level for link in scene.links):
        across = apart
    if is_directed:
        across, apart = across + HEAD * (across == apart), apart + HEAD
    settings = {"nodesep": _inches(across), "ranksep": _inches(apart), "newrank": "true"}
    top = Digraph(
        graph_attr={"rankdir": _RANKDIR[direction], **settings}, edge_attr={"dir": "none"}
    )
    clusters: dict[Plate | None, Any] = {None: top}
    # Edges that both enter and leave a plate leave its caption no corner, unless it is wider.
    passed = {link.head.plate for link in scene.links if link.head.plate is not link.tail.plate}
    passed &= {
        link.tail.plate for link in scene.links if link.tail.plate not in plates_around(link.head)
    }
    for number, plate in enumerate(scene.plates):
        room = f'<TD WIDTH="{plate.caption.width * (1 + (plate in passed)):.0f}" HEIGHT="1"></TD>'
        blank = f'<<TABLE BORDER="0" CELLPADDING="0" CELLSPACING="0"><TR>{room}</TR></TABLE>>'
        settings = {"label": blank, "margin": f"{MARGIN:g}"}
        clusters[plate] = Digraph(f"cluster{number}", graph_attr=settings)
    names = {glyph: f"n{number}" for number, glyph in enumerate(scene.glyphs)}
    for glyph, name in names.items():
        clusters[glyph.plate].node(name, **_shape(glyph))
    for plate in reversed(scene.plates):
        clusters[plate.outer].subgraph(clusters[plate])

    fan = Counter(link.tail for link in scene.links if not link.level)
    meeting = Counter(link.head for link in scene.links if not link.level)
    shared = {link.head for link in scene.links if fan[link.tail] > 1 and not link.level}
    crossed = {head for head in shared if meeting[head] > 1}
    for link in scene.links:
        ends = names[link.tail], names[link.head]
        # An only child hangs straight below. Edges that spread or cross need more height.
        weight = 8 if fan[link.tail] == meeting[link.head] == 1 else 1
        crosses = link.head in crossed and len(crossed) > 2
        ranks = 1 if link.level else 3 if crosses else 1 + min(4, fan[link.tail] // gaps.fan)
        top.edge(*ends, weight=str(weight), minlen=str(ranks))
        if link.level:
            with top.subgraph(graph_attr={"rank": "same"}) as rank:
                for name in ends:
                    rank.node(name)
    return top


def _pinned(scene: Scene, links: Mapping[str, Link]) -> Any:
    """The scene where it stands, for Graphviz to lead `links` around the nodes."""
    from graphviz import Digraph

    top = Digraph(
        graph_attr={"splines": "true", "notranslate": "true", "esep": "+3"},
        edge_attr={"dir": "none"},
    )
    names = {glyph: f"n{number}" for number, glyph in enumerate(scene.glyphs)}
    for glyph, name in names.items():
        top.node(name, pos=f"{glyph.at.real:.2f},{glyph.at.imag:.2f}", **_shape(glyph))
    for key, link in links.items():
        top.edge(names[link.tail], names[link.head], id=key)
    return top


def _shape(glyph: Glyph) -> dict[str, str]:
    return {
        "shape": "ellipse" if glyph.kind == "variable" else "box",
        "width": _inches(2 * glyph.radii.real),
        "height": _inches(2 * glyph.radii.imag),
        "fixedsize": "true",
        "label": "",
    }


def _is_blocked(link: Link, scene: Scene) -> bool:
    """Whether a straight line would run through a third node, or over its own reverse."""
    start, way = link.tail.at, link.head.at - link.tail.at
    for glyph in scene.glyphs:
        share = ((glyph.at - start) / way).real
        if 0 < share < 1 and glyph not in (link.tail, link.head):
            spread = abs(glyph.radii / way)
            points = (start + way * min(1, max(0, share + spread * k / 3)) for k in range(-3, 4))
            if any(glyph.reach(point) < _CLEARANCE for point in points):
                return True
    return any(other.tail is link.head and other.head is link.tail for other in scene.links)


def _solve(graph: Any, engine: str) -> Any:
    return json.loads(run_graphviz(graph.source, engine, "json0"))


def _point(text: str) -> complex:
    return complex(*map(float, text.split(",")))


def _inches(points: float) -> str:
    return f"{points / 72:.4f}"
