"""The likelihood with one fixed effect as a parameter, for its profile."""

from typing import Any

import numpy as np
import pandas as pd

from gaussbp._util.arrays import Floats
from gaussbp.learning.estimate import Solver
from gaussbp.learning.profile.intervals import Entry, Summit
from gaussbp.presets.multilevel.centred import Held
from gaussbp.presets.multilevel.estimation import Estimation


def of_fixed(
    estimation: Estimation, summit: Summit, fixed: "pd.Series[float]", se: "pd.Series[float]"
) -> list[Entry]:
    """What to profile for each fixed effect."""
    surfaces = (
        HeldEffect(estimation, j, *own) for j, own in enumerate(zip(fixed, se, strict=True))
    )
    return [
        summit._replace(surface=surface).parameter(name, 0)
        for name, surface in zip(fixed.index, surfaces, strict=True)
    ]


class HeldEffect:
    """A `Surface` whose θ is the effect of one column. The others are maximised over.

    Given the covariances, the log-likelihood is −½ (θ − mean)² / variance plus a constant, so the
    effect's posterior gives the derivative in θ.
    """

    def __init__(self, estimation: Estimation, column: int, estimate: float, se: float) -> None:
        self._estimation, self._row = estimation, estimation.spec.fixed.basis.back[column]
        self.theta, self.scale = np.array([estimate]), np.array([se])
        self.low, self.high = np.array([-np.inf]), np.array([np.inf])
        self._last: tuple[float, Solver] | None = None

    def at(self, theta: Floats, roots: Floats) -> tuple[float, Floats, Any] | None:
        estimation, row = self._estimation, self._row
        held = float(theta[0] - row @ estimation.shift)
        if self._last is None or self._last[0] != held:
            self._last = held, Solver(estimation.graph_for(held=Held(row, held)))
        if (score := self._last[1].score(roots, restricted=False)) is None:
            return None
        fitted = estimation.fitted(roots)
        assert fitted.fixed is not None
        effect = fitted.fixed.__rmatmul__(row[None])
        mean, variance = fitted.moments.mean(effect), fitted.moments.variance(effect)
        return score.value, ((mean - held) / variance)[0], score
