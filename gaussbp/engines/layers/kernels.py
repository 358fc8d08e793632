"""The steps that dominate a layer of very many nodes, compiled. Subscripts are `sweep`'s.

Each repeats the NumPy function that it names. The last two take a tile of nodes at a time, in
scratch space whose last axis is the tile's length, so their short loops run on vectors in cache.
"""

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.jit import kernel, step


@kernel
def make_unit(column: Floats, node: Ints, floor: Floats, length: Floats) -> None:
    """For `algebra.split_off`: length 1 in each node, or zero where it is not above `floor`."""
    for row in range(len(node)):
        length[np.uintp(node[row])] += column[row] ** 2
    for g in range(len(length)):
        root = np.sqrt(length[g])
        length[g] = root if root > floor[g] else 0.0
    for row in range(len(node)):
        own = length[np.uintp(node[row])]
        column[row] = column[row] / own if own > 0 else 0.0


@kernel
def take_out(unit: Floats, column: Floats, node: Ints, along: Floats) -> None:
    """For `algebra.split_off`: the column's part along the unit in each node."""
    for row in range(len(node)):
        along[np.uintp(node[row])] += unit[row] * column[row]
    for row in range(len(node)):
        column[row] -= unit[row] * along[np.uintp(node[row])]


@kernel
def whiten(
    rows: Floats, sd: float, F: Floats, nodes: tuple[int, int], table: Floats, scratch: Floats
) -> float:
    """`Conditional.of`: fills in the table, and returns log |L|. `scratch` is (3q + 1, q, tile)."""
    q, tile, log_det, det = len(F), scratch.shape[2], 0.0, 1.0
    beside, lower, inverse = scratch[: 2 * q], scratch[2 * q : 3 * q], scratch[3 * q]
    for start in range(nodes[0], nodes[1], tile):
        stop = min(start + tile, nodes[1])
        n = stop - start
        for b in range(q):
            for i in range(q):
                own = beside[b, i, :n]
                _fill(own, 0.0)
                for a in range(q):
                    _add_multiple(own, F[a, b] / sd, rows[a, i, start:stop])
                _fill(beside[q + b, i, :n], 1.0 if b == i else 0.0)
        for i in range(q):  # Gram–Schmidt on the rows of [R F, I]
            for j in range(i, q):
                _fill(lower[j, i, :n], 0.0)
                for c in range(q + i + 1):
                    _add_product(lower[j, i, :n], 1.0, beside[c, i], beside[c, j])
            length, scale = lower[i, i], inverse[i, :n]
            for g in range(n):
                length[g] = np.sqrt(length[g])
                scale[g] = 1 / length[g]
            for g in range(n):
                det *= length[g]
                if det > 1e150:  # few logarithms, and no overflow
                    log_det, det = log_det + np.log(det), 1.0
            for j in range(i + 1, q):
                _multiply(lower[j, i, :n], scale)
                _set_multiple(lower[i, j, :n], 1.0, lower[j, i])
                _multiply(lower[i, j, :n], scale)
                for c in range(q + i + 1):
                    _add_product(beside[c, j, :n], -1.0, lower[i, j], beside[c, i])
        for c in range(len(rows)):
            for i in range(q):
                own = table[c, i, start:stop]
                _set_multiple(own, 1 / sd, rows[c, i, start:stop])
                for j in range(i):
                    _add_product(own, -1.0, lower[i, j], table[c, j, start:stop])
                _multiply(own, inverse[i])
    return float(log_det + np.log(det))


@kernel
def spreads(
    table: Floats,
    given: tuple[Floats, Floats],
    count: int,
    first: int,
    out: tuple[Floats, Floats],
    scratch: Floats,
) -> None:
    """`likelihood._spreads`, for the nodes from `first` on.

    Given the (i, x, g) residuals, and what the ancestors explain if there are any. The sums go
    in (3, q, q, tile) partial ones, and `scratch` is (q + 2, q, tile).
    """
    (residuals, explained), (sums, each) = given, out
    q, tile = scratch.shape[1], scratch.shape[2]
    left, loading, r = scratch[:q], scratch[q], scratch[q + 1]
    for start in range(0, residuals.shape[2], tile):
        stop = min(start + tile, residuals.shape[2])
        n, at, to = stop - start, first + start, first + stop
        for i in range(q):
            for j in range(i + 1):
                own = left[i, j, :n]
                _fill(own, 1.0 if i == j else 0.0)
                if len(explained):
                    _add_multiple(own, -1.0, explained[i, j, start:stop])
                for x in range(count):
                    _add_product(
                        own, -1.0, residuals[i, x, start:stop], residuals[j, x, start:stop]
                    )
        for a in range(q):
            _fill(r[a, :n], 0.0)
            _fill(each[a, at:to], 0.0)
            for i in range(q):
                R, own = table[a, i, at:to], loading[i, :n]
                _add_product(r[a, :n], 1.0, R, residuals[i, -1, start:stop])
                _fill(own, 0.0)
                for j in range(q):
                    _add_product(own, 1.0, table[a, j, at:to], left[max(i, j), min(i, j)])
                _add_product(each[a, at:to], 1.0, own, R)
                _add_product(sums[2, a, a, :n], 1.0, R, R)
                for b in range(a + 1):
                    _add_product(sums[1, a, b, :n], 1.0, own, table[b, i, at:to])
            for b in range(a + 1):
                _add_product(sums[0, a, b, :n], 1.0, r[a], r[b])


@step
def _fill(out: Floats, value: float) -> None:
    for g in range(len(out)):
        out[g] = value


@step
def _multiply(out: Floats, x: Floats) -> None:
    for g in range(len(out)):
        out[g] *= x[g]


@step
def _set_multiple(out: Floats, factor: float, x: Floats) -> None:
    for g in range(len(out)):
        out[g] = factor * x[g]


@step
def _add_multiple(out: Floats, factor: float, x: Floats) -> None:
    for g in range(len(out)):
        out[g] += factor * x[g]


@step
def _add_product(out: Floats, sign: float, x: Floats, y: Floats) -> None:
    for g in range(len(out)):
        out[g] += sign * x[g] * y[g]
