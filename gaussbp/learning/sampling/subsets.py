"""Some coordinates of every node, given the rest: the same tree with smaller nodes."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from gaussbp._util.arrays import Ints, as_count
from gaussbp.errors import ModelError
from gaussbp.graph.flat import FlatGraph, Links
from gaussbp.graph.names import Names
from gaussbp.graph.variables import Variable
from gaussbp.learning.sampling.noises import Noises
from gaussbp.planning.clumped import clumped
from gaussbp.planning.equations import Equations, Extension
from gaussbp.planning.rewrite import with_partial_sums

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


def restricted(
    graph: FlatGraph, chosen: Ints
) -> tuple[Callable[[Equations, FlatGraph], Equations], tuple[Any, Any]]:
    """The rewrite that leaves only the `chosen` coordinates in the equations.

    Also the sparse M, and |M|, such that the others take M·x off the targets.
    """
    from scipy.sparse import diags_array

    is_chosen = np.zeros(len(graph.value), bool)
    is_chosen[chosen] = True
    defined, latent = (np.repeat(a, graph.dim) for a in (graph.defined, graph.latent))
    whole = graph.matrix(graph.parents) - diags_array(defined.astype(float))
    held = (whole @ diags_array((latent & ~is_chosen).astype(float))).tocsr()

    def rewrite(equations: Equations, graph: FlatGraph) -> Equations:
        counts = np.add.reduceat(is_chosen, graph.start[:-1], dtype=np.int32)
        equations = replace(equations, dim=counts * graph.latent)
        links = equations.links.take(equations.dim[equations.links.node] > 0)
        extension = Extension(replace(equations, links=links.take(np.zeros(0, int))))
        for variable in graph.variables.values():
            first = graph.first[variable.name]
            own = links.take((links.node >= first) & (links.node < first + variable._count))
            columns = np.flatnonzero(graph.view(is_chosen, variable)[:1])
            _add_columns(equations, extension, own, columns, variable._width)
        done = extension.done()
        done = done.without(np.bincount(links.factor, minlength=len(done.rows)) == 0)
        done = with_partial_sums(clumped(done, graph))
        return replace(done, target=done.target.copy(), target_terms=abs(done.target_terms))

    return rewrite, (held, abs(held))


def _add_columns(old: Equations, new: Extension, links: Links, columns: Ints, dim: int) -> None:
    """Links to nodes of one dim, with only these columns. What was shared stays shared."""
    kind = 2 * old.rows[links.factor] + links.diagonal
    for own in np.unique(kind).tolist():
        alike, (rows, is_diagonal) = links.take(kind == own), divmod(own, 2)
        first, which = np.unique(alike.coef_at, return_inverse=True)
        row = np.arange(rows)[:, None]
        if is_diagonal:
            matrices = old.coef[first[:, None, None] + columns] * (row == columns)
        else:
            matrices = old.coef[first[:, None, None] + row * dim + columns]
        at = new.coef(matrices) + rows * len(columns) * which
        new.link(Links.of(alike.factor, alike.node, at))
