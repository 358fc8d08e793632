"""A noise R·ε, whose ε has an unknown covariance, in the form in which that can be learnt."""

from functools import partial

import numpy as np

from gaussbp.graph.expressions import Expression
from gaussbp.graph.factors import Factor
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.spreads import Spread
from gaussbp.graph.terms import Term
from gaussbp.graph.variables import Hidden


def with_shocks(graph: FlatGraph) -> FlatGraph:
    """Each such ε becomes a hidden variable, of which its factor's child is an exact function."""
    if not graph.has_shocks:
        return graph
    factors, priors = list(graph.factors), []
    taken = {*graph.variables, *graph.covariances, *(factor.name for factor in factors)}
    for at, factor in enumerate(graph.factors):
        scale, _, _, unknown, through = factor._spread
        if unknown is None or through is None:
            continue
        name = f"noise of {factor._describe()}"
        while name in taken:
            name += "'"
        taken.add(name)
        shock = Hidden(name, unknown.dim, factor.child.size, None, None)
        priors.append(Factor(shock, 0, unknown, None, name))
        priors[-1]._spread = Spread(scale, unknown=unknown)
        factors[at], mean = factor._copy(), factor._mean
        terms = *mean.terms, Term(shock, shock._members, through)
        factors[at]._mean = Expression(mean.size, mean.dim, terms, mean.offset)
        factors[at]._spread = Spread(np.zeros((1, 1)))
    grown = FlatGraph(graph.variables, factors + priors, graph.covariances)
    # The new nodes are leaves, and are numbered last, so the same clumps serve.
    return grown.with_clumps(partial(getattr, graph, "clumps") if graph.is_clumped else None)
