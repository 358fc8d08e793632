"""The centred, scaled columns in which a model is fitted, and the way back."""

from typing import NamedTuple

import numpy as np

from gaussbp._arrays import Floats, Ints
from gaussbp.learning.layers.algebra import triangle
from gaussbp.messages.rows import ROUNDING

_ALIASED = 1e-7  # the part of a centred column's length that must be its own; lme4's figure


class Basis(NamedTuple):
    """New columns: Mᵀ (kept columns − centre), where M is the upper triangle `mixing`.

    Subtracting the centre first keeps every digit of a column such as a timestamp.
    """

    kept: Ints
    centre: Floats
    mixing: Floats

    @classmethod
    def orthonormal(cls, table: Floats, weights: Floats) -> "Basis":
        """Columns that are uncorrelated with unit weighted mean square, without aliased ones."""
        centre = np.zeros(len(table))
        if len(table) and (table[0] == 1).all():
            centre[1:] = table[1:] @ weights / weights.sum()
        size = _largest(table)
        scaled = (table - centre[:, None]) / size[:, None] * np.sqrt(weights / len(weights))
        columns, mixing = triangle(scaled), np.eye(len(table))
        centred = np.linalg.norm(columns, axis=1)
        whole = np.hypot(centred, centre / size * np.sqrt(weights.mean()))
        kept = []
        for j in range(len(table)):
            length = np.linalg.norm(columns[j])
            if length > max(_ALIASED * centred[j], ROUNDING * abs(mixing[:, j]) @ whole):
                kept.append(j)
                mixing[:, j] /= length
                along = columns[j + 1 :] @ columns[j] / length
                columns[j + 1 :] -= np.outer(along, columns[j] / length)
                mixing[:, j + 1 :] -= np.outer(mixing[:, j], along)
        return cls(np.array(kept, int), centre[kept], (mixing / size[:, None])[np.ix_(kept, kept)])

    @classmethod
    def scaled(cls, table: Floats, weights: Floats) -> "Basis":
        """Scaling alone, for effects that must stay independent."""
        size = _largest(table)
        length = size * np.sqrt((table / size[:, None]) ** 2 @ weights / len(weights))
        kept = np.flatnonzero(length)
        return cls(kept, np.zeros(len(kept)), np.diag(1 / length[kept]))

    def apply(self, table: Floats) -> Floats:
        return self.mixing.T @ (table[self.kept] - self.centre[:, None])

    @property
    def back(self) -> Floats:
        """Times coefficients on the new columns, it gives those on the user's."""
        back = self.mixing.copy()
        back[:1] -= self.centre @ self.mixing
        return back


def _largest(table: Floats) -> Floats:
    largest = np.maximum(table.max(axis=1), -table.min(axis=1))
    return np.where(largest > 0, largest, 1.0)
