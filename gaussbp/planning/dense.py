"""A tree's factors as dense matrices, in the order in which an upward pass takes them."""

from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.planning.tree import GROUND, Tree, incidence


class DenseFactor(NamedTuple):
    """The equations' `rows`, W (coef·[x; t] − target), on the sources x and the target t.

    If the factor defines one of its sources, that is x[child], and `coef` leaves out its −I.
    """

    target: int
    sources: range
    rows: slice
    whiten_at: int
    coef: Floats
    child: slice | None


def dense_factors(tree: Tree) -> list[DenseFactor]:
    """Each comes after all those below its sources. Members of a plate share their `coef`."""
    equations, links, dim = tree.equations, tree.equations.links, tree.dim.tolist()
    factors, first_factor, _, first_link = (part.tolist() for part in incidence(tree))
    order = np.lexsort((tree.position[links.node], links.factor))  # the target comes first
    position = tree.position[links.node[order]].tolist()
    matrices = links.coef_at, links.diagonal, equations.dim[links.node]
    kinds = list(zip(*(column[order].tolist() for column in matrices), strict=True))
    row_at, rows, whiten_at = (
        column.tolist() for column in (equations.row_at, equations.rows, equations.whiten_at)
    )
    shared: dict[object, tuple[Floats, slice | None]] = {}
    found = []
    for node, above in reversed(list(enumerate(tree.above.tolist()))):
        own = []
        for factor in factors[first_factor[node] : first_factor[node + 1]]:
            first, stop, count = first_link[factor], first_link[factor + 1], rows[factor]
            if (key := (count, *kinds[first:stop])) not in shared:
                shared[key] = _joined([equations.matrix(k) for k in order[first:stop]], count)
            lowest = position[first + 1] if stop > first + 1 else 0
            sources, at = range(lowest, lowest + stop - first - 1), row_at[factor]
            own.append(
                DenseFactor(node, sources, slice(at, at + count), whiten_at[factor], *shared[key])
            )
        found += _grounded(own, node, dim[node]) if above == GROUND != node else own
    return found


def _grounded(own: list[DenseFactor], root: int, dim: int) -> list[DenseFactor]:
    """A root's factors, and last the one by which it hangs: its prior, or one without rows."""
    last = DenseFactor(GROUND, range(root, root + 1), slice(0, 0), -1, np.zeros((0, dim)), None)
    for k, factor in enumerate(own):
        if not factor.sources and _is_minus_identity(factor.coef):
            prior = last._replace(rows=factor.rows, whiten_at=factor.whiten_at)
            return [*own[:k], *own[k + 1 :], prior._replace(coef=last.coef.T, child=slice(0, dim))]
    return [*own, last]


def _is_minus_identity(matrix: Floats) -> bool:
    return len(matrix) == matrix.shape[1] and np.array_equal(matrix, -np.eye(len(matrix)))


def _joined(matrices: list[Floats], rows: int) -> tuple[Floats, slice | None]:
    """The sources' matrices and then the target's, less a source's −I; and that source's place."""
    target, sources, at = matrices[:1], matrices[1:], 0
    for k, matrix in enumerate(sources):
        if _is_minus_identity(matrix):
            return np.hstack(sources[:k] + sources[k + 1 :] + target), slice(at, at + rows)
        at += matrix.shape[1]
    return np.concatenate([np.zeros((rows, 0)), *sources, *target], axis=1), None
