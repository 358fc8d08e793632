"""The pass for wide nodes. It needs no compiler, so it also serves small trees."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from gaussbp._util.arrays import Bools, Floats, Ints
from gaussbp._util.blas import one_blas_thread
from gaussbp.engines.conditionals import Conditionals
from gaussbp.engines.passes import SMALLEST_SD, Moments, Pass, Residuals, Upward
from gaussbp.planning.dense import dense_factors
from gaussbp.planning.tree import Tree

if TYPE_CHECKING:
    from gaussbp.engines.householder import Message, Step

WIDE = 40
"""The dim from which this pass is quicker than the compiled ones."""

_FEW = 2000  # factors, whose Python steps are soon done
_GROWTH = np.array([1e3, 1e3, 1e3, 1e6])  # of errors in an sd, which a variance squares; in a mean
_LOST = 1e-18  # a row's K·v, below which its residual is largely rounding


def wide_pass(tree: Tree) -> Pass | None:
    """None for a tree with so many small factors that the Python steps would dominate."""
    rows, links = tree.equations.rows, tree.equations.links
    work = rows[links.factor] @ tree.equations.dim[links.node].astype(float) ** 2
    if tree.only_root or work < WIDE**3 / 2 * (np.count_nonzero(rows) - _FEW):
        return None
    return WidePass(tree)


class WidePass:
    """See `Pass` for the interface."""

    batch = 2**22

    def __init__(self, tree: Tree) -> None:
        self._tree, self._factors = tree, dense_factors(tree)

    def _upward(
        self, targets: Floats | None = None, steps: list[Step] | None = None
    ) -> tuple[float, Conditionals] | None:
        from gaussbp.engines.householder import Elimination, RoundingError

        upward = Elimination(self._tree, targets, steps)
        try:
            with one_blas_thread():
                value = upward.run(self._factors)
        except RoundingError:
            return None
        return (value, Conditionals(self._tree, upward.conditionals)) if np.isfinite(value) else None

    def run(self) -> Upward | None:
        if (found := self._upward()) is None:
            return None
        log_evidence, self._conditionals = found
        return Upward(log_evidence, None, None, None)

    @np.errstate(all="ignore")
    @one_blas_thread()
    def moments(self) -> Moments | None:
        tree, conditionals = self._tree, self._conditionals
        self._marginals = marginals = [np.zeros((0, 0))]
        for own, above in zip(conditionals.of[1:], tree.above[1:].tolist(), strict=True):
            marginals.append(own.gain.dot(marginals[above]).dot(own.gain.T))
            marginals[-1] += own.root.dot(own.root.T)
        mean, variance = _means(conditionals)[:, 0], np.concatenate([*map(np.diagonal, marginals)])
        # Put errors of each value's own size on it, and see how large their sums grow.
        sd = np.sqrt(variance) + SMALLEST_SD
        sizes = np.stack([sd, sd, sd, sd + abs(mean)], axis=1)
        errors = sizes * np.random.default_rng(0).uniform(-1, 1, sizes.shape)
        if not (abs(_substituted(conditionals, errors)) / sizes <= _GROWTH).all():
            return None
        return Moments(mean, variance, False)

    def covariances(self, a: Ints, b: Ints) -> Floats:
        own, between = self._marginals, self._conditionals.covariance
        pairs = zip(a.tolist(), b.tolist(), strict=True)
        return np.array(
            [(own[i] + own[i].T) / 2 if i == j else between(i, j, own) for i, j in pairs]
        )

    @one_blas_thread()
    def deviations(self, noise: Floats) -> Floats:
        return self._conditionals.deviations(noise)

    @np.errstate(all="ignore")
    def residuals(self, wanted: Ints, targets: Floats | None = None) -> Residuals | None:
        steps: list[Step] = []
        if (found := self._upward(targets, steps)) is None:
            return None
        with one_blas_thread():
            mean = _means(found[1])
            r, K, is_lost = _backward(steps, wanted, mean.shape[1], targets is None)
        # The data may well say nothing of a row. But r divides the rounding in its residual by √v.
        variance = self._tree.equations.variance * (np.diff(wanted) > 0)
        is_lost &= variance > 0
        is_stiff = (variance[is_lost] < 1e-6 * variance[~is_lost].max(initial=0)).any()
        if is_stiff or not np.isfinite(r.sum() + K.sum()):
            return None
        return Residuals(found[0], r, K, mean)


def _means(conditionals: Conditionals) -> Floats:
    return _substituted(conditionals, np.concatenate([own.offset for own in conditionals.of]))


def _substituted(conditionals: Conditionals, values: Floats) -> Floats:
    """From the roots down, each node's `values` gain what it inherits from those above it."""
    parts = [values[first:stop] for first, stop in pairwise(conditionals.tree.start.tolist())]
    for part, own, above in zip(
        parts, conditionals.of, conditionals.tree.above.tolist(), strict=True
    ):
        part += own.gain.dot(parts[above])
    return values


def _backward(
    steps: list[Step], wanted: Ints, sides: int, with_K: bool
) -> tuple[Floats, Floats, Bools]:
    """The equations' r and K, and the rows whose K is lost in rounding.

    If a step's rows move by T δ, its inputs have Tᵀr and TᵀK T. A row N(z; 0, 1) without
    coefficients has r = z and K = 1. This is Durbin and Koopman's disturbance smoother, on a tree.
    """
    counts = np.diff(wanted)
    r, K, is_lost = np.zeros((len(counts), sides)), np.zeros(wanted[-1] * with_K), counts < 0
    of_sent: dict[Message, tuple[Floats, Floats]] = {}
    for inputs, sent, table in reversed(steps):
        z, T, end = table[:, :sides].copy(), table[:, sides:], 0
        KT = T.copy(order="F") if with_K else T[:0]
        if count := len(sent.table):
            z[:count], K_sent = of_sent.pop(sent)
            if with_K:
                KT[:count] = K_sent @ T[:count]
        own_r, diagonal, T = T.T @ z, np.einsum("ij,ij->j", T[: len(KT)], KT), T[: len(KT)]
        for message in inputs:
            own, end = slice(end, end + len(message.table)), end + len(message.table)
            if (rows := message.rows) is None:
                of_sent[message] = own_r[own], T[:, own].T @ KT[:, own]
                continue
            asked = counts[rows] > 0
            r[rows] = own_r[own] * asked[:, None]
            if not with_K or not (entries := K[wanted[rows.start] : wanted[rows.stop]]).size:
                continue
            if counts[rows].max() > 1:
                entries[:] = (T[:, own].T[asked] @ KT[:, own]).ravel()
            else:
                entries[:] = diagonal[own][asked]
            if message.weight is not None:
                is_lost[rows] = asked & (diagonal[own] < _LOST * message.weight**2)
    return r, K, is_lost
