"""The user's `positions=`, read for the nodes that a picture shows."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from gaussbp._util.arrays import Floats, as_floats
from gaussbp.errors import ModelError
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.names import Names, Node


def node_positions(graph: FlatGraph, positions: Any, shown: Iterable[Node]) -> dict[Node, complex]:
    names, nodes, found = Names(graph), list(shown), dict[Node, complex]()
    for key, value in _items(positions):
        numbers, is_factor = names.numbers(key)
        points = _points(key, value, len(numbers))
        own = {node.number for node in nodes if node.is_factor == is_factor}
        for row in np.flatnonzero(np.isin(numbers, list(own))).tolist():
            found[Node(int(numbers[row]), is_factor)] = complex(*points[row])
    return found


def plate_positions(graph: FlatGraph, positions: Any) -> dict[str, complex]:
    """One place for each variable or factor, by its name."""
    names, found = Names(graph), dict[str, complex]()
    for key, value in _items(positions):
        factor = names.factor_nodes(key)
        name = factor[0].name if factor else names.members(key)._variable.name
        found[name or ""] = complex(*_points(key, value, 1)[0])
    return found


def _items(positions: Any) -> Iterator[tuple[Any, Any]]:
    if positions is not None and not isinstance(positions, Mapping):
        raise ModelError("positions must be a dict, from a node or its name to (x, y).")
    yield from (positions or {}).items()


def _points(key: Any, value: Any, count: int) -> Floats:
    what = f"The position of {key if isinstance(key, str) else repr(key)!r}"
    points = as_floats(value, what)
    if points.shape not in [(count, 2), *[(2,)] * (count == 1)]:
        wanted = "(x, y)" if count == 1 else f"of shape ({count}, 2), a row for each member"
        raise ModelError(f"{what} must be {wanted}, but has shape {points.shape}.")
    return points.reshape(-1, 2)
