"""Single nodes of a graph: one factor's numbers, and the smaller model behind a few nodes."""

import copy
from collections.abc import Container, Iterable
from typing import TypeVar

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp.graph.expressions import Expression, Term
from gaussbp.graph.factors import Factor, Spread
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.model import FactorGraph
from gaussbp.graph.names import Names

_Array = TypeVar("_Array", Floats, Ints)


def factor_node(graph: FlatGraph, node: int) -> Factor:
    """The factor that defines `node`, cut down to that one member."""
    whole = graph.factors[int(graph.factor_of[node])]
    variable, member = graph.member(node)
    position = whole._position(member)

    def own(array: _Array) -> _Array:
        return array if len(array) == 1 else array[position : position + 1]

    variance, whiten, cov, unknown = whole._spread
    terms = tuple(
        Term(term.variable, own(term.members), own(term.coef)) for term in whole._mean.terms
    )
    factor = copy.copy(whole)
    factor.child = variable if variable.size is None else variable[member]
    factor._mean = Expression(None, variable.dim, terms, own(whole._mean.offset))
    matrices = (None if array is None else own(array) for array in (whiten, cov))
    factor._spread = Spread(own(variance), next(matrices), next(matrices), unknown)
    return factor


def ancestry(graph: FlatGraph, nodes: Iterable[int], most: int) -> list[int]:
    """`nodes` and their ancestors, in order. The search gives up once it has more than `most`."""
    found = list(dict.fromkeys(nodes))
    for node in found:  # grows as it is read
        if len(found) > most:
            break
        parents = graph.parents.node[graph.parents.factor == node][: most + 1].tolist()
        found += [parent for parent in parents if parent not in found]
    return sorted(found)


def unused_name(graph: FactorGraph, name: str, reserved: Container[str]) -> str:
    while name in graph or name in graph._factor_names or name in reserved:
        name += "'"
    return name


def submodel(graph: FlatGraph, nodes: list[int]) -> FactorGraph:
    """The model of nodes that include their own ancestors. Each keeps its name, as a variable."""
    names, part, made = Names(graph), FactorGraph(), {}

    def unused(name: str) -> str:
        return unused_name(part, name, graph.covariances)

    for node in nodes:
        variable, member = graph.member(node)
        observed = variable.observed
        if observed is not None and variable.size is not None:
            observed = observed[member]
        made[node] = part.add_variable(unused(names.variable(node)), variable.dim, None, observed)
    for node in (node for node in nodes if graph.defined[node]):
        factor, first = factor_node(graph, node), np.zeros(1, np.int64)
        terms = tuple(
            Term(made[graph.first[variable.name] + int(members[0])], first, coef)
            for variable, members, coef in factor._mean.terms
        )
        factor.child = made[node]
        factor.name = factor.name and unused(names.factor(node))
        factor._mean = Expression(None, factor.child.dim, terms, factor._mean.offset)
        part._attach(factor)
    return part
