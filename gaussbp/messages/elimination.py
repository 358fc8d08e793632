"""Elimination: the one computation behind products, integrals and conditionals.

Every row that involves a coordinate is an estimate of it. Pooling those estimates by
precision leaves one *pivot* row with the coordinate, and residual rows without it, all
still independent. The pivot is the coordinate's conditional given the others. It
integrates to 1, so dropping it integrates the coordinate out.

This is QR by square-root-free Givens rotations (Gentleman, 1973), with the most precise
entry as the pivot. No covariance is inverted, so a zero variance needs no special case.
"""

from dataclasses import dataclass, replace

import numpy as np

from gaussbp._arrays import Floats
from gaussbp.messages.rows import ROUNDING, Clash, Rows, drop_rounding, log_normal, worst

WIDEST = 1e300
"""An estimate whose variance is at the end of the floating-point range counts as flat."""

NARROWEST = float(np.finfo(float).smallest_normal)
"""A smaller variance counts as zero: it has too few digits to weigh one row against another."""


@dataclass(frozen=True)
class Conditional:
    """x given t: gain·t + offset + root·ε, with ε standard normal.

    The columns of `flat` span the directions of x that no row informs. `offset` has one
    column per right-hand side.
    """

    gain: Floats
    offset: Floats
    root: Floats
    flat: Floats

    def part(self, coordinates: slice) -> "Conditional":
        """Some coordinates of x. They still share ε with the rest."""
        return Conditional(
            *(a[coordinates] for a in (self.gain, self.offset, self.root, self.flat))
        )


def integrate(rows: Rows, count: int) -> tuple[Rows, Conditional]:
    """Split m(x, t), where x is the first `count` coordinates, into ∫ m dx and x given t."""
    work, columns = _triangulate(rows, count)
    rest = work.take(slice(len(columns), None))
    rest = replace(
        rest, dim=rows.dim - count, table=rest.table[:, count:], terms=rest.terms[:, count:]
    )
    return rest, _solve(work, columns, count)


@np.errstate(over="ignore")
def compress(rows: Rows) -> Rows:
    """The same function in at most d rows. The others, left without x, move into the scale."""
    work, columns = _triangulate(rows, rows.dim)
    dim, kept, rest = rows.dim, work.take(slice(len(columns))), work.take(slice(len(columns), None))
    residual, soft = rest.table[:, dim], rest.variance > 0
    wrong = abs(residual) > ROUNDING * np.sqrt(_blurred(rest))
    exact = zip(wrong[~soft].tolist(), rest.origin[~soft].tolist(), strict=True)

    # Terms start afresh at each node. Carried on, they would outgrow the true error.
    table = np.hstack([drop_rounding(kept.coef, kept.terms[:, :dim]), kept.target])
    return Rows(
        dim,
        table,
        abs(table),
        kept.variance.copy(),
        _blurred(kept),
        kept.origin.copy(),
        work.log_scale + float(log_normal(residual[soft], rest.variance[soft]).sum()),
        worst([rows.clash, *(Clash(is_wrong, *origin) for is_wrong, origin in exact)]),
    )


@np.errstate(all="ignore")  # a row without coefficients divides by zero, and is passed over
def _triangulate(rows: Rows, count: int) -> tuple[Rows, list[int]]:
    """Equivalent rows, of which only the leading pivots involve the first `count` coordinates."""
    arrays = (
        rows.table.copy(),
        rows.terms.copy(),
        rows.variance.copy(),
        _blurred(rows),
        rows.origin.copy(),
    )
    work, log_scale = Rows(rows.dim, *arrays, clash=rows.clash), rows.log_scale
    columns: list[int] = []
    for rank in range(min(count, len(work.table))):
        rest = work.take(slice(rank, None))
        coef = rest.table[:, :count]
        coef[:] = drop_rounding(coef, rest.terms[:, :count])
        largest = abs(coef).max(axis=1)
        # Exact rows come first: by their rounding error, then by how little has cancelled.
        exact = rest.variance == 0
        spread = np.where(exact, -largest / rest.blur * largest, rest.variance / largest / largest)
        spread[largest == 0] = np.inf
        if spread.min() >= WIDEST:
            break
        tied = np.flatnonzero(spread == spread.min())
        best = rank + tied[np.argmax(largest[tied] / rest.terms[tied, :count].max(axis=1))]
        for array in arrays:
            array[[rank, best]] = array[[best, rank]]
        columns.append(int(np.argmax(abs(coef[0]))))
        log_scale -= np.log(abs(coef[0, columns[-1]]))
        _pool(rest, columns[-1])
    return replace(work, log_scale=float(log_scale)), columns


def _blurred(rows: Rows) -> Floats:
    """The blur, with the rounding of one more step."""
    return np.where(rows.variance > 0, 0.0, np.minimum(rows.blur + rows.terms[:, -1] ** 2, WIDEST))


def _in_range(variance: float) -> float:
    return 0.0 if variance < NARROWEST else min(variance, WIDEST)


def _pool(rows: Rows, column: int) -> None:
    """Gather into the first row, in place, all that the rows say about one coordinate.

    Scale the first row r₀ to have a 1 in `column`. Another row r, with a there, leaves the
    residual r − a·r₀, of variance s = v + a²v₀. Then r₀ moves by a·v₀/s times that residual,
    and its variance falls to v₀v/s. Row after row this is a running weighted mean.

    An exact r₀ pools only with other exact rows, with their blur in place of v. Merely keeping
    one of several redundant rows can multiply rounding errors all along a chain.
    """
    table, terms, origin = rows.table, rows.terms, rows.origin
    exact, lead = rows.variance[0] == 0, table[0, column]
    variance = rows.blur if exact else rows.variance
    table[0] /= lead
    terms[0] = np.maximum(terms[0], terms[0, column] * abs(table[0])) / abs(lead)
    variance[0] = v0 = _in_range(variance[0] / lead / lead)
    others = 1 + np.flatnonzero(table[1:, column])
    if not len(others):
        return
    if exact:
        origin[others, 0] = np.minimum(origin[others, 0], origin[0, 0])
        origin[others, 1] = np.maximum(origin[others, 1], origin[0, 1])

    a = table[others, column, None]
    residual = table[others] - a * table[0]
    own_terms = np.maximum(terms[others], terms[others, column, None] * abs(table[0]))
    pivot_terms = terms[0].copy()
    if v0 > 0:
        pools = (rows.variance[others, None] == 0) == exact
        gain = np.where(pools, a * v0 / variance[others, None], 0.0)
        precision = 1 + np.cumsum(a * gain, axis=0)  # of the running mean, in units of 1/v₀
        moved = np.cumsum(gain * residual, axis=0) / precision
        residual[1:] -= a[1:] * moved[:-1]
        variance[others] += (pools * a * (a * v0))[:, 0] / np.append(1.0, precision[:-1])
        table[0], variance[0] = table[0] + moved[-1], _in_range(v0 / precision[-1, 0])

        # Terms average as the rows do. The ceiling keeps them from compounding over columns.
        shares = abs(gain) * own_terms
        ceiling = np.maximum(terms[0], np.maximum.accumulate(shares / precision, axis=0))
        moved_terms = np.minimum((terms[0] + np.cumsum(shares, axis=0)) / precision, ceiling)
        pivot_terms, terms[0] = np.vstack([terms[0], moved_terms[:-1]]), moved_terms[-1]
    table[others], terms[others] = residual, np.maximum(own_terms, abs(a) * pivot_terms)


def _solve(work: Rows, columns: list[int], count: int) -> Conditional:
    """Back-substitute through the pivots: U x + V t = z + √v ε."""
    rank, dim = len(columns), work.dim
    coef = drop_rounding(work.coef[:rank], work.terms[:rank, :dim])
    free = [column for column in range(count) if column not in columns]
    noise = np.eye(rank, count) * np.sqrt(work.variance[:rank, None])
    sides = np.hstack([-coef[:, count:], noise, np.zeros((rank, len(free)))])
    solution = np.zeros((count, sides.shape[1]))
    solution[free, dim:] = np.eye(len(free))
    offset = np.zeros((count, work.target.shape[1]))
    for row, column in reversed(list(enumerate(columns))):
        u = coef[row, :count]
        solution[column] = drop_rounding(sides[row] - u @ solution, abs(u) @ abs(solution))
        offset[column] = work.target[row] - u @ offset
    gain, root, flat = np.split(solution, [dim - count, dim], axis=1)
    return Conditional(gain, offset, root, flat)
