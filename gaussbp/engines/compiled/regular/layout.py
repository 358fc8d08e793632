"""A regular tree's factors, in the order of the sweep."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gaussbp._util.arrays import Bools, Floats, Ints
from gaussbp._util.jit import kernel, step
from gaussbp.graph.flat import Links
from gaussbp.planning.tree import GROUND, Tree

_FACTOR = np.dtype(
    [
        ("row_at", "i8"),
        ("whiten_at", "i8"),
        ("coef_at", "i8"),
        ("rows", "i4"),
        ("diagonal", "?"),
        ("is_root", "?"),
        ("is_leaf", "?"),
    ],
    align=True,
)


class Layout(NamedTuple):
    """
    Attributes
    ----------
    own : per position, its defining factor, which has no rows for a flat prior. Its A is that on
        the parent; for a root it is the −I on the node itself. A leaf, here, has no more rows of
        observations than coordinates.
    seen, first_seen : the factors on one node alone, in a run for each position, and a spare
    """

    own: NDArray[Any]
    seen: NDArray[Any]
    first_seen: Ints


def layout_of(tree: Tree) -> Layout | None:
    """None unless the tree is regular."""
    return tree.keep("regular", _new_layout) if tree.as_written else None


def _new_layout(tree: Tree) -> Layout | None:
    equations, count = tree.equations, len(tree.dim)
    own, first_seen = np.zeros(count, _FACTOR), np.zeros(count + 2, np.int32)
    seen = np.zeros(np.count_nonzero(equations.rows) + 1, _FACTOR)
    shapes = equations.row_at, equations.whiten_at, equations.rows
    layout = Layout(own, seen, first_seen)
    linked, nodes = np.zeros(len(equations.rows), bool), (tree.position, tree.dim, tree.above)
    return layout if _sort(equations.links, shapes, equations.coef, nodes, linked, layout) else None


@step
def _describe(to: Any, shapes: tuple[Ints, Ints, Ints], factor: int) -> None:
    to.row_at, to.whiten_at, to.rows = shapes[0][factor], shapes[1][factor], shapes[2][factor]


@kernel
def _sort(
    links: Links,
    shapes: tuple[Ints, Ints, Ints],
    coef: Floats,
    nodes: tuple[Ints, Ints, Ints],
    linked: Bools,
    to: Layout,
) -> bool:
    """A counting sort. Returns whether each node enters its own factor as −I."""
    (position, dim, above), rows, bounds = nodes, shapes[2], to.first_seen
    for link in range(len(links.node)):
        factor, node, at = links.factor[link], links.node[link], links.coef_at[link]
        linked[factor] = True
        if factor >= len(position) or position[factor] == GROUND:
            bounds[position[node] + 2] += 1
            continue
        own = to.own[position[factor]]
        if node != factor or above[position[factor]] == GROUND:
            own.coef_at, own.diagonal = at, links.diagonal[link]
        if node == factor:
            _describe(own, shapes, factor)
            own.is_leaf = True
            if not (links.diagonal[link] or rows[factor] == 1) or coef[at] != -1:
                return False
    for factor in range(len(rows)):
        if rows[factor] and not linked[factor]:
            _describe(to.seen[bounds[GROUND + 2]], shapes, factor)
            bounds[GROUND + 2] += 1
    for node in range(2, len(bounds)):
        bounds[node] += bounds[node - 1]
    bounds[GROUND + 1] = bounds[GROUND + 2]

    for link in range(len(links.node)):
        factor, node = links.factor[link], links.node[link]
        if factor >= len(position) or position[factor] == GROUND:
            seen = to.seen[bounds[position[node] + 1]]
            _describe(seen, shapes, factor)
            seen.coef_at, seen.diagonal = links.coef_at[link], links.diagonal[link]
            bounds[position[node] + 1] += 1
    for node in range(len(dim)):
        count = 0
        for at in range(bounds[node], bounds[node + 1]):
            count += to.seen[at].rows
        to.own[node].is_root = above[node] == GROUND
        to.own[node].is_leaf &= count <= dim[node] and above[node] != GROUND
        to.own[above[node]].is_leaf = False
    return True
