"""What `given` and `without` do to a copy of a graph."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.labels import as_labelled
from gaussbp.errors import ModelError
from gaussbp.graph.axes import Both
from gaussbp.graph.factors import Factor
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.names import Names
from gaussbp.graph.observations import Observation
from gaussbp.graph.variables import Members


def new_values(
    graph: FlatGraph, data: Mapping[Any, Any]
) -> tuple[dict[str, Floats], dict[str, Both]]:
    """All values of each variable, or `observe` factor, that `data` changes; and their labels."""
    if not isinstance(data, Mapping):
        raise ModelError(f'given takes a dictionary, such as {{"y": values}}, not {data!r:.60}.')
    names, changed, learnt = Names(graph), dict[str, Floats](), dict[str, Both]()
    for key, value in data.items():
        members = _holder(names, key)
        variable, what = members._variable, f"The value given for {members._describe()!r}"
        given = as_labelled(value, what, missing=True)
        if given.values.ndim and members is variable:
            changed[variable.name], learnt[variable.name] = variable._checked(given)
            continue
        values = members._in_order(given.squeezed(len(members.shape)), what)
        if values.ndim and values.shape != members.shape:
            raise ModelError(f"{what} has shape {values.shape}, not {members.shape}.")
        before = changed.get(variable.name, variable.observed)
        table = np.full(variable.shape, np.nan) if before is None else before.copy()
        rows = values.reshape(-1, variable._width) if values.ndim else values
        table.reshape(-1, variable._width)[members._members] = rows
        table.flags.writeable = False
        changed[variable.name] = variable._allowed(table)
    return changed, learnt


def _holder(names: Names, key: Any) -> Members:
    """Whatever holds the values that a key stands for."""
    if (found := names.factor_nodes(key)) is None:
        return names.members(key)
    factor, numbers = found
    if not isinstance(factor, Observation) or not factor._has_value:
        raise ModelError(
            f"The factor {factor._describe()!r} holds no values. given takes variables, and "
            "factors that observe made from a value."
        )
    holder = factor._written.child
    return holder if numbers is None else holder[int(numbers[0])]


def remaining(graph: FlatGraph, keys: Iterable[Any]) -> list[Factor | None]:
    """What is left of each of the graph's factors once these are gone."""
    names, gone = Names(graph), defaultdict[object, list[Ints]](list)
    for key in keys:
        for factor, numbers in names.present_factors(key):
            whole = np.arange(factor._written._count)
            gone[factor._origin].append(whole if numbers is None else numbers)
    left: list[Factor | None] = []
    for factor in graph.factors:
        if factor._origin in gone:
            factor = factor._without(np.concatenate(gone[factor._origin]))
            # Members without a value have no node, but new values may still give them one.
            is_gone = not factor._count and (
                not isinstance(factor, Observation)
                or len(factor._removed) == factor._written._count
            )
            left.append(None if is_gone else factor)
        else:
            left.append(factor)
    return left
