"""The search on a graph: its progress, and whether the model fits some data exactly.

Only sweeps at a variance of zero can prove an exact fit. They are slow, so they wait for a sign.
"""

import math

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp._util.progress import Progress
from gaussbp.engines.choice import Solver as Solver
from gaussbp.engines.interface import Score
from gaussbp.learning.chart import Chart
from gaussbp.learning.climb import Optimum
from gaussbp.learning.likelihood import MANY, Method
from gaussbp.learning.search import maximise
from gaussbp.learning.start import CollapseError, inflation, starting_point

PATIENCE = 3.0  # seconds, before progress is shown
_RESOLVED = 1e-9  # of the largest datum: a smaller sd may be rounding error
_LOST = 1e-14  # of the same: a smaller sd is nothing else
_SHRUNK = 1e-3  # of an sd


def estimate(
    solver: Solver, method: Method, roots: Floats | None = None, progress: bool | None = None
) -> Optimum:
    """Raises `CollapseError` or `ModelError`.

    A caller that gives `roots` of full rank to start from has ruled out an exact fit itself.
    """
    screened = roots is None and solver.may_fit_exactly
    with Progress(progress, "fitting", "sweeps", delay=PATIENCE) as bar:
        likelihood = _Likelihood(solver, method, bar, screened=screened)
        optimum = maximise(likelihood, solver.blocks.identity() if roots is None else roots)
        if screened and (not optimum.converged or _has_spike(solver, optimum.chart)):
            likelihood.require_noise()
        if roots is None and not optimum.converged and method == "ml":
            _require_bounded(solver)
    return optimum


def require_identifiable(solver: Solver, roots: Floats) -> None:
    """The test with which a search by REML starts. Raises `CollapseError` or `ModelError`."""
    with Progress(False, "fitting", "sweeps") as bar:
        likelihood = _Likelihood(solver, "reml", bar, screened=False)
        inflation(likelihood, starting_point(likelihood, roots))


class _Likelihood:
    """See `Likelihood` for the interface."""

    def __init__(self, solver: Solver, method: Method, bar: Progress, *, screened: bool) -> None:
        self.blocks, self._solver, self._restricted = solver.blocks, solver, method == "reml"
        self._bar, self._best, self._largest, self._is_screened = bar, -math.inf, 0.0, screened
        if screened:
            data = solver.graph.value, solver.graph.offsets()
            self._largest = max(np.fmax.reduce(abs(a), initial=0.0) for a in data)

    def score(self, roots: Floats) -> Score | None:
        if (score := self._solver.score(roots, self._restricted)) is None:
            return None
        self._best = max(self._best, score.value)
        self._bar.update(1, f"log-likelihood {self._best:.3f}")
        if self._largest:
            # The search would take the rounding error of an exact fit for a tiny variance.
            observed, expected, size = (part[self.blocks.diagonal] for part in score[1:4])
            with np.errstate(all="ignore"):
                sd = np.sqrt(np.maximum(observed / expected, 1) * size / expected) / self._largest
            if (sd < _RESOLVED).any():
                self.require_noise()
            if not self._restricted and (sd < _LOST).any():
                _require_bounded(self._solver)
        return score

    def require_noise(self) -> None:
        if self._is_screened and (collapse := exact_fit(self._solver)):
            raise collapse
        self._is_screened = False  # once is enough


def _has_spike(solver: Solver, chart: Chart) -> bool:
    """Whether the log-likelihood goes as −½ log(variance) near a zero that the search never saw."""
    blocks, roots = solver.blocks, chart.centre
    # Each datum that a block alone keeps from being exact adds 1 to its trace of K Σ.
    entries = blocks.squared(roots)
    suspects = np.flatnonzero(np.bincount(blocks.block, chart.score.expected * entries) > 0.5)
    for shrunk in suspects[:, None] if len(blocks.sizes) <= MANY else [suspects]:
        own = np.isin(blocks.block, shrunk)
        near = solver.score(np.where(own, _SHRUNK * roots, roots))
        if near is None or _SHRUNK**2 * entries[own] @ near.gradient[own] < -0.25:
            return True
    return False


def _require_bounded(solver: Solver) -> None:
    """Under ML, a flat variable may fit a datum exactly. Then only the evidence has a density."""
    blocks = solver.blocks
    trials = (blocks.identity() * (blocks.block != b) for b in range(min(len(blocks.sizes), MANY)))
    spikes = [solver.score(at, False) is None and solver.score(at) is not None for at in trials]
    if any(spikes):
        raise CollapseError(blocks.names(np.array(spikes)))


def exact_fit(solver: Solver) -> CollapseError | None:
    count = len(solver.blocks.sizes)
    alone = np.eye(count, dtype=bool) if 1 < count <= MANY else ()
    zeros = (zero for zero in (*alone, np.ones(count, bool)) if solver.fits_exactly(zero))
    return next((CollapseError(solver.blocks.names(zero)) for zero in zeros), None)
