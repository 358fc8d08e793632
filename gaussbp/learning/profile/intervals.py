"""The profiles of one named estimate, entry by entry, in the user's units."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats, as_level
from gaussbp._util.progress import Progress
from gaussbp._util.text import listed
from gaussbp.errors import ModelError
from gaussbp.learning.climb import Optimum
from gaussbp.learning.curvature import LEAST
from gaussbp.learning.estimate import PATIENCE
from gaussbp.learning.profile.ends import Side
from gaussbp.learning.profile.search import Search
from gaussbp.learning.profile.surface import Quantity, Surface
from gaussbp.planning.blocks import Blocks

_POINTS = 14  # of each of a curve's two grids, on each side of the estimate

Index = tuple[int, ...]


class Summit(NamedTuple):
    """A likelihood, and the roots of the covariances at its maximum."""

    blocks: Blocks
    surface: Surface
    roots: Floats

    @classmethod
    def of(cls, optimum: Optimum, surface: Surface, converged: bool) -> "Summit":
        if not converged:
            raise ModelError("The fit did not converge, so it has no maximum to profile from.")
        chart = optimum.chart
        return cls(chart.blocks, surface, chart.roots(chart.coordinates(optimum.roots), LEAST))

    def of_covariance(self, name: str, units: Floats) -> "Profiles":
        """In the user's units each block is T Σ Tᵀ, where `units` holds T."""
        blocks, entries = self.blocks, dict[Index, Entry]()
        places = blocks.places[name]
        shape = places.shape if blocks.covariances[name].dim else ()
        for i, j in np.argwhere(np.tril(places >= 0)).tolist():
            picked = np.zeros(len(blocks.block))
            np.add.at(picked, [places[i, j], places[j, i]], 0.5)
            weights = blocks.congruent(units[blocks.transpose], picked)
            quantity = Quantity(
                _label(name, (i, j) if places.size > 1 else ()),
                np.append(weights, np.zeros_like(self.surface.theta)),
                low=0.0 if i == j else -math.inf,
                block=int(blocks.block[places[i, j]]),
            )
            entries |= dict.fromkeys([(i, j), (j, i)] if shape else [()], Entry(self, quantity))
        return Profiles(name, shape, entries)

    def of_parameter(self, name: str, span: slice, shape: Index) -> "Profiles":
        indices = enumerate(np.ndindex(shape), span.start)
        return Profiles(name, shape, {at: self.parameter(_label(name, at), j) for j, at in indices})

    def parameter(self, label: str, j: int) -> "Entry":
        """Entry j of θ."""
        surface = self.surface
        weights = np.append(np.zeros_like(self.roots), np.arange(len(surface.theta)) == j)
        low, high = float(surface.low[j]), float(surface.high[j])
        return Entry(self, Quantity(label, weights, low, high, parameter=j))


class Entry(NamedTuple):
    summit: Summit
    quantity: Quantity


class Curve(NamedTuple):
    """`falls` are from the fit's log-likelihood to the profile, at each of `values`."""

    label: str
    values: Floats
    falls: Floats
    estimate: float
    ends: tuple[float, float]
    cutoff: float


class Profiles(NamedTuple):
    """An estimate of this shape. What is not among its `entries` is held at zero."""

    name: str
    shape: Index
    entries: dict[Index, Entry]

    def interval(
        self, level: float, progress: bool | None
    ) -> tuple[Floats | float, Floats | float]:
        root, ends = _root(level), np.zeros((2, *self.shape))
        search, known = None, dict[str, list[float]]()
        with Progress(progress, "profiling", "sweeps", delay=PATIENCE) as bar:
            for index, (summit, quantity) in self.entries.items():
                if search is None or search.surface is not summit.surface:
                    search = Search(*summit, bar)
                if quantity.label not in known:  # a covariance stands twice in its matrix
                    known[quantity.label] = [Side(search, quantity, s).end(root) for s in (-1, 1)]
                ends[0, ...][index], ends[1, ...][index] = known[quantity.label]
        return (ends[0], ends[1]) if self.shape else (float(ends[0]), float(ends[1]))

    def curve(self, entry: int | Sequence[int] | None, level: float) -> Curve:
        root, (summit, quantity) = _root(level), self._picked(entry)
        with Progress(None, "profiling", "sweeps", delay=PATIENCE) as bar:
            search = Search(*summit, bar)
            below, above = Side(search, quantity, -1), Side(search, quantity, 1)
            ends = below.end(root), above.end(root)
            estimate = float(quantity.weights @ search.top.position)
            points = [*below.curve(ends[0], _POINTS), (estimate, 0), *above.curve(ends[1], _POINTS)]
        values, falls = np.array(sorted(points)).T
        return Curve(quantity.label, values, falls, estimate, ends, root**2 / 2)

    def _picked(self, entry: int | Sequence[int] | None) -> Entry:
        if entry is None and len(self.entries) == 1:
            return next(iter(self.entries.values()))
        index: Any = tuple(entry) if isinstance(entry, Sequence | np.ndarray) else (entry,)
        if all(isinstance(k, int | np.integer) for k in index) and index in self.entries:
            return self.entries[index]
        raise ModelError(
            f"Pick an entry of {self.name!r} that is estimated, such as "
            f"entry={next(iter(self.entries), None)}, not {entry!r:.60}. Its shape is {self.shape}."
        )


def require_known(name: object, known: list[str]) -> str:
    if not isinstance(name, str) or name not in known:
        raise ModelError(
            f"The fit has no estimate named {name!r:.60}. It has {listed(known) or 'none'}."
        )
    return name


def _label(name: str, index: Index) -> str:
    return f"{name}{list(index)}" if index else name


def _root(level: float) -> float:
    """The root of the χ² quantile with one degree of freedom."""
    return -NormalDist().inv_cdf((1 - as_level(level)) / 2)
