"""A scene as DOT, with every position fixed, so that PNG and PDF match the other formats."""

from html import escape
from typing import Any

from gaussbp._util.text import printable
from gaussbp.visual.figure.scene import (
    ALERT,
    FAINT,
    INK,
    SHADE,
    SIZE,
    SMALL,
    Caption,
    Glyph,
    Plate,
    Scene,
    Stroke,
    colour_of,
    shaft,
)
from gaussbp.visual.labels import SCRIPT, Label

ENGINE = "nop2"
"""Graphviz's name for taking nodes and edges where they are."""

_TABLE = '<TABLE BORDER="0" CELLBORDER="0" CELLPADDING="0" CELLSPACING="0">'
_DPI, _MOST_PIXELS = 200.0, 12_000


def to_dot(scene: Scene, *, bitmap: bool = False) -> str:
    from graphviz import Digraph

    settings = {"layout": ENGINE, "pad": "0.11", "margin": "0", "bgcolor": "white"}
    if bitmap:
        low, high = scene.bounds()
        settings["dpi"] = f"{min(_DPI, 72 * _MOST_PIXELS / max(abs(high - low), 1.0)):.0f}"
    top = Digraph(
        graph_attr=settings,
        node_attr={
            "fontname": "Times",
            "fontsize": f"{SIZE:g}",
            "fixedsize": "shape",
            "margin": "0",
        },
        edge_attr={"arrowsize": "0.65"},
    )
    clusters: dict[Plate | None, Any] = {None: top}
    for number, plate in enumerate(scene.plates):
        frame = {"bb": f"{_xy(plate.low)},{_xy(plate.high)}", "style": "rounded", "color": FAINT}
        clusters[plate] = Digraph(f"cluster{number}", graph_attr=frame)
    names = {glyph: f"n{number}" for number, glyph in enumerate(scene.glyphs)}
    for glyph, name in names.items():
        clusters[glyph.plate].node(name, tooltip=_quoted(glyph.name), **_glyph(glyph))
    for plate in reversed(scene.plates):
        clusters[plate.outer].subgraph(clusters[plate])
    for link in scene.links:
        top.edge(names[link.tail], names[link.head], **_line(link.path, link.strokes))

    for number, glyph in enumerate(scene.keys):
        top.node(f"key{number}", **_glyph(glyph))
    for number, (path, strokes) in enumerate(scene.arrows):
        for end, at in (("from", path[0]), ("to", path[-1])):
            top.node(f"{end}{number}", "", shape="point", width="0", style="invis", pos=_xy(at))
        top.edge(f"from{number}", f"to{number}", **_line(path, strokes))
    for number, caption in enumerate([*(plate.caption for plate in scene.plates), *scene.captions]):
        top.node(f"text{number}", **_caption(caption))
    return str(top.source)


def _glyph(glyph: Glyph) -> dict[str, str]:
    marks, even = glyph.marks, glyph.width == glyph.height
    shapes = {"variable": ("ellipse", "circle"), "factor": ("box", "square"), "more": ("none",) * 2}
    fill = SHADE if "observed" in marks else f"{SHADE};0.5:white" if "partly" in marks else "white"
    attributes = {
        "label": _label(glyph.label, glyph.notes),
        "shape": shapes[glyph.kind][even],
        "pos": _xy(glyph.at),
        "width": f"{glyph.width / 72:.3f}",
        "height": f"{glyph.height / 72:.3f}",
    }
    if glyph.kind != "more":
        attributes |= {"style": "filled" + ",dashed" * ("flat" in marks), "fillcolor": fill}
        attributes["color"] = INK
    if "singular" in marks:
        attributes["peripheries"] = "2"
    if "highlight" in marks:
        attributes |= {"color": ALERT, "penwidth": "2.5"}
    return attributes


def _line(path: list[complex], strokes: set[Stroke]) -> dict[str, str]:
    attributes = {"color": colour_of(strokes), "dir": "none", "pos": " ".join(map(_xy, path))}
    if "directed" in strokes:
        points = " ".join(map(_xy, shaft(path)))
        attributes |= {"dir": "forward", "pos": f"e,{_xy(path[-1])} {points}"}
    if strokes & {"folded", "provisional"}:
        attributes["style"] = "dotted"
    if "highlight" in strokes:
        attributes["penwidth"] = "3"
    return attributes


def _caption(caption: Caption) -> dict[str, str]:
    align = "CENTER" if caption.centred else "LEFT"
    cell = f'<TD WIDTH="{caption.width:.0f}" ALIGN="{align}">{_html(caption.text)}</TD>'
    return {
        "label": f"<{_TABLE}<TR>{cell}</TR></TABLE>>",
        "shape": "none",
        "pos": _xy(caption.centre),
        "width": f"{caption.width / 72:.3f}",
        "height": f"{SMALL / 72:.3f}",
        "fontsize": f"{SMALL:g}",
        "fontcolor": caption.colour,
    }


def _label(label: Label, notes: list[str]) -> str:
    if not label.base:
        return ""
    words = f"<I>{_html(label.base)}</I>" if label.symbol else _html(label.base)
    if label.sub or label.sup:
        # Graphviz sets <SUB> at full size and cannot stack scripts, so they go in a table.
        sup, sub = (
            f'<TD ALIGN="LEFT">{_sized(script, SIZE * SCRIPT)}</TD>'
            if script
            else '<TD HEIGHT="11"></TD>'
            for script in (label.sup, label.sub)
        )
        base = f'<TD ROWSPAN="2" ALIGN="RIGHT" CELLPADDING="{int(bool(label.sup))}">{words}</TD>'
        words = f"{_TABLE}<TR>{base}{sup}</TR><TR>{sub}</TR></TABLE>"
    if notes:
        cells = [words, *(_sized(note, SMALL) for note in notes)]
        words = f"{_TABLE}{''.join(f'<TR><TD>{cell}</TD></TR>' for cell in cells)}</TABLE>"
    return f"<{words}>"


def _sized(words: str, size: float) -> str:
    return f'<FONT POINT-SIZE="{size:.1f}">{_html(words)}</FONT>'


def _html(words: str) -> str:
    # Even in an HTML label, Graphviz reads a backslash as an escape, and some versions a bracket.
    return escape(words).replace("\\", "\\\\").replace("]", "&#93;")


def _quoted(name: str) -> Any:
    import graphviz

    return graphviz.escape(printable(name).replace("&", "&amp;"))


def _xy(point: complex) -> str:
    return f"{point.real:.2f},{point.imag:.2f}"
