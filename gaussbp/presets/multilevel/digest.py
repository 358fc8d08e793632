"""All that a fit needs of some rows. Two digests merge into that of the rows of both."""

import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.pieces import for_each
from gaussbp.planning.orthogonal import triangle
from gaussbp.planning.reduction import Pile, lengths
from gaussbp.presets.multilevel.condensing import condense
from gaussbp.presets.multilevel.encoding import Rows
from gaussbp.presets.multilevel.layout import Layout

_SAFE = 100  # binary orders of magnitude, either way, in which a column needs no scaling


class Totals(NamedTuple):
    """Sums over the rows.

    Attributes
    ----------
    rows, variance, z_squares : per stratum, the sums of 1, of 1 / weight, and of the squares of
        the weighted terms that make up the response less its offset
    """

    rows: Ints
    variance: Floats
    z_squares: Floats
    weight: float
    log_weight: float


class Digest(NamedTuple):
    """Its columns are (the user's − centre) / unit, so a timestamp keeps every digit.

    Attributes
    ----------
    piles : the messages of `condense`, on the weighted wide columns
    unweighted : a triangle of the random terms' columns
    centre, largest : per narrow column, its weighted mean or zero, and its largest size
    highest : the maxima of y, −y, the offset, its negative, and the terms behind `z_squares`
    """

    piles: Sequence[Pile]
    unweighted: Floats
    centre: Floats
    largest: Floats
    highest: Floats
    totals: Totals

    @classmethod
    @np.errstate(over="ignore", under="ignore")  # the fit tells of a response that is out of range
    def of(cls, rows: Rows, layout: Layout) -> "Digest":
        columns, weights = layout.columns(rows), rows.weights
        table = np.empty((len(layout.source), len(weights)))
        centre, largest = np.zeros((2, len(columns)))
        highest, totals = _summed(rows, layout)

        def fill(j: int) -> None:
            column = columns[j]
            largest[j] = 1.0 if j == layout.ones else max(column.max(), -column.min())
            if (unit := _unit(largest[j])) != 1:
                column = column / unit
            total = 0.0
            if layout.is_centred[j]:
                total = float(column @ weights if layout.is_weighted else column.sum())
            mean = total / totals.weight
            np.subtract(column, mean, out=table[j])
            centre[j] = mean * unit

        for_each(fill, range(len(columns)), table.size)
        unweighted = triangle(table[: layout.slopes])
        if layout.is_weighted:
            table[: len(columns)] *= np.sqrt(weights)
        layout.widen(table, rows)
        pile = Pile(table, layout.leaf(rows), rows.stratum)
        piles = condense([[pile], *[[]] * len(layout.layers)], layout.layers, layout.strata)
        return cls(piles, unweighted, centre, largest, highest, totals)

    @property
    def unit(self) -> Floats:
        return _unit(self.largest)

    @np.errstate(over="ignore", under="ignore")
    def merged(self, other: "Digest", layout: Layout) -> "Digest":
        totals = Totals._make(map(operator.add, self.totals, other.totals))
        centre = self.centre + (other.centre - self.centre) * (other.totals.weight / totals.weight)
        largest = np.maximum(self.largest, other.largest)
        arriving, unweighted = [list[Pile]() for _ in self.piles], []
        for part in (self, other):
            scale = np.where(part.largest > 0, part.unit / _unit(largest), 0.0)[layout.source]
            shift = ((part.centre - centre) / _unit(largest))[layout.source]
            for waiting, pile in zip(arriving, part.piles, strict=True):
                first = len(scale) - len(pile.table)
                moved = _moved(
                    pile.table, scale[first:], shift[first:], layout.base[first:] - first
                )
                waiting.append(pile._replace(table=moved))
            own = slice(layout.slopes)
            unweighted.append(_moved(part.unweighted, scale[own], shift[own], layout.base[own]))
        piles = condense(arriving, layout.layers, layout.strata)
        highest = np.maximum(self.highest, other.highest)
        return Digest(piles, triangle(*unweighted), centre, largest, highest, totals)


def _unit(largest: Floats) -> Floats:
    """A power of two, as dividing by one loses nothing."""
    exponent = np.frexp(largest)[1]
    return np.asarray(np.ldexp(1.0, np.where(abs(exponent) > _SAFE, exponent - 1, 0)))


def _moved(table: Floats, scale: Floats, shift: Floats, ones: Ints) -> Floats:
    """A copy with other units and centres. A negative `ones` is zero in these rows."""
    moved = table * scale[:, None]
    for j in np.flatnonzero((shift != 0) & (ones >= 0)):
        moved[j] += shift[j] * table[ones[j]]
    return moved


def _summed(rows: Rows, layout: Layout) -> tuple[Floats, Totals]:
    """`Digest.highest` and `Digest.totals`."""
    y, offset, weights, strata = rows.y, rows.offset, rows.weights, layout.strata
    z_terms, highest = y, [y.max(), -y.min(), 0.0, 0.0]
    if layout.has_offset:
        z_terms, highest[2:] = abs(y) + abs(offset), (offset.max(), -offset.min())
    counts = np.bincount(rows.stratum, minlength=strata) if strata > 1 else np.array([len(y)])
    variance, weight, log_weight = counts.astype(float), float(len(y)), 0.0
    if layout.is_weighted:
        z_terms, variance = (
            z_terms * np.sqrt(weights),
            np.bincount(rows.stratum, 1 / weights, strata),
        )
        weight, log_weight = weights.sum(), np.log(weights).sum()
    z_squares = lengths([Pile(z_terms[None], rows.stratum, rows.stratum)], slice(1), strata)[0] ** 2
    highest.append(max(z_terms.max(), -z_terms.min()))
    return np.array(highest), Totals(counts, variance, z_squares, weight, log_weight)
