"""Which plates nest, from their index arrays alone.

Two plates nest if each member of the finer one only ever meets one member of the coarser one in a
factor. All that does not nest, and every single node, is in the *root*.
"""

from collections import Counter
from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Ints
from gaussbp.graph.factors import Factor, repeated
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.reduced import ReducedGraph
from gaussbp.graph.variables import Variable

# Each variable and factor costs a step in Python, which only large plates repay.
_MOST_LATENT, _FEW_FACTORS, _NODES_PER_FACTOR = 32, 64, 50

Scope = dict[Variable, list[Ints]]
"""The members of latent variables that a factor's nodes involve, term by term."""


class Nesting(NamedTuple):
    """
    Attributes
    ----------
    defining : each latent variable's factor, or None for a flat one; parents come first
    levels : from the finest up, the plates whose members go together one to one
    above : for each level, each member's in the next level; 0 for the last
    root : the other latent variables, of which none has a parent in `levels`
    """

    defining: dict[Variable, Factor | None]
    levels: list[list[Variable]]
    above: list[Ints]
    root: list[Variable]

    @property
    def largest_dim(self) -> int:
        """Of a merged node, if the levels are eliminated in turn and then the root."""
        path = sum(plate._width for level in self.levels for plate in level)
        return path + sum(variable._count * variable._width for variable in self.root)


def nesting_of(graph: FlatGraph) -> Nesting | None:
    """None unless the graph is a few whole plates, each of which depends on coarser ones alone."""
    if (defining := _definitions(graph)) is None:
        return None
    scopes = [_scope(factor) for factor in graph.factors]
    parents = {v: _scope(f).keys() - {v} if f else set() for v, f in defining.items()}
    rooted = {v for v, factor in defining.items() if factor is None or v._count == 1}
    for scope in scopes:
        rooted |= {v for v, each in scope.items() if not all(same(each[0], at) for at in each[1:])}

    levels, above = list[list[Variable]](), list[Ints]()
    nodes: list[Ints | None] = [None] * len(scopes)  # each factor's members in the last level
    # The largest first; among equals, children before their parents.
    for plate in sorted(defining, key=lambda variable: variable._count)[::-1]:
        own = [scope[plate][0] if plate in scope else None for scope in scopes]
        count = levels[-1][0]._count if levels else 0
        if plate in rooted or (up := _function(nodes, own, count, plate._count)) is None:
            rooted |= {plate, *parents[plate]}
            continue
        if count == plate._count and same(up, np.arange(count)):
            levels[-1].append(plate)
        else:
            above += [up] * bool(levels)
            levels.append([plate])
        pairs = zip(nodes, own, strict=True)
        nodes = [up[lower] if at is None and lower is not None else at for lower, at in pairs]
    above += [np.zeros(level[0]._count, np.intp) for level in levels[-1:]]

    height = dict.fromkeys(defining, len(levels))
    height |= {plate: k for k, level in enumerate(levels) for plate in level}
    if any(height[parent] < height[v] for v in defining for parent in parents[v]):
        return None
    return Nesting(defining, levels, above, [v for v in defining if height[v] == len(levels)])


def is_plainly_a_forest(factors: Sequence[Factor]) -> bool:
    """For a graph with a nesting. False if the plates alone do not prove it.

    If no factor has two parents, a cycle would have to be a directed one. A parent does not
    count if it is a dead end: it has no parent itself, and no other child.
    """
    terms = [[t for t in factor._mean.terms if t.variable.observed is None] for factor in factors]
    if all(len(own) < 2 for own in terms):
        return True
    uses = Counter(term.variable for own in terms for term in own)
    uses.update(f.child._variable for f, own in zip(factors, terms, strict=True) if own)
    for factor, own in zip(factors, terms, strict=True):
        count = factor.child.size or 1
        dead_ends = sum(
            uses[variable] == 1
            and len(members) == count <= variable._count
            and repeated(members) is None
            for variable, members, _ in own
        )
        if len(own) - dead_ends > 1:
            return False
    return True


def same(first: Ints, second: Ints) -> bool:
    """Whether two index arrays agree. One of length 1 is shared by all members."""
    return first is second or bool((first == second).all())


def _definitions(graph: FlatGraph) -> dict[Variable, Factor | None] | None:
    """Missing values count as latent only in the sense that nothing may depend on them."""
    if graph.has_sums or graph.has_shocks:
        return None
    is_any_size, most = isinstance(graph, ReducedGraph), graph.extent.nodes // _NODES_PER_FACTOR
    if len(graph.factors) > _FEW_FACTORS + most and not is_any_size:
        return None
    defining: dict[Variable, Factor | None] = {}
    for factor in graph.factors:
        if (child := factor.child)._variable.observed is None:
            if not isinstance(child, Variable):
                return None
            defining[child] = factor
    latent = [variable for variable in graph.variables.values() if variable.observed is None]
    if (len(latent) > _MOST_LATENT and not is_any_size) or any(v._count == 0 for v in latent):
        return None

    order = TopologicalSorter[Variable](dict.fromkeys(latent, ()))
    for factor in graph.factors:
        parents = dict.fromkeys(term.variable for term in factor._mean.terms)
        if factor.child.size == 0 or any(v.observed is not None and v._is_latent for v in parents):
            return None
        order.add(factor.child._variable, *parents)
    try:
        return {v: defining.get(v) for v in order.static_order() if v.observed is None}
    except CycleError:
        return None


def _scope(factor: Factor) -> Scope:
    child = factor.child._variable
    scope: Scope = {child: [child._members]} if child.observed is None else {}
    for variable, members, _ in factor._mean.terms:
        if variable.observed is None:
            scope.setdefault(variable, []).append(members)
    return scope


def _function(
    lower: Sequence[Ints | None], upper: Sequence[Ints | None], count: int, upper_count: int
) -> Ints | None:
    """For each of `count` lower members, the one upper member that it meets, if it is only one."""
    pairs = [
        (np.broadcast_to(a, b.shape) if len(a) < len(b) else a, b)
        for a, b in zip(lower, upper, strict=True)
        if a is not None and b is not None
    ]
    result = np.arange(count) if count == upper_count else np.zeros(count, np.intp)
    for a, b in pairs:
        result[a] = b
    return result if all(same(result[a], b) for a, b in pairs) else None
