"""Conditional-Gaussian factors: child ~ N(mean, cov), one node per member of the child."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from gaussbp._util.arrays import Floats, Ints, some
from gaussbp._util.memory import require_memory
from gaussbp._util.threads import cached_property
from gaussbp.errors import ModelError
from gaussbp.graph.covariances import Unknown
from gaussbp.graph.expressions import Affine, Expression, as_expression
from gaussbp.graph.plates import pick
from gaussbp.graph.spreads import spread_of
from gaussbp.graph.terms import Term
from gaussbp.graph.variables import Members, Variable


class Factor:
    """A factor node, or a plate of them. Made by `FactorGraph.add_factor` or `.observe`.

    `factor[i]` is the node that defines the i-th member of its child. A node keeps that number
    when others are taken out.

    Attributes
    ----------
    name : str or None
    child : the variable, or members, that it defines
    parents : tuple of the variables in its mean
    """

    # Once nodes are gone: the factor as it was written, and the numbers there of those left.
    _whole: Factor | None = None
    _numbers: Ints | None = None

    _log_scale = 0.0  # of each node, for a `Message` that is no density

    def __init__(
        self,
        child: Members,
        mean: Affine | ArrayLike,
        cov: Unknown | ArrayLike | None,
        var: Unknown | ArrayLike | None,
        name: str | None,
    ) -> None:
        self.name, self.child, self._origin = name, child, object()
        self._mean = _fitted_mean(child, mean)
        self._spread = spread_of(child, cov, var)
        self._has_sums = any(term.is_sum for term in self._mean.terms)

    @property
    def parents(self) -> tuple[Members, ...]:
        return tuple(dict.fromkeys(term.source for term in self._mean.terms))

    def __getitem__(self, key: int) -> FactorNode:
        members, size = pick(key, self._written.child.size, repr(self._describe()))
        if size is not None:
            raise ModelError(f"Pick one node of {self._describe()!r} at a time, with an integer.")
        return FactorNode(self, int(members[0]))

    def __iter__(self) -> Iterator[FactorNode]:
        return (FactorNode(self, number) for number in self._kept[: len(self.child)].tolist())

    @property
    def _written(self) -> Factor:
        return self._whole or self

    @property
    def _count(self) -> int:
        return 1 if self.child.size is None else self.child.size

    @property
    def _kept(self) -> Ints:
        return np.arange(self._count) if self._numbers is None else self._numbers

    def _copy(self) -> Self:
        factor = object.__new__(type(self))
        vars(factor).update(vars(self))
        return factor

    def _keeping(self, numbers: Ints) -> Factor:
        """With these nodes alone, by their numbers in the factor as it was written."""
        whole = self._written
        if len(numbers) == whole._count:
            return whole
        factor = whole._copy()
        vars(factor).pop("_positions", None)
        factor._whole, factor._numbers = whole, numbers
        factor._mean, factor._spread = whole._mean.picked(numbers), whole._spread.picked(numbers)
        factor.child = whole._some_children(numbers)
        return factor

    def _in_full(self, values: Floats, axis: int = 0) -> Floats:
        """Values for its nodes along an axis, with NaN in the places of those that are gone."""
        if self._numbers is None:
            return values
        whole, nodes = self._written, np.moveaxis(values, axis, 0)
        full = np.full((whole._count, *nodes.shape[1:]), np.nan)
        full[self._numbers] = nodes
        return full[0] if whole.child.size is None else np.moveaxis(full, 0, axis)

    def _some_children(self, numbers: Ints) -> Members:
        return Members(self.child._variable, self.child._members[numbers], len(numbers))

    def _without(self, numbers: Ints) -> Factor:
        return self._keeping(self._kept[~np.isin(self._kept, numbers)])

    def _rebound(self, twin_of: Callable[[Variable], Variable]) -> Self:
        """The same factor on the twins of its variables."""
        factor = self._copy()
        factor._mean = self._mean.rebound(twin_of)
        if not self.child._variable._is_hidden:
            factor.child = self.child._of(twin_of(self.child._variable))
        factor._whole = self._whole and self._whole._rebound(twin_of)
        return factor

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

    def _subject(self) -> str:
        return self.child._describe()

    def _summary(self) -> str:
        terms, spread = self._mean.terms, self._spread
        parts = [
            "A·" * (not _is_identity(term)) + "∑" * term.is_sum + term.variable.name
            for term in terms[:4]
        ]
        parts += ["..."] * (len(terms) > 4)
        if self._mean.offset.any() or not terms:
            parts.append(_number_or(self._mean.offset, "b"))
        if spread.cov is not None:
            scale = "" if spread.unknown is None else f"{spread.unknown.name}·"
            noise = f"{scale}Σ" if spread.variance.all() else f"singular {scale}Σ"
        elif spread.unknown is not None:
            noise = spread.unknown.name if spread.through is None else f"R·{spread.unknown.name}·Rᵀ"
            noise = noise if (spread.variance == 1).all() else f"s·{noise}"
        else:
            noise = _number_or(spread.variance, "v")
        return f"{self._subject()} ~ N({' + '.join(parts)}, {noise})"

    def __repr__(self) -> str:
        return f"<Factor{f' {self.name!r}' if self.name else ''}: {self._summary()}>"


class FactorNode(NamedTuple):
    """One node of a plate of factors."""

    factor: Factor
    position: int

    @property
    def name(self) -> str:
        if self.factor.name is None:
            return f"f_{self.factor._written.child[self.position]._describe()}"
        return f"{self.factor.name}[{self.position}]"

    def __repr__(self) -> str:
        return f"<Factor node {self.name!r}>"


def _number_or(array: Floats, symbol: str) -> str:
    return f"{array.item():g}" if array.size == 1 else symbol


def _is_identity(term: Term) -> bool:
    if term.is_sum and not _is_identity(term.variable.term):
        return False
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
    arrays += tuple(term.variable.term.coef for term in value.terms if term.is_sum)
    if any(np.count_nonzero(np.isfinite(array)) < array.size for array in arrays):
        raise ModelError(
            f"The mean of {name!r} must be finite, but holds NaN or overflows. Rescale the "
            "variables in it."
        )
    terms = []
    for variable, parents, coef in value.terms:
        if coef.shape[1] != width:
            require_memory(coef.size * width, f"The coefficients in the mean of {name!r}")
            coef = np.repeat(coef, width, axis=1)
        terms.append(term := Term(variable, parents, coef))
        if child._variable == term.source:
            _require_other_members(members, term)
    return Expression(child.size, child.dim, tuple(terms), value.offset)


def _require_other_members(children: Ints, term: Term) -> None:
    lengths, (variable, parents, _) = term.spelt_out(len(children))
    children = children if lengths is None else children.repeat(lengths)
    if some(children == parents):
        looped = variable._node_name(int(children[children == parents][0]))
        raise ModelError(
            f"{looped!r} is defined in terms of itself. In a chain, shift the index: "
            "add_factor(x[1:], mean=x[:-1], ...)."
        )


def repeated(members: Ints) -> int | None:
    """A member that is listed twice, if there is one."""
    if len(members) < 2 or not some(members[1:] <= members[:-1]):
        return None
    ordered = np.sort(members)
    twice = ordered[1:][ordered[1:] == ordered[:-1]]
    return int(twice[0]) if len(twice) else None
