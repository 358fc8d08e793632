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

from gaussbp._arrays import Floats, Ints
from gaussbp.messages.rows import ROUNDING, Clash, Rows, drop_rounding, log_normal, worst

WIDEST = 1e300
"""An estimate whose variance is at the end of the floating-point range counts as flat."""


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
    rank = len(columns)
    rest = replace(
        work,
        dim=rows.dim - count,
        table=work.table[rank:, count:],
        terms=work.terms[rank:, count:],
        variance=work.variance[rank:],
        origin=work.origin[rank:],
    )
    return rest, _solve(work, columns, count)


def compress(rows: Rows) -> Rows:
    """The same function in at most d rows. The others, left without x, move into the scale."""
    work, columns = _triangulate(rows, rows.dim)
    rank, dim = len(columns), rows.dim
    residual, variance = work.table[rank:, dim], work.variance[rank:]
    soft = variance > 0
    wrong = abs(residual) > ROUNDING * work.terms[rank:, dim]
    exact = zip(wrong[~soft].tolist(), work.origin[rank:][~soft].tolist(), strict=True)
    table, terms = work.table[:rank].copy(), work.terms[:rank].copy()
    table[:, :dim] = drop_rounding(table[:, :dim], terms[:, :dim])
    # Carried along a chain, these bounds would outgrow the true error and erase real entries.
    terms[:, :dim] = abs(table[:, :dim])
    return Rows(
        dim,
        table,
        terms,
        work.variance[:rank].copy(),
        work.origin[:rank].copy(),
        work.log_scale + float(log_normal(residual[soft], variance[soft]).sum()),
        worst([rows.clash, *(Clash(is_wrong, *origin) for is_wrong, origin in exact)]),
    )


def _triangulate(rows: Rows, count: int) -> tuple[Rows, list[int]]:
    """Equivalent rows, of which only the leading pivots involve the first `count` coordinates."""
    arrays = rows.table.copy(), rows.terms.copy(), rows.variance.copy(), rows.origin.copy()
    table, terms, variance, _ = arrays
    columns: list[int] = []
    log_scale = rows.log_scale
    with np.errstate(divide="ignore", over="ignore", under="ignore", invalid="ignore"):
        for rank in range(min(count, len(table))):
            noise = abs(table[rank:, :count]) <= ROUNDING * terms[rank:, :count]
            table[rank:, :count][noise] = terms[rank:, :count][noise] = 0.0
            largest = abs(table[rank:, :count]).max(axis=1)
            spread = np.where(largest > 0, variance[rank:] / largest / largest, np.inf)
            if spread.min() >= WIDEST:
                break
            best = rank + int(np.argmax(largest * (spread == spread.min())))
            for array in arrays:
                array[[rank, best]] = array[[best, rank]]
            column = int(np.argmax(abs(table[rank, :count])))
            columns.append(column)
            log_scale -= np.log(abs(table[rank, column]))
            _pool(table[rank:], terms[rank:], variance[rank:], arrays[3][rank:], column)
    return Rows(rows.dim, *arrays, float(log_scale), rows.clash), columns


def _pool(table: Floats, terms: Floats, variance: Floats, origin: Ints, column: int) -> None:
    """Gather into the first row, in place, all that the rows say about one coordinate.

    Scale the first row r₀ to have a 1 in `column`. Another row r, with a there, leaves the
    residual r − a·r₀, of variance s = v + a²v₀. Then r₀ moves by a·v₀/s times that residual,
    and its variance falls to v₀v/s. Row after row this is a running weighted mean.
    """
    lead = table[0, column]
    table[0] /= lead
    terms[0] = np.maximum(terms[0], terms[0, column] * abs(table[0])) / abs(lead)
    variance[0] = v0 = variance[0] / lead / lead
    others = 1 + np.flatnonzero(table[1:, column])
    if not len(others):
        return
    a = table[others, column, None]
    residual = table[others] - a * table[0]
    own_terms = np.maximum(terms[others], terms[others, column, None] * abs(table[0]))
    pivot_terms = terms[0].copy()
    if v0 > 0:
        gain = a * v0 / variance[others, None]
        precision = 1 + np.cumsum(a * gain, axis=0)  # of the running mean, in units of 1/v₀
        moved = np.cumsum(gain * residual, axis=0) / precision
        # Terms average as the rows do. The ceiling keeps them from compounding over columns.
        shares = abs(gain) * own_terms
        ceiling = np.maximum(terms[0], np.maximum.accumulate(shares / precision, axis=0))
        moved_terms = np.minimum((terms[0] + np.cumsum(shares, axis=0)) / precision, ceiling)
        residual[1:] -= a[1:] * moved[:-1]
        pivot_terms = np.vstack([terms[0], moved_terms[:-1]])
        variance[others] += (a * (a * v0))[:, 0] / np.append(1.0, precision[:-1])
        table[0], terms[0], variance[0] = (
            table[0] + moved[-1],
            moved_terms[-1],
            v0 / precision[-1, 0],
        )
    else:
        origin[others, 0] = np.minimum(origin[others, 0], origin[0, 0])
        origin[others, 1] = np.maximum(origin[others, 1], origin[0, 1])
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
