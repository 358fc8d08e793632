"""The priors that users write."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gaussbp._util.arrays import Floats, Ints, as_floats, first_entry
from gaussbp.errors import ModelError
from gaussbp.graph.covariances import Covariance
from gaussbp.learning.priors.families import Family, FoldedNormal, MixedWishart, Separated, Wishart
from gaussbp.messages.noise import decorrelate

# Beyond these, a density would be lost to rounding or overflow.
_RANGES = {"df": 1e8, "shape": 1e8, "eta": 1e8, "scale": 1e140, "sd": 1e140}


@dataclass(frozen=True, repr=False)
class Prior:
    """The base of all priors. They are immutable, and print as the call that makes them."""

    def _store(self, field: str, most_axes: int = 0, *, signed: bool = False) -> None:
        """Check a parameter, and keep it as a float or as tuples."""
        what = f"The {field} of {type(self).__name__}"
        value = getattr(self, field)
        if any(list(labels) != [*range(len(labels))] for labels in getattr(value, "axes", ())):
            raise ModelError(
                f"{what} has labels, but a prior goes by position. Pass .to_numpy() in the order "
                "of the coordinates, or give each fixed effect a prior of its own."
            )
        array = as_floats(value, what)
        if array.ndim > most_axes or not array.size:
            kinds = ["a number", "a vector", "a matrix"][: most_axes + 1]
            raise ModelError(f"{what} must be {' or '.join(kinds)}, but has shape {array.shape}.")
        # In a vector, a zero may stand for a coordinate that is held at zero.
        if not signed and array.ndim < 2 and (bad := array < 0 if array.ndim else array <= 0).any():
            raise ModelError(f"{what} must be positive, but holds {first_entry(array, bad)}.")
        most = _RANGES.get(field, np.inf)
        if array.ndim < 2 and (bad := (array > most) | ((array > 0) & (array < 1 / most))).any():
            raise ModelError(
                f"{what} must lie between {1 / most:g} and {most:g}, "
                f"but holds {first_entry(array, bad)}."
            )
        rows = array.tolist() if array.ndim < 2 else map(tuple, array.tolist())
        object.__setattr__(self, field, tuple(rows) if array.ndim else rows)

    def _family(self, unknown: Covariance, members: Ints) -> Family:
        """The prior of the block on these coordinates, as a stack of one."""
        raise ModelError(
            f"{type(self).__name__} is no prior for the covariance {unknown.name!r}. "
            "Use HalfT, for instance, or HuangWand for a matrix."
        )

    def _view(self, unknown: Covariance, members: Ints) -> Floats | None:
        """V, if this is the prior of V Σ Vᵀ."""
        return None

    def _each(self, field: str, unknown: Covariance, members: Ints) -> Floats:
        """(1, members): a parameter that is shared, or given for each coordinate."""
        value, dim = getattr(self, field), len(unknown.mask)
        what = f"The {field} in the prior of {unknown.name!r}"
        if isinstance(value, float):
            return np.full((1, len(members)), value)
        if len(value) != dim:
            raise ModelError(f"{what} has {len(value)} entries for {dim} coordinates.")
        if not all(own := [value[j] for j in members.tolist()]):
            raise ModelError(f"{what} must be positive, except where the variance is held at zero.")
        return np.array([own])

    def _require_single(self, unknown: Covariance, members: Ints) -> None:
        if len(members) > 1:
            raise ModelError(
                f"{type(self).__name__} is a prior for independent coordinates, but "
                f"{unknown.name!r} has correlations. Use HuangWand or InverseWishart, "
                f"or LKJ(sd={self!r})."
            )

    def __repr__(self) -> str:
        given = ((field.name, getattr(self, field.name)) for field in fields(self))
        words = (f"{name}={_shown(value)}" for name, value in given if value is not None)
        return f"{type(self).__name__}({', '.join(words)})"


@dataclass(frozen=True, repr=False)
class HalfT(Prior):
    """A standard deviation is `scale` times the size of a t variable with `df` degrees of freedom.

    `df=1` is the half-Cauchy. For a diagonal covariance, `scale` may be a vector.

    Examples
    --------
    >>> HalfT(3, 2.5)
    HalfT(df=3, scale=2.5)
    """

    df: float
    scale: ArrayLike

    def __post_init__(self) -> None:
        self._store("df")
        self._store("scale", 1)

    def _family(self, unknown: Covariance, members: Ints) -> Family:
        self._require_single(unknown, members)
        return MixedWishart(np.array([self.df]), self._each("scale", unknown, members))


@dataclass(frozen=True, repr=False)
class HalfNormal(Prior):
    """A standard deviation is the size of a N(0, scale²) variable. `scale` may be a vector."""

    scale: ArrayLike

    def __post_init__(self) -> None:
        self._store("scale", 1)

    def _family(self, unknown: Covariance, members: Ints) -> Family:
        self._require_single(unknown, members)
        return FoldedNormal(self._each("scale", unknown, members))


@dataclass(frozen=True, repr=False)
class InverseGamma(Prior):
    """A variance v has the density ∝ v^(−shape − 1) exp(−scale / v). `scale` may be a vector."""

    shape: float
    scale: ArrayLike

    def __post_init__(self) -> None:
        self._store("shape")
        self._store("scale", 1)

    def _family(self, unknown: Covariance, members: Ints) -> Family:
        self._require_single(unknown, members)
        scale = self._each("scale", unknown, members)
        return Wishart(np.array([2 * self.shape]), np.sqrt(2 * scale)[:, :, None])


@dataclass(frozen=True, repr=False)
class InverseWishart(Prior):
    """A d × d block Σ has the density ∝ |Σ|^(−(df + d + 1)/2) exp(−tr(scale Σ⁻¹)/2), as in SciPy.

    `scale` is a matrix; a number or a vector stands for a diagonal. `df` must exceed d − 1.
    """

    df: float
    scale: ArrayLike

    def __post_init__(self) -> None:
        self._store("df")
        self._store("scale", 2)

    def _family(self, unknown: Covariance, members: Ints) -> Family:
        what, size = f"in the prior of {unknown.name!r}", len(members)
        if self.df <= size - 1:
            raise ModelError(
                f"The df {what} must exceed {size - 1} for a {size} × {size} matrix, "
                f"but is {self.df:g}."
            )
        if np.ndim(self.scale) < 2:
            sd = np.sqrt(self._each("scale", unknown, members))
            return Wishart(np.array([self.df]), sd * np.eye(size)[None])
        matrix = np.array(self.scale)
        if matrix.shape != unknown.mask.shape or matrix[~unknown.mask].any():
            raise ModelError(
                f"The scale {what} must have shape {unknown.mask.shape}, and be zero wherever "
                "the covariance's structure is."
            )
        block = matrix[np.ix_(members, members)][None]
        if not decorrelate(block, lambda _: f"The scale {what}").variance.all():
            raise ModelError(f"The scale {what} is singular, and must be positive definite.")
        return Wishart(np.array([self.df]), np.linalg.cholesky(block))


@dataclass(frozen=True, repr=False)
class HuangWand(Prior):
    """A matrix whose standard deviations are each `HalfT(df, scale)`; `scale` may be a vector.

    Each correlation has the density ∝ (1 − ρ²)^(df/2 − 1), which is uniform for `df=2`.
    From Huang and Wand (2013).

    For an intercept followed by slopes, `centre` may give a value for each slope's covariate. The
    prior is then that of the slopes and of the intercept *at those values*, rather than at zero.
    """

    df: float
    scale: ArrayLike
    centre: ArrayLike | None = None

    def __post_init__(self) -> None:
        self._store("df")
        self._store("scale", 1)
        if self.centre is not None:
            self._store("centre", 1, signed=True)

    def _view(self, unknown: Covariance, members: Ints) -> Floats | None:
        if self.centre is None:
            return None
        if not unknown.mask.all() or np.size(self.centre) != len(members) - 1:
            raise ModelError(
                f"With a centre in its prior, {unknown.name!r} must be a full matrix of dim "
                f"{np.size(self.centre) + 1}: an intercept, and a slope for each value."
            )
        view = np.eye(len(members))
        view[0, 1:] = self.centre
        return view

    def _family(self, unknown: Covariance, members: Ints) -> Family:
        return MixedWishart(np.array([self.df]), self._each("scale", unknown, members))


@dataclass(frozen=True, repr=False)
class LKJ(Prior):
    """The correlation matrix R has the density ∝ |R|^(eta − 1). For the marginal sampler.

    `sd` is a `HalfT`, `HalfNormal` or `InverseGamma` for each coordinate, independent of R.
    Without it, they have the default half-t.
    """

    eta: float = 1.0
    sd: HalfT | HalfNormal | InverseGamma | None = None

    def __post_init__(self) -> None:
        self._store("eta")
        if not isinstance(self.sd, HalfT | HalfNormal | InverseGamma | None):
            raise ModelError(
                f"The sd of LKJ must be a HalfT, HalfNormal or InverseGamma, not {self.sd!r:.60}."
            )

    def _family(self, unknown: Covariance, members: Ints) -> Family:
        assert self.sd is not None  # the default has been filled in
        each = [self.sd._family(unknown, member) for member in members[:, None]]
        return each[0] if len(each) == 1 else Separated(np.array([self.eta]), stacked(each))


@dataclass(frozen=True, repr=False)
class LogDensity(Prior):
    """Your own prior, for the marginal sampler.

    `function` takes the covariance, as a float if it has one entry and else a matrix, and returns
    the log density of its distinct entries, up to a constant; −inf rules a value out. It is a
    density of *variances*: from one of an sd, subtract log(sd). It must be proper, or at least
    give a proper posterior.

    Examples
    --------
    >>> exponential_sd = LogDensity(lambda v: -np.sqrt(v) / 10 - np.log(v) / 2)
    """

    function: Callable[[Any], Any]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise ModelError(f"LogDensity takes a function, not {self.function!r:.60}.")


@dataclass(frozen=True, repr=False)
class Normal(Prior):
    """A Gaussian prior for a variable that would be flat, such as a fixed effect.

    Give either `sd`, for independent coordinates, or the matrix `cov`.
    """

    mean: ArrayLike = 0.0
    sd: ArrayLike | None = None
    cov: ArrayLike | None = None

    def __post_init__(self) -> None:
        if (self.sd is None) == (self.cov is None):
            raise ModelError("Give Normal exactly one of sd= and cov=.")
        self._store("mean", 2, signed=True)
        self._store("sd" if self.cov is None else "cov", 2)
        if self.sd is not None and np.min(self.sd) <= 0:
            raise ModelError("The sd of Normal must be positive throughout.")


def stacked(parts: list[Any]) -> Any:
    """Families of one kind as one."""
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts)
    return type(parts[0])(*(stacked(list(field)) for field in zip(*parts, strict=True)))


def _shown(value: object) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_shown, value))}]"
    if isinstance(value, float):
        return f"{value:g}" if float(f"{value:g}") == value else repr(value)
    return getattr(value, "__name__", None) or repr(value)
