"""The prior of all of a model's covariances, at a few NumPy calls for each family in it."""

import math
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple, cast

import numpy as np

from gaussbp._util.arrays import Bools, Floats, Ints, starts
from gaussbp.errors import ModelError
from gaussbp.learning.priors.families import Conjugate, Family, Separated, Tally, Trial
from gaussbp.learning.priors.kinds import LogDensity, Prior, stacked
from gaussbp.planning.blocks import Blocks, inverse_lower


class _Group(NamedTuple):
    """Blocks of one size and family, their (blocks, d, d) places, and their change of units."""

    family: Family
    blocks: Ints
    places: Ints
    to_user: Floats | None
    from_user: Floats

    def trial(self, roots: Floats) -> Trial:
        L = roots[..., self.places]
        log_det = 2 * np.add.reduce(np.log(abs(L.diagonal(0, -2, -1))), -1)  # but for a constant
        if self.to_user is None:
            return Trial(L, inverse_lower(L), log_det)
        return Trial(self.to_user @ L, inverse_lower(L) @ self.from_user, log_det)


class JointPrior:
    """Roots are lower triangular, in the model's own units; `units` times them are the user's.

    Attributes
    ----------
    view : per block, the matrix that takes a root to where its prior is stated; None for no change
    holder : per block, the block whose entry of `log_densities` includes it
    typical : for each of `blocks.diagonal`, an sd in the body of the prior; NaN if unknown
    not_conjugate : the names of the covariances whose prior Gibbs sampling cannot use
    """

    def __init__(self, blocks: Blocks, units: Floats | None, priors: Mapping[str, Prior]) -> None:
        self._blocks, self._units, self.view = blocks, units, units
        self._own: dict[str, tuple[int, LogDensity]] = {}
        self.holder = np.arange(len(blocks.sizes))
        found = defaultdict[object, dict[int, Family]](dict)
        for block, (name, members) in enumerate(zip(blocks.owners, blocks.members, strict=True)):
            if isinstance(prior := priors[name], LogDensity):
                self.holder[block] = self._own.setdefault(name, (block, prior))[0]
            else:
                family = prior._family(blocks.covariances[name], members)
                if (view := prior._view(blocks.covariances[name], members)) is not None:
                    places = blocks.places[name]
                    self.view = (blocks.identity() if self.view is None else self.view).copy()
                    self.view[places] = view @ self.view[places]
                inner = family.variances if isinstance(family, Separated) else None
                found[len(members), type(family), type(inner)][block] = family
        self._groups = [self._group(families) for families in found.values()]

        self.typical, conjugate = np.full(len(blocks.diagonal), np.nan), np.zeros_like(self.holder)
        for group in self._groups:
            sd = np.hypot.reduce(abs(group.from_user) * group.family.typical[:, None, :], axis=2)
            self.typical[blocks.row_of[group.places[:, :, 0]]] = sd
            conjugate[group.blocks] = isinstance(group.family, Conjugate)
        self.not_conjugate = blocks.names(conjugate == 0)

    def _group(self, families: dict[int, Family]) -> _Group:
        blocks, sizes = np.array(list(families)), self._blocks.sizes
        size = sizes[blocks[0]]
        places = starts(sizes**2)[blocks, None, None] + np.arange(size**2).reshape(size, size)
        T = None if self.view is None else self.view[places]
        inverse = np.eye(size)[None] if T is None else np.asarray(np.linalg.inv(T), float)
        return _Group(stacked(list(families.values())), blocks, places, T, inverse)

    def log_densities(self, roots: Floats) -> Floats:
        """(..., blocks), for roots with any leading axes."""
        result = np.zeros((*roots.shape[:-1], len(self.holder)))
        for group in self._groups:
            result[..., group.blocks] = group.family.log_density(group.trial(roots))
        for at in np.ndindex(roots.shape[:-1]) if self._own else ():
            values = self._blocks.values(self._blocks.squared(roots[at], self._units), self._own)
            for name, (block, prior) in self._own.items():
                value = (
                    np.asarray(values[name]).item() if np.size(values[name]) == 1 else values[name]
                )
                result[(*at, block)] = _checked(prior.function(value), name, value)
        return result

    def reaches_zero(self, roots: Floats) -> Bools:
        """Per block, whether the prior falls at most by some power as it shrinks from `roots`."""
        tiny, usual = self.log_densities(np.array([1e-20 * roots, roots]))
        return np.asarray(tiny > usual - 1000)[self.holder]

    def conditional_draw(
        self, roots: Floats, squares: Floats, count: Floats, rng: np.random.Generator
    ) -> Floats:
        """New roots, given each block's sum of e eᵀ over `count` noises."""
        result = np.empty_like(roots)
        for group in self._groups:
            tally = Tally(squares[group.places], count[group.blocks], group.from_user)
            family = cast(Conjugate, group.family)
            result[group.places] = family.draw(group.trial(roots), tally, rng)
        return result


def _checked(result: Any, name: str, value: Floats | float) -> float:
    array = np.asarray(result)
    if array.size != 1 or array.dtype.kind not in "iuf":
        raise ModelError(f"The LogDensity of {name!r} must return one number, not {result!r:.60}.")
    if not (number := float(array.item())) < math.inf:
        raise ModelError(
            f"The LogDensity of {name!r} returned {number} at {np.asarray(value).tolist()}. "
            "To rule a value out, return -inf."
        )
    return number
