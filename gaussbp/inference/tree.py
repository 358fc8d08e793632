"""Equations hung from a root: the order in which both engines sweep."""

from dataclasses import dataclass

import numpy as np

from gaussbp._arrays import Ints, ranges, starts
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
    links, first_link : the links, in a run for each entry of `factors`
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


def hang(equations: Equations, root: int | None = None, *, only_root: bool = False) -> Tree:
    """Root each component: at `root`, or else at its first node that has no latent parent."""
    nodes, links = len(equations.dim), equations.links
    degree = np.bincount(links.factor, minlength=len(equations.rows))
    joining = degree[links.factor] > 1

    # Vertices: the ground, the nodes in use, then the factors that join two or more of them.
    used = np.flatnonzero(equations.dim).astype(np.int32)
    joins = np.flatnonzero(degree > 1).astype(np.int32)
    count = 1 + len(used) + len(joins)
    of_node, of_factor = np.zeros(nodes, np.int32), np.zeros(len(degree), np.int32)
    of_node[used], of_factor[joins] = np.split(np.arange(1, count), [len(used)])
    source, target = of_factor[links.factor[joining]], of_node[links.node[joining]]

    found, component = components(adjacency(count, source, target))
    if len(source) != count - found:
        raise CycleError
    preference = np.arange(1, len(used) + 1) + count * _has_parent(equations, degree)[used]
    if root is not None and of_node[root]:
        preference[of_node[root] - 1] = of_node[root] - count
    best = np.full(found, 2 * count)
    np.minimum.at(best, component[1 : len(used) + 1], preference)
    roots = np.sort(best[best < (0 if only_root else 2 * count)] % count)
    order, before = breadth_first(
        adjacency(count, np.append(source, 0 * roots), np.append(target, roots)), GROUND
    )

    vertices = order[order <= len(used)]
    node = np.append(-1, used)[vertices].astype(np.int32)
    place = np.full(count, -1, np.int32)
    place[vertices] = np.arange(len(vertices))
    through = np.maximum(before[vertices], 0)
    above = place[np.maximum(before[through], 0)]
    dim = np.append(equations.dim, np.int32(0))[node]
    start = starts(dim)
    opens = np.append(True, (through[1:] != through[:-1]) | (through[1:] == GROUND))
    firsts, group = np.flatnonzero(opens), np.cumsum(opens) - 1
    width = np.diff(start[np.append(firsts, len(node))])

    home = np.zeros(len(degree), np.int32)
    home[links.factor[~joining]] = place[of_node[links.node[~joining]]]
    home[joins] = np.where(before[of_factor[joins]] < 0, -1, place[before[of_factor[joins]].clip(0)])
    factors = np.flatnonzero((equations.rows > 0) & (home >= only_root)).astype(np.int32)
    by_target, first_factor = grouped(home[factors], len(node))
    factors = factors[by_target]
    by_factor, bounds = grouped(links.factor, len(degree))
    return Tree(
        equations,
        position=place[of_node].clip(GROUND),
        node=node,
        dim=dim,
        start=start,
        above=above,
        group=firsts.astype(np.int32)[group],
        width=width.astype(np.int32)[group],
        factors=factors,
        first_factor=first_factor,
        links=by_factor[ranges(bounds[factors], degree[factors])],
        first_link=starts(degree[factors]),
    )


def _has_parent(equations: Equations, degree: Ints) -> Ints:
    links = equations.links
    result = np.zeros(len(equations.dim), np.int64)
    # A graph's factor goes by the number of its child. Helpers never make better roots.
    own = links.node[(links.factor == links.node)]
    result[own] = degree[own] > 1
    return result
