"""One step of elimination: all that some rows say about a coordinate, gathered into one row."""

from itertools import pairwise

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp.messages.rows import Rows

WIDEST = 1e300
"""An estimate whose variance is at the end of the floating-point range counts as flat."""

FAINT = 2.0**-10
"""An entry is faint if it is less than this share of the largest in its row."""

FADED = 1e-200
"""A coefficient below this share of its row's pivot is zero: dividing by it would overflow."""

NARROWEST = float(np.finfo(float).smallest_normal)
"""A positive variance stops here. Had it faded to zero, its row would turn into a constraint."""


def spreads(rows: Rows, entries: Floats) -> Floats:
    """The variance of each row as an estimate, given its entry. The least is the most precise.

    Exact rows come below zero: in the order of their rounding errors.
    """
    exact = -entries / rows.blur * entries
    soft = np.maximum(rows.variance / entries / entries, NARROWEST)
    return np.where(entries == 0, np.inf, np.where(rows.variance == 0, exact, soft))


def pool(rows: Rows, column: int, has_faint: bool) -> float:
    """Make the first row the pivot for `column`, in place. Returns the entry it was divided by.

    The most precise row comes in first. Scale it to r₀, with a 1 in `column`. Another row r, with
    a there, leaves the residual r − a·r₀, of variance s = v + a²v₀. Then r₀ moves by a·v₀/s times
    that residual, and its variance falls to v₀v/s. Row after row this is a running weighted mean.
    """
    records = _faint_last(rows, column) if has_faint else []
    table, terms = rows.table, rows.terms
    lead = table[0, column]
    table[0] /= lead
    table[0, : rows.dim] *= abs(table[0, : rows.dim]) > FADED
    terms[0] = np.maximum(terms[0], terms[0, column] * abs(table[0])) / abs(lead)
    spread = rows.blur if rows.variance[0] == 0 else rows.variance
    spread[0] = _in_range(spread[0] / lead / lead) if spread[0] else 0.0

    # Weights are relative to the most precise row so far, so a more precise one goes in alone.
    unpooled = abs(table[0])
    for start, stop in pairwise([1, *(i + k for i in records for k in (0, 1)), len(table)]):
        if len(others := start + np.flatnonzero(table[start:stop, column])):
            _absorb(rows, others, column, unpooled)
    return float(lead)


def _absorb(rows: Rows, others: Ints, column: int, unpooled: Floats) -> None:
    """Pool `others` into r₀, whose entries began with the sizes `unpooled`.

    An exact r₀ pools only with other exact rows, with their blur in place of v. Merely keeping
    one of several redundant rows can multiply rounding errors all along a chain.
    """
    table, terms, origin = rows.table, rows.terms, rows.origin
    exact = rows.variance[0] == 0
    variance = rows.blur if exact else rows.variance
    a, v0 = table[others, column, None], variance[0]
    residual = table[others] - a * table[0]
    own_terms = np.maximum(terms[others], terms[others, column, None] * unpooled)
    pivot_terms = terms[0].copy()
    if exact:
        origin[others, 0] = np.minimum(origin[others, 0], origin[0, 0])
        origin[others, 1] = np.maximum(origin[others, 1], origin[0, 1])
    elif rows.variance[others[0]] == 0:  # a faint constraint, which the pivot now takes on
        (i,) = others
        origin[0], rows.blur[0] = origin[i], min(rows.blur[i] / a.item() / a.item(), WIDEST)
        rows.blur[i] = 0.0

    if v0 > 0:
        pools = rows.variance[others, None] == 0 if exact else True
        estimate = np.where(pools, variance[others, None] / a / a, np.inf)
        unit = min(v0, estimate.min())
        weight, first = np.where(estimate > unit, unit / estimate, 1.0), unit / v0
        total = first + np.cumsum(weight, axis=0)
        moved = np.cumsum(weight / a * residual, axis=0) / total
        residual[1:] -= a[1:] * moved[:-1]
        so_far = np.append(v0, unit / total[:-1])[:, None]
        variance[others] += (pools * a * (a * so_far))[:, 0]
        if not exact:
            variance[others] = np.maximum(variance[others], NARROWEST)
        table[0], variance[0] = table[0] + moved[-1], _in_range(unit / total[-1, 0]) if unit else 0

        # Terms average as the rows do. The ceiling keeps them from compounding over columns.
        shares = abs(weight / a) * own_terms
        ceiling = np.maximum(terms[0], np.maximum.accumulate(shares / total, axis=0))
        moved_terms = np.minimum((first * terms[0] + np.cumsum(shares, axis=0)) / total, ceiling)
        pivot_terms, terms[0] = np.vstack([terms[0], moved_terms[:-1]]), moved_terms[-1]
    table[others], terms[others] = residual, np.maximum(own_terms, abs(a) * pivot_terms)


def _faint_last(rows: Rows, column: int) -> list[int]:
    """Sort the rows, in place, and return those that are more precise than all before them.

    A row whose entry is faint beside its others may yet be the most precise. Scaled to a pivot it
    is huge, and would swamp every row that it is subtracted from. So it waits until they are done.
    """
    entry = abs(rows.table[:, column])
    spread = spreads(rows, entry)
    share = np.where(spread < WIDEST, entry / abs(rows.coef).max(axis=1), -1.0)
    order = np.argsort(-np.minimum(share, FAINT * share.max()), kind="stable")
    rows.rearrange(slice(None), order)
    least = np.minimum.accumulate(spread[order])
    return [int(i) + 1 for i in np.flatnonzero(least[1:] < least[:-1])]


def _in_range(variance: float) -> float:
    return min(max(variance, NARROWEST), WIDEST)
