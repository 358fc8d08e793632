"""What a picture holds, whatever its format. Lengths are in points, and y runs up.

A position is a complex number, so that turning by a right angle is a product with 1j.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal, NamedTuple

from gaussbp.graph.names import Node
from gaussbp.visual.labels import Label, text_width

SIZE, SMALL = 14.0, 10.0
"""The font sizes of names, and of all else."""

RING, HEAD = 4.0, 7.0
"""The gap between the two outlines of a singular node, and the length of an arrowhead."""

MARGIN = 18.0
"""Between a plate and what it holds. Its caption fits there."""

INK, SHADE, FAINT, ACCENT, ALERT = "#1a1a1a", "#c8c8c8", "#666666", "#0072b2", "#d55e00"

Mark = Literal["observed", "partly", "flat", "singular", "highlight"]
Stroke = Literal["directed", "folded", "highlight", "message", "provisional"]

_ROUNDEST = 64.0  # a longer name gets an ellipse
_LINE = 1.2 * SMALL


@dataclass(eq=False)
class Glyph:
    """A circle, a square, or the words that stand for what is folded away."""

    kind: Literal["variable", "factor", "more"]
    label: Label
    name: str = ""
    marks: set[Mark] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)
    node: Node | None = None
    members: list[int] = field(default_factory=list)  # the nodes that a clump is the home of
    plate: "Plate | None" = None
    at: complex = 0j
    width: float = 0.0
    height: float = 0.0
    size: float = SIZE  # of the label's font

    def fit(self, *, oval: bool = False) -> None:
        """Take the smallest size that holds the text: a circle, unless it is long or `oval`."""
        lines = [
            sum(self.label.widths(self.size)),
            *(text_width(note, SMALL) for note in self.notes),
        ]
        across, tall = max(lines), self.size + _LINE * len(self.notes) + self._drop
        if self.kind == "more":
            self.width, self.height = across + 6, tall + 8
        elif self.kind == "factor":
            self.width, self.height = max(self.size + 12, across + 8), tall + 12
            if self.width <= self.size + 22 and not self.notes:
                self.height = self.width
        else:
            self.width = self.height = max(36.0, math.hypot(across, tall) + 5)
            if oval or self.width > _ROUNDEST + _LINE * len(self.notes):
                self.width = across * (1.2 if self.notes else 1.08) + 12
                self.height = max(36.0, 1.8 * tall)

    @property
    def _drop(self) -> float:
        """The room that a subscript needs above the notes."""
        return 3.0 * bool(self.notes and self.label.sub)

    @property
    def radii(self) -> complex:
        """Half the width and half the height, with the second outline."""
        ring = RING * ("singular" in self.marks)
        return complex(self.width / 2 + ring, self.height / 2 + ring)

    def rim(self, towards: complex) -> complex:
        """Where the line from the centre to `towards` leaves the glyph."""
        way = towards - self.at
        return self.at + way / self.reach(towards) if way else self.at

    def reach(self, point: complex) -> float:
        """Below 1 inside the glyph, and above 1 outside."""
        way, radii = point - self.at, self.radii
        x, y = abs(way.real) / radii.real, abs(way.imag) / radii.imag
        return math.hypot(x, y) if self.kind == "variable" else max(x, y)

    def crowds(self, other: "Glyph") -> bool:
        way, room = other.at - self.at, other.radii + self.radii + 8 + 8j
        return abs(way.real) < room.real and abs(way.imag) < room.imag

    def lines(self) -> tuple[complex, list[complex]]:
        """The centres of the label and of each note."""
        top = self.at + 0.5j * (_LINE * len(self.notes) + self._drop)
        return top, [top - 1j * (2 + self._drop + _LINE * (k + 1)) for k in range(len(self.notes))]


@dataclass(eq=False)
class Link:
    """An edge, from the parent's side to the child's. A `level` one runs along a chain."""

    tail: Glyph
    head: Glyph
    strokes: set[Stroke] = field(default_factory=set)
    level: bool = False
    path: list[complex] = field(default_factory=list)


class Arrow(NamedTuple):
    """A line that joins no nodes: a message, or a sample in the legend."""

    path: list[complex]
    strokes: set[Stroke]


class Caption(NamedTuple):
    """Small text that starts at `at`, or is centred on it."""

    text: str
    at: complex
    centred: bool = False
    colour: str = INK

    @property
    def width(self) -> float:
        return text_width(self.text, SMALL)

    @property
    def centre(self) -> complex:
        return self.at if self.centred else self.at + self.width / 2


@dataclass(eq=False)
class Plate:
    """A box around what is repeated."""

    text: str
    outer: "Plate | None" = None
    low: complex = 0j
    high: complex = 0j
    corner: complex = 1 - 1j

    @property
    def caption(self) -> Caption:
        room = (self.high - self.low - text_width(self.text, SMALL) - 8 - MARGIN * 1j) / 2
        offset = complex(room.real * self.corner.real, room.imag * self.corner.imag)
        return Caption(self.text, (self.low + self.high) / 2 + offset, centred=True)


@dataclass
class Scene:
    """The graph, then what is drawn beside it. Outer plates come before those within them."""

    glyphs: list[Glyph] = field(default_factory=list)
    links: list[Link] = field(default_factory=list)
    plates: list[Plate] = field(default_factory=list)
    keys: list[Glyph] = field(default_factory=list)
    arrows: list[Arrow] = field(default_factory=list)
    captions: list[Caption] = field(default_factory=list)
    title: str = ""

    def bounds(self) -> tuple[complex, complex]:
        """The lower left and upper right corners."""
        boxes = [(glyph.at, glyph.radii) for glyph in self.glyphs + self.keys]
        boxes += [(text.centre, complex(text.width, SMALL) / 2) for text in self.captions]
        points = [centre + side * radii for centre, radii in boxes for side in (-1, 1)]
        points += [point for link in self.links for point in link.path]
        points += [point for arrow in self.arrows for point in arrow.path]
        points += [corner for plate in self.plates for corner in (plate.low, plate.high)]
        return box_around(points or [0j])


def plates_around(glyph: Glyph) -> list[Plate]:
    """From the outermost to the glyph's own."""
    plates = [glyph.plate] if glyph.plate else []
    while plates and plates[0].outer:
        plates.insert(0, plates[0].outer)
    return plates


def box_around(points: list[complex]) -> tuple[complex, complex]:
    xs, ys = [point.real for point in points], [point.imag for point in points]
    return complex(min(xs), min(ys)), complex(max(xs), max(ys))


def straight(start: complex, end: complex) -> list[complex]:
    """A path is a start, then three control points for each cubic Bézier piece."""
    return [start + (end - start) * k / 3 for k in range(4)]


def unit(way: complex) -> complex:
    return way / abs(way) if way else 1 + 0j


def along(path: list[complex], share: float) -> tuple[complex, complex]:
    """The point at `share` of a path's pieces, and the direction there."""
    pieces = len(path) // 3
    piece = min(int(share * pieces), pieces - 1)
    t, points = share * pieces - piece, path[3 * piece : 3 * piece + 4]
    while len(points) > 2:
        points = [a + t * (b - a) for a, b in pairwise(points)]
    return points[0] + t * (points[1] - points[0]), unit(points[1] - points[0])


def shaft(path: list[complex]) -> list[complex]:
    """A path that stops where its arrowhead begins."""
    back = HEAD * unit(path[-1] - path[-3])
    return [*path[:-2], path[-2] - back, path[-1] - back]


def colour_of(strokes: set[Stroke]) -> str:
    if "highlight" in strokes:
        return ALERT
    return ACCENT if "message" in strokes else FAINT if "folded" in strokes else INK
