"""The graph on the page: its picture, with an arrow for each message and a button on each edge."""

from collections.abc import Collection, Mapping

from gaussbp._util.text import printable
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.names import Node
from gaussbp.inference.edges import Edge
from gaussbp.visual.figure.annotations import beside, clearest, legend_entries
from gaussbp.visual.figure.composing import compose
from gaussbp.visual.figure.folding import Fold
from gaussbp.visual.figure.layout import Gaps, place
from gaussbp.visual.figure.outline import Unrolled
from gaussbp.visual.figure.scene import Glyph, Scene, along
from gaussbp.visual.figure.svg import FONT, contents, line, path_data, view_box
from gaussbp.visual.markup import element
from gaussbp.visual.page.request import Request

_FONT_SIZE = 19.0  # larger beside its circle than in print, as a graph is often shrunk to fit
_BESIDE, _ACROSS = 610 + 440j, 1240 + 240j  # the graph's two possible panes at 1280 × 720


def stage(
    graph: FlatGraph, request: Request, edges: Mapping[Edge, int], lit: Collection[Node] = ()
) -> dict[str, str]:
    """The SVG, the items of its legend, and the shape of page that shows it largest."""
    whole, labels = Fold(list(range(len(graph.dim))), []), request.labels
    scene = compose(Unrolled(graph, labels), whole, labels, directed=False, lit=lit)
    for glyph in scene.glyphs:
        glyph.size = _FONT_SIZE
    hints = {g: request.positions[g.name] for g in scene.glyphs if g.name in request.positions}
    place(scene, request.direction, Gaps(18.0, 26.0, 6), hints)
    number: dict[tuple[Node | None, ...], int] = {edge.ends: k for edge, k in edges.items()}
    arrows, buttons = [], []
    for link, share in zip(scene.links, clearest(scene), strict=True):
        point, way = along(link.path, share)
        ends, both = (link.tail.node, link.head.node), []
        for pair, heading, path in ((ends, way, link.path), (ends[::-1], -way, link.path[::-1])):
            if pair in number:
                both.append(str(number[pair]))
                shape = line(beside(point, heading), {"message", "directed"})
                track = element("path", d=path_data(path), class_="track")
                arrows.append(element("g", track, shape, class_="arrow", data_edge=both[-1]))
        words = printable(f"The edge between {link.tail.name} and {link.head.name}")
        button = {"role": "button", "aria_label": words, "data_edges": " ".join(both)}
        buttons.append(element("path", d=path_data(link.path), class_="edge", **button))
    return _framed(scene, buttons, arrows)


def _framed(scene: Scene, buttons: list[str], arrows: list[str]) -> dict[str, str]:
    box = view_box(scene)
    picture = element(
        "svg",
        *buttons,
        element("g", *contents(scene), class_="picture"),
        *arrows,
        viewBox=" ".join(f"{length:.2f}" for length in box),
        font_family=FONT,
        role="group",
        aria_label="The factor graph",
        style=f"--width:{box[2]:.0f};--height:{box[3]:.0f}",
    )
    entries = legend_entries(scene, "")
    keys = (_key(sample, words) for sample, words in entries if isinstance(sample, Glyph))
    side, top = (min(pane.real / box[2], pane.imag / box[3]) for pane in (_BESIDE, _ACROSS))
    shape = "wide" if side < 0.8 and top > 1.1 * side else ""
    return {"graph": picture, "keys": "".join(keys), "shape": shape}


def _key(sample: Glyph, words: str) -> str:
    shape = contents(Scene(keys=[sample]))
    icon = element("svg", *shape, viewBox="-10 -10 20 20", class_="picture", aria_hidden="true")
    return element("li", icon, words, class_="key")
