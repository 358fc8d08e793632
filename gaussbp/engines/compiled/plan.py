"""A `Tree` and its `Equations`, laid out in the order in which the kernels read them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gaussbp._util.arrays import Floats, Ints, ranges, starts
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
_OWN_TARGETS = np.empty((0, 1))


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
    targets = _OWN_TARGETS if targets is None else np.ascontiguousarray(targets)
    columns = np.maximum(tree.dim + targets.shape[1] + ROW_EXTRAS, tree.span)
    slot = starts(1 + tree.dim.astype(np.int64) * columns)
    return _plan(tree.equations, targets, tree.dim, slot, *tree.keep("plan", _in_order))


def _in_order(tree: Tree) -> tuple[Ints, NDArray[Any], NDArray[Any]]:
    equations, (order, first_factor, by_factor, first_link) = tree.equations, incidence(tree)
    counts = np.diff(first_link)[order]
    links = equations.links.take(by_factor[ranges(first_link[order], counts)])
    factors = _factor_records(equations, order, starts(counts))
    return first_factor, factors, _link_records(links, tree.position[links.node])


def plan_by_edge(equations: Equations, links: Links, first_link: Ints, slot: Ints) -> Plan:
    """With a node for each of the `links`, which are sorted by factor."""
    factors = _factor_records(equations, slice(None), first_link)
    edges, dim = _link_records(links, np.arange(len(links.node))), equations.dim[links.node]
    return _plan(equations, _OWN_TARGETS, dim, slot, first_link[:0], factors, edges)


def _factor_records(equations: Equations, order: Ints | slice, first_link: Ints) -> NDArray[Any]:
    records = np.zeros(len(first_link), _FACTOR)
    for name in ("row_at", "whiten_at", "rows", "observes"):
        records[name][:-1] = getattr(equations, name)[order]
    records["first_link"] = first_link
    return records


def _link_records(links: Links, node: Ints) -> NDArray[Any]:
    records = np.zeros(len(node) + 1, _LINK)
    for name, values in (("at", links.coef_at), ("node", node), ("diagonal", links.diagonal)):
        records[name][:-1] = values
    return records


def _plan(equations: Equations, targets: Floats, *layout: Any) -> Plan:
    names = "coef", "whiten", "target", "target_terms", "variance"
    numbers = [getattr(equations, name) for name in names]
    return Plan._make([*layout, *numbers, targets, np.zeros(0, np.int64)])
