"""The centred, scaled columns in which a model is fitted, and the way back."""

from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp.messages.rows import ROUNDING

_ALIASED = 1e-7  # the part of a centred column's length that must be its own; lme4's figure
_BLOCK = 64  # columns, which are taken out of all later ones in one matrix product


class Basis(NamedTuple):
    """New columns: Mᵀ (kept columns − centre), where M is the upper triangle `mixing`.

    Subtracting the centre first keeps every digit of a column such as a timestamp.
    """

    kept: Ints
    centre: Floats
    mixing: Floats

    @classmethod
    def orthonormal(cls, root: Floats, centre: Floats, size: Floats, weight: float) -> "Basis":
        """Columns that are uncorrelated with unit weighted mean square, without aliased ones.

        root · rootᵀ holds the weighted mean products of (the columns − centre) / size, and the
        mean weight is `weight`.
        """
        columns, mixing = root.compress(root.any(axis=0), axis=1), np.eye(len(root))
        centred = np.linalg.norm(columns, axis=1)
        whole = np.hypot(centred, centre / size * np.sqrt(weight))
        kept = list[int]()
        # Modified Gram–Schmidt, a block at a time. Each row of `mixing` is a column of M for now.
        for start in range(0, len(root), _BLOCK):
            end, before = start + _BLOCK, len(kept)
            for j in range(len(root))[start:end]:
                length = np.linalg.norm(columns[j])
                if length > max(_ALIASED * centred[j], ROUNDING * abs(mixing[j]) @ whole):
                    kept.append(j)
                    mixing[j] /= length
                    columns[j] /= length
                    along = columns[j + 1 : end] @ columns[j]
                    columns[j + 1 : end] -= np.outer(along, columns[j])
                    mixing[j + 1 : end, :end] -= np.outer(along, mixing[j, :end])
            if end < len(root) and (units := kept[before:]):
                along = _take_out(columns[units], columns[end:])
                mixing[end:, :end] -= along @ mixing[units, :end]
        return cls(np.array(kept, int), centre[kept], (mixing / size).T[np.ix_(kept, kept)])

    @classmethod
    def scaled(cls, root: Floats, size: Floats) -> "Basis":
        """Scaling alone, for effects that must stay independent."""
        length = size * np.linalg.norm(root, axis=1)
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


def _take_out(units: Floats, columns: Floats) -> Floats:
    """Subtract from the columns their parts along the unit vectors. Returns those parts' lengths.

    Rounding leaves the units not quite orthogonal. The triangular solve makes up for that, as
    taking them out one by one would (Björck, 1994).
    """
    reach = np.flatnonzero(units.any(axis=0))[-1] + 1  # a triangle has only zeros beyond
    units, columns = units[:, :reach], columns[:, :reach]
    along = np.linalg.solve(np.tril(units @ units.T), units @ columns.T).T
    columns -= along @ units
    return np.asarray(along, float)
