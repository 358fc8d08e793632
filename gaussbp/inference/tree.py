"""Equations hung from a root: the order in which both engines sweep."""

from dataclasses import dataclass

import numpy as np

from gaussbp._arrays import Ints, starts
from gaussbp.graph.traversal import adjacency, breadth_first, components, grouped
from gaussbp.inference.equations import Equations

GROUND = 0
"""The position of a node without coordinates. Roots and constant factors hang from it."""


@dataclass(frozen=True)
class Tree:
    """The latent nodes in breadth-first order, each after the one it hangs from.

    A factor's *target* is its neighbour nearest the root, and the others are its *sources*.
    The sources of one factor are adjacent in the order.

    Attributes
    ----------
    position : per node of the equations; GROUND for one that is not in the tree
    node, dim, start : per position; results are laid out by `start`
    above : per position, the target of the factor through which it hangs
    group, width : per position, the first source of that factor, and all their coordinates
    factors, first_factor : the factors, in a run for each target
    links, first_link : the links, in a run for each factor of the equations
    """

    equations: Equations
    position: Ints
    node: Ints
    dim: Ints
    start: Ints
    above: Ints
    group: Ints
    width: Ints
    factors: Ints
    first_factor: Ints
    links: Ints
    first_link: Ints


class CycleError(Exception):
    """The equations cannot be hung. The tree checker says why, in the user's names."""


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
    links = equations.links
    by_factor, bounds = grouped(links.factor, len(equations.rows))
    degree = np.diff(bounds)
    node, through, above = _search(equations, degree, root, only_root, tops)

    position = np.full(len(equations.dim) + 1, -1, np.int32)
    position[node] = np.arange(len(node), dtype=np.int32)
    dim = equations.dim[node] if len(equations.dim) else np.zeros(1, np.int32)
    dim[GROUND] = 0
    start = starts(dim)
    opens = np.append(True, (through[1:] != through[:-1]) | (through[1:] < 0))
    firsts = np.flatnonzero(opens).astype(np.int32)
    members = np.diff(firsts, append=len(node))
    width = np.diff(start[firsts], append=start[-1]).astype(np.int32)

    # A factor's target is its neighbour with the lowest position.
    home = np.where(degree > 0, np.int32(len(node)), np.int32(GROUND))
    np.minimum.at(home, links.factor, position[links.node])
    factors = np.flatnonzero((equations.rows > 0) & (home >= only_root)).astype(np.int32)
    by_target, first_factor = grouped(home[factors], len(node))
    factors = factors[by_target]
    return Tree(
        equations,
        position=position[:-1].clip(GROUND),
        node=node,
        dim=dim,
        start=start,
        above=position[above],
        group=np.repeat(firsts, members),
        width=np.repeat(width, members),
        factors=factors,
        first_factor=first_factor,
        links=by_factor,
        first_link=bounds,
    )


def _search(
    equations: Equations, degree: Ints, root: int | None, only_root: bool, tops: Ints | None
) -> tuple[Ints, Ints, Ints]:
    """The nodes in order, and the factor and the node above each; −1 stands for the ground."""
    count, links = len(equations.dim), equations.links
    joining = degree[links.factor] > 1
    factor, node = links.factor[joining], links.node[joining]
    # A graph's factor goes by the number of its child.
    is_child = factor == node
    children = node[is_child]
    is_top = equations.dim > 0
    is_top[children] = False

    if 2 * len(children) == len(node) and (root is None or is_top[root]) and not equations.helpers:
        # Each node has one parent at most, so the tree hangs the way the user wrote it.
        roots = np.array([root]) if only_root else np.flatnonzero(is_top)
        source = np.append(node[~is_child], np.full(len(roots), count, np.int32))
        target = np.append(factor[~is_child], roots.astype(np.int32))
        order, before = breadth_first(adjacency(count + 1, source, target), count, directed=True)
        order[GROUND], above = -1, before[order]
        above[(above < 0) | (above == count)] = -1
        return order, np.where(above < 0, above, order), above

    # The vertices are the nodes, then the ground, then the factors.
    vertices, factor = count + 1 + len(degree), count + 1 + factor
    found, component = components(adjacency(vertices, factor, node))
    if len(node) != vertices - found:
        raise CycleError
    if tops is not None:
        is_top = np.isin(np.arange(count), tops)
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
    return order, through, np.where(through < 0, -1, before[count + 1 + through])
