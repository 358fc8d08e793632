"""A graph as vertices and parent–child pairs: one vertex for each node, or for each plate."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gaussbp._util.arrays import Bools, Ints
from gaussbp.graph.factors import Factor
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.names import Names, Node
from gaussbp.graph.variables import Variable
from gaussbp.visual.figure.scene import Glyph, Mark
from gaussbp.visual.labels import Labeller

_FAMILIES = 6


@dataclass(frozen=True)
class Skeleton:
    """Who is whose parent. Vertices of one `family` are folded together; 0 has the odd ones.

    An *observation* is a node of an `observe` factor. It is a vertex of its own, and a square.
    """

    child: Ints
    parent: Ints
    family: Ints
    is_observation: Bools

    def bridged(self) -> "Skeleton":
        """With each observation of two vertices as a *bridge*: from the earlier, to the later.

        So a chain of them is laid out and folded like any other chain.
        """
        if not self.is_observation.any():
            return self
        is_bridge = self.is_observation & (np.bincount(self.child, minlength=len(self.family)) == 2)
        later = np.zeros(len(self.family), self.parent.dtype)
        np.maximum.at(later, self.child, self.parent)
        turned = is_bridge[self.child] & (self.parent == later[self.child])
        child, parent = np.where(turned, (self.parent, self.child), (self.child, self.parent))
        return Skeleton(child, parent, self.family, self.is_observation)


class Outline(Protocol):
    skeleton: Skeleton
    families: list[str]
    """The variable that each family's vertices belong to."""

    def vertex(self, node: int) -> int:
        """The vertex that shows a variable node, or an observation."""

    def glyph(self, vertex: int) -> Glyph: ...

    def factor(self, vertex: int) -> Glyph | None:
        """The square that defines a vertex, if it has one."""


class Unrolled:
    """Every member of every plate."""

    def __init__(self, graph: FlatGraph, labels: Labeller) -> None:
        self._graph, self._labels, self._names = graph, labels, Names(graph)
        plates = sorted(graph.variables.values(), key=lambda v: -v._count)[:_FAMILIES]
        self.families = ["", *(v.name for v in plates if v._count > 1)]
        family = np.zeros(len(graph.dim), np.int8)
        for number, name in enumerate(self.families[1:], 1):
            family[graph.first[name] : graph.first[name] + graph.variables[name]._count] = number
        links, is_observation = graph.parents, np.arange(len(family)) >= graph.shown
        self.skeleton = Skeleton(links.factor, links.node, family, is_observation).bridged()

    def vertex(self, node: int) -> int:
        return node

    def glyph(self, vertex: int) -> Glyph:
        if vertex >= self._graph.shown:
            return self._square(vertex)
        variable, member = self._graph.member(vertex)
        marks = variable_marks(self._graph, variable, slice(member, member + 1))
        node = Node(vertex)
        return Glyph("variable", self._labels.node(node), self._names.of(node), marks, node=node)

    def factor(self, vertex: int) -> Glyph | None:
        is_defined = vertex < self._graph.shown and self._graph.defined[vertex]
        return self._square(vertex) if is_defined else None

    def _square(self, vertex: int) -> Glyph:
        node = Node(vertex, True)
        marks: set[Mark] = {"singular"} if self.is_singular(vertex) else set()
        label = self._labels.node(node)
        return Glyph("factor", label, self._names.of(node), marks, node=node)

    def is_singular(self, node: int) -> bool:
        factor = self._graph.factors[int(self._graph.factor_of[node])]
        return is_singular(factor, factor._position(self._graph.member(node)[1]))


def variable_marks(graph: FlatGraph, variable: Variable, members: slice) -> set[Mark]:
    first = graph.first[variable.name]
    nodes = slice(first, first + variable._count)
    latent, defined = graph.latent[nodes][members], graph.defined[nodes][members]
    marks: set[Mark] = {"flat"} if (latent & ~defined).any() else set()
    if variable.observed is not None:
        if not latent.any():
            marks.add("observed")
        elif not np.isnan(graph.view(graph.value, variable)[members]).all():
            marks.add("partly")
    return marks


def is_singular(factor: Factor, position: int | None = None) -> bool:
    """Whether some direction has no noise, at one node of a factor or at any."""
    spread = factor._spread if position is None else factor._spread.picked(np.array([position]))
    if spread.unknown is None or not spread.variance.all():
        return not spread.variance.all()
    varies = spread.unknown.mask.diagonal()
    if spread.through is None:
        return not varies.all()
    root = spread.through * varies
    sizes = abs(root).max(axis=2, keepdims=True)  # so that no coordinate's units decide the rank
    return not sizes.all() or bool((np.linalg.matrix_rank(root / sizes) < root.shape[1]).any())
