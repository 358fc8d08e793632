"""A search on the roots of the covariances, for where quasi-Newton steps in the entries crawl.

A large singular matrix may have far to turn, along a ridge that is straight only in its root F.
Here X = F Fᵀ is a `Point`'s own. To hold ⟨C, X⟩ at its value, each trial's F is stretched along q,
the eigenvector of C whose eigenvalue has that value's sign.
"""

from collections.abc import Callable

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.learning.profile.surface import Point, Quantity, unpacked

_TRIALS = 20  # for each unknown


def slide(
    evaluate: Callable[[Floats, Floats], Point | None],
    start: Point,
    quantity: Quantity,
    bounds: tuple[Floats, Floats],
    accuracy: float,
) -> Point:
    """The highest point that L-BFGS-B finds. `bounds` are those of a step in θ."""
    from scipy.optimize import minimize

    blocks, count, best = start.blocks, len(start.x), start
    C = unpacked(blocks, start.pull(quantity.weights))
    C /= abs(C).max(initial=0) or 1.0
    held, (values, axes) = float(C @ start.x), blocks.eigh(C)
    values = values * (1 if held >= 0 or quantity.is_variance else -1)
    is_q = np.zeros(len(values))
    if quantity.block is not None:
        is_q[values.argmax()] = 1.0
    along_q = blocks.from_eigh(is_q, axes)
    size = 0.5 / np.sqrt(start.unit)  # about a standard error of an entry of F

    def loss(numbers: Floats) -> tuple[float, Floats]:
        nonlocal best
        F, stretch = size * numbers[:count], 1.0
        part = blocks.product(along_q, F)
        if share := C @ blocks.squared(part):
            stretch = float(abs((held - C @ blocks.squared(F - part)) / share)) ** 0.5
        F = F + (stretch - 1) * part
        theta = start.theta + start.scale * numbers[count:]
        if (point := evaluate(theta, blocks.product(start.basis, F))) is None:
            return 1.0, np.zeros_like(numbers)  # worse than the start, so the search steps back
        best = max(best, point, key=lambda own: own.value)
        gradient = start.pull(point.slopes)
        by_root = 2 * blocks.product(unpacked(blocks, gradient), F)
        if share and stretch:
            by_root -= (by_root @ part) / (stretch * share) * blocks.product(C, F)
            by_root += (stretch - 1) * blocks.product(along_q, by_root)
        return start.value - point.value, -np.append(size * by_root, gradient[blocks.free :])

    low, high = (np.where(quantity.weights[count:], 0.0, end) for end in bounds)
    amounts, turn = blocks.eigh(start.x)
    root = turn * np.sqrt(amounts.clip(0))[blocks.column_of]
    trials = _TRIALS * len(start.gradient)
    minimize(
        loss,
        np.append(root / size, np.zeros(len(low))),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-np.inf, np.inf)] * count
        + list(zip(np.minimum(low, 0), np.maximum(high, 0), strict=True)),
        options={"gtol": accuracy**0.5 / 10, "ftol": 0.0, "maxcor": 30, "maxfun": trials},
    )
    return best
