"""A layered tree as the samplers see it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats, Ints, starts
from gaussbp._util.threads import cached_property
from gaussbp.engines.layers.likelihood import LayeredLikelihood
from gaussbp.engines.layers.reduction import Reduced
from gaussbp.learning.sampling.model import Output
from gaussbp.learning.sampling.noises import Noises


class Naming(NamedTuple):
    """How the user sees the model; the fields are those of `Model`."""

    units: Floats
    outputs: Mapping[str, Output]
    columns: Mapping[str, Sequence[str]]


def layout(data: Reduced) -> tuple[list[Ints], Ints]:
    """Where in x the (groups, effects) of each layer and crossed set lie, and the root's."""
    shapes = [*((len(parent), count) for parent, count in data.layers), *data.crossed]
    bounds = starts(np.array([groups * count for groups, count in shapes], int))
    effects = [np.arange(bounds[k], bounds[k + 1]).reshape(shape) for k, shape in enumerate(shapes)]
    return effects, bounds[len(data.layers)] + np.arange(len(data.piles[-1].table) - 1)


class LayeredModel:
    """See `Model` for the interface. The likelihood must be the restricted one."""

    has_subsets = False

    def __init__(self, likelihood: LayeredLikelihood, naming: Naming) -> None:
        self._likelihood, self.blocks, self.score = likelihood, likelihood.blocks, likelihood.score
        self.units, self.outputs, self._columns = naming

    def columns(self, covariance: str) -> Sequence[str] | None:
        return self._columns.get(covariance)

    def fitted_exactly(self, suspects: Ints) -> Ints:
        noise, data = self._likelihood.noise, self._likelihood.data
        exact = noise[data.is_exact] if len(noise) else noise
        return np.intersect1d(self.blocks.block[exact], suspects)

    def condition(self, roots: Floats) -> float:
        try:
            self._sweep = self._likelihood.sweep(roots)
        except np.linalg.LinAlgError:
            return math.nan
        return self._sweep.log_likelihood(restricted=True) + self._likelihood.offset

    def draw(self, rng: np.random.Generator) -> Floats:
        fixed, layers = self._sweep.sample(1, rng)
        return np.concatenate([*(effects.ravel() for effects in layers), fixed[0]])

    def update(self, x: Floats | None, roots: Floats, rng: np.random.Generator) -> Floats | None:
        return self.draw(rng) if math.isfinite(self.condition(roots)) else None

    @cached_property
    def noises(self) -> Noises:
        """Each effect is its own noise. The reduced rows follow, and stand for all the data's."""
        from scipy.sparse import csr_array, eye_array, vstack

        likelihood, data, blocks = self._likelihood, self._likelihood.data, self.blocks
        effects, root = layout(data)
        count = sum(own.size for own in effects)
        width, noise = (
            sum(own.size for own in effects[: len(data.layers)]) + len(root),
            likelihood.noise,
        )
        parts, offsets = [eye_array(count, width, format="csr")], [np.zeros(count)]
        places = [
            np.tile(p.diagonal(), len(e)) for p, e in zip(likelihood.places, effects, strict=True)
        ]
        nodes = [own[:, 0].repeat(own.shape[1]) for own in effects]
        for k, (table, node, stratum) in enumerate(data.piles):
            columns: list[Ints] = []
            for own, layer in zip(effects[k:], data.layers[k:], strict=False):
                columns, node = [*columns, own[node]], layer.parent[node]
            at = np.hstack([*columns, np.tile(root, (len(node), 1))])
            rows = np.arange(len(at) + 1) * at.shape[1]
            parts.append(csr_array((table[:-1].T.flatten(), at.ravel(), rows), (len(at), width)))
            if data.crossed:
                parts[-1].eliminate_zeros()
            offsets.append(-table[-1])
            places.append(noise[stratum] if len(noise) else np.full(len(stratum), -1))
        place = np.concatenate(places)
        draws = np.bincount(blocks.block[place[:count]], minlength=len(blocks.sizes)) / blocks.sizes
        draws[blocks.block[noise]] = data.rows[: len(noise)]
        return Noises(
            blocks,
            matrix=vstack(parts, format="csr"),
            offset=np.concatenate(offsets),
            place=place,
            node=np.concatenate([*nodes, np.arange(count, len(place))]),
            is_held=np.arange(len(place)) >= count,
            is_exact=np.zeros(len(place), bool),
            count=draws,
            parents=csr_array((width, width)),
            lift=eye_array(width, len(place), format="csr"),
            order=np.arange(width),
            is_free=np.arange(width) < count,
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_sweep"}
