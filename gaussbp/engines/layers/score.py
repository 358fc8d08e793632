"""The exact gradient and the average information. Subscripts are those of `passes`."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp._util.pieces import in_pieces
from gaussbp.engines.interface import Score
from gaussbp.engines.layers.passes import Passes, combined
from gaussbp.messages.rows import ROUNDING

_WORN = 1e-8  # of its terms: a smaller sum of K has lost too many digits, if the tree can take over


class Sums(NamedTuple):
    """Over the vectors that share a covariance.

    Attributes
    ----------
    spreads : the sums of r rᵀ, of K, and of what K would be if all above were known
    each : (a, g), the diagonal of each one's K
    r : (a, g)
    """

    spreads: Floats
    each: Floats
    r: Floats


def score_of(passes: Passes, restricted: bool) -> Score | None:
    model, variance = passes.model, passes.noise_sd**2
    held = 0 if restricted else model.effects.flat  # the root's last coordinates
    sums = [_of_layer(passes, k, held) for k in range(len(passes.layers))]
    sums += _of_crossed(passes, held)
    if len(variance) > 1:
        squares, free = _of_strata(passes, held)
    else:
        # Scaling every covariance is scaling the data, so the noise has what the others leave.
        pairs = zip(sums, passes.prior_roots, strict=True)
        others = sum(((own.spreads[:2] @ F * F).sum(axis=(1, 2)) for own, F in pairs), np.zeros(2))
        squares, free = (
            passes.squares - others[:1],
            model.rows - model.effects.flat + held - others[1],
        )

    # The last two places take what is known. The unit keeps the squares of K within range.
    totals, unit = np.zeros((4, len(passes.roots))), variance.max()
    for places, own in zip(model.effects.priors, sums, strict=True):
        np.add.at(totals[:3].T, places, own.spreads.transpose(1, 2, 0))
        np.add.at(totals[3], places.diagonal(), np.vecdot(each := own.each * unit, each))
    totals[:3, model.noise] += np.array([squares, free, model.rows]) / variance
    totals[3, model.noise] += (free * unit / variance) ** 2 / np.maximum(free, 1)
    observed, expected, whole, concentration = totals[:, :-2]
    is_variance = np.zeros(len(passes.roots), bool)
    is_variance[np.concatenate([model.noise, *(p.diagonal() for p in model.effects.priors)])] = True
    is_variance = is_variance[:-2]
    if not model.is_only_plan and (is_variance & (expected < _WORN * whole)).any():
        return None
    expected[is_variance & (expected <= ROUNDING * whole)] = 0.0
    size = np.where(is_variance, (expected * unit) ** 2 / concentration, 0.0)
    information = partial(_information, passes.without_tables(), [own.r for own in sums])
    return Score(passes.log_likelihood(restricted), observed, expected, size, information)


def _of_layer(passes: Passes, layer: int, held: int) -> Sums:
    table, above = passes.conditionals[layer].table, passes.belief(layer + 1)
    parent, count = passes.layers[layer]
    each, r = np.empty((count, len(parent))), np.empty((count, len(parent)))

    def of_nodes(at: slice) -> Floats:
        R, belief = table[:count, :, at], above.take(parent[at], axis=2) if len(above) else above
        residuals = passes.residuals(table[count:, :, at], belief)
        own = np.einsum("aig,ig->ag", R, residuals[-1], out=r[:, at])
        # The rows have variance 1, of which the ancestors and the root can explain a part.
        left = np.eye(count)[:, :, None] - np.einsum("mig,mjg->ijg", *[residuals[: -1 - held]] * 2)
        loading = np.einsum("aig,ijg->ajg", R, left)
        np.einsum("ajg,ajg->ag", loading, R, out=each[:, at])
        R = R.reshape(count, -1)
        return np.array([own @ own.T, loading.reshape(R.shape) @ R.T, R @ R.T])

    return Sums(sum(in_pieces(of_nodes, table.shape), np.zeros(1)), each, r)


def _of_crossed(passes: Passes, held: int) -> Iterator[Sums]:
    if not passes.crossed:
        return
    rows = np.hstack(passes.arrived)
    along = rows[: passes.crossed] @ passes.residuals(rows, passes.belief(len(passes.layers))).T
    for R, own in zip(passes.of_crossed(rows), passes.of_crossed(along), strict=True):
        r, explained, whole = own[:, :, -1], own[:, :, : -1 - held], R @ R.mT
        K = whole - explained @ explained.mT
        yield Sums(
            np.array([r.T @ r, K.sum(axis=0), whole.sum(axis=0)]), K.diagonal(0, 1, 2).T, r.T
        )


def _of_strata(passes: Passes, held: int) -> tuple[Floats, Floats]:
    """Per stratum, the sum of squared residuals, and the rows less their leverage."""
    strata = len(passes.noise_sd)
    squares, free = np.zeros(strata), passes.model.rows.astype(float)
    for layer, (table, node, stratum) in enumerate(passes.model.piles):
        belief = passes.belief(layer).take(node, axis=2)
        residuals = passes.residuals(passes.whitened(table, layer), belief)
        leverage = np.einsum("mg,mg->g", *[residuals[: -1 - held]] * 2)
        squares += np.bincount(stratum, residuals[-1] ** 2, strata)
        free -= np.bincount(stratum, leverage, strata)
    return squares, free


@np.errstate(all="ignore")
def _information(passes: Passes, gradients: list[Floats], changes: Floats) -> Floats:
    """One more upward pass, with each change's shift in the data in the place of z.

    The effects add D r to a row. Its own r is its residual over its variance, and that residual
    comes from one further change: with the covariances themselves as D, D r are the means.
    """
    model, count, layers = passes.model, len(changes), len(passes.layers)
    D = np.concatenate([changes, np.zeros((count, 2))], axis=1)
    shifts = [
        (np.concatenate([D[:, places], [F @ F.T]]), r)
        for places, F, r in zip(model.effects.priors, passes.prior_roots, gradients, strict=True)
    ]
    weights = np.zeros((count + 1, len(passes.root) + 1))
    for own, (change, r) in zip(passes.of_crossed(weights.T), shifts[layers:], strict=True):
        own -= (change @ r).T
    weights[-1] = np.append(-passes.root[:, -1], 1.0)
    relative = D[:, model.noise] / passes.noise_sd**2

    def shifted(layer: int) -> Floats:
        table, node, stratum = model.piles[layer]
        result = np.empty((len(table) - 1 + count, len(node)))

        def fill(at: slice) -> None:
            own, path = node[at], [np.zeros((0, count + 1, at.stop - at.start))]
            for k, (change, r) in enumerate(shifts[layer:layers], layer):
                path.append(change.swapaxes(0, 1) @ r.take(own, axis=1))
                own = passes.layers[k].parent[own]
            left = combined(table[:, at], np.concatenate(path), weights)
            result[:-count, at] = table[:-1, at]
            result[-count:, at] = relative.take(stratum[at], axis=1) * left[-1] - left[:-1]

        in_pieces(fill, result.shape)
        return result

    with passes.blas_limit():
        tables = [shifted(layer) for layer in range(layers + 1)]
        lower = passes.eliminated(passes.upward(tables, keep=False)[1])[-count:, -count:]
    return lower @ lower.T / 2
