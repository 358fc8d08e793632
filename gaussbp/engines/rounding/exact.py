"""Noise-free data that contradict each other only in their rounding.

A pass judges exact rows beside the size of their targets, which is too strict where a series passes
through zero or fades away: sin(π) = 1e-16 is in error by all its size. So where exact rows are
redundant, each is judged and weighed again beside its terms at the solution, and its neighbours'.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.engines.interface import Solution
from gaussbp.engines.rounding.terms import altered, finite, row_terms
from gaussbp.engines.tree import TreeSolution
from gaussbp.graph.flat import FlatGraph
from gaussbp.messages.noise import Noise
from gaussbp.messages.rows import ROUNDING
from gaussbp.planning.equations import Equations, equations_of
from gaussbp.planning.rewrite import LONG

_LEAST, _MOST = -480, 400  # powers of 2 between which the passes can square a term
_TINY = float(np.finfo(float).smallest_normal)  # below it, floats lose digits


@np.errstate(all="ignore")
def reconciled(solution: TreeSolution, graph: FlatGraph) -> TreeSolution:
    """The solution, without any contradiction that rounding explains."""
    clash, tree = solution.upward.clash, solution.tree
    if not clash:
        return solution
    own = tree.equations
    terms = abs(own.target_terms) + row_terms(tree, finite(abs(solution.moments.mean)))
    # Each coordinate on the way can add a rounding error to the data, and one to the sweep.
    share = (64 + 2 * len(graph.value)) * np.finfo(float).eps / ROUNDING
    terms = np.maximum(abs(own.target_terms), share * _with_neighbours(finite(terms), graph))
    terms = np.maximum(terms, _TINY)

    if clash.contradiction:
        # Whether the data agree does not depend on their scale, so take one where squares fit.
        shift = _MOST - np.frexp(terms.max())[1]
        scaled = np.maximum(np.ldexp(terms, shift), 2.0**_LEAST)
        judged = altered(solution, graph, target=np.ldexp(own.target, shift), target_terms=scaled)
        clash = judged.upward.clash or clash._replace(contradiction=False)
    if not clash.contradiction:
        solution = altered(solution, graph, target_terms=np.maximum(terms, 2.0**_LEAST))
    vars(solution)["upward"] = solution.upward._replace(clash=clash)
    return solution


def equations_like(solution: Solution, graph: FlatGraph, values: Mapping[str, Noise]) -> Equations:
    """The graph's equations, with the terms that `reconciled` gave this solution."""
    equations = equations_of(graph, values)
    if not (isinstance(solution, TreeSolution) and solution.upward.clash):
        return equations
    terms = solution.tree.equations.target_terms[: len(equations.target)]
    return replace(equations, target_terms=terms)


def tolerant(equations: Equations, graph: FlatGraph) -> Equations:
    """For messages sent one at a time, which have no solution to go by: the data's sizes alone."""
    terms = abs(equations.target_terms)
    if equations.variance.all() or terms.max(initial=0) < 2.0**-_MOST:
        return equations
    least = np.maximum(2.0**-6 * _with_neighbours(terms, graph), 2.0**_LEAST * (terms > 0))
    return replace(equations, target_terms=np.maximum(terms, least))


def _with_neighbours(terms: Floats, graph: FlatGraph) -> Floats:
    """For each row, the largest among the same rows of its member and the next on either side."""
    result = terms.copy()
    for variable in graph.variables.values():
        own, out = graph.view(terms, variable), graph.view(result, variable)
        if own.shape[0] == 1 and own.shape[1] > LONG:  # a series held as one vector
            own, out = own.T, out.T
        out[1:] = np.maximum(out[1:], own[:-1])
        out[:-1] = np.maximum(out[:-1], own[1:])
    return result
