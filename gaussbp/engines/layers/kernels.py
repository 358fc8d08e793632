"""The step that dominates a layer of very many nodes, compiled. Subscripts are those of `passes`.

It takes a tile of nodes at a time, so that its short loops run on vectors in the cache.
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
