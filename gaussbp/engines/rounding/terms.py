"""The sizes of the terms in each row of a tree's equations, and a sweep with other numbers."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats, Ints, ranges
from gaussbp.engines.tree import Passes, TreeSolution
from gaussbp.graph.flat import FlatGraph, Links
from gaussbp.planning.tree import Tree

_BATCH = 2**20  # coefficients at a time


class Entries(NamedTuple):
    """Some coefficients' rows, their coordinates by `Tree.start`, and their places in a pool."""

    row: Ints
    coordinate: Ints
    at: Ints


def altered(solution: TreeSolution, graph: FlatGraph, **numbers: Floats) -> TreeSolution:
    """The same tree and passes, with these arrays of its equations replaced."""
    tree, passes = solution.tree, solution.passes
    tree = replace(tree, equations=replace(tree.equations, **numbers))  # type: ignore[arg-type]
    return TreeSolution(graph, Passes(tree, passes.quick, passes.kind))


def finite(values: Floats) -> Floats:
    """With zeros for what has overflowed."""
    return np.where(np.isfinite(values), values, 0.0)


def entries(tree: Tree) -> Iterator[Entries]:
    """All coefficients of the equations before W, in batches."""
    own = tree.equations
    factor, node = own.links.factor, own.links.node
    first = own.row_at[factor], tree.start[tree.position[node]]
    return _batches(own.links, (own.rows[factor], own.dim[node]), first)


def row_terms(tree: Tree, sizes: Floats) -> Floats:
    """|A|·sizes for each row, given a size for each coordinate."""
    own = tree.equations
    return _sums(entries(tree), own.coef, sizes, np.zeros(len(own.variance)))


def whitened_terms(tree: Tree, sizes: Floats) -> Floats:
    """|W|·|A|·sizes, which compares with the sd of each row's noise."""
    own, terms = tree.equations, row_terms(tree, sizes)
    (mixed,) = np.nonzero((own.whiten_at >= 0) & (own.rows > 0))
    rows, first = own.rows[mixed], own.row_at[mixed]
    blocks = _batches(Links.of(mixed, mixed, own.whiten_at[mixed]), (rows, rows), (first, first))
    unmixed = terms.copy()
    unmixed[ranges(first, rows)] = 0.0
    return _sums(blocks, own.whiten, terms, unmixed)


@np.errstate(over="ignore")
def _sums(batches: Iterator[Entries], pool: Floats, sizes: Floats, total: Floats) -> Floats:
    for row, coordinate, at in batches:
        np.add.at(total, row, abs(pool[at]) * sizes[coordinate])
    return total


def _batches(links: Links, shape: tuple[Ints, Ints], first: tuple[Ints, Ints]) -> Iterator[Entries]:
    batch = np.cumsum(shape[0].astype(np.int64) * np.where(links.diagonal, 1, shape[1])) // _BATCH
    for span in pairwise([*np.flatnonzero(np.diff(batch, prepend=-1)), len(batch)]):
        own = np.arange(*span)
        link, row, column, at = links.take(own).entries(shape[0][own], shape[1][own])
        yield Entries(first[0][own][link] + row, first[1][own][link] + column, at)
