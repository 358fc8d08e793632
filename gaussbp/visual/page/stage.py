"""The graph on the page: its picture, with an arrow for each message and a button on each edge."""

from collections.abc import Collection, Mapping

from gaussbp._util.text import printable
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.names import Node
from gaussbp.inference.edges import Edge
from gaussbp.visual.figure.annotations import beside, clearest, legend_entries
from gaussbp.visual.figure.composing import compose
from gaussbp.visual.figure.folding import Fold
from gaussbp.visual.figure.layout import Direction, Gaps, place
from gaussbp.visual.figure.outline import Unrolled
from gaussbp.visual.figure.scene import Glyph, Scene, along
from gaussbp.visual.figure.svg import FONT, contents, line, path_data, view_box
from gaussbp.visual.labels import Labeller
from gaussbp.visual.markup import element

_LEAST_ZOOM = 0.72  # pixels to a point; a graph that would need less scrolls instead


def stage(
    graph: FlatGraph, labels: Labeller, edges: Mapping[Edge, int], direction: Direction
) -> tuple[str, str]:
    """The SVG, and the items of its legend."""
    scene = _placed(graph, labels, (), direction)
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


def still(
    graph: FlatGraph, labels: Labeller, lit: Collection[Node], direction: Direction
) -> tuple[str, str]:
    """The same without messages, and with some nodes highlighted."""
    return _framed(_placed(graph, labels, lit, direction), [], [])


def _placed(
    graph: FlatGraph, labels: Labeller, lit: Collection[Node], direction: Direction
) -> Scene:
    whole = Fold(list(range(len(graph.dim))), [])
    scene = compose(Unrolled(graph, labels), whole, labels, directed=False, lit=lit)
    place(scene, direction, Gaps(26.0, 30.0, 5))
    return scene


def _framed(scene: Scene, buttons: list[str], arrows: list[str]) -> tuple[str, str]:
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
        style=f"min-width:{box[2] * _LEAST_ZOOM:.0f}px;min-height:{box[3] * _LEAST_ZOOM:.0f}px;"
        f"max-width:{box[2] / 7:.1f}rem",
    )
    entries = legend_entries(scene, "")
    return picture, "".join(
        _key(sample, words) for sample, words in entries if isinstance(sample, Glyph)
    )


def _key(sample: Glyph, words: str) -> str:
    shape = contents(Scene(keys=[sample]))
    icon = element("svg", *shape, viewBox="-10 -10 20 20", class_="picture", aria_hidden="true")
    return element("li", icon, words, class_="key")
