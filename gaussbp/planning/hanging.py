"""A graph's tree, which is hung once however often its covariances or its data change."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.graph.clumps import Clumps
from gaussbp.graph.cycles import describe_cycle
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.tree import joining_edges, require_well_founded
from gaussbp.messages.noise import Noise
from gaussbp.planning.equations import Equations, equations_of, seen_parts, targets_of
from gaussbp.planning.rewrite import as_tree
from gaussbp.planning.tree import CycleError, Tree, hang


class _Hung(NamedTuple):
    tree: Tree
    root: int | None
    is_rewritten: bool
    value: Floats
    clumps: Clumps | None


def hang_checked(graph: FlatGraph, equations: Equations, root: int | None = None) -> Tree:
    """Hang the graph's equations, or raise `NotATreeError` in the user's names."""
    require_well_founded(graph)
    try:
        return hang(equations, root)
    except CycleError:
        raise describe_cycle(graph, *joining_edges(graph)) from None


def tree_of(graph: FlatGraph, values: Mapping[str, Noise], root: int | None) -> Tree:
    """Raises `NotATreeError`."""
    hung: _Hung | None = graph.kept.get(key := ("hung", graph.is_clumped))
    if hung is None or hung.root != root or hung.clumps is not graph.clumps:
        written = equations_of(graph, values)
        tree = hang_checked(graph, as_tree(written, graph), root)
        graph.kept[key] = _Hung(
            tree, root, tree.equations is not written, graph.value, graph.clumps
        )
        return tree
    equations = hung.tree.equations
    if hung.value is graph.value and not graph.covariances:
        return hung.tree
    if hung.is_rewritten:
        return replace(hung.tree, equations=as_tree(equations_of(graph, values), graph))
    if hung.value is not graph.value:
        target, terms = targets_of(graph)
        if len(pins := graph.value[seen_parts(graph)]):
            target, terms = np.append(target, pins), np.append(terms, pins)
        equations = replace(equations, target=target, target_terms=terms)
    if graph.covariances:
        variance = np.zeros(len(equations.variance))  # the last rows may be exact pins
        equations = replace(equations, whiten=graph.fill_noise(values, variance), variance=variance)
    return replace(hung.tree, equations=equations)
