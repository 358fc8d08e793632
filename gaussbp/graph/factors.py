"""Conditional-Gaussian factors: child ~ N(mean, cov), one node per member of the child."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gaussbp._util.arrays import Floats, Ints, as_floats, some
from gaussbp._util.memory import require_memory
from gaussbp._util.threads import cached_property
from gaussbp.errors import ModelError
from gaussbp.graph.covariances import Covariance, Unknown, as_variances
from gaussbp.graph.expressions import Affine, Expression, Term, as_expression
from gaussbp.graph.plates import pick
from gaussbp.graph.variables import Members, Variable
from gaussbp.messages.noise import Noise, decorrelate


class Spread(NamedTuple):
    """A factor's covariance, in arrays that broadcast over members.

    `variance` is (n, m): the variances of the independent noises, or the scales on those of
    `unknown`. `whiten` and `cov` are (n, m, m), and present only for a known `cov`, which an
    unknown variance may multiply.
    """

    variance: Floats
    whiten: Floats | None = None
    cov: Floats | None = None
    unknown: Covariance | None = None

    def resolved(self, values: Mapping[str, Noise]) -> tuple[Floats | None, Floats]:
        """W, or None for independent coordinates, and the variances."""
        if self.unknown is None:
            return self.whiten, self.variance
        whiten, variance = values[self.unknown.name]
        with np.errstate(over="ignore"):
            scaled = as_floats(self.variance * variance, f"{self.unknown.name!r} times its scales")
        return self.whiten if self.unknown._is_diagonal else whiten, scaled


class Factor:
    """A factor node, or a plate of them. Made by `FactorGraph.add_factor`.

    `factor[i]` is the node that defines the i-th member of its child.

    Attributes
    ----------
    name : str or None
    child : the variable, or members, that it defines
    parents : tuple of the variables in its mean
    """

    def __init__(
        self,
        child: Members,
        mean: Affine | ArrayLike,
        cov: Unknown | ArrayLike | None,
        var: Unknown | ArrayLike | None,
        name: str | None,
    ) -> None:
        self.name, self.child = name, child
        self._mean = _fitted_mean(child, mean)
        self._spread = _spread(child, cov, var)

    @property
    def parents(self) -> tuple[Members, ...]:
        return tuple(dict.fromkeys(term.variable for term in self._mean.terms))

    def __getitem__(self, key: int) -> FactorNode:
        members, size = pick(key, self.child.size, self._describe())
        if size is not None:
            raise ModelError(f"Pick one node of {self._describe()!r} at a time, with an integer.")
        return FactorNode(self, int(members[0]))

    def __iter__(self) -> Iterator[FactorNode]:
        return (self[i] for i in range(len(self.child)))

    def _position(self, member: int) -> int:
        """Which of its nodes defines this member of the child's variable."""
        if isinstance(self.child, Variable):
            return member
        return 0 if self.child.size is None else int(self._positions[member])

    @cached_property
    def _positions(self) -> Ints:
        positions = np.zeros(self.child._variable._count, np.int32)
        positions[self.child._members] = np.arange(len(self.child))
        return positions

    def _describe(self) -> str:
        return self.name or f"f_{self.child._describe()}"

    def _summary(self) -> str:
        terms, spread = self._mean.terms, self._spread
        parts = [
            term.variable.name if _is_identity(term) else f"A·{term.variable.name}"
            for term in terms[:4]
        ]
        parts += ["..."] * (len(terms) > 4)
        if self._mean.offset.any() or not terms:
            parts.append(_number_or(self._mean.offset, "b"))
        if spread.cov is not None:
            scale = "" if spread.unknown is None else f"{spread.unknown.name}·"
            noise = f"{scale}Σ" if spread.variance.all() else f"singular {scale}Σ"
        elif spread.unknown is not None:
            noise = (
                spread.unknown.name if (spread.variance == 1).all() else f"s·{spread.unknown.name}"
            )
        else:
            noise = _number_or(spread.variance, "v")
        return f"{self.child._describe()} ~ N({' + '.join(parts)}, {noise})"

    def __repr__(self) -> str:
        return f"<Factor{f' {self.name!r}' if self.name else ''}: {self._summary()}>"


class FactorNode(NamedTuple):
    """One node of a plate of factors."""

    factor: Factor
    position: int

    @property
    def name(self) -> str:
        if self.factor.name is None:
            return f"f_{self.factor.child[self.position]._describe()}"
        return f"{self.factor.name}[{self.position}]"

    def __repr__(self) -> str:
        return f"<Factor node {self.name!r}>"


def _number_or(array: Floats, symbol: str) -> str:
    return f"{array.item():g}" if array.size == 1 else symbol


def _is_identity(term: Term) -> bool:
    return (term.coef.ndim == 2 or term.coef.shape[2] == 1) and bool((term.coef == 1).all())


def _fitted_mean(child: Members, mean: Affine | ArrayLike) -> Expression:
    """The mean, with a parent for every member and a row of coefficients for every coordinate."""
    name = child._describe()
    value = as_expression(mean, child, f"The mean of {name!r}")
    if value.size not in (None, 1, child.size) or value.dim not in (None, 1, child.dim):
        hint = "Plates (size=) must match plates, and coordinates (dim=) coordinates."
        if value.terms and value.size == value.dim == child.size:
            hint = "For one row of a matrix per member, use gbp.dot(X, x)."
        raise ModelError(
            f"The mean of {name!r} has size {value.size} and dim {value.dim}, "
            f"but {name!r} has size {child.size} and dim {child.dim}. {hint}"
        )
    members, width = child._members, child._variable._width
    arrays = value.offset, *[term.coef for term in value.terms]
    if any(np.count_nonzero(np.isfinite(array)) < array.size for array in arrays):
        raise ModelError(f"The mean of {name!r} overflows. Rescale the variables in it.")
    terms = []
    for variable, parents, coef in value.terms:
        if coef.shape[1] != width:
            require_memory(coef.size * width, f"The coefficients in the mean of {name!r}")
            coef = np.repeat(coef, width, axis=1)
        if variable is child._variable and some(members == parents):
            looped = variable._node_name(int(members[members == parents][0]))
            raise ModelError(
                f"{looped!r} is defined in terms of itself. In a chain, shift the index: "
                "add_factor(x[1:], mean=x[:-1], ...)."
            )
        terms.append(Term(variable, parents, coef))
    return Expression(child.size, child.dim, tuple(terms), value.offset)


def _spread(
    child: Members, cov: Unknown | ArrayLike | None, var: Unknown | ArrayLike | None
) -> Spread:
    name = child._describe()
    if (cov is None) == (var is None):
        raise ModelError(
            f"Give exactly one of cov= and var= for {name!r}. For no noise at all, use var=0."
        )
    given = var if cov is None else cov
    if isinstance(given, Unknown):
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


def repeated(members: Ints) -> int | None:
    """A member that is listed twice, if there is one."""
    if len(members) < 2 or not some(members[1:] <= members[:-1]):
        return None
    ordered = np.sort(members)
    twice = ordered[1:][ordered[1:] == ordered[:-1]]
    return int(twice[0]) if len(twice) else None
