"""A scene as SVG. It has no ids and no style sheet, so any number can share a page."""

from html import escape

from gaussbp.visual.figure.scene import (
    ALERT,
    FAINT,
    HEAD,
    INK,
    RING,
    SHADE,
    SMALL,
    Caption,
    Glyph,
    Scene,
    Stroke,
    colour_of,
    shaft,
    unit,
)
from gaussbp.visual.labels import SCRIPT, Label
from gaussbp.visual.markup import element, text

FONT = "'Times New Roman', Times, 'Liberation Serif', serif"

_PAD = 8 + 8j
_ZOOM = 4 / 3  # pixels in a point


def to_svg(scene: Scene) -> str:
    x, y, width, height = box = view_box(scene)
    return element(
        "svg",
        element("rect", x=x, y=y, width=width, height=height, fill="white"),
        *(f"\n{part}" for part in contents(scene)),
        xmlns="http://www.w3.org/2000/svg",
        width=width * _ZOOM,
        height=height * _ZOOM,
        viewBox=" ".join(f"{length:.2f}" for length in box),
        font_family=FONT,
        role="img",
        aria_label=scene.title,
    )


def contents(scene: Scene) -> list[str]:
    parts = []
    for plate in scene.plates:
        size = plate.high - plate.low
        corner = {"x": plate.low.real, "y": -plate.high.imag}
        frame = {"width": size.real, "height": size.imag, "rx": 8}
        parts.append(element("rect", **corner, **frame, fill="none", stroke=FAINT))
    parts += [line(link.path, link.strokes) for link in scene.links]
    parts += [line(*arrow) for arrow in scene.arrows]
    parts += [_glyph(glyph) for glyph in scene.glyphs]
    parts += [element("g", *_outline(glyph), class_="key") for glyph in scene.keys]
    parts += map(_caption, [*(plate.caption for plate in scene.plates), *scene.captions])
    return parts


def view_box(scene: Scene) -> tuple[float, float, float, float]:
    low, high = scene.bounds()
    low, high = low - _PAD, high + _PAD
    return low.real, -high.imag, (high - low).real, (high - low).imag


def path_data(path: list[complex]) -> str:
    return f"M{xy(path[0])}C{' '.join(map(xy, path[1:]))}"


def xy(point: complex) -> str:
    return f"{point.real:.2f},{-point.imag:.2f}"


def line(path: list[complex], strokes: set[Stroke]) -> str:
    colour, head = colour_of(strokes), ""
    if "directed" in strokes:
        tip, path = path[-1], shaft(path)
        wing = 0.38j * HEAD * unit(tip - path[-1])
        corners = " ".join(map(xy, (tip, path[-1] + wing, path[-1] - wing)))
        head = element("polygon", points=corners, fill=colour)
    stem = element(
        "path",
        d=path_data(path),
        fill="none",
        stroke=colour,
        stroke_width=3 if "highlight" in strokes else None,
        stroke_dasharray="2 2.5" if strokes & {"folded", "provisional"} else None,
    )
    return stem + head


def _glyph(glyph: Glyph) -> str:
    top, below = glyph.lines()
    notes = [_caption(Caption(note, at, True)) for note, at in zip(glyph.notes, below, strict=True)]
    return element(
        "g",
        element("title", text(glyph.name)),
        *_outline(glyph),
        _label(glyph.label, top, glyph.size),
        *notes,
        class_=" ".join([glyph.kind, *sorted(glyph.marks)]),
    )


def _outline(glyph: Glyph) -> list[str]:
    if glyph.kind == "more":
        return []
    marks, x, y = glyph.marks, glyph.at.real, -glyph.at.imag

    def shape(ring: float, fill: str) -> str:
        rx, ry = glyph.width / 2 + ring, glyph.height / 2 + ring
        pen = {
            "fill": fill,
            "class_": "shaded" if fill == SHADE else None,
            "stroke": ALERT if "highlight" in marks else INK,
            "stroke_width": 2.5 if "highlight" in marks else None,
            "stroke_dasharray": "3.5 2.5" if "flat" in marks else None,
        }
        if glyph.kind == "factor":
            return element("rect", x=x - rx, y=y - ry, width=2 * rx, height=2 * ry, **pen)
        if rx == ry:
            return element("circle", cx=x, cy=y, r=rx, **pen)
        return element("ellipse", cx=x, cy=y, rx=rx, ry=ry, **pen)

    parts = [shape(RING, "none")] if "singular" in marks else []
    if "partly" in marks:
        up, radii = 0.5j * glyph.height, f"{glyph.width / 2:.2f},{glyph.height / 2:.2f}"
        half = f"M{xy(glyph.at + up)}A{radii} 0 0 0 {xy(glyph.at - up)}Z"
        parts.append(element("path", d=half, fill=SHADE, class_="shaded"))
    return [*parts, shape(0.0, SHADE if "observed" in marks else "none")]


def _label(label: Label, at: complex, size: float) -> str:
    """The scripts start where the base ends, so that they meet it in any font."""
    (base, scripts), small = label.widths(size), size * SCRIPT
    x, y = at.real + (base - scripts) / 2, -at.imag + size * (0.24 if label.sub else 0.3)
    italic = "italic" if label.symbol else None
    if not scripts:
        return _text(label.base, at.real, y, size, text_anchor="middle", font_style=italic)
    if not label.sup:
        sub = element("tspan", escape(label.sub), dy=size / 4, font_size=small)
        words = element("tspan", escape(label.base), font_style=italic) + sub
        return element("text", words, x=at.real, y=y, **_pen(size), text_anchor="middle")
    parts = [
        _text(label.base, x - 1, y + 1, size, text_anchor="end", font_style=italic),
        _text(label.sup, x + 1.5, y - 0.32 * size, small),
    ]
    return "".join([*parts, *[_text(label.sub, x - 0.5, y + 0.39 * size, small)] * bool(label.sub)])


def _caption(caption: Caption) -> str:
    x, y = caption.at.real, -caption.at.imag + 0.33 * SMALL
    anchor = "middle" if caption.centred else None
    return _text(caption.text, x, y, SMALL, text_anchor=anchor, fill=caption.colour)


def _text(words: str, x: float, y: float, size: float, **extra: str | None) -> str:
    return element("text", escape(words), x=x, y=y, **(_pen(size) | extra))


def _pen(size: float) -> dict[str, str | float | None]:
    return {"font_size": size, "fill": INK, "xml:space": "preserve"}
