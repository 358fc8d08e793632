"""Single nodes of a graph: one factor's numbers, and the smaller model behind a few nodes."""

from collections.abc import Container, Iterable

import numpy as np

from gaussbp.graph.expressions import Expression
from gaussbp.graph.factors import Factor
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.model import FactorGraph
from gaussbp.graph.names import Names
from gaussbp.graph.terms import Term
from gaussbp.graph.variables import Hidden, Variable


def factor_node(graph: FlatGraph, node: int) -> Factor:
    """The factor that defines `node`, cut down to that one member."""
    whole = graph.factors[int(graph.factor_of[node])]
    variable, member = graph.member(node)
    at, factor = np.array([whole._position(member)]), whole._copy()
    mean = whole._mean.picked(at)
    terms = tuple(part for term in mean.terms for part in term.one_by_one())
    factor.child = variable if variable.size is None else variable[member]
    factor._mean = Expression(None, variable.dim, terms, mean.offset)
    factor._spread, factor._has_sums = whole._spread.picked(at), False
    factor._whole, factor._numbers, factor._origin = None, None, object()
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
    names, part, made = Names(graph), FactorGraph(), dict[int, Variable]()

    def unused(name: str) -> str:
        return unused_name(part, name, graph.covariances)

    for node in nodes:
        variable, member = graph.member(node)
        observed = variable.observed
        if observed is not None and variable.size is not None:
            observed = observed[member]
        name = unused(names.variable(node)), variable.dim, None, observed
        made[node] = Hidden(*name, None) if variable._is_hidden else part.add_variable(*name)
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
