"""A junction tree as an ordinary graph, for passing messages by hand."""

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp._util.memory import require_memory
from gaussbp.graph.clumps import Clumps
from gaussbp.graph.expressions import Expression
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.model import FactorGraph
from gaussbp.graph.names import Names
from gaussbp.graph.parts import factor_node, unused_name
from gaussbp.graph.terms import Term
from gaussbp.graph.variables import Hidden, Variable

_NUMBERS_PER_EDGE = 300  # of Python objects
_ONLY = np.zeros(1, np.int64)


def spelt_out(graph: FlatGraph, clumps: Clumps) -> FactorGraph:
    """The graph's variables, then "clump[0]" and so on: exact copies of the nodes that they hold.

    A factor cannot define a part of a clump. So where its child x is on a cycle, x is left flat,
    and the factor says that the difference between its mean and x was observed to be zero.
    """
    dims = clumps.dims(graph.dim)
    require_memory(
        _NUMBERS_PER_EDGE * (len(clumps.node) + len(clumps.member))
        + float(dims[clumps.clump] @ graph.dim[clumps.factor] + 2.0 * dims @ dims),
        f"Writing out {len(dims):,} merged nodes",
        "gbp.infer and gbp.draw take a graph of this size.",
    )
    tree, names = FactorGraph(), Names(graph)
    for variable in graph.named.values():
        tree._adopt(variable)
    taken = {*graph.covariances, *(factor.name for factor in graph.factors if factor.name)}
    stem = unused_name(tree, "clump", taken)  # a plate of that name has members called "clump[0]"
    held: list[tuple[Variable, dict[int, int]]] = []

    def picked(clump: int, node: int) -> Floats:
        variable, columns = held[clump]
        return np.eye(graph.dim[node], variable._width, columns[node])

    for clump, above in enumerate(clumps.above.tolist()):
        span = clumps.span(clump)
        nodes = clumps.member[span]
        columns = dict(
            zip(nodes.tolist(), graph.dim[nodes].cumsum() - graph.dim[nodes], strict=True)
        )
        name = unused_name(tree, f"{stem}[{clump}]", taken)
        held.append((tree.add_variable(name, int(dims[clump])), columns))
        terms, copies = [], nodes[clumps.is_copy[span]].tolist()
        if copies:
            matrix = sum(picked(clump, node).T @ picked(above, node) for node in copies)
            terms.append(Term(held[above][0], _ONLY, np.asarray(matrix)[None]))
        for node in nodes[~clumps.is_copy[span]].tolist():
            variable, member = graph.member(node)
            terms.append(Term(variable, _ONLY + member, picked(clump, node).T[None]))
        mean = Expression(None, int(dims[clump]), tuple(terms), np.zeros((1, 1)))
        tree.add_factor(held[clump][0], mean=mean, var=0)

    edges = zip(clumps.factor.tolist(), clumps.node.tolist(), strict=True)
    on = dict(zip(edges, clumps.clump.tolist(), strict=True))
    changed = set(graph.factor_of[clumps.factor].tolist())
    for at, whole in enumerate(graph.factors):
        if at not in changed:
            tree._attach(whole)
        for node in graph.nodes(whole.child).tolist() if at in changed else ():
            factor, terms, moved = factor_node(graph, node), [], dict[int, Floats]()
            for term in factor._mean.terms:
                parent = graph.first[term.variable.name] + int(term.members[0])
                if (clump := on.get((node, parent), -1)) < 0:
                    terms.append(term)
                else:
                    moved[clump] = moved.get(clump, 0.0) + term.dense() @ picked(clump, parent)
            if (clump := on.get((node, node), -1)) >= 0:
                moved[clump] = moved[clump] - picked(clump, node)
                name, zero = f"zero_{names.variable(node)}", np.zeros(factor.child.shape)
                name = unused_name(tree, name, taken)
                factor.child = tree.add_variable(name, factor.child.dim, observed=zero)
            if factor.name or clump >= 0:
                factor.name = unused_name(tree, names.factor(node), taken - {factor.name})
            if (values := factor.child._variable)._is_hidden:  # each node now holds its own
                value = graph.value[graph.start[node] : graph.start[node + 1]]
                value = value.reshape(factor.child.shape)
                factor.child = Hidden(str(factor.name), values.dim, None, value, None)
            terms += [Term(held[clump][0], _ONLY, coef) for clump, coef in moved.items()]
            factor._mean = Expression(None, factor.child.dim, tuple(terms), factor._mean.offset)
            tree._attach(factor)
    # A way round through an observed node is no cycle, and the original had no other.
    tree._flat().kept["well founded"] = None
    return tree
