"""Reading a picture back from its SVG, as a viewer would see it."""

import re
from itertools import combinations
from xml.etree import ElementTree

import numpy as np


class Picture:
    def __init__(self, drawing):
        self.root = ElementTree.fromstring(drawing.to_svg().replace(" xmlns=", " ns="))
        groups = [g for g in self.root.iter("g") if g.find("title") is not None]
        self.nodes = {g.findtext("title"): g for g in groups if g.get("class") != "more"}
        self.stubs = [g.findtext("title") for g in groups if g.get("class") == "more"]
        self.captions = [text.text for text in self.root.findall("text")]

    def marked(self, mark):
        return {name for name, g in self.nodes.items() if mark in g.get("class").split()}

    def words(self, name):
        return ["".join(text.itertext()) for text in self.nodes[name].findall("text")]

    def box(self, name):
        """The centre, with y up, and the half-sides."""
        shape = next(s for s in self.nodes[name] if s.tag in ("circle", "ellipse", "rect"))
        if shape.tag == "rect":
            return rectangle(shape)
        x, y, rx, ry = (float(shape.get(k, shape.get("r"))) for k in ("cx", "cy", "rx", "ry"))
        return np.array([x, -y]), np.array([rx, ry])

    def at(self, name):
        return self.box(name)[0]

    def nearest(self, point):
        def gap(name):
            centre, half = self.box(name)
            return np.linalg.norm((abs(point - centre) - half).clip(0))

        return min(self.nodes, key=gap)

    def lines(self, **attributes):
        """The two ends of each line that has these attributes."""
        paths = [
            path.get("d")
            for path in self.root.findall("path")
            if all(path.get(key) == value for key, value in attributes.items())
        ]
        points = [np.array(re.findall(r"-?[\d.]+", d), float).reshape(-1, 2) for d in paths]
        return [ends[[0, -1]] * [1, -1] for ends in points]

    def edges(self, stroke="#1a1a1a"):
        return {tuple(map(self.nearest, ends)) for ends in self.lines(stroke=stroke)}

    def plates(self):
        """The names inside each box."""
        boxes = [rectangle(rect) for rect in self.root.findall("rect") if rect.get("rx")]
        return [{n for n in self.nodes if (abs(self.at(n) - c) < half).all()} for c, half in boxes]

    def assert_tidy(self):
        """No node touches another, or the edge of the picture."""
        boxes = {name: self.box(name) for name in self.nodes}
        for (a, (p, r)), (b, (q, s)) in combinations(boxes.items(), 2):
            assert (abs(p - q) > r + s).any(), (a, b)
        middle, half = rectangle(self.root.find("rect"))
        assert all((abs(centre - middle) + r < half).all() for centre, r in boxes.values())

    def assert_edges_miss_other_nodes(self):
        """Follows each cubic Bézier piece of each edge. Draw the picture without a legend."""
        t = np.linspace(0, 1, 60)[:, None]
        weights = np.hstack([(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3])
        names = list(self.nodes)
        centres, halves = np.array([self.box(name) for name in names]).transpose(1, 0, 2)
        is_round = np.array([g.find("rect") is None for g in self.nodes.values()])
        for path in self.root.findall("path"):
            knots = np.array(re.findall(r"-?[\d.]+", path.get("d")), float).reshape(-1, 2) * [1, -1]
            curve = np.vstack([weights @ knots[k : k + 4] for k in range(0, len(knots) - 1, 3)])
            way = abs(curve[:, None] - centres) / halves
            reach = np.where(is_round, np.linalg.norm(way, axis=2), way.max(axis=2))
            assert [names[k] for k in np.flatnonzero(reach.min(axis=0) < 0.95)] == []


def rectangle(rect):
    x, y, width, height = (float(rect.get(key)) for key in ("x", "y", "width", "height"))
    return np.array([x + width / 2, -y - height / 2]), np.array([width, height]) / 2
