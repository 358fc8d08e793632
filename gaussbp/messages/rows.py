"""How a message is held: a scale times independent scalar rows.

The paper's triplet (c, C, u) cannot hold a noise-free observation, and loses digits when
the data are far from zero. So a function of x is kept as

    m(x) = exp(log_scale) · ∏ᵢ N(aᵢᵀx − zᵢ; 0, vᵢ),    vᵢ ≥ 0.

A row with v = 0 is an exact constraint, and a flat direction has no row. With the other
rows as R and z, and D = diag(v), the triplet is C = RᵀD⁻¹R and u = RᵀD⁻¹z.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats, Ints

ROUNDING = 2.0**-40
"""A difference is zero when it is at most this share of the terms that produced it."""

NO_ORIGIN = (2**62, -1)
"""The origin of a row that stems from no observation: neutral for (min, max)."""


class Clash(NamedTuple):
    """Exact rows that reduced to 0 = z: redundant if z is zero, else a contradiction."""

    contradiction: bool
    first: int
    last: int


def worst(clashes: Sequence[Clash | None]) -> Clash | None:
    """The first contradiction, or else the first redundancy."""
    return max(filter(None, clashes), key=lambda clash: clash.contradiction, default=None)


@dataclass(frozen=True)
class Rows:
    """r rows on d coordinates, with k right-hand sides that share one computation.

    Attributes
    ----------
    table : (r, d + k)
        Each row's coefficients a, then its z. Only the first z counts for the scale.
    terms : (r, d + k)
        The size of the terms that produced each entry, to tell rounding from a small number.
    variance : (r,)
    blur : (r,)
        For an exact row, the variance of the rounding error in z, in units of ε². It never enters
        the model: it weighs redundant rows, and says how closely they must agree.
    origin : (r, 2)
        The lowest and highest label of the observations behind an exact row, for error messages.
    """

    dim: int
    table: Floats
    terms: Floats
    variance: Floats
    blur: Floats
    origin: Ints
    log_scale: float = 0.0
    clash: Clash | None = None

    @classmethod
    def of(cls, coef: Floats, target: Floats, variance: Floats, label: int = -1) -> "Rows":
        """The rows N(coef·x − target; 0, variance), with target of shape (r,) or (r, k)."""
        table = np.column_stack([coef, target])
        origin = np.full((len(table), 2), NO_ORIGIN if label < 0 else label)
        return cls(coef.shape[1], table, abs(table), variance, np.zeros(len(table)), origin)

    @classmethod
    def flat(cls, dim: int, sides: int = 1) -> "Rows":
        """The function 1."""
        return cls.of(np.zeros((0, dim)), np.zeros((0, sides)), np.zeros(0))

    @property
    def coef(self) -> Floats:
        return self.table[:, : self.dim]

    @property
    def target(self) -> Floats:
        return self.table[:, self.dim :]

    def take(self, which: slice) -> "Rows":
        """Some of the rows, as views."""
        return replace(
            self,
            table=self.table[which],
            terms=self.terms[which],
            variance=self.variance[which],
            blur=self.blur[which],
            origin=self.origin[which],
        )

    def rearrange(self, places: Any, sources: Any) -> None:
        """Copy the rows `sources` to `places`, in place."""
        for array in (self.table, self.terms, self.variance, self.blur, self.origin):
            array[places] = array[sources]

    def placed(self, columns: Ints, dim: int) -> "Rows":
        """The same function of x, where x is now `columns` of a vector of `dim` coordinates."""
        count, sides = self.target.shape
        table, terms = np.zeros((2, count, dim + sides))
        columns = np.concatenate([columns, dim + np.arange(sides)])
        table[:, columns], terms[:, columns] = self.table, self.terms
        return replace(self, dim=dim, table=table, terms=terms)


def stack(parts: Sequence[Rows]) -> Rows:
    """The product of functions of the same x: all their rows, and the sum of their log scales."""
    if len(parts) == 1:
        return parts[0]
    return Rows(
        parts[0].dim,
        np.concatenate([part.table for part in parts]),
        np.concatenate([part.terms for part in parts]),
        np.concatenate([part.variance for part in parts]),
        np.concatenate([part.blur for part in parts]),
        np.concatenate([part.origin for part in parts]),
        sum(part.log_scale for part in parts),
        worst([part.clash for part in parts]),
    )


def drop_rounding(values: Floats, terms: Floats) -> Floats:
    """`values`, with exact zeros where nothing but rounding is left of `terms`."""
    return np.where(abs(values) <= ROUNDING * terms, 0.0, values)


def log_normal(residual: Floats, variance: Floats) -> Floats:
    """log N(residual; 0, variance), entry by entry."""
    standard = residual / np.sqrt(variance)
    return -0.5 * (math.log(2 * math.pi) + np.log(variance) + np.square(standard))
