"""A normal density from a root of its covariance, which has twice the digits of the covariance."""

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.messages.rows import ROUNDING, Rows
from gaussbp.messages.rules import whitened


def rows_of_root(mean: Floats, root: Floats) -> Rows:
    """N(mean, root·rootᵀ), by Gram–Schmidt on the root's rows. It pivots as `decorrelate` does."""
    dim = len(mean)
    left = np.asarray(np.linalg.qr(root.T, "r")).T if root.shape[1] > dim else root.copy()
    sd, whiten, variance = np.sqrt(np.vecdot(left, left)), np.eye(dim), np.zeros(dim)
    free = np.flatnonzero(sd)
    while len(free):
        norm = np.sqrt(np.vecdot(left[free], left[free]))
        is_open = norm > ROUNDING * (abs(whiten[free]) @ sd)
        free, norm = free[is_open], norm[is_open]
        if not len(free):
            break
        share = norm / sd[free]
        pivot = free[(norm * (share >= share.max() / 2)).argmax()]
        free, variance[pivot] = free[free != pivot], left[pivot] @ left[pivot]
        slope = (left[free] @ left[pivot] / variance[pivot])[:, None]
        left[free] -= slope * left[pivot]
        whiten[free] -= slope * whiten[pivot]
    whiten[(abs(whiten) * sd <= ROUNDING * sd[:, None]) & (sd > 0)] = 0.0
    return whitened(Rows.of(np.eye(dim), mean, variance), whiten)
