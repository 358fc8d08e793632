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

from gaussbp._util.arrays import Floats
from gaussbp.messages.pooling import FAINT, WIDEST, pool, spreads
from gaussbp.messages.rows import ROUNDING, Clash, Rows, drop_rounding, log_normal, worst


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
        spread = spreads(rest, largest)
        if spread.min() >= WIDEST:
            break
        tied = np.flatnonzero(spread == spread.min())  # then by how little has cancelled
        best = tied[np.argmax(largest[tied] / rest.terms[tied, : rows.dim].max(axis=1))]
        columns.append(int(np.argmax(abs(coef[best]))))
        is_faint = largest < FAINT * abs(rest.coef).max(axis=1)
        if best:
            rest.rearrange([0, best], [best, 0])
        log_scale -= np.log(abs(pool(rest, columns[-1], bool(largest[is_faint].any()))))
    return replace(work, log_scale=float(log_scale)), columns


def _blurred(rows: Rows) -> Floats:
    """The blur, with the rounding of one more step."""
    return np.where(rows.variance > 0, 0.0, np.minimum(rows.blur + rows.terms[:, -1] ** 2, WIDEST))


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
