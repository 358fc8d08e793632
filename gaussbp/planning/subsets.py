"""Some coordinates of every node, given the rest: the same tree with smaller nodes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gaussbp._util.arrays import Ints
from gaussbp.graph.flat import FlatGraph, Links
from gaussbp.planning.clumped import clumped
from gaussbp.planning.equations import Equations, Extension
from gaussbp.planning.rewrite import with_partial_sums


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
