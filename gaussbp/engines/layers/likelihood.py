"""The likelihood of a layered tree, and its exact gradient. Subscripts are those of `sweep`."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.engines.interface import Score
from gaussbp.engines.layers.pieces import TILE, in_pieces, is_compiled
from gaussbp.engines.layers.reduction import Reduced
from gaussbp.engines.layers.sweep import Sweep
from gaussbp.graph.covariances import Covariance
from gaussbp.learning.likelihood import Method
from gaussbp.messages.rows import ROUNDING
from gaussbp.planning.blocks import Blocks

Sums = tuple[Floats, Floats, Floats]
"""The observed spread, the expected spread and the sample size, as in `Score`."""


class LayeredLikelihood:
    """
    Parameters
    ----------
    effects : for each layer, the covariances of consecutive runs of its effects; then the one
        covariance of each set of crossed effects
    noise : a variance for each stratum; none if the rows' variances are known to be 1
    offset : a constant to add to the log-likelihood

    Attributes
    ----------
    places, noise : where in `blocks` each layer's covariance lies, and each stratum's variance
    """

    def __init__(
        self,
        data: Reduced,
        effects: Sequence[Sequence[Covariance]],
        noise: Sequence[Covariance],
        blocks: Blocks,
        method: Method,
        offset: float,
    ) -> None:
        self.data, self.blocks = data, blocks
        self._restricted, self.offset = method == "reml", offset
        self.noise = np.array([blocks.places[c.name].item() for c in noise], int)
        self.places = []
        for (_, count), unknowns in zip([*data.layers, *data.crossed], effects, strict=True):
            places, at = np.full((count, count), -1), 0
            for unknown in unknowns:
                own = slice(at, at := at + len(unknown.mask))
                places[own, own] = blocks.places[unknown.name]
            self.places.append(places)

    def sweep(self, roots: Floats) -> Sweep:
        padded = np.append(roots, 0.0)
        noise_sd = abs(roots[self.noise]) if len(self.noise) else np.ones(1)
        return Sweep(self.data, [padded[places] for places in self.places], noise_sd)

    @np.errstate(all="ignore")
    def score(self, roots: Floats) -> Score | None:
        try:
            sweep = self.sweep(roots)
        except np.linalg.LinAlgError:
            return None
        value = sweep.log_likelihood(self._restricted) + self.offset
        if not np.isfinite(value):
            return None
        sums = np.zeros((3, len(roots) + 1))  # the last place takes what is held at zero
        each = [self._of_effects(sweep, layer) for layer in range(len(self.data.layers))]
        for places, own in zip(self.places, [*each, *self._of_crossed(sweep)], strict=True):
            sums[:, places] = own
        sums = sums[:, :-1]
        if len(self.noise):
            variance = roots[self.noise] ** 2
            if len(variance) > 1 or self.data.prior.size:
                squares, free = self._of_strata(sweep)
            else:
                # Scaling every covariance is scaling the data: the noise has what others leave.
                others = sums[:2] @ self.blocks.squared(roots)
                squares = sweep.squares - others[0]
                free = self.data.rows - (self._integrated(sweep) - sweep.crossed) - others[1]
            free = _beyond_rounding(free, self.data.rows)
            sums[:, self.noise] = squares / variance, free / variance, np.maximum(free, 1)
        return Score(value, sums[0], sums[1], sums[2], partial(self._information, sweep))

    def _information(self, sweep: Sweep, changes: Floats) -> Floats:
        """One more upward pass, with each change's shift in the data in the place of z."""
        data, count, layers = self.data, len(changes), len(self.data.layers)
        D = np.pad(changes, ((0, 0), (0, 1)))
        at_root = [np.zeros((count, 0))]
        if sweep.crossed:
            rows = sweep.arrived
            pull = rows[: sweep.crossed] @ (rows[-1] - sweep.fixed @ rows[:-1])
            for places, r in zip(self.places[layers:], sweep.of_crossed(pull), strict=True):
                at_root.append((r @ D[:, places]).reshape(count, -1))
        path, piles = np.zeros((0, count, 1)), list(data.piles)
        for k in reversed(range(layers + 1)):
            if k < layers:
                (table, F, _, _), parent = sweep.conditionals[k], data.layers[k].parent
                above = sweep.belief(k + 1).mean.take(parent, axis=2)
                left = sweep.residuals(table[len(F) :], above)[-1]
                r = np.einsum("aig,ig->ag", table[: len(F)], left)
                own = (D[:, self.places[k]] @ r).swapaxes(0, 1)
                path = np.concatenate([own, path.take(parent, axis=2)])
            table, node, stratum = piles[k]
            w = np.einsum("ug,ukg->kg", table[: len(path)], path.take(node, axis=2))
            w += np.hstack(at_root) @ table[len(path) :][: sweep.crossed]
            if len(self.noise):
                left = sweep.residuals(table, sweep.belief(k).mean.take(node, axis=2))[-1]
                w += (D[:, self.noise] / sweep._noise_sd**2)[:, stratum] * left
            piles[k] = piles[k]._replace(table=np.vstack([table[:-1], w]))
        prior = np.pad(data.prior[:-1], ((0, count), (0, 0)))
        data = data._replace(piles=piles, prior=prior)
        root = Sweep(data, sweep.prior_roots, sweep._noise_sd, solve=False).top[-count:, -count:]
        return root @ root.T / 2

    def _integrated(self, sweep: Sweep) -> int:
        """How many of the root's coordinates are integrated out. ML holds the others."""
        return len(sweep.fixed) if self._restricted else sweep.crossed

    def _of_effects(self, sweep: Sweep, layer: int) -> Sums:
        (table, F, _, _), above = sweep.conditionals[layer], sweep.belief(layer + 1)
        parent, count = self.data.layers[layer].parent, self._integrated(sweep)
        each = np.empty((len(F), len(parent)))

        def of_nodes(at: slice) -> Floats:
            mean, cov = above.of(parent[at]) if len(above.mean) else above
            rows, explained = table[len(F) :, :, at], np.zeros((0, 0, 0))
            if len(B := rows[: len(mean)]):
                explained = np.einsum("vig,vjg->ijg", np.einsum("uig,uvg->vig", B, cov), B)
            spreads = _compiled_spreads if is_compiled(len(parent)) else _spreads
            return spreads(table, at, (sweep.residuals(rows, mean), explained), count, each)

        observed, expected, whole = sum(in_pieces(of_nodes, table.shape), np.zeros(1))
        total = _beyond_rounding(expected.diagonal(), whole.diagonal())
        np.fill_diagonal(expected, total)
        each /= total[:, None]
        return observed, expected, np.diag(1 / np.vecdot(each, each))

    def _of_crossed(self, sweep: Sweep) -> Iterator[Sums]:
        if not sweep.crossed:
            return
        rows = sweep.arrived
        along = sweep.residuals(rows @ rows[: sweep.crossed].T, np.zeros(0)).T
        for R, own in zip(sweep.of_crossed(rows), sweep.of_crossed(along), strict=True):
            r, explained, whole = own[:, :, -1], own[:, :, : self._integrated(sweep)], R @ R.mT
            each = whole - explained @ explained.mT
            expected = each.sum(axis=0)
            total = _beyond_rounding(expected.diagonal(), whole.sum(axis=0).diagonal())
            np.fill_diagonal(expected, total)
            shares = each.diagonal(0, 1, 2) / total
            yield r.T @ r, expected, np.diag(1 / (shares**2).sum(axis=0))

    def _of_strata(self, sweep: Sweep) -> tuple[Floats, Floats]:
        """Per stratum, the sum of squared residuals, and the rows less their leverage."""
        strata = len(self.noise)
        squares, free = np.zeros(strata), self.data.rows.astype(float)
        for layer, pile in enumerate(self.data.piles):
            table, (mean, cov) = sweep.pile(layer), sweep.belief(layer).of(pile.node)
            residuals, Z = sweep.residuals(table, mean), table[: len(mean)]
            leverage = np.einsum("ug,uvg,vg->g", Z, cov, Z)
            if count := self._integrated(sweep):
                leverage += np.einsum("xg,xg->g", residuals[:count], residuals[:count])
            squares += np.bincount(pile.stratum, residuals[-1] ** 2, strata)
            free -= np.bincount(pile.stratum, leverage, strata)
        return squares, free


def _spreads(
    table: Floats, at: slice, given: tuple[Floats, Floats], count: int, each: Floats
) -> Floats:
    """Over some nodes, the sums of r rᵀ, of K, and of what K would be with all above known.

    `given` has the rows' residuals, whose first `count` are weights on unknowns, and the variance
    that any ancestors explain. The diagonal of each node's K goes in `each`.
    """
    R, (residuals, explained) = table[: len(each), :, at], given
    r = np.einsum("aig,ig->ag", R, residuals[-1])
    # The rows have variance 1, of which the ancestors and the root can explain a part.
    left = np.eye(len(R))[:, :, None] - np.einsum("xig,xjg->ijg", *[residuals[:count]] * 2)
    if len(explained):
        left -= explained
    loading = np.einsum("aig,ijg->ajg", R, left)
    np.einsum("ajg,ajg->ag", loading, R, out=each[:, at])
    R = R.reshape(len(R), -1)
    return np.array([r @ r.T, loading.reshape(R.shape) @ R.T, R @ R.T])


def _compiled_spreads(
    table: Floats, at: slice, given: tuple[Floats, Floats], count: int, each: Floats
) -> Floats:
    from gaussbp.engines.layers.kernels import spreads

    q, given = (
        len(each),
        (np.ascontiguousarray(given[0].swapaxes(0, 1)), np.ascontiguousarray(given[1])),
    )
    sums, scratch = np.zeros((3, q, q, TILE)), np.empty((q + 2, q, TILE))
    spreads(table, given, count, at.start, (sums, each), scratch)
    lower = sums.sum(axis=3)
    return np.asarray(lower + np.tril(lower, -1).mT)


def _beyond_rounding(difference: Floats, terms: object) -> Floats:
    return np.where(difference > ROUNDING * np.asarray(terms), difference, 0.0)
