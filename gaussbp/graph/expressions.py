"""Affine expressions in variables: the means of factors."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gaussbp._util.arrays import Floats, Ints, as_floats, some
from gaussbp._util.memory import require_memory
from gaussbp.errors import ModelError

Source: TypeAlias = Any
"""A `Variable`. That class builds on this module, as a variable is itself an expression."""


class Term(NamedTuple):
    """coef[i] · variable[index[i]] for each member i. An axis of length 1 is shared.

    `coef` is (n, m, d), or (n, d) for a diagonal, so that `w * x` never builds a matrix.
    """

    variable: Source
    members: Ints
    coef: Floats

    def dense(self) -> Floats:
        if self.coef.ndim == 3:
            return self.coef
        dim = self.coef.shape[1]
        require_memory(
            self.coef.size * dim, f"A {dim:,} × {dim:,} matrix on {self.variable.name!r}"
        )
        return self.coef[:, :, None] * np.eye(dim)

    def scaled(self, weight: Floats) -> Term:
        weight = weight if self.coef.ndim == 2 else weight[:, :, None]
        shape = np.broadcast_shapes(self.coef.shape, weight.shape)
        require_memory(math.prod(shape), f"Coefficients of shape {shape} on {self.variable.name!r}")
        return self._replace(coef=self.coef * weight)


class Affine:
    """The operators of variables and expressions.

    A value has `size` members (None for one node) of `dim` coordinates (None for a scalar).
    """

    size: int | None
    dim: int | None

    # These make NumPy and pandas hand `array * variable` over to the variable.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    @property
    def shape(self) -> tuple[int, ...]:
        """`()`, `(dim,)`, `(size,)` or `(size, dim)`."""
        members = () if self.size is None else (self.size,)
        return members if self.dim is None else (*members, self.dim)

    def _expression(self) -> Expression:
        raise NotImplementedError

    def __array__(self, *args: object, **kwargs: object) -> NoReturn:
        raise TypeError(
            "it holds variables, which combine only with each other and with NumPy arrays, "
            "by +, -, *, @ and gbp.dot"
        )

    def __add__(self, other: Affine | ArrayLike) -> Expression:
        a, b, size, dim = _aligned(self._expression(), other, "add")
        shape = np.broadcast_shapes(a.offset.shape, b.offset.shape)
        require_memory(math.prod(shape), f"A sum of shape {shape}")
        return Expression(size, dim, a.terms + b.terms, a.offset + b.offset)

    __radd__ = __add__

    def __neg__(self) -> Expression:
        return self * -1.0

    def __pos__(self) -> Expression:
        return self._expression()

    def __sub__(self, other: Affine | ArrayLike) -> Expression:
        return self + -as_expression(other, self, "A constant in a mean")

    def __rsub__(self, other: ArrayLike) -> Expression:
        return -self + other

    def __mul__(self, other: ArrayLike) -> Expression:
        self._require_constant(other)
        a, weight, size, dim = _aligned(self._expression(), other, "multiply")
        terms = tuple(term.scaled(weight.offset) for term in a.terms)
        return Expression(size, dim, terms, a.offset * weight.offset if some(a.offset) else _ZERO)

    __rmul__ = __mul__

    def __truediv__(self, other: ArrayLike) -> Expression:
        self._require_constant(other)
        divisor = as_floats(other, f"The divisor of {self._expression().about()}")
        if not divisor.all():
            raise ModelError(f"Cannot divide {self._expression().about()} by zero.")
        return self * (1 / divisor)

    def __rmatmul__(self, other: ArrayLike) -> Expression:
        matrix = self._matrix(other, (1, 2, 3), "A @ x takes A of shape (d,), (m, d) or (n, m, d)")
        size = len(matrix) if matrix.ndim == 3 else None
        dim = matrix.shape[-2] if matrix.ndim > 1 else None
        return self._expression().mapped(matrix[(None,) * (3 - matrix.ndim)], size, dim)

    def __matmul__(self, other: ArrayLike) -> Expression:
        matrix = self._matrix(other, (1, 2), "x @ A takes A of shape (d,) or (d, m)")
        return self.__rmatmul__(matrix.T)

    def _matrix(self, value: object, ranks: tuple[int, ...], rule: str) -> Floats:
        self._require_constant(value)
        about = self._about()
        matrix = as_floats(value, f"The matrix applied to {about}")
        if matrix.ndim not in ranks:
            raise ModelError(f"{rule}, but the one applied to {about} has shape {matrix.shape}.")
        return matrix

    def _about(self) -> str:
        return self._expression().about()

    def _require_constant(self, other: object) -> None:
        if isinstance(other, Affine):
            raise ModelError(
                f"A mean must be affine: {self._expression().about()} cannot be multiplied or "
                f"divided by {other._expression().about()}. Pass known values as an array."
            )


class Expression(Affine):
    """Σ terms + offset, where `offset` is (n, m) and an axis of length 1 is shared."""

    def __init__(
        self, size: int | None, dim: int | None, terms: tuple[Term, ...], offset: Floats
    ) -> None:
        self.size, self.dim, self.terms, self.offset = size, dim, terms, offset

    def _expression(self) -> Expression:
        return self

    def about(self) -> str:
        """How an error message refers to this."""
        if len(self.terms) == 1:
            return repr(self.terms[0].variable.name)
        names = list(dict.fromkeys(repr(term.variable.name) for term in self.terms[:4]))
        if not names:
            return "a constant"
        return f"an expression in {', '.join(names)}"

    def __repr__(self) -> str:
        return f"<Affine in {self.about().removeprefix('an expression in ')}, shape {self.shape}>"

    def mapped(self, matrix: Floats, size: int | None, dim: int | None) -> Expression:
        """Apply (n, m, d) matrices to each member's coordinates."""
        width = self.dim or 1
        if matrix.shape[2] != width or not matrix.shape[1]:
            raise ModelError(
                f"A {matrix.shape[1]} × {matrix.shape[2]} matrix cannot multiply {self.about()}, "
                f"which has dim {width}. A matrix acts on coordinates, never across a plate."
            )
        size = _broadcast(
            size, self.size, lambda: f"{size} matrices or rows to the {self.size} members of "
            f"{self.about()}", "match",
        )  # fmt: skip

        def apply(coef: Floats) -> Floats:
            count = max(len(coef), len(matrix)) * matrix.shape[1] * coef.shape[-1]
            require_memory(count, f"The coefficients on {self.about()}")
            if coef.shape == (1, width) and not some(coef != 1):
                return matrix
            if coef.ndim == 2:
                return matrix * coef[:, None, :]
            return matrix @ np.broadcast_to(coef, (len(coef), width, coef.shape[2]))

        terms = tuple(Term(variable, at, apply(coef)) for variable, at, coef in self.terms)
        offset = apply(self.offset[:, :, None])[:, :, 0] if some(self.offset) else _ZERO
        return Expression(size, dim, terms, offset)

    def beside(self, other: Affine) -> Expression:
        """Read a lone vector as scalar members when it meets a plate of scalars.

        Both have shape (n,), so `X @ beta + u[group]` means what it does in NumPy.
        """
        if self.size is None and self.dim is not None and _is_scalar_plate(other):
            terms = tuple(t._replace(coef=t.dense().transpose(1, 0, 2)) for t in self.terms)
            return Expression(self.dim, None, terms, self.offset.T)
        return self


_ZERO = as_floats([[0.0]], "zero")


def identity(variable: Source, members: Ints, size: int | None) -> Expression:
    """Some members of a variable, as they are."""
    coef = np.ones((1, 1, 1) if (variable.dim or 1) == 1 else (1, variable._width))
    return Expression(size, variable.dim, (Term(variable, members, coef),), _ZERO)


def as_expression(value: Affine | ArrayLike, beside: Affine, what: str) -> Expression:
    """`value`, ready to be combined with `beside`."""
    if isinstance(value, Affine):
        return value._expression().beside(beside)
    array = as_floats(value, what)
    if array.ndim > 2:
        raise ModelError(f"{what} has shape {array.shape}, but a value has at most two axes.")
    size, dim = (None, None, *array.shape)[-2:]
    return Expression(size, dim, (), np.atleast_2d(array)).beside(beside)


def dot(X: ArrayLike, x: Affine) -> Expression:
    """Row by row: member i of the result is the scalar `X[i] @ x[i]`.

    Parameters
    ----------
    X : (n, d) array
    x : variable or expression
        n members of dim d, or one node that every row shares.

    Examples
    --------
    >>> import gaussbp as gbp
    >>> beta = gbp.FactorGraph().add_variable("beta", dim=2, size=2)
    >>> gbp.dot([[1, 0.5], [1, 1.5], [1, 2.5]], beta[[0, 0, 1]])
    <Affine in 'beta', shape (3,)>
    """
    if not isinstance(x, Affine):
        raise ModelError("gbp.dot(X, x) takes an array first, then a variable or an expression.")
    rows = x._matrix(X, (1, 2), "gbp.dot(X, x) takes X of shape (n, d)")
    size = len(rows) if rows.ndim == 2 else None
    return x._expression().mapped(np.atleast_2d(rows)[:, None, :], size, None)


def _is_scalar_plate(value: Affine) -> bool:
    return value.size is not None and value.dim is None


def _aligned(
    first: Expression, other: Affine | ArrayLike, verb: str
) -> tuple[Expression, Expression, int | None, int | None]:
    b = as_expression(other, first, f"A constant combined with {first.about()}")
    a = first.beside(b)

    def both() -> str:
        return f"{a.about()}, of shape {a.shape}, and {b.about()}, of shape {b.shape}"

    return a, b, _broadcast(a.size, b.size, both, verb), _broadcast(a.dim, b.dim, both, verb)


def _broadcast(a: int | None, b: int | None, what: Callable[[], str], verb: str) -> int | None:
    if a is None or (a == 1 and b is not None):
        return b
    if b not in (None, 1, a):
        raise ModelError(f"Cannot {verb} {what()}.")
    return a
