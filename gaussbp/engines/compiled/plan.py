"""A `Tree` and its `Equations`, laid out in the order in which the kernels read them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gaussbp._util.arrays import Floats, Ints, starts
from gaussbp._util.jit import kernel
from gaussbp.engines.compiled.shifts import NOTHING, OWN_TARGETS
from gaussbp.engines.compiled.stack import ROW_EXTRAS
from gaussbp.graph.flat import Links
from gaussbp.planning.equations import Equations
from gaussbp.planning.tree import Tree, incidence

_FACTOR = np.dtype(
    [
        ("row_at", "i8"),
        ("whiten_at", "i8"),
        ("first_link", "i8"),
        ("rows", "i4"),
        ("observes", "i4"),
    ]
)
_LINK = np.dtype([("at", "i8"), ("node", "i4"), ("diagonal", "?")], align=True)


class Plan(NamedTuple):
    """The fields are those of `Tree` and `Equations`, with nodes by position.

    `factors` and `links` each end with a spare record. `slot` is where a node's message, or
    its conditional, starts in a mail array. `targets` has a column for each right-hand side,
    and no rows if the equations keep their own. `wanted` is that of `Pass.residuals`, or empty.
    """

    dim: Ints
    slot: Ints
    first_factor: Ints
    factors: NDArray[Any]
    links: NDArray[Any]
    coef: Floats
    whiten: Floats
    target: Floats
    target_terms: Floats
    variance: Floats
    targets: Floats
    wanted: Ints


def plan_of(tree: Tree, targets: Floats | None = None) -> Plan:
    targets = OWN_TARGETS if targets is None else np.ascontiguousarray(targets)
    columns = np.maximum(tree.dim + targets.shape[1] + ROW_EXTRAS, tree.span)
    slot = starts(1 + tree.dim.astype(np.int64) * columns)
    return _plan(tree.equations, targets, tree.dim, slot, *tree.keep("plan", _records))


def _records(tree: Tree) -> tuple[Ints, NDArray[Any], NDArray[Any]]:
    equations, (order, first_factor, by_factor, first_link) = tree.equations, incidence(tree)
    factors, links = np.zeros(len(order) + 1, _FACTOR), np.zeros(len(by_factor) + 1, _LINK)
    shapes = equations.row_at, equations.whiten_at, equations.rows, equations.observes
    _gather(order, shapes, first_link, by_factor, equations.links, tree.position, factors, links)
    return first_factor, factors, links


def plan_by_edge(equations: Equations, links: Links, first_link: Ints, slot: Ints) -> Plan:
    """With a node for each of the `links`, which are sorted by factor."""
    factors, edges = np.zeros(len(first_link), _FACTOR), np.zeros(len(links.node), _LINK)
    for name in ("row_at", "whiten_at", "rows", "observes"):
        factors[name][:-1] = getattr(equations, name)
    factors["first_link"], dim = first_link, equations.dim[links.node]
    edges["at"], edges["diagonal"] = links.coef_at, links.diagonal
    edges["node"] = np.arange(len(edges))
    return _plan(equations, OWN_TARGETS, dim, slot, first_link[:0], factors, edges)


def _plan(own: Equations, targets: Floats, *layout: Any) -> Plan:
    numbers = own.coef, own.whiten, own.target, own.target_terms, own.variance
    return Plan._make([*layout, *numbers, targets, NOTHING])


@kernel
def _gather(
    order: Ints,
    shapes: tuple[Ints, Ints, Ints, Ints],
    first_link: Ints,
    by_factor: Ints,
    source: Links,
    position: Ints,
    factors: NDArray[Any],
    links: NDArray[Any],
) -> None:
    # Short loops let the processor wait for many cache misses at once.
    row_at, whiten_at, rows, observes = shapes
    for i, factor in enumerate(order):
        own = factors[i]
        own.row_at, own.whiten_at = row_at[factor], whiten_at[factor]
        own.rows, own.observes = rows[factor], observes[factor]
        factors[i + 1].first_link = own.first_link + first_link[factor + 1] - first_link[factor]
    for i, factor in enumerate(order):
        for k in range(factors[i + 1].first_link - factors[i].first_link):
            links[factors[i].first_link + k].at = first_link[factor] + k
    for k in range(factors[-1].first_link):
        links[k].at = by_factor[links[k].at]
    for k in range(factors[-1].first_link):
        link = links[k].at
        links[k].at, links[k].diagonal = source.coef_at[link], source.diagonal[link]
        links[k].node = source.node[link]
    for k in range(factors[-1].first_link):
        links[k].node = position[links[k].node]
