"""Long sums as running sums, which add a few coordinates to each clump instead of filling one."""

import copy
from collections import defaultdict

import numpy as np

from gaussbp._util.arrays import Ints
from gaussbp._util.loops import Loops
from gaussbp.graph.expressions import Expression
from gaussbp.graph.factors import Factor
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.model import FactorGraph
from gaussbp.graph.parts import unused_name
from gaussbp.graph.terms import Term, summed
from gaussbp.graph.traversal import spanning_forest
from gaussbp.graph.tree import joining_edges

_LONG = 16  # parts


def with_running_sums(graph: FactorGraph) -> FactorGraph | None:
    """The same model, with a plate of exact partial sums for each long sum, if it has any."""
    grown = copy.copy(graph)
    flat = grown._written()
    means = {at: _gathered(factor._written) for at, factor in enumerate(flat.factors)}
    if not (means := {at: terms for at, terms in means.items() if any(map(_is_long, terms))}):
        return None
    rank = _depth_first(flat, list(means))
    for at, terms in means.items():
        factor, whole = flat.factors[at], flat.factors[at]._written._copy()
        for k in np.flatnonzero(list(map(_is_long, terms))):
            inner = terms[k].variable.term
            name = f"running sum of {inner.variable.name}"
            name = unused_name(grown, name, {*grown.covariances, *grown._factor_names})
            order = rank[flat.first[inner.variable.name] + inner.members]
            terms[k] = _running(grown, name, terms[k], order)
        whole._mean = Expression(
            whole._mean.size, whole._mean.dim, tuple(terms), whole._mean.offset
        )
        whole._has_sums = any(term.is_sum for term in terms)
        grown._factors[at] = edited = factor._copy()
        edited._has_sums, edited._whole = whole._has_sums, factor._whole and whole
        edited._mean = whole._mean.picked(factor._kept) if factor._whole else whole._mean
    return grown


def _gathered(factor: Factor) -> list[Term]:
    """Its terms, where many on one plate have become one sum, as `sum(x)` should be."""
    terms, plates = list[Term](), defaultdict[str, list[Term]](list)
    for term in factor._mean.terms:
        (terms if term.is_sum or factor._count > 1 else plates[term.variable.name]).append(term)
    for parts in plates.values():
        if len(parts) > _LONG:
            members = np.concatenate([part.members for part in parts])
            coef = np.concatenate([part.dense() for part in parts])
            parts = [summed(Term(parts[0].variable, members, coef), np.array([0, len(parts)]))]
        terms += parts
    return terms


def _is_long(term: Term) -> bool:
    return term.is_sum and term.source._is_latent and np.diff(term.variable.bounds).max() > _LONG


def _running(graph: FactorGraph, name: str, term: Term, rank: Ints) -> Term:
    """Each run starts from an exact zero, and takes in its parts by their rank."""
    bounds, width = term.variable.bounds, term.variable._width
    run, zeros = np.arange(len(bounds) - 1).repeat(np.diff(bounds)), np.arange(len(bounds) - 1)
    parts, later = term.variable.term.picked(np.lexsort((rank, run))), np.arange(len(run)) + run + 1
    sums = graph.add_variable(name, None if width == 1 else width, len(run) + len(zeros))
    graph.add_factor(sums[bounds[:-1] + zeros], var=0)
    added = Expression(len(run), sums.dim, (parts,), np.zeros((1, 1)))
    graph.add_factor(sums[later], mean=sums[later - 1] + added, var=0)
    return Term(sums, (bounds[1:] + zeros)[term.members], term.coef)


def _depth_first(graph: FlatGraph, left_out: list[int]) -> Ints:
    """Each node's place on a walk round the rest of the graph, which passes any edge only twice."""
    (factor, node), count = joining_edges(graph), len(graph.dim)
    kept = ~np.isin(graph.factor_of[factor], left_out)
    order, above = spanning_forest(2 * count, count + factor[kept], node[kept])
    size, rank = np.ones(2 * count + 1, np.int64), np.zeros(2 * count + 1, np.int64)
    _RANK.run(len(order), order, above, size, rank)
    return rank[:count]


def _rank(order: Ints, above: Ints, size: Ints, rank: Ints) -> None:
    """A vertex comes after the one above it, and after the subtrees of some of its siblings."""
    for i in range(len(order) - 1, -1, -1):
        rank[order[i]] = size[above[order[i]]]
        size[above[order[i]]] += size[order[i]]
    for i in range(len(order)):
        rank[order[i]] += rank[above[order[i]]]


_RANK = Loops(_rank)
