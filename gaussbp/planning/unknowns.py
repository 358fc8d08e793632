"""Where unknown covariances enter a graph's equations, so that one tree serves all values."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats, Ints, starts
from gaussbp._util.threads import cached_property
from gaussbp.graph.flat import FlatGraph
from gaussbp.messages.noise import Noise, decorrelate
from gaussbp.planning.blocks import Blocks, inverse_lower
from gaussbp.planning.equations import Equations, equations_of
from gaussbp.planning.rewrite import as_tree

_HALF = 2.0**-26


class _Correlated(NamedTuple):
    """An unknown with correlations, whose factors all share one W.

    Attributes
    ----------
    places : (dim, dim), as in `Blocks`
    rows, scale : (factors, dim), and (factors, 1)
    whiten : where its W lies in the equations
    """

    places: Ints
    rows: Ints
    scale: Floats
    whiten: slice


class UnknownNoise:
    """The graph's equations, and the way from unknown covariances to their rows and back.

    Attributes
    ----------
    equations : with every unknown at the identity, until they are refilled
    wanted : which entries of K the gradient needs, as `Pass.residuals` takes that
    """

    def __init__(
        self,
        graph: FlatGraph,
        blocks: Blocks,
        rewrite: Callable[[Equations, FlatGraph], Equations] = as_tree,
    ) -> None:
        self.blocks, unknowns = blocks, blocks.covariances
        units = {n: Noise(np.eye(len(c.mask))[None], np.ones((1, 1))) for n, c in unknowns.items()}
        base = equations_of(graph, units)
        names = [name for name, unknown in unknowns.items() if not unknown._is_diagonal]
        dims = np.array([len(unknowns[name].mask) for name in names], int)
        whiten_at = dict(zip(names, (len(base.whiten) + starts(dims**2)).tolist(), strict=False))

        # Each row's place in `blocks`; or, counting down from −2, its correlated unknown.
        kinds = {name: -2 - k for k, name in enumerate(names)}
        scale, place = base.variance.copy(), np.full(len(base.variance), -1)
        for factor in graph.factors:
            if (unknown := factor._spread.unknown) is not None:
                name, members = unknown.name, factor.child._members
                own = kinds.get(name, blocks.places[name].diagonal())
                graph.view(place, factor.child._variable)[members] = own
                if name in kinds:
                    base.whiten_at[graph.nodes(factor.child)] = whiten_at[name]
                elif not unknown.mask.diagonal().all():
                    graph.view(scale, factor.child._variable)[members] *= unknown.mask.diagonal()

        # The rewrites copy some rows. With its number in place of its variance, each is traced.
        whiten = np.append(base.whiten, np.zeros(dims @ dims))
        numbered = replace(base, whiten=whiten, variance=np.arange(1.0, len(scale) + 1))
        if (equations := rewrite(numbered, graph)) is not numbered:
            origin = equations.variance.astype(int)
            scale, place = np.append(0.0, scale)[origin], np.append(-1, place)[origin]
        self.equations = replace(equations, variance=scale.copy())

        self._rows = np.flatnonzero(place >= 0)
        self._place, self._scale = place[self._rows], scale[self._rows]
        entries, self._correlated = (place >= 0).astype(np.int64), []
        for name, dim in zip(names, dims.tolist(), strict=True):
            rows = np.flatnonzero(place == kinds[name]).reshape(-1, dim)
            span, entries[rows] = slice(whiten_at[name], whiten_at[name] + dim * dim), dim
            self._correlated.append(
                _Correlated(blocks.places[name], rows, scale[rows[:, :1]], span)
            )
        self.wanted, self._factored = starts(entries), (b"", list[Noise]())
        self.refill(self.equations, blocks.identity())

    def refill(self, equations: Equations, roots: Floats) -> None:
        """Give these equations, or an extension of them, the covariances F Fᵀ, in place."""
        equations.variance[self._rows] = self._scale * self.blocks.squared(roots)[self._place]
        if not self._correlated:
            return
        for unknown, (whiten, variance) in zip(self._correlated, self._noises(roots), strict=True):
            equations.whiten[unknown.whiten] = whiten.ravel()
            equations.variance[unknown.rows] = unknown.scale * variance

    def whitening(self, roots: Floats) -> list[Floats]:
        """The W of each correlated unknown."""
        return [noise.whiten[0] for noise in self._noises(roots)]

    def _noises(self, roots: Floats) -> list[Noise]:
        if self._correlated and self._factored[0] != (key := roots.tobytes()):
            padded = np.append(roots, 0.0)
            self._factored = key, [_factored(padded[c.places]) for c in self._correlated]
        return self._factored[1]

    def sums(self, r: Floats, K: Floats, whiten: Sequence[Floats]) -> Floats:
        """The sums of r rᵀ and of K, and the sample size, as in `Score`."""
        count, each = len(self.blocks.block) + 1, self._scale * K[self._entries]
        sums = np.zeros((3, count))  # the last place takes what is held at zero
        sums[0] = np.bincount(self._place, self._scale * r[self._rows] ** 2, count)
        sums[1] = np.bincount(self._place, each, count)
        sums[2] = np.bincount(self._place, (each / sums[1, self._place]) ** 2, count)
        for (places, rows, scale, _), W in zip(self._correlated, whiten, strict=True):
            own, blocks = r[rows] @ W, K[self.wanted[rows[:, :1]] + np.arange(W.size)] * scale
            expected = W.T @ blocks.sum(axis=0).reshape(W.shape) @ W
            shares = blocks @ (W[:, None] * W).reshape(W.size, -1) / expected.diagonal()
            sums[:, places] = own.T @ (scale * own), expected, np.diag((shares**2).sum(axis=0))
        sums[2] = 1 / sums[2]
        return sums[:, :-1]

    def resolves(self, K: Floats, terms: Floats) -> bool:
        """Whether every sum of K keeps half its digits, if K was left over from these terms."""
        left = K - _HALF * terms
        sums = [np.bincount(self._place, self._scale * left[self._entries])] if len(K) else []
        for _, rows, scale, _ in self._correlated if len(K) else ():
            sums.append((scale * left[self.wanted[rows] + np.arange(rows.shape[1])]).sum(axis=0))
        return all((total >= 0).all() for total in sums)

    def shifts(self, changes: Floats, r: Floats, whiten: Sequence[Floats]) -> Floats:
        """(rows, k): how W·target moves if each factor's mean moves by D r, for k changes D."""
        shifts = np.zeros((len(r), len(changes)))
        shifts[self._rows] = changes.T[self._place] * (self._scale * r[self._rows])[:, None]
        padded = np.column_stack([changes, np.zeros(len(changes))])
        for (places, rows, scale, _), W in zip(self._correlated, whiten, strict=True):
            whitened = (W @ padded[:, places] @ W.T).T.reshape(len(W), -1)
            shifts[rows] = (scale * r[rows] @ whitened).reshape(*rows.shape, -1)
        return shifts

    @cached_property
    def _entries(self) -> Ints:
        return self.wanted[self._rows]


def _factored(root: Floats) -> Noise:
    """A sampler's root is triangular and of full rank, and then it is W⁻¹ but for scale."""
    pivots = root.diagonal()
    if not np.triu(root, 1).any() and (pivots != 0).all():
        return Noise(inverse_lower((root / pivots)[None]), pivots[None] ** 2)
    return decorrelate((root @ root.T)[None], lambda _: "A trial covariance")
