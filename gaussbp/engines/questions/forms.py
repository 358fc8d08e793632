"""An expression as a sparse matrix on a tree's coordinates."""

from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats, Ints, some, starts
from gaussbp._util.memory import require_memory
from gaussbp.engines.tree import TreeSolution
from gaussbp.graph.expressions import Expression
from gaussbp.graph.variables import Members


class Forms(NamedTuple):
    """A row for each coordinate of each member. Row i has the entries from `bounds[i]`."""

    bounds: Ints
    at: Ints
    value: Floats

    @property
    def rows(self) -> int:
        return len(self.bounds) - 1

    def dense(self, first: int, stop: int, columns: int) -> Floats:
        """Some of the rows."""
        table = np.empty((stop - first, columns))
        for row in range(first, stop):
            own = slice(*self.bounds[row : row + 2])
            table[row - first] = np.bincount(self.at[own], self.value[own], columns)
        return table

    def times(self, vector: Floats, first: int, stop: int) -> Floats:
        """Of some of the rows."""
        own, lengths = slice(*self.bounds[[first, stop]]), np.diff(self.bounds[first : stop + 1])
        row = np.arange(stop - first).repeat(lengths)
        return np.asarray(
            np.bincount(row, self.value[own] * vector[self.at[own]], stop - first), float
        )


def forms_of(solution: TreeSolution, expression: Expression) -> Forms:
    """What is observed is a constant, and has no entry."""
    count, width = expression.size or 1, expression.dim or 1
    parts = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))]
    for term in expression.terms:
        lengths, (variable, members, coef) = term.spelt_out(count)
        row = np.arange(0, count * width, width)
        row = row if lengths is None else row.repeat(lengths)
        each = width * (1 if coef.ndim == 2 else variable._width)
        require_memory(8 * len(row) * each, f"The coefficients on {variable.name!r}")
        at = solution.coordinates(Members(variable, members, len(members)))
        row = row[:, None] + np.arange(width)
        if variable.observed is not None:
            is_latent = np.isnan(variable.observed.reshape(-1, variable._width)[members])
            coef = coef * (is_latent if coef.ndim == 2 else is_latent[:, None])
        if coef.ndim == 3:
            row, at = row[:, :, None], at[:, None]
        row, at, value = (array.ravel() for array in np.broadcast_arrays(row, at, coef))
        used = value != 0 if some(coef == 0) else slice(None)
        parts.append((row[used], at[used], value[used]))
    row, at, value = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(row, kind="stable") if some(row[1:] < row[:-1]) else slice(None)
    return Forms(starts(np.bincount(row, minlength=count * width)), at[order], value[order])
