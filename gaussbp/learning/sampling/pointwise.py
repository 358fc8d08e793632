"""The pointwise log-likelihood: the log density of each observed node, given its parents."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Bools, Floats, Ints
from gaussbp._util.memory import require_memory
from gaussbp._util.text import counted
from gaussbp.errors import TooLargeError
from gaussbp.graph.spreads import Spread
from gaussbp.learning.sampling.predictive import require_kept
from gaussbp.learning.sampling.stored import Stored
from gaussbp.messages.noise import decorrelate, unwhitening

_BATCH = 2**20  # numbers in a temporary array


class Pointwise(NamedTuple):
    """(chains, draws, points) log densities, and the member of a plate that each point is."""

    values: Floats
    members: Ints


def log_likelihood(draws: Stored, most: float) -> dict[str, Pointwise]:
    """By the name of each observed variable or `observe` factor.

    A node's missing coordinates are integrated out. A node has no point if it has no value or no
    factor, or if its noise is singular, as it then has no density.
    """
    model = draws._run.model
    graph, data = model.written, model.data
    places = {
        factor: model.coordinates(factor.child)
        for factor in graph.factors
        if factor.child._variable.name in data
    }
    seen = {factor: ~np.isnan(graph.value[at]) for factor, at in places.items()}
    require_room(draws, sum(int(own.any(axis=1).sum()) for own in seen.values()), most)
    rows = np.concatenate([np.zeros(0, int), *(places[f][seen[f]] for f in places)])
    residuals, parts = _Residuals(draws, rows), defaultdict(list)
    for factor, at in places.items():
        patterns, pattern = np.unique(seen[factor], axis=0, return_inverse=True)
        members = factor._kept if factor.child._variable._is_hidden else factor.child._members
        for k in np.flatnonzero(patterns.any(axis=1)):
            nodes, through = np.flatnonzero(pattern == k), factor._spread.through
            per_node = at.shape[1] ** (1 if through is None or len(through) == 1 else 2)
            batches = math.ceil(len(nodes) * per_node * draws.chains * draws.draws / _BATCH)
            for batch in np.array_split(nodes, min(batches, len(nodes))):
                own = residuals.at(at[batch][:, patterns[k]])
                values = _log_density(draws, factor._spread.picked(batch), patterns[k], own)
                has_density = ~np.isnan(values).all(axis=0)
                if has_density.any():
                    point = values[:, has_density], members[batch][has_density]
                    parts[factor.child._variable.name].append(Pointwise(*point))
    return {name: _joined(draws, parts.pop(name)) for name in data if name in parts}


def require_room(draws: Stored, points: int, most: float) -> None:
    count = draws.chains * draws.draws
    what = f"The log-likelihood of {counted(points, 'observation')} at {counted(count, 'draw')}"
    if count * points > most:
        raise TooLargeError(f"{what} is large.")
    require_memory(2 * count * points, what, "Take fewer draws.")


def normal_log_density(residual: Floats, variance: Floats) -> Floats:
    """NaN where the variance is zero."""
    sd = np.sqrt(np.where(variance > 0, variance, np.nan))
    return np.asarray(-((residual / sd) ** 2 + math.log(math.tau)) / 2 - np.log(sd))


class _Residuals:
    """Observed coordinates less their means, at every draw of their parents."""

    def __init__(self, draws: Stored, rows: Ints) -> None:
        run, graph = draws._run, draws._run.model.written
        parents = graph.matrix(graph.parents)
        parents.eliminate_zeros()
        needed = np.unique(parents[rows].indices)
        needed = needed[np.isnan(graph.value[needed])]
        require_kept(run, needed, "The log-likelihood needs")
        self._known = graph.value - graph.offsets() - parents @ np.nan_to_num(graph.value)
        self._parents = parents[:, needed]
        self._drawn = np.empty((len(needed), draws.chains * draws.draws))
        for name, own in run.outputs.items():
            if (is_needed := np.isin(own.at, needed)).any():
                values = run.values[name][:, :, is_needed].reshape(self._drawn.shape[1], -1)
                self._drawn[np.searchsorted(needed, own.at[is_needed])] = values.T

    def at(self, rows: Ints) -> Floats:
        """For (nodes, coordinates) rows, of shape (draws, nodes, coordinates)."""
        means = (self._parents[rows.ravel()] @ self._drawn).T
        return np.asarray(self._known[rows] - means.reshape(-1, *rows.shape))


def _log_density(draws: Stored, spread: Spread, seen: Bools, residuals: Floats) -> Floats:
    """Of (draws, nodes, seen coordinates) residuals. All arrays broadcast over the first two."""
    scale, unknown = spread.variance[None], spread.unknown
    if spread.whiten is not None:
        root = (unwhitening(spread.whiten) * np.sqrt(spread.variance)[:, None])[None]
        scale = np.ones(1) if unknown is None else draws[unknown].reshape(-1, 1, 1)
    elif unknown is None or (unknown._is_diagonal and spread.through is None):
        if unknown is not None:
            scale = scale * draws.sd(unknown).reshape(len(residuals), 1, -1) ** 2
        variance = scale[..., seen] if scale.shape[-1] > 1 else scale
        return np.asarray(normal_log_density(residuals, variance).sum(axis=2))
    else:
        places = draws._blocks.places[unknown.name]
        root = np.where(places < 0, 0.0, draws._run.roots[:, :, places])
        root = root.reshape(-1, 1, *places.shape)
        root = root if spread.through is None else spread.through @ root
    cov = root[:, :, seen] @ root[:, :, seen].mT
    whiten, variance = decorrelate(cov.reshape(-1, *cov.shape[2:]), lambda _: "A drawn covariance")
    independent = np.einsum("...ij,...j->...i", whiten.reshape(cov.shape), residuals)
    variance = scale * variance.reshape(cov.shape[:3])
    return np.asarray(normal_log_density(independent, variance).sum(axis=2))


def _joined(draws: Stored, parts: list[Pointwise]) -> Pointwise:
    members = np.sort(np.concatenate([part.members for part in parts]))
    values = np.empty((draws.chains * draws.draws, len(members)))
    for part in parts:
        values[:, np.searchsorted(members, part.members)] = part.values
    return Pointwise(values.reshape(draws.chains, draws.draws, -1), members)
