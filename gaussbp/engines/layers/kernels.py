"""The steps that dominate a layer of very many nodes, compiled. Subscripts are those of `passes`.

They take a tile of nodes at a time, so that their short loops run on vectors in the cache.
"""

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp._util.jit import kernel, step

TILE = 520  # nodes; with a power of two, rows would share cache sets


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
    residuals: Floats,
    at: tuple[int, int],
    out: tuple[Floats, Floats, Floats],
    scratch: Floats,
) -> None:
    """`score._of_layer`, from the (i, m, g) residuals of some nodes.

    `at` has the first of those nodes, and how many weights count. `out` has `Sums`, with the
    spreads as (3, q, q, tile) partial sums of their lower halves. `scratch` is (q + 1, q, tile).
    """
    (first, count), (sums, each, r), (_, q, tile) = at, out, scratch.shape
    left, loading = scratch[:q], scratch[q]
    for start in range(0, residuals.shape[2], tile):
        stop = min(start + tile, residuals.shape[2])
        n, low, high = stop - start, first + start, first + stop
        for i in range(q):
            for j in range(i + 1):
                own = left[i, j, :n]
                _fill(own, 1.0 if i == j else 0.0)
                for m in range(count):
                    _add_product(
                        own, -1.0, residuals[i, m, start:stop], residuals[j, m, start:stop]
                    )
        for a in range(q):
            _fill(r[a, low:high], 0.0)
            _fill(each[a, low:high], 0.0)
            for i in range(q):
                R, own = table[a, i, low:high], loading[i, :n]
                _add_product(r[a, low:high], 1.0, R, residuals[i, -1, start:stop])
                _fill(own, 0.0)
                for j in range(q):
                    _add_product(own, 1.0, table[a, j, low:high], left[max(i, j), min(i, j)])
                _add_product(each[a, low:high], 1.0, own, R)
                _add_product(sums[2, a, a, :n], 1.0, R, R)
                for b in range(a + 1):
                    _add_product(sums[1, a, b, :n], 1.0, own, table[b, i, low:high])
            for b in range(a + 1):
                _add_product(sums[0, a, b, :n], 1.0, r[a, low:high], r[b, low:high])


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
