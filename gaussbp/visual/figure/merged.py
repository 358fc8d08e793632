"""A clumped graph as an outline: each merged node is one vertex, which lists what it holds."""

import numpy as np

from gaussbp._util.arrays import Ints
from gaussbp._util.text import counted
from gaussbp.graph.clumps import Clumps, pairs
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.names import Names, Node
from gaussbp.visual.figure.outline import Skeleton, Unrolled
from gaussbp.visual.figure.scene import Glyph
from gaussbp.visual.labels import Label, Labeller, factor_label

_LISTED = 4  # names on a line


class Merged:
    """The clumps come first, then the nodes that are in none.

    A clump's square stands for its copies and for the factors that define its nodes. A junction
    has no circle: it is the one square of all its factors, those of `observe` among them.
    """

    def __init__(self, graph: FlatGraph, clumps: Clumps, labels: Labeller) -> None:
        self._graph, self._clumps, self._labels = graph, clumps, labels
        self._plain, self._names = Unrolled(graph, labels), Names(graph)
        count, is_home = len(clumps.above), ~clumps.is_copy
        merges = ~clumps.is_junction[clumps.holder]
        self._vertex = np.full(len(graph.dim), -1)
        self._vertex[clumps.member[is_home & merges]] = clumps.holder[is_home & merges]
        at_junction = clumps.is_junction[clumps.clump]
        absorbed = at_junction & (clumps.factor >= graph.shown)
        self._vertex[clumps.factor[absorbed]] = clumps.clump[absorbed]
        self._rest = np.flatnonzero(self._vertex < 0)
        self._vertex[self._rest] = count + np.arange(len(self._rest))

        # Where each factor node is drawn: with its child, unless a clump took it.
        owner, taken = self._vertex.copy(), at_junction | (clumps.factor == clumps.node)
        owner[clumps.factor[taken]] = clumps.clump[taken]
        self._owner, self._factors = owner, np.bincount(owner[graph.defined], minlength=count)
        self._nodes = np.bincount(self._vertex, minlength=count)

        links, nodes = graph.parents, np.flatnonzero(graph.defined)
        through = clumps.on(links.factor, links.node)
        outside = clumps.on(nodes, nodes) < 0
        rooted = np.flatnonzero(clumps.above >= 0)
        is_child = np.isin(pairs(clumps.holder, clumps.member), pairs(clumps.clump, clumps.factor))
        ends = self._vertex[clumps.member], clumps.holder
        child, parent = map(np.concatenate, zip(
            (owner[links.factor], np.where(through < 0, self._vertex[links.node], through)),
            (self._vertex[nodes[outside]], owner[nodes[outside]]),
            (rooted, clumps.above[rooted]),
            (np.where(is_child, *ends)[is_home], np.where(is_child, *ends[::-1])[is_home]),
            strict=True,
        ))  # fmt: skip
        keys = np.unique(pairs(child, parent)[child != parent])
        self.families = [*self._plain.families, "clump"]
        own = np.where(clumps.is_junction, 0, len(self.families) - 1)
        family = np.append(own, self._plain.skeleton.family[self._rest])
        is_observation = np.append(np.zeros(count, bool), self._rest >= graph.shown)
        self.skeleton = Skeleton(keys >> 32, keys & 0xFFFFFFFF, family, is_observation).bridged()

    def vertex(self, node: int) -> int:
        return int(self._vertex[node])

    def glyph(self, vertex: int) -> Glyph:
        clumps = self._clumps
        if vertex >= len(clumps.above):
            return self._plain.glyph(int(self._rest[vertex - len(clumps.above)]))
        if clumps.is_junction[vertex]:
            factors = np.unique(clumps.factor[clumps.clump == vertex])
            name = self._listed(factors, is_factor=True, typeset=False)
            index = str(vertex) * (int(clumps.is_junction.sum()) > 1)
            return Glyph("factor", Label(counted(len(factors), "factor"), index), f"merged: {name}")
        nodes = clumps.member[clumps.span(vertex)]
        is_own = self._vertex[nodes] == vertex
        lines = [(self._listed(nodes[is_own]), ""), (self._listed(nodes[~is_own]), "copies: ")]
        name = f"clump[{vertex}]"
        return Glyph(
            "variable",
            self._labels.name("clump", str(vertex)),
            f"{name}: {self._listed(nodes, typeset=False)}",
            {"flat"} if (~self._graph.defined[nodes[is_own]]).any() else set(),
            [prefix + line for line, prefix in lines if line],
            members=nodes[is_own].tolist(),
        )

    def factor(self, vertex: int) -> Glyph | None:
        clumps = self._clumps
        if vertex >= len(clumps.above):
            node = int(self._rest[vertex - len(clumps.above)])
            return self._plain.factor(node) if self._owner[node] == vertex else None
        copies = self._nodes[vertex] < len(clumps.member[clumps.span(vertex)])
        if clumps.is_junction[vertex] or not (copies or self._factors[vertex]):
            return None
        factors = np.flatnonzero((self._owner == vertex) & self._graph.defined)
        parts = ["copies"] * bool(copies) + [self._listed(factors, is_factor=True, typeset=False)]
        glyph = Glyph(
            "factor", factor_label(Label("", str(vertex))), ", ".join(filter(None, parts))
        )
        if copies or any(map(self._plain.is_singular, factors.tolist())):
            glyph.marks.add("singular")
        return glyph

    def _listed(self, nodes: Ints, *, is_factor: bool = False, typeset: bool = True) -> str:
        shown = [Node(n, is_factor) for n in nodes[: _LISTED - (len(nodes) > _LISTED)].tolist()]
        words = [self._labels.node(n).inline() if typeset else self._names.of(n) for n in shown]
        return ", ".join(words) + f" + {len(nodes) - len(shown):,} more" * (len(nodes) > _LISTED)
