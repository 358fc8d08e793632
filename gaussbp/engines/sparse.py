"""The plan for a clumped graph whose rows all have noise.

Its whitened rows A x ≈ b have the precision AᵀA, and SuperLU factors that clique by clique.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gaussbp._util.arrays import Bools, Floats, Ints, ranges
from gaussbp._util.blas import one_blas_thread
from gaussbp._util.loops import Loops
from gaussbp._util.threads import cached_property
from gaussbp.engines.interface import Plan, Score
from gaussbp.engines.scoring import score_of
from gaussbp.graph.clumping.fill import Fill, fill_of
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.variables import Members
from gaussbp.planning.blocks import Blocks
from gaussbp.planning.unknowns import UnknownNoise
from gaussbp.planning.whitening import whitening_matrix

_ACCURACY = 1e-9  # the relative error in a variance or in K at which the plan gives up
_STRETCH = 2**28  # operations between chances for Ctrl-C
_BATCH = 2**18  # numbers drawn at a time
_EPSILON = 2.0**-52


def sparse_plan(graph: FlatGraph, blocks: Blocks) -> Plan | None:
    fill = None if graph.clumps is None else fill_of(graph)
    return SparsePlan(graph, blocks, fill) if fill else None


class SparsePlan:
    """See `Plan` for the interface. Each coordinate has a row, which is zero if it is flat."""

    def __init__(self, graph: FlatGraph, blocks: Blocks, fill: Fill) -> None:
        from scipy.sparse import eye_array

        self.graph, self.blocks, self.fill = graph, blocks, fill
        self.noise = UnknownNoise(graph, blocks, lambda equations, _: equations)
        self.is_row = np.repeat(graph.defined, graph.dim)
        matrix = eye_array(len(graph.value), format="csr") - graph.matrix(graph.parents)
        self.coef = matrix[:, fill.order]
        self._target = graph.offsets() - matrix @ np.nan_to_num(graph.value)

    @np.errstate(all="ignore")
    def sweep(self, roots: Floats) -> "SparseSweep | None":
        base, coef, target = self.noise.equations, self.coef, self._target
        own = replace(base, whiten=base.whiten.copy(), variance=base.variance.copy())
        self.noise.refill(own, roots)
        if len(own.whiten):
            whiten = whitening_matrix(self.graph, own.whiten_at, own.whiten)
            coef, target = whiten @ coef, whiten @ target
        if not (variance := np.where(self.is_row, own.variance[: len(target)], np.inf)).all():
            return None
        weight = 1 / np.sqrt(variance)
        factor = _Cholesky(_scaled(coef, weight), self.fill)
        if not factor.is_accurate():
            return None
        sweep = SparseSweep(self, roots, factor, weight, weight * target)
        # Rounding in a mean adds its square, in each row's sds, to the log evidence.
        is_resolved = (_EPSILON * (abs(factor.rows) @ abs(sweep.x))).max() <= 1e3 * _ACCURACY
        return sweep if is_resolved else None


def _scaled(matrix: Any, weight: Floats | Bools) -> Any:
    matrix.sort_indices()  # the result shares them, and SciPy would sort them in place
    data = matrix.data * np.repeat(weight, np.diff(matrix.indptr))
    return type(matrix)((data, matrix.indices, matrix.indptr), matrix.shape)


class SparseSweep:
    """See `Sweep` for the interface."""

    def __init__(
        self, plan: SparsePlan, roots: Floats, factor: "_Cholesky", weight: Floats, target: Floats
    ) -> None:
        self._plan, self._roots, self._factor, self._weight = plan, roots, factor, weight
        self.x = factor.solve(target)
        self.x += factor.solve(target - factor.rows @ self.x)  # one step of iterative refinement
        self._residual = target - factor.rows @ self.x
        self.log_evidence = self._integral(factor.pivots)

    def _integral(self, pivots: Floats) -> float:
        weight = self._weight[self._plan.is_row]
        squares = (self._residual**2).sum() + (len(weight) - len(pivots)) * math.log(math.tau)
        return float(np.log(weight).sum() - (squares + np.log(pivots).sum()) / 2)

    def _columns(self, members: Members) -> Ints:
        return self._plan.graph.view(self._plan.fill.column, members._variable)[members._members]

    def mean(self, members: Members) -> Floats:
        return self.x[self._columns(members)]

    def variance(self, members: Members) -> Floats:
        return self._factor.variances[self._columns(members)]

    def covariance(self, a: Members, b: Members) -> Floats | None:
        i, j = self._columns(a)[:, :, None], self._columns(b)[:, None, :]
        at, is_held = self._plan.fill.find(i, j)
        if (is_held | (i < 0) | (j < 0)).all():
            return self._factor.selected[at]
        if min(len(i), len(j)) > 1:
            return None
        one, many = (j, i) if len(j) == 1 else (i, j)
        units = np.arange(len(self.x))[:, None] == one.ravel()
        found = self._factor.times(units.astype(float))[many.reshape(len(many), -1)]
        return found if one is j else found.mT

    def draws(self, n: int, rng: np.random.Generator, of: Sequence[Members]) -> list[Floats]:
        """The mean is linear in b, and each row's own noise on that gives an exact draw."""
        places, step = [self._columns(members) for members in of], _BATCH // len(self._weight) + 1
        results = [np.empty((n, *at.shape)) for at in places]
        for first in range(0, n, step):
            noise = rng.standard_normal((min(step, n - first), len(self._weight)))
            batch = self.x + self._factor.solve(noise.T).T
            for at, out in zip(places, results, strict=True):
                out[first : first + step] = batch[:, at]
        return results

    @np.errstate(all="ignore")
    def score(self, restricted: bool) -> Score | None:
        """In whitened rows, r is the residual and K is I − A Z Aᵀ."""
        plan, factor, weight, value = self._plan, self._factor, self._weight, self.log_evidence
        if not restricted and (is_held := ~plan.is_row[plan.fill.order]).any():
            # Their own rows, which were zero, now keep them apart from the rest.
            held = factor.rows.multiply(~is_held) + _scaled(plan.coef, ~plan.is_row)
            factor = _Cholesky(held.tocsr(), plan.fill)
            value = self._integral(factor.pivots[~is_held])
        noise, counts = plan.noise, np.diff(plan.noise.wanted[: len(weight) + 1])
        rows = np.arange(len(weight))
        first = np.where(counts > 1, np.repeat(plan.graph.start[:-1], plan.graph.dim), rows)
        i, j = np.repeat(rows, counts), ranges(first, counts)
        half = factor.products(i, j)
        K = ((i == j) - half - half[noise.wanted[j] + i - first[i]]) * weight[i] * weight[j]
        r = weight * self._residual

        def residuals_for(targets: Floats) -> Floats:
            targets = weight[:, None] * targets
            misfit: Floats = targets - self._factor.rows @ self._factor.solve(targets)
            return weight[:, None] * misfit

        score = score_of(noise, self._roots, (value, r, K), residuals_for)
        # As a variance nears zero, its K is a small difference between large terms.
        terms = weight * (1 + abs(factor.rows) @ np.sqrt(factor.variances))
        sizes = noise.sums(r, terms[i] * terms[j], list(map(abs, noise.whitening(self._roots))))[1]
        is_kept = _EPSILON * sizes <= _ACCURACY * score.expected
        return score if is_kept[plan.blocks.diagonal].all() else None


class _Cholesky:
    """AᵀA = L D Lᵀ for sparse rows A, whose inverse is the covariance Z."""

    def __init__(self, rows: Any, fill: Fill) -> None:
        self.rows, self._columns, self._fill = rows, rows.T, fill

    def __reduce__(self) -> tuple[Any, ...]:  # SuperLU's factors cannot be pickled
        return _Cholesky, (self.rows, self._fill)

    @cached_property
    @one_blas_thread()
    def _factors(self) -> Any:
        from scipy.sparse.linalg import splu

        precision = self._columns @ self.rows
        return splu(precision, "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=4)

    @cached_property
    def pivots(self) -> Floats:
        return np.asarray(self._factors.U.diagonal())

    @one_blas_thread()
    def times(self, vectors: Floats) -> Floats:
        """Z times them."""
        return np.asarray(self._factors.solve(vectors))

    def solve(self, targets: Floats) -> Floats:
        """The x that brings A x closest to them."""
        return self.times(self._columns @ targets)

    def is_accurate(self) -> bool:
        """Forming AᵀA squares the condition number, so measure what rounding did to Z.

        The largest eigenvalue of I − Z AᵀA is the largest relative error in the variance of any
        direction, and about 1 if one is flat. Two steps of the power method find it.
        """
        try:
            if not (self.pivots > 0).all() or (np.diff(self._factors.perm_r) != 1).any():
                return False
        except RuntimeError:  # a column of zeros
            return False
        unit = np.sqrt(np.bincount(self.rows.indices, self.rows.data**2))
        x = np.random.default_rng(0).standard_normal(len(unit)) / unit
        once = x - self.solve(self.rows @ x)
        twice = once - self.solve(self.rows @ once)
        return bool(abs(twice * unit).max() <= _ACCURACY * abs(once * unit).max())

    @cached_property
    def selected(self) -> Floats:
        """The entries of Z that lie in the pattern of L."""
        (bounds, rows), lower = self._fill.pattern, self._factors.L.tocoo()
        entries = np.zeros(len(rows))
        entries[self._fill.find(lower.col, lower.row)[0]] = lower.data
        entries[bounds[:-1]] = 1 / self.pivots
        work = np.cumsum(np.add.reduceat(np.diff(bounds)[rows], bounds[:-1]))
        cuts = np.flatnonzero(np.diff(work // _STRETCH)) + 1
        for columns in np.split(np.arange(len(work)), cuts)[::-1]:
            _INVERT.run(work[-1], columns, bounds, rows, entries, *np.zeros((2, len(work))))
        return entries

    @property
    def variances(self) -> Floats:
        return self.selected[self._fill.pattern[0][:-1]]

    def products(self, left: Ints, right: Ints) -> Floats:
        """Entries of A Z Aᵀ, counting only Z's lower triangle, with half its diagonal."""
        A, (bounds, rows), out = self.rows, self._fill.pattern, np.zeros(len(left))
        work = np.diff(A.indptr)[left].sum() * len(rows) / len(bounds)
        arrays = A.indptr.astype(np.int64), A.indices.astype(np.uint32), A.data, left, right
        _MULTIPLY.run(work, *arrays, bounds, rows, self.selected, np.zeros(len(bounds)), out)
        return out


def _invert(columns: Ints, bounds: Ints, rows: Ints, Z: Floats, L: Floats, sums: Floats) -> None:
    """Takahashi's recursion, in place of the factor. Below the diagonal, Zⱼ = −Z Lⱼ."""
    for j in columns[::-1]:
        below = range(bounds[j] + 1, bounds[j + 1])
        for p in below:
            L[rows[p]], sums[rows[p]] = Z[p], 0.0
        for p in below:
            k, weight = rows[p], Z[p]
            total = sums[k] + Z[bounds[k]] * weight
            for q in range(bounds[k] + 1, bounds[k + 1]):
                total += Z[q] * L[rows[q]]
                sums[rows[q]] += Z[q] * weight
            Z[p], Z[bounds[j]], L[k] = -total, Z[bounds[j]] + total * weight, 0.0


def _multiply(
    starts: Ints, columns: Ints, A: Floats, left: Ints, right: Ints,
    bounds: Ints, rows: Ints, Z: Floats, dense: Floats, out: Floats,
) -> None:  # fmt: skip
    """`products`, with the right row spread out in `dense`."""
    for pair, j in enumerate(right):
        for p in range(starts[j], starts[j + 1]):
            dense[columns[p]] = A[p]
        for p in range(starts[left[pair]], starts[left[pair] + 1]):
            k = columns[p]
            total = Z[bounds[k]] * dense[k] / 2
            for q in range(bounds[k] + 1, bounds[k + 1]):
                total += Z[q] * dense[rows[q]]
            out[pair] += A[p] * total
        for p in range(starts[j], starts[j + 1]):
            dense[columns[p]] = 0.0


_INVERT, _MULTIPLY = Loops(_invert), Loops(_multiply)
