"""The derivatives of the log-likelihood in all of a graph's arrays, from one backward pass.

A factor says child ~ N(A·x + b, Σ). Let λ be Σ⁻¹ times its noise, which has a limit even if Σ is
singular; its posterior mean is r. Then

    ∂/∂b = r,    ∂/∂A = r·mean(x)ᵀ + Cov(λ, x),    ∂/∂Σ = ½ (r rᵀ − K).
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from gaussbp._util.arrays import Floats, Ints, some, starts
from gaussbp.engines.passes import Residuals
from gaussbp.graph.changes import NOISE, OFFSET, Change
from gaussbp.graph.factors import Factor
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.terms import applied
from gaussbp.planning.equations import Equations
from gaussbp.planning.tree import GROUND, Tree

T = TypeVar("T")

_HALF = 2.0**26  # a K that is this far below its terms has lost half its digits


def every_row(graph: FlatGraph, equations: Equations) -> Ints:
    """The entries of K that any change in a factor's noise needs; see `Pass.residuals`."""
    dim, entries = graph.dim * graph.defined, np.zeros(len(equations.target), np.int64)
    each = np.where(equations.whiten_at[: len(dim)] < 0, graph.defined, dim)
    entries[: graph.start[-1]] = each.repeat(graph.dim)
    return starts(entries)


class _Rows(NamedTuple):
    """A factor's (nodes, dim) rows, its W if it has one, and its r in the user's coordinates."""

    at: Ints
    whiten: Floats | None
    r: Floats


class Sensitivity:
    """`found` is for `every_row`. `residuals_for` gives the r of other (rows, sides) targets."""

    def __init__(
        self,
        graph: FlatGraph,
        tree: Tree,
        found: Residuals,
        wanted: Ints,
        residuals_for: Callable[[Floats], Floats | None],
    ) -> None:
        self._graph, self._tree, self._found = graph, tree, found
        self._wanted, self._residuals_for = wanted, residuals_for
        self.value = found.log_evidence + graph.log_scale
        self._known: dict[object, Any] = {}

    def slope(self, changes: Sequence[Change]) -> float:
        """NaN if the pass has not found a derivative that it takes."""
        total = 0.0
        for factor, place, amount in changes:
            derivative = self._once(Sensitivity._derivative, factor, place, len(amount) == 1)
            total += math.nan if derivative is None else float((derivative * amount).sum())
        return total

    def information(self, directions: Sequence[Sequence[Change]]) -> Floats:
        """About minus the Hessian, by one more upward pass. It need not be positive definite.

        A change moves the means by some a, and acts on the noises as a further shift s = ΔΣ·r.
        In the data's precision, the information is a·a + 2 a·s + ½ s·s. That is the average
        information, but that it takes the parents as known.
        """
        shifts = np.zeros((2, len(directions), len(self._found.r)))
        for j, changes in enumerate(directions):
            for factor, place, amount in changes:
                at, whiten, r = self._once(Sensitivity._rows, factor)
                if place == NOISE:
                    amount = applied(amount, r)
                elif place != OFFSET:
                    amount = applied(amount, self._once(Sensitivity._parents, factor, place)[0])
                if whiten is not None:
                    amount = applied(whiten, np.broadcast_to(amount, at.shape))
                shifts[int(place == NOISE), j][at] += amount
        rows = shifts.reshape(-1, shifts.shape[2])
        used, products = np.flatnonzero(rows.any(axis=1)), np.zeros((len(rows), len(rows)))
        moved = self._residuals_for(rows[used].T) if len(used) else None
        products[np.ix_(used, used)] = math.nan if moved is None else rows[used] @ moved
        (aa, sa), (_, ss) = (
            ((products + products.T) / 2).reshape(2, len(directions), 2, -1).swapaxes(1, 2)
        )
        return np.asarray(aa + sa + sa.T + ss / 2)

    def _once(self, compute: Callable[..., T], *arguments: object) -> T:
        if (key := (compute, *arguments)) not in self._known:
            self._known[key] = compute(self, *arguments)
        return cast(T, self._known[key])

    def _rows(self, factor: Factor) -> _Rows:
        nodes, dim = self._graph.nodes(factor.child), factor.child._variable._width
        equations, whiten = self._tree.equations, None
        at, first = _runs(self._graph.start[nodes], dim), equations.whiten_at[nodes]
        r = self._found.r[:, 0].take(at)
        if first[0] >= 0:
            first = first if np.ptp(first) else first[:1]
            whiten = equations.whiten.take(_runs(first, dim**2)).reshape(-1, dim, dim)
            r = applied(whiten.mT, r)
        return _Rows(at, whiten, r)

    def _parents(self, factor: Factor, place: int) -> tuple[Floats, Ints]:
        """Their means, and their positions in the tree."""
        graph, tree, term = self._graph, self._tree, factor._mean.terms[place]
        nodes = np.broadcast_to(graph.first[term.variable.name] + term.members, factor._count)
        position, dim = tree.position.take(nodes), term.variable._width
        mean = np.append(self._found.mean, 0.0).take(_runs(tree.start[position], dim), mode="clip")
        if some(is_known := position == GROUND):
            mean[is_known] = graph.value.take(_runs(graph.start[nodes[is_known]], dim))
        return mean, position

    def _derivative(self, factor: Factor, place: int, is_shared: bool) -> Floats | None:
        """For each member; or summed, if they share the change."""
        rows = self._once(Sensitivity._rows, factor)
        # Sums come first where they can, as NumPy is slow at many small products.
        is_early = is_shared and (rows.whiten is None or len(rows.whiten) == 1)
        found: Floats | None = rows.r
        if place == NOISE:
            found = self._in_noise(rows, is_early)
        elif place != OFFSET:
            found = self._in_coefficients(factor, place, rows, is_early)
        return _total(found) if is_shared and found is not None else found

    def _in_coefficients(
        self, factor: Factor, place: int, rows: _Rows, summed: bool
    ) -> Floats | None:
        (at, whiten, r), (mean, position) = rows, self._once(Sensitivity._parents, factor, place)
        slope = _outer(r, mean, summed)
        if some(is_latent := position != GROUND):
            own, coupling = slice(None) if is_latent.all() else is_latent, self._found.coupling
            if coupling is None or (found := coupling(at[own], position[own])) is None:
                return None
            cov = (
                np.einsum("nik,njk->ij", *found, optimize=True)[None]
                if summed
                else found[0] @ found[1].mT
            )
            if whiten is not None:
                cov = (whiten if len(whiten) == 1 else whiten[own]).mT @ cov
            slope[slice(None) if summed else own] += cov
        return (
            slope if factor._mean.terms[place].coef.ndim == 3 else slope.diagonal(axis1=1, axis2=2)
        )

    def _in_noise(self, rows: _Rows, summed: bool) -> Floats | None:
        (at, whiten, r), (_, _, K, _, terms, _), dim = rows, self._found, rows.at.shape[1]
        first = self._wanted.take(at)
        diagonal = first if whiten is None else first + np.arange(dim)
        if terms is not None and some(_total(terms.take(diagonal) - _HALF * K.take(diagonal)) > 0):
            return None
        if whiten is None:
            return np.asarray((r**2 - K.take(first)) / 2)
        K = K.take(_runs(first[:, 0], dim**2)).reshape(-1, dim, dim)
        return np.asarray(
            (_outer(r, r, summed) - whiten.mT @ (_total(K) if summed else K) @ whiten) / 2
        )


def _runs(first: Ints, length: int) -> Ints:
    return np.add.outer(np.arange(length), first).T


def _total(values: Floats) -> Floats:
    return np.tensordot(np.ones(len(values)), values, 1)[None]


def _outer(a: Floats, b: Floats, summed: bool) -> Floats:
    return np.asarray((a.T @ b)[None] if summed else a[:, :, None] * b[:, None])
