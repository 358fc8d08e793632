"""The derivatives of the log-likelihood in all of a graph's arrays, from one backward pass.

A factor says child ~ N(A·x + b, Σ). Let λ be Σ⁻¹ times its noise, which has a limit even if Σ is
singular; its posterior mean is r. Then

    ∂/∂b = r,    ∂/∂A = r·mean(x)ᵀ + Cov(λ, x),    ∂/∂Σ = ½ (r rᵀ − K).
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats, Ints, ranges, some, starts
from gaussbp.engines.passes import Residuals
from gaussbp.graph.factors import Factor
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.spreads import Spread
from gaussbp.graph.terms import Term, applied
from gaussbp.planning.equations import Equations
from gaussbp.planning.tree import Tree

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
    """`found` is for `every_row`, and `unknowns` has each unknown covariance as a matrix."""

    def __init__(
        self,
        graph: FlatGraph,
        tree: Tree,
        found: Residuals,
        wanted: Ints,
        unknowns: Mapping[str, Floats],
    ) -> None:
        self._graph, self._tree, self._found = graph, tree, found
        self._wanted, self._unknowns = wanted, unknowns
        self._known: dict[object, Floats | None] = {}
        self._rows: dict[Factor, _Rows] = {}

    def change(self, other: FlatGraph) -> float | None:
        """To first order, from this graph to one of the same structure.

        None if the pass has not found a derivative that it takes.
        """
        total, moved = 0.0, dict[str, Floats]()
        for name, variable in self._graph.variables.items():
            if variable.observed is not None:
                change = np.asarray(other.variables[name].observed) - variable.observed
                if some(abs(change) > 0):
                    if variable._is_latent:
                        return None
                    moved[name] = change.reshape(-1, variable._width)
        for factor, new in zip(self._graph.factors, other.factors, strict=True):
            if (own := self._of_factor(factor, new, moved) if factor._count else 0.0) is None:
                return None
            total += own
        return total

    def _of_factor(self, factor: Factor, new: Factor, moved: Mapping[str, Floats]) -> float | None:
        shift, parts = new._mean.offset - factor._mean.offset, list[float | None]()
        if (name := factor.child._variable.name) in moved:
            shift = shift - moved[name][factor.child._members]
        for k, (term, other) in enumerate(zip(factor._mean.terms, new._mean.terms, strict=True)):
            if term.is_sum:
                pairs = (term, other), (term.variable.term, other.variable.term)
                if term.source.name in moved or any(some(a.coef != b.coef) for a, b in pairs):
                    return None
                continue
            if term.variable.name in moved:
                shift = shift + applied(term.coef, moved[term.variable.name][term.members])
            if some(change := other.coef - term.coef):
                parts.append(self._times((factor, k), change, lambda t=term: self._in_A(factor, t)))  # type: ignore[misc]
        if some(shift):
            parts.append(self._times((factor, "b"), shift, lambda: self._rows_of(factor).r))
        if some(change := self._noise_change(factor._spread, new._spread)):
            parts.append(self._times((factor, "Σ"), change, lambda: self._in_noise(factor)))
        return None if None in parts else sum(filter(None, parts))

    def _times(
        self, key: object, change: Floats, compute: Callable[[], Floats | None]
    ) -> float | None:
        """The derivative is kept, summed over the members if they all share the change."""
        if (key := (key, len(change) == 1)) not in self._known:
            found = compute()
            self._known[key] = (
                found.sum(0, keepdims=True) if key[1] and found is not None else found
            )
        return None if (slope := self._known[key]) is None else float((slope * change).sum())

    def _rows_of(self, factor: Factor) -> _Rows:
        if factor not in self._rows:
            nodes, dim = self._graph.nodes(factor.child), factor.child._variable._width
            equations, whiten = self._tree.equations, None
            at, first = self._graph.start[nodes, None] + np.arange(dim), equations.whiten_at[nodes]
            r = self._found.r[at, 0]
            if first[0] >= 0:
                first = first if np.ptp(first) else first[:1]
                whiten = equations.whiten[first[:, None] + np.arange(dim**2)].reshape(-1, dim, dim)
                r = applied(whiten.mT, r)
            self._rows[factor] = _Rows(at, whiten, r)
        return self._rows[factor]

    def _in_A(self, factor: Factor, term: Term) -> Floats | None:
        graph, tree, (at, whiten, r) = self._graph, self._tree, self._rows_of(factor)
        nodes = np.broadcast_to(graph.first[term.variable.name] + term.members, len(at))
        dim, is_latent = term.variable._width, graph.latent[nodes]
        mean = graph.value[graph.start[nodes, None] + np.arange(dim)]
        position = tree.position[nodes[is_latent]]
        places = ranges(tree.start[position], tree.dim[position])
        mean[is_latent] = self._found.mean[places, 0].reshape(-1, dim)
        slope = np.zeros((*at.shape, dim))
        if len(position):
            coupling = self._found.coupling
            if coupling is None or (own := coupling(at[is_latent], position)) is None:
                return None
            slope[is_latent] = own
        slope = (slope if whiten is None else whiten.mT @ slope) + r[:, :, None] * mean[:, None]
        return np.asarray(slope if term.coef.ndim == 3 else slope.diagonal(axis1=1, axis2=2))

    def _in_noise(self, factor: Factor) -> Floats | None:
        at, whiten, r = self._rows_of(factor)
        first, terms = self._wanted[at], self._found.terms
        diagonal = first if whiten is None else first + np.arange(at.shape[1])
        K = self._found.K[diagonal]
        if terms is not None and (terms[diagonal].sum(axis=0) > _HALF * K.sum(axis=0)).any():
            return None
        if whiten is None:
            return np.asarray(r**2 - K) / 2
        K = self._found.K[first[:, :, None] + np.arange(at.shape[1])]
        return np.asarray(r[:, :, None] * r[:, None] - whiten.mT @ K @ whiten) / 2

    def _noise_change(self, old: Spread, new: Spread) -> Floats:
        """(members, dim) for independent coordinates, and otherwise matrices."""
        if old.cov is None or new.cov is None:
            change = new.variance - old.variance
        else:
            change = new.cov - old.cov
        if old.unknown is None:
            return change
        value = self._unknowns[old.unknown.name]
        return change * value.diagonal() if old.unknown._is_diagonal else change[:, :, None] * value
