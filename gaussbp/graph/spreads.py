"""A factor's noise: what `cov=` or `var=` says, checked against the shape of its child."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gaussbp._util.arrays import Floats, Ints, as_floats
from gaussbp.errors import ModelError
from gaussbp.graph.axes import COLUMNS, ROWS
from gaussbp.graph.covariances import Covariance, Unknown, as_variances
from gaussbp.graph.terms import some_of
from gaussbp.graph.variables import Members
from gaussbp.messages.noise import Noise, decorrelate, unwhitening
from gaussbp.messages.rows import drop_rounding


class Spread(NamedTuple):
    """A factor's covariance, in arrays that broadcast over members.

    `variance` is (n, m): the variances of the independent noises, or the scales on those of
    `unknown`. `whiten` and `cov` are (n, m, m), and present only for a known `cov`, which an
    unknown variance may multiply. `through` is the (n, m, k) R of R·unknown·Rᵀ.
    """

    variance: Floats
    whiten: Floats | None = None
    cov: Floats | None = None
    unknown: Covariance | None = None
    through: Floats | None = None

    def picked(self, members: Ints) -> "Spread":
        arrays = self.whiten, self.cov, self.through
        whiten, cov, through = (None if each is None else some_of(each, members) for each in arrays)
        return Spread(some_of(self.variance, members), whiten, cov, self.unknown, through)

    def resolved(self, values: Mapping[str, Noise]) -> tuple[Floats | None, Floats]:
        """W, or None for independent coordinates, and the variances."""
        if self.unknown is None:
            return self.whiten, self.variance
        (whiten, variance), name = values[self.unknown.name], self.unknown.name
        if self.through is not None:
            lower = unwhitening(whiten) * np.sqrt(variance)[:, None]
            root = drop_rounding(self.through @ lower, abs(self.through) @ abs(lower))
            whiten, variance = decorrelate(root @ root.mT, lambda _: f"R @ {name} @ R.T")
        with np.errstate(over="ignore"):
            scaled = as_floats(self.variance * variance, f"{name!r} times its scales")
        is_independent = self.unknown._is_diagonal and self.through is None
        return self.whiten if is_independent else whiten, scaled


def spread_of(
    child: Members, cov: Unknown | ArrayLike | None, var: Unknown | ArrayLike | None
) -> Spread:
    name = child._describe()
    if (cov is None) == (var is None):
        raise ModelError(
            f"Give exactly one of cov= and var= for {name!r}. For no noise at all, use var=0."
        )
    given = var if cov is None else cov
    if isinstance(given, Unknown):
        if (through := given._through) is not None:
            return _passed_spread(child, given, through, is_var=cov is None)
        if cov is None and not given._covariance._is_diagonal:
            raise ModelError(
                f"var= means independent coordinates of {name!r}, but "
                f"{given._covariance.name!r} has correlations. Pass it as cov=."
            )
        if cov is not None and given._has_matrices and given._covariance.dim is None:
            return _matrix_spread(child, given._scale)._replace(unknown=given._covariance)
        spread = _unknown_spread(child, given._covariance, given._scale)
        if cov is not None and spread.variance.shape[1] > 1:
            raise ModelError(
                f"In cov=, {given._covariance.name!r} takes one scale per member of {name!r}, not "
                f"shape {given._scale.shape}. For a scale per coordinate, use var=."
            )
        return spread
    if cov is not None:
        return _matrix_spread(child, as_floats(cov, f"The cov of {name!r}"))
    what = f"The var of {name!r}"
    return Spread(_over_value(child, as_variances(var, what), what))


def noise_axes(child: Members, noise: object, ndim: int, *, is_var: bool) -> tuple[int, ...]:
    """What each axis of a known noise, or of the scale on an unknown one, runs over."""
    is_unknown = isinstance(noise, Unknown)
    if ndim == 1:
        is_each = child.dim is None or (child.size is not None and (is_unknown or not is_var))
        return (ROWS if is_each else COLUMNS,)
    is_matrix = not is_var and (not isinstance(noise, Unknown) or noise._has_matrices)
    return (COLUMNS, COLUMNS) if ndim == 2 and is_matrix else (ROWS, COLUMNS, COLUMNS)[:ndim]


def _over_value(child: Members, array: Floats, what: str) -> Floats:
    """An array that broadcasts to the child's shape, as (members, coordinates)."""
    lengths = zip(reversed(array.shape), reversed(child.shape), strict=False)
    if array.ndim > len(child.shape) or any(have not in (1, want) for have, want in lengths):
        hint = (
            " For one per member, add an axis: [:, None]." if array.shape == (child.size,) else ""
        )
        raise ModelError(
            f"{what} has shape {array.shape}, which does not broadcast to {child.shape}.{hint}"
        )
    return array.reshape(-1, 1) if child.dim is None else np.atleast_2d(array)


def _unknown_spread(child: Members, unknown: Covariance, scale: Floats) -> Spread:
    name = child._describe()
    if unknown.dim not in (None, child._variable._width):
        raise ModelError(
            f"The covariance {unknown.name!r} has dim {unknown.dim}, "
            f"but {name!r} has dim {child._variable._width}."
        )
    what = f"The scale on {unknown.name!r} in the factor of {name!r}"
    scale = as_variances(scale, what)
    if scale.ndim == 1 and len(child.shape) == 2:
        if len(scale) not in (1, child.size):
            raise ModelError(f"{what} has {len(scale)} entries for {child.size} members.")
        scale = scale[:, None]
    return Spread(_over_value(child, scale, what), unknown=unknown)


def _passed_spread(child: Members, given: Unknown, through: Floats, *, is_var: bool) -> Spread:
    unknown, name, width = given._covariance, child._describe(), child._variable._width
    count, rows, _ = through.shape
    if rows != width or count not in (1, child.size) or (is_var and width > 1):
        raise ModelError(
            f"R @ {unknown.name} @ R.T has shape {(count,) * (count > 1) + (rows, rows)}. For "
            f"{name!r}, of shape {child.shape}, it must be a cov= of {width} × {width} matrices."
        )
    scale = as_variances(given._scale, f"The scale on {unknown.name!r} in the factor of {name!r}")
    if scale.size not in (1, child.size) or scale.shape[1:] not in ((), (1,), (1, 1)):
        raise ModelError(
            f"R @ {unknown.name} @ R.T takes one scale per member of {name!r}, not shape "
            f"{scale.shape}."
        )
    if unknown.dim is None:  # a variance passes through to the front
        cov = scale.reshape(-1, 1, 1) * (through @ through.mT)
        return _matrix_spread(child, cov)._replace(unknown=unknown)
    return Spread(scale.reshape(-1, 1), unknown=unknown, through=through)


def _matrix_spread(child: Members, cov: Floats) -> Spread:
    what, width = f"The cov of {child._describe()!r}", child._variable._width
    if (cov.ndim == 0 and cov == 0) or (cov.ndim < 2 and width == 1):
        numbers = as_variances(cov, what)
        per_member = cov.ndim and len(child.shape) == 2
        return Spread(_over_value(child, numbers[:, None] if per_member else numbers, what))
    allowed = [(width, width)] + ([] if child.size is None else [(child.size, width, width)])
    if cov.shape not in allowed and cov.shape != (1, width, width):
        raise ModelError(
            f"{what} has shape {cov.shape}; expected {' or '.join(map(str, allowed))}. "
            "For independent coordinates or members, use var=."
        )
    matrices = cov.reshape(-1, width, width)

    def describe(i: int) -> str:
        return what if len(matrices) == 1 else f"The cov of {child[i]._describe()!r}"

    whiten, variance = decorrelate(matrices, describe)
    return Spread(variance, whiten, matrices)
