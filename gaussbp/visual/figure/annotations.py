"""What is drawn beside a placed graph: its messages and its legend."""

from collections import Counter
from collections.abc import Mapping
from itertools import chain
from typing import NamedTuple

import numpy as np

from gaussbp.graph.names import Node
from gaussbp.visual.figure.geometry import pierces
from gaussbp.visual.figure.scene import (
    ACCENT,
    FAINT,
    SMALL,
    Arrow,
    Caption,
    Glyph,
    Link,
    Mark,
    Scene,
    Stroke,
    along,
    straight,
)
from gaussbp.visual.labels import Label, text_width

_ARROW, _BESIDE, _ROW = 20.0, 6.0, 22.0
_MARKS: dict[Mark, str] = {
    "observed": "observed",
    "partly": "partly observed",
    "flat": "flat prior",
    "singular": "singular covariance",
}


class Traffic(NamedTuple):
    """The latest message along an edge."""

    round: int
    final: bool


def add_messages(scene: Scene, sent: Mapping[tuple[Node | None, Node | None], Traffic]) -> None:
    """An arrow on the right of its edge for each message, with its place in the order."""
    for link, share in zip(scene.links, clearest(scene), strict=True):
        point, way = along(link.path, share)
        ends = link.tail.node, link.head.node
        for edge, heading in ((ends, way), (ends[::-1], -way)):
            if edge not in sent:
                continue
            text, right = str(sent[edge].round), -1j * heading
            strokes: set[Stroke] = {"message", "directed"}
            if not sent[edge].final:
                strokes.add("provisional")
            scene.arrows.append(Arrow(beside(point, heading), strokes))
            clear = abs(right.real) * text_width(text, SMALL) + abs(right.imag) * SMALL
            at = point + right * (_BESIDE + 4 + clear / 2)
            scene.captions.append(Caption(text, at, True, ACCENT))


def beside(point: complex, heading: complex) -> list[complex]:
    """A short path past `point`, keeping to the right."""
    middle, half = point - 1j * _BESIDE * heading, heading * _ARROW / 2
    return straight(middle - half, middle + half)


def clearest(scene: Scene) -> list[float]:
    """How far along each link there is most room for its messages.

    That is away from an end where many links meet, from nodes, and from other links.
    """
    degree = Counter(end for link in scene.links for end in (link.tail, link.head))
    starts, ends = np.array([[link.path[k] for link in scene.links] for k in (0, -1)], complex)
    taken = list[complex]()

    def share(link: Link) -> float:
        length = abs(link.path[-1] - link.path[0])
        crowd = degree[link.tail] - degree[link.head]
        near_end = min(0.5, 1.3 * _ARROW / max(length, 1.0))
        best = 1 - near_end if crowd > 1 else near_end if crowd < -1 else 0.5
        tries = [best + (0.5 - best) * k / 6 for k in range(7)]
        tries += [0.5 + (0.5 - near_end) * side * k / 4 for k in range(1, 5) for side in (1, -1)]
        clear = (share for share in tries if is_clear(*along(link.path, share)))
        apart = (s for s in tries if is_apart(link, s) and is_clear(*along(link.path, s)))
        chosen = next(chain(apart, clear), best)
        taken.append(along(link.path, chosen)[0])
        return chosen

    def is_apart(link: Link, share: float) -> bool:
        point = along(link.path, share)[0]
        near = np.flatnonzero(pierces(starts, ends, point, 2 * _BESIDE * (1 + 1j)))
        is_alone = all(scene.links[k] is link for k in near)
        return is_alone and all(abs(point - other) > 1.5 * _ARROW for other in taken)

    def is_clear(point: complex, way: complex) -> bool:
        points = beside(point, way) + beside(point, -way)
        return all(glyph.reach(at) > 1.25 for glyph in scene.glyphs for at in points)

    return [share(link) for link in scene.links]


def add_legend(scene: Scene, highlight: str, remarks: list[str]) -> None:
    """Explain, below the graph, each mark that it uses."""
    entries = legend_entries(scene, highlight)
    low, high = scene.bounds()
    widths = [24 + text_width(words, SMALL) + 10 for _, words in entries]
    rows: list[list[int]] = [[]]
    for number, width in enumerate(widths):
        if sum(widths[k] for k in rows[-1]) + width > max((high - low).real, 260.0):
            rows.append([])
        rows[-1].append(number)
    centre, y = (low + high).real / 2, low.imag - 4
    for row in filter(None, rows):
        y -= _ROW
        at = complex(centre - (sum(widths[k] for k in row) - 10) / 2, y)
        for number in row:
            sample, words = entries[number]
            if isinstance(sample, Glyph):
                sample.at = at + 9
                scene.keys.append(sample)
            else:
                scene.arrows.append(Arrow(straight(at, at + 18), sample))
            scene.captions.append(Caption(words, at + 24))
            at += widths[number]
    for remark in remarks:
        y -= 0.8 * _ROW
        scene.captions.append(Caption(remark, complex(centre, y), True, FAINT))


def legend_entries(scene: Scene, highlight: str) -> list[tuple[Glyph | set[Stroke], str]]:
    """A sample of each mark that the scene uses, and what it means."""

    def key(like: Glyph, marks: set[Mark]) -> Glyph:
        side = (12.0 if like.kind == "factor" else 14.0) - 5 * ("singular" in marks)
        return Glyph(like.kind, Label(""), marks=marks, width=side, height=side)

    entries: list[tuple[Glyph | set[Stroke], str]] = []
    for kind, words in (("variable", "latent"), ("factor", "factor")):
        plain = [g for g in scene.glyphs if g.kind == kind and "observed" not in g.marks]
        entries += [(key(glyph, set()), words) for glyph in plain[:1]]
    for mark, words in _MARKS.items():
        marked = [glyph for glyph in scene.glyphs if mark in glyph.marks]
        if marked and mark in ("flat", "singular") and any(glyph.plate for glyph in marked):
            words += " (on any member)"
        entries += [(key(glyph, {mark}), words) for glyph in marked[:1]]
    if any("highlight" in glyph.marks for glyph in scene.glyphs):
        entries.append(({"highlight"}, highlight))
    for provisional, words in ((False, "message, by round"), (True, "provisional message")):
        arrows = [a for a in scene.arrows if ("provisional" in a.strokes) == provisional]
        entries += [(arrow.strokes, words) for arrow in arrows[:1]]
    return entries
