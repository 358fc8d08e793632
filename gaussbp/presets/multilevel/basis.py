"""The centred, scaled columns in which a model is fitted, and the way back."""

from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats, Ints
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
    def orthonormal(cls, root: Floats, centre: Floats, size: Floats, weight: float) -> "Basis":
        """Columns that are uncorrelated with unit weighted mean square, without aliased ones.

        root · rootᵀ holds the weighted mean products of (the columns − centre) / size, and the
        mean weight is `weight`.
        """
        columns, mixing = root.copy(), np.eye(len(root))
        centred = np.linalg.norm(columns, axis=1)
        whole = np.hypot(centred, centre / size * np.sqrt(weight))
        kept = []
        for j in range(len(root)):
            length = np.linalg.norm(columns[j])
            if length > max(_ALIASED * centred[j], ROUNDING * abs(mixing[:, j]) @ whole):
                kept.append(j)
                mixing[:, j] /= length
                along = columns[j + 1 :] @ columns[j] / length
                columns[j + 1 :] -= np.outer(along, columns[j] / length)
                mixing[:, j + 1 :] -= np.outer(mixing[:, j], along)
        return cls(np.array(kept, int), centre[kept], (mixing / size[:, None])[np.ix_(kept, kept)])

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
