"""A graph as vertices and parent–child pairs: one vertex for each node, or for each plate."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gaussbp._util.arrays import Ints
from gaussbp.graph.factors import Factor
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.names import Names, Node
from gaussbp.graph.variables import Variable
from gaussbp.visual.figure.scene import Glyph, Mark
from gaussbp.visual.labels import Labeller, compact

_FAMILIES = 6


@dataclass(frozen=True)
class Skeleton:
    """Who is whose parent. Vertices of one `family` are folded together; 0 has the odd ones."""

    child: Ints
    parent: Ints
    family: Ints


class Outline(Protocol):
    skeleton: Skeleton
    families: list[str]
    """The variable that each family's vertices belong to."""

    def vertex(self, node: int) -> int:
        """The vertex that shows a variable node."""

    def variable(self, vertex: int) -> Glyph: ...

    def factor(self, vertex: int) -> Glyph | None: ...


class Unrolled:
    """Every member of every plate."""

    def __init__(self, graph: FlatGraph, labels: Labeller) -> None:
        self._graph, self._labels, self._names = graph, labels, Names(graph)
        plates = sorted(graph.variables.values(), key=lambda v: -v._count)[:_FAMILIES]
        self.families = ["", *(v.name for v in plates if v._count > 1)]
        family = np.zeros(len(graph.dim), np.int8)
        for number, name in enumerate(self.families[1:], 1):
            family[graph.first[name] : graph.first[name] + graph.variables[name]._count] = number
        self.skeleton = Skeleton(graph.parents.factor, graph.parents.node, family)

    def vertex(self, node: int) -> int:
        return node

    def variable(self, vertex: int) -> Glyph:
        variable, member = self._graph.member(vertex)
        marks = variable_marks(self._graph, variable, slice(member, member + 1))
        node = Node(vertex)
        return Glyph("variable", self._labels.node(node), self._names.of(node), marks, node=node)

    def factor(self, vertex: int) -> Glyph | None:
        if not self._graph.defined[vertex]:
            return None
        node = Node(vertex, True)
        marks: set[Mark] = {"singular"} if self.is_singular(vertex) else set()
        label = compact(self._labels.node(node))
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
    variance, unknown = factor._spread.variance, factor._spread.unknown
    if position is not None and len(variance) > 1:
        variance = variance[position]
    return not variance.all() or (unknown is not None and not unknown.mask.diagonal().all())
