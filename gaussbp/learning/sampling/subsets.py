"""The subsets of coordinates that Gibbs sampling updates in turn."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from gaussbp._util.arrays import Ints, as_count
from gaussbp.errors import ModelError
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.names import Names
from gaussbp.graph.variables import Variable
from gaussbp.learning.sampling.noises import Noises

Subsets: TypeAlias = Sequence[Iterable[int] | Mapping[Any, Iterable[int]]] | None
"""Each subset lists coordinates of every latent variable, or maps variables to such lists."""

_FORM = (
    "subsets must be a list of subsets, each a list of coordinates or a dictionary of such lists "
    "by variable, as in [[0, 1], [2, 3]]"
)


def partition(graph: FlatGraph, subsets: Subsets, noises: Noises) -> Ints:
    """The subset of each coordinate of the graph. Those that none names make one more."""
    if not isinstance(subsets, Sequence | np.ndarray) or isinstance(subsets, str):
        raise ModelError(f"{_FORM}, not {subsets!r:.60}.")
    part = np.full(len(graph.value), len(subsets))
    for number, subset in enumerate(subsets):
        for variable, coordinates in _named(graph, subset).items():
            own = graph.view(part, variable)
            if twice := [j for j in coordinates if (own[:, j] < number).any()]:
                raise ModelError(f"Coordinate {twice[0]} of {variable.name!r} is in two subsets.")
            own[:, coordinates] = number
    _require_untied(graph, part, noises)
    return part


def _named(graph: FlatGraph, subset: object) -> dict[Variable, list[int]]:
    def checked(given: object, dim: int, what: str) -> list[int]:
        if not isinstance(given, Iterable) or isinstance(given, str):
            raise ModelError(f"{_FORM}, but holds {given!r:.60}.")
        coordinates = [as_count(j, "A coordinate in subsets") for j in given]
        if max(coordinates, default=0) >= dim:
            raise ModelError(
                f"subsets names coordinate {max(coordinates)}, but {what} has dim {dim}."
            )
        return coordinates

    if not isinstance(subset, Mapping):
        latent = [v for v in graph.variables.values() if v._is_latent]
        widest = max((v._width for v in latent), default=1)
        shared = checked(subset, widest, "the largest latent variable")
        return {v: [j for j in shared if j < v._width] for v in latent}
    named = {}
    for key, given in subset.items():
        variable = Names(graph).members(key)
        if not isinstance(variable, Variable):
            raise ModelError(f"subsets takes whole variables, not {variable._describe()!r}.")
        named[variable] = checked(given, variable._width, repr(variable.name))
    return named


def _require_untied(graph: FlatGraph, part: Ints, noises: Noises) -> None:
    """Given the rest, a coordinate that an exact row ties to another subset could never move."""
    entries = noises.matrix.tocoo()
    exact = noises.is_exact[entries.row] & np.isnan(graph.value[entries.col]) & (entries.data != 0)
    row, column = entries.row[exact], entries.col[exact]
    ties = np.flatnonzero((row[1:] == row[:-1]) & (np.diff(part[column]) != 0))
    if len(ties):
        names = Names(graph)

        def name(coordinate: int) -> str:
            node = int(noises.node[coordinate])
            return f"coordinate {coordinate - graph.start[node]} of {names.variable(node)!r}"

        raise ModelError(
            f"{names.factor(int(noises.node[row[ties[0]]]))!r} ties {name(column[ties[0]])} to "
            f"{name(column[ties[0] + 1])} without noise, so neither could move while the other is "
            "held. Put them in the same subset."
        )
