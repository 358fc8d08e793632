"""The pass for wide nodes. It needs no compiler, so it also serves small trees."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from gaussbp._util.arrays import Bools, Floats, Ints
from gaussbp._util.blas import one_blas_thread
from gaussbp.engines.passes import SMALLEST_SD, Moments, Pass, Residuals, Upward
from gaussbp.planning.dense import dense_factors
from gaussbp.planning.tree import Tree

if TYPE_CHECKING:
    from gaussbp.engines.householder import Elimination, Message, Step

WIDE = 72
"""The dim from which this pass beats the regular one. It beats the general one from about 24."""

_STEP = 2e4  # products that the general pass forms in the time of one Python step
_FEW = 2000  # factors, whose Python steps are soon done
_GROWTH = np.array([1e3, 1e3, 1e3, 1e6])  # of errors in an sd, which a variance squares; in a mean
_LOST = 1e-18  # a row's K·v, below which its residual is largely rounding


def wide_pass(tree: Tree) -> Pass | None:
    """None for a tree with so many small factors that the Python steps would dominate."""
    rows, links = tree.equations.rows, tree.equations.links
    work = rows[links.factor] @ tree.equations.dim[links.node].astype(float) ** 2
    if tree.only_root or work < _STEP * (np.count_nonzero(rows) - _FEW):
        return None
    return WidePass(tree)


class WidePass:
    """See `Pass` for the interface."""

    batch = 2**22

    def __init__(self, tree: Tree) -> None:
        self._tree, self._factors = tree, dense_factors(tree)

    def _upward(
        self, targets: Floats | None = None, asked: Bools | None = None
    ) -> Elimination | None:
        from gaussbp.engines.householder import Elimination, GivingUpError

        with suppress(GivingUpError), one_blas_thread(), np.errstate(all="ignore"):
            return Elimination(self._tree, targets, asked).run(self._factors)
        return None

    def run(self) -> Upward | None:
        if (upward := self._upward()) is None:
            return None
        self._conditionals = upward.conditionals
        return Upward(upward.log_evidence, None, None, None)

    @np.errstate(all="ignore")
    @one_blas_thread()
    def moments(self) -> Moments | None:
        tree, conditionals = self._tree, self._conditionals
        self._marginals = marginals = [np.zeros((0, 0))]
        for own, above in zip(conditionals.of[1:], tree.above[1:].tolist(), strict=True):
            marginals.append(own.gain.dot(marginals[above]).dot(own.gain.T))
            marginals[-1] += own.root.dot(own.root.T)
        mean, variance = conditionals.means()[:, 0], np.concatenate([*map(np.diagonal, marginals)])
        # Put errors of each value's own size on it, and see how large their sums grow.
        sd = np.sqrt(variance) + SMALLEST_SD
        sizes = np.stack([sd, sd, sd, sd + abs(mean)], axis=1)
        errors = sizes * np.random.default_rng(0).uniform(-1, 1, sizes.shape)
        if not (abs(conditionals.substituted(errors)) / sizes <= _GROWTH).all():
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

    def gains(self) -> tuple[Ints, Floats]:
        return self._conditionals.gains()

    @one_blas_thread()
    def marginal_roots(self) -> tuple[Ints, Floats]:
        roots = [np.zeros((0, 0))]
        for own, above in zip(self._conditionals.of[1:], self._tree.above[1:], strict=True):
            both = np.hstack([own.gain @ roots[above], own.root])
            roots.append(np.asarray(np.linalg.qr(both.T, "r")).T)
        return self._conditionals.squared(roots)

    @np.errstate(all="ignore")
    def residuals(self, wanted: Ints, targets: Floats | None = None) -> Residuals | None:
        if (upward := self._upward(targets, asked := np.diff(wanted) > 0)) is None:
            return None
        with one_blas_thread():
            mean = upward.conditionals.means()
            r, K, lost = _backward(upward.steps, wanted, mean.shape[1], targets is None)
        # The data may well say nothing of a row. But r divides the rounding in its residual by √v.
        variance = self._tree.equations.variance * asked
        is_stiff = (variance > 0) & (variance < 1e-6 * variance[~lost].max(initial=0))
        if (lost & is_stiff).any() or not np.isfinite(r.sum() + K.sum()):
            return None
        return Residuals(upward.log_evidence, r * asked[:, None], K, mean)


def _backward(
    steps: list[Step], wanted: Ints, sides: int, with_K: bool
) -> tuple[Floats, Floats, Bools]:
    """The equations' r and K, and the rows whose K is lost in rounding.

    If a step's rows move by T δ, its inputs have Tᵀr and TᵀK T. A row N(z; 0, 1) without
    coefficients has r = z and K = 1. This is Durbin and Koopman's disturbance smoother, on a tree.
    """
    counts, K = np.diff(wanted), np.zeros(wanted[-1] * with_K)
    r, (diagonal, weight) = np.zeros((len(counts), sides)), np.zeros((2, len(counts)))
    has_blocks = with_K and counts.max(initial=0) > 1
    of_sent: dict[Message, tuple[Floats, Floats]] = {}
    for inputs, sent, table in reversed(steps):
        # The rows that were sent stand first. Without K, its products are of empty matrices.
        z, T, end = table[:, :sides].copy(), table[: len(table) * with_K, sides:], 0
        KT, count = T.copy(order="F"), len(sent.table)
        if count:
            z[:count], K_sent = of_sent.pop(sent)
            KT[:count] = K_sent.dot(T[:count]) if with_K else 0.0
        all_r, all_diagonal = table[:, sides:].T.dot(z), np.vecdot(T.T, KT.T)
        for message in inputs:
            own, end = slice(end, end + len(message.table)), end + len(message.table)
            if (rows := message.rows) is None:
                of_sent[message] = all_r[own], T[:, own].T.dot(KT[:, own])
                continue
            r[rows], diagonal[rows], weight[rows] = all_r[own], all_diagonal[own], message.weight
            if has_blocks and counts[rows].max(initial=0) > 1:
                block, at = T[:, own].T @ KT[:, own], wanted[rows][0]
                K[at : at + block.size] = block.ravel()
    if with_K:
        K[wanted[:-1][counts == 1]] = diagonal[counts == 1]
    return r, K, (abs(diagonal) < _LOST * weight**2) & with_K
