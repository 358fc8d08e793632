"""Equations hung from a root: the order in which both engines sweep."""

from bisect import bisect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from gaussbp._util.arrays import Bools, Ints, counts, some, starts
from gaussbp._util.threads import stop_if_cancelled
from gaussbp.graph.traversal import adjacency, breadth_first, components, grouped
from gaussbp.planning.equations import Equations

T = TypeVar("T")

GROUND = 0
"""The position of a node without coordinates. Roots and constant factors hang from it."""

LARGE = 2**14
"""With so many nodes, a tree is worth cutting into pieces for threads."""

_PER_NODE, _STRETCH = 2**10, 2**28  # operations


class Incidence(NamedTuple):
    """The factors, in a run for each target; and the links, in a run for each factor."""

    factors: Ints
    first_factor: Ints
    links: Ints
    first_link: Ints


@dataclass(frozen=True)
class Tree:
    """The latent nodes, each after the one it hangs from.

    A factor's *target* is its neighbour nearest the root, and the others are its *sources*.
    The sources of one factor are adjacent in the order.

    Attributes
    ----------
    position : per node of the equations; GROUND for one that is not in the tree
    node, dim, start : per position; results are laid out by `start`
    above : per position, the target of the factor through which it hangs
    group, width : per position, the first source of that factor, and all their coordinates
    pieces : where the top ends, and then each piece. A piece is whole subtrees of top nodes.
    as_written : whether the tree is all there, and each node hangs from its only parent
    kept : see `keep`
    """

    equations: Equations
    position: Ints
    node: Ints
    dim: Ints
    start: Ints
    above: Ints
    group: Ints
    width: Ints
    pieces: list[int]
    as_written: bool
    only_root: bool
    kept: dict[str, Any] = field(default_factory=dict)

    def keep(self, name: str, compute: Callable[["Tree"], T]) -> T:
        """What follows from the shape alone, once for all copies that differ in their numbers."""
        if name not in self.kept:
            self.kept[name] = compute(self)
        return cast(T, self.kept[name])

    @property
    def span(self) -> Ints:
        """Per position, the coordinates of the factor through which it hangs."""
        return self.keep("span", lambda tree: tree.dim.take(tree.above) + tree.width)

    @property
    def widest_node(self) -> int:
        return self.keep("widest node", lambda tree: int(tree.dim.max()))

    @property
    def widest_factor(self) -> int:
        return self.keep("widest factor", lambda tree: int(tree.span.max()))

    def stretches(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        """The positions between two bounds, either way, as ranges that a kernel soon finishes.

        Python notices Ctrl-C only between kernels.
        """
        low, high = sorted((start, end))
        cuts = self.keep("stretches", _cuts)
        cuts = [low, *cuts[bisect(cuts, low) : bisect(cuts, high - 1)], high]
        for stretch in list(pairwise(cuts))[:: -1 if end < start else 1]:
            stop_if_cancelled()
            yield stretch


def _cuts(tree: Tree) -> list[int]:
    if tree.widest_factor**3 <= _PER_NODE:
        return list(range(0, len(tree.dim), _STRETCH // _PER_NODE))
    work = np.cumsum(tree.span.astype(float) ** 3 + _PER_NODE) // _STRETCH
    return list(np.flatnonzero(np.diff(work, prepend=0)).tolist())


class CycleError(Exception):
    """The equations cannot be hung. The tree checker says why, in the user's names."""


class _Order(NamedTuple):
    """The nodes, and the node above each, where −1 is the ground. Each `opens` a group or not."""

    node: Ints
    above: Ints
    opens: Bools


def hang(
    equations: Equations,
    root: int | None = None,
    *,
    only_root: bool = False,
    tops: Ints | None = None,
) -> Tree:
    """Root each component: at `root`, or else at its first node that has no latent parent.

    For equations with helpers, `tops` may list the nodes to treat as having none.
    """
    count, links = len(equations.dim), equations.links
    joining = (counts(links.factor, len(equations.rows)) > 1).take(links.factor)
    factor, node = links.factor[joining], links.node[joining]
    # A graph's factor goes by the number of its child.
    is_child = factor == node
    is_top = equations.dim > 0
    is_top[children := node[is_child]] = False
    as_written = 2 * len(children) == len(node) and not equations.helpers
    if as_written := bool(as_written and (root is None or is_top[root])):
        roots = np.array([root]) if only_root else is_top.nonzero()[0]
        order = _by_parents(equations, factor[~is_child], node[~is_child], roots, only_root)
    else:
        is_top = is_top if tops is None else np.isin(np.arange(count), tops)
        order = _by_search(equations, factor, node, is_top, root, only_root)

    node, above, opens = order
    position, pieces = np.zeros(count + 1, np.int32), [len(node)]
    position[node] = np.arange(len(node), dtype=np.int32)
    above = position.take(above)
    if len(node) >= LARGE and not only_root:
        from gaussbp.planning.pieces import cut

        work = counts(links.node, count + 1).take(node) + 1
        if found := cut(node, above, opens, work):
            node, above, opens, pieces = found
            position[node] = np.arange(len(node), dtype=np.int32)

    dim = equations.dim.take(node) if count else np.zeros(1, np.int32)
    dim[GROUND] = 0
    start, group, width = starts(dim), np.arange(len(node), dtype=np.int32), dim
    if some(~opens):
        firsts = group[opens]
        members = np.diff(firsts, append=len(node))
        width = np.diff(start[firsts], append=start[-1]).astype(np.int32)
        group, width = np.repeat(firsts, members), np.repeat(width, members)
    shape = position[:-1], node, dim, start, above, group, width
    return Tree(equations, *shape, pieces, as_written and not only_root, only_root)


def incidence(tree: Tree) -> Incidence:
    equations, count = tree.equations, len(tree.node)
    by_factor, bounds = grouped(equations.links.factor, len(equations.rows))
    # A factor's target is its neighbour with the lowest position.
    home = np.where(np.diff(bounds) > 0, np.int32(count), np.int32(GROUND))
    np.minimum.at(home, equations.links.factor, tree.position[equations.links.node])
    factors = np.flatnonzero((equations.rows > 0) & (home >= tree.only_root)).astype(np.int32)
    by_target, first_factor = grouped(home[factors], count)
    return Incidence(factors[by_target], first_factor, by_factor, bounds)


def _by_parents(
    equations: Equations, child: Ints, parent: Ints, roots: Ints, only_root: bool
) -> _Order:
    """Each node has one parent at most, so the tree hangs the way the user wrote it."""
    count = len(equations.dim)
    if not only_root and not some(parent >= child):
        # The user's own order will do, and it is the one in which the numbers lie in memory.
        order = np.concatenate(([-1], equations.dim.nonzero()[0]), dtype=np.int32)
        before = np.full(count + 1, -1, np.int32)
        before[child] = parent
    else:
        source = np.append(parent, np.full(len(roots), count, np.int32))
        target = np.append(child, roots.astype(np.int32))
        order, before = breadth_first(adjacency(count + 1, source, target), count, directed=True)
        order[GROUND], before[(before < 0) | (before == count)] = -1, -1
    return _Order(order, before.take(order), np.ones(len(order), bool))


def _by_search(
    equations: Equations, factor: Ints, node: Ints, is_top: Bools, root: int | None, only_root: bool
) -> _Order:
    # The vertices are the nodes, then the ground, then the factors.
    count = len(equations.dim)
    vertices, factor = count + 1 + len(equations.rows), count + 1 + factor
    found, component = components(adjacency(vertices, factor, node))
    if len(node) != vertices - found:
        raise CycleError
    used = np.flatnonzero(equations.dim)
    preference = used + count * np.where(used == root, -1, ~is_top[used])
    best = np.full(found, 2 * count)
    np.minimum.at(best, component[used], preference)
    roots = np.sort(best[best < (0 if only_root else 2 * count)] % max(count, 1))
    edges = adjacency(
        vertices, np.append(factor, np.full(len(roots), count)), np.append(node, roots)
    )
    order, before = breadth_first(edges, count)
    order = order[order <= count]
    through = (before[order] - count - 1).clip(-1)
    order[GROUND] = -1
    opens = np.append(True, (through[1:] != through[:-1]) | (through[1:] < 0))
    return _Order(order, np.where(through < 0, -1, before[count + 1 + through]), opens)
