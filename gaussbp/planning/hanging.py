"""A graph's tree, which is hung once however often its covariances change."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gaussbp.graph.cycles import describe_cycle
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.tree import joining_edges, require_well_founded
from gaussbp.messages.noise import Noise
from gaussbp.planning.equations import Equations, equations_of
from gaussbp.planning.rewrite import as_tree
from gaussbp.planning.tree import CycleError, Tree, hang


class _Hung(NamedTuple):
    tree: Tree
    root: int | None
    is_rewritten: bool


def hang_checked(graph: FlatGraph, equations: Equations, root: int | None = None) -> Tree:
    """Hang the graph's equations, or raise `NotATreeError` in the user's names."""
    require_well_founded(graph)
    try:
        return hang(equations, root)
    except CycleError:
        raise describe_cycle(graph, *joining_edges(graph)) from None


def tree_of(graph: FlatGraph, values: Mapping[str, Noise], root: int | None) -> Tree:
    """Raises `NotATreeError`."""
    hung = graph.hung
    if not isinstance(hung, _Hung) or hung.root != root:
        written = equations_of(graph, values)
        tree = hang_checked(graph, as_tree(written, graph), root)
        graph.hung = _Hung(tree, root, tree.equations is not written)
        return tree
    if not graph.covariances:
        return hung.tree
    if hung.is_rewritten:
        return replace(hung.tree, equations=as_tree(equations_of(graph, values), graph))
    variance = np.zeros(len(hung.tree.equations.variance))  # the last rows may be exact pins
    whiten = graph.fill_noise(values, variance)
    equations = replace(hung.tree.equations, whiten=whiten, variance=variance)
    return replace(hung.tree, equations=equations)
