"""Affine expressions in variables: the means of factors."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from gaussbp._util.arrays import Bools, Floats, Ints, as_floats, some, starts
from gaussbp._util.labels import Labelled, labels_of
from gaussbp._util.memory import require_memory
from gaussbp.errors import ModelError
from gaussbp.graph import recipes
from gaussbp.graph.axes import COLUMNS, ROWS
from gaussbp.graph.interop import (
    NotAffineError,
    OnClassOnly,
    Symbolic,
    is_sparse,
    not_affine,
    numpy_call,
)
from gaussbp.graph.plates import pick, pick_coordinates
from gaussbp.graph.recipes import INNER, record, recorded
from gaussbp.graph.terms import Source, Term, ones, run_sums, some_of, summed


class Affine(Symbolic):
    """The operators of variables and expressions.

    A value has `size` members (None for one node) of `dim` coordinates (None for a scalar).
    """

    size: int | None
    dim: int | None

    @property
    def shape(self) -> tuple[int, ...]:
        """`()`, `(dim,)`, `(size,)` or `(size, dim)`."""
        members = () if self.size is None else (self.size,)
        return members if self.dim is None else (*members, self.dim)

    @property
    def coords(self) -> _Coordinates:
        """Pick coordinates of each member: `x.coords[0]`, `x.coords[:2]` or `x.coords[[2, 0]]`."""
        return _Coordinates(self)

    def sum(self, axis: int | None = None) -> Expression:
        """The sum over a plate's members. With `axis=-1`, a vector's coordinates are summed."""
        if axis is not None and axis not in range(-len(self.shape), len(self.shape)):
            raise ModelError(f"{self._about()} has shape {self.shape}, and so no axis {axis!r}.")
        if self.dim is not None and axis in (-1, len(self.shape) - 1):
            return self.__rmatmul__(np.ones(self.dim))
        if self.size is None and self.dim is not None:
            raise ModelError(
                f"A sum runs over the members of a plate, but {self._about()} is a single node. "
                "To add up its coordinates, use .sum(axis=-1)."
            )
        if self._waits or self._mixes_labels:
            return record(_total, (self,), lambda _: [(None, COLUMNS)])  # type: ignore[no-any-return]
        return _total(self)

    def _expression(self) -> Expression:
        raise NotImplementedError

    def __getitem__(self, key: int | slice | ArrayLike) -> Affine:
        return _indexed(_members, self, key, ROWS)

    @property
    def _has_labels(self) -> bool:
        return any(term.source._has_labels for term in self._expression().terms)

    @property
    def _mixes_labels(self) -> bool:
        """Whether it adds up variables that may have the same labels in different orders."""
        terms = self._expression().terms
        return len(terms) > 1 and sum(term.source._has_labels for term in terms) > 1

    def __iter__(self) -> Iterator[Affine]:
        return (self[i] for i in range(len(self)))

    def __len__(self) -> int:
        if self.size is None:
            raise TypeError(f"{self._about()} is a single node, not a plate.")
        return self.size

    def __bool__(self) -> bool:
        return True

    def __array__(self, *args: object, **kwargs: object) -> NoReturn:
        raise NotAffineError(
            f"{self._about()} holds variables, which combine by +, -, *, @, gbp.dot and gbp.stack. "
            "If a table or a sparse array stands on its left, import that library before adding "
            "variables, or convert it to a NumPy array"
        )

    @OnClassOnly
    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        name = ufunc.__name__ if method == "__call__" else f"{ufunc.__name__}.{method}"
        return numpy_call(self, name, inputs, options)

    def __array_function__(self, function: Any, _: Any, inputs: Any, options: Any) -> Any:
        return numpy_call(self, function.__name__, inputs, options)

    def __pow__(self, other: object) -> NoReturn:
        raise not_affine("a power", self)

    __rpow__ = __pow__

    def __abs__(self) -> NoReturn:
        raise not_affine("abs", self)

    def __float__(self) -> NoReturn:
        raise not_affine("a function of numbers", self)

    def __rtruediv__(self, other: object) -> NoReturn:
        raise not_affine("a denominator", self)

    def __lt__(self, other: object) -> NoReturn:
        raise not_affine("a comparison", self)

    __le__ = __gt__ = __ge__ = __lt__

    @recorded(recipes.entry_by_entry)
    def __add__(self, other: Affine | ArrayLike) -> Expression:
        a, b, size, dim = _aligned(self._expression(), other, "add")
        shape = np.broadcast_shapes(a.offset.shape, b.offset.shape)
        require_memory(math.prod(shape), f"A sum of shape {shape}")
        return Expression(size, dim, a.terms + b.terms, a.offset + b.offset)

    __radd__ = __add__

    def __neg__(self) -> Expression:
        return self * -1.0

    def __pos__(self) -> Expression:
        return self * 1.0

    @recorded(recipes.entry_by_entry)
    def __sub__(self, other: Affine | ArrayLike) -> Expression:
        return self + -as_expression(other, self, "A constant in a mean")

    def __rsub__(self, other: ArrayLike) -> Expression:
        return -self + other

    @recorded(recipes.entry_by_entry)
    def __mul__(self, other: ArrayLike) -> Expression:
        self._require_constant(other)
        a, weight, size, dim = _aligned(self._expression(), other, "multiply")
        terms = tuple(term.scaled(weight.offset) for term in a.terms)
        return Expression(size, dim, terms, a.offset * weight.offset if some(a.offset) else _ZERO)

    def __rmul__(self, other: ArrayLike) -> Expression:
        # For SciPy's sparse matrices, unlike its sparse arrays, * is the matrix product.
        is_product = is_sparse(other) and type(other).__name__.endswith("matrix")
        return self.__rmatmul__(other) if is_product else self * other

    @recorded(recipes.entry_by_entry)
    def __truediv__(self, other: ArrayLike) -> Expression:
        self._require_constant(other)
        divisor = _constant(other, f"The divisor of {self._about()}")
        if not divisor.all():
            raise ModelError(f"Cannot divide {self._about()} by zero.")
        return self * (1 / divisor)

    @recorded(recipes.matrix_product, uses_up=True)
    def __rmatmul__(self, other: ArrayLike) -> Expression:
        if is_sparse(other) and self._is_spanned_by(other):
            return self._expression().combined(other)
        matrix = self._matrix(other, (1, 2, 3), "A @ x takes A of shape (d,), (m, d) or (n, m, d)")
        if self._is_spanned_by(matrix):
            return self._expression().combined(matrix)
        size = len(matrix) if matrix.ndim == 3 else None
        dim = matrix.shape[-2] if matrix.ndim > 1 else None
        return self._expression().mapped(matrix[(None,) * (3 - matrix.ndim)], size, dim)

    @recorded(recipes.transposed_product, uses_up=True)
    def __matmul__(self, other: ArrayLike) -> Expression:
        if is_sparse(other):
            return self.__rmatmul__(other.T)  # type: ignore[union-attr]
        matrix = self._matrix(other, (1, 2), "x @ A takes A of shape (d,) or (d, m)")
        return self.__rmatmul__(matrix.T)

    def _is_spanned_by(self, matrix: Any) -> bool:
        """Whether it is a plate of scalars, and the matrix has a column for each."""
        return _is_scalar_plate(self) and matrix.ndim < 3 and matrix.shape[-1] == self.size != 1

    def _matrix(self, value: object, ranks: tuple[int, ...], rule: str) -> Floats:
        self._require_constant(value)
        about = self._about()
        matrix = _constant(value, f"The matrix applied to {about}")
        if matrix.ndim not in ranks:
            raise ModelError(f"{rule}, but the one applied to {about} has shape {matrix.shape}.")
        return matrix

    def _about(self) -> str:
        """How an error message refers to this."""
        names = list(dict.fromkeys(repr(t.variable.name) for t in self._expression().terms[:4]))
        if len(self._expression().terms) == 1:
            return names[0]
        return f"an expression in {', '.join(names)}" if names else "a constant"

    def _require_constant(self, other: object) -> None:
        if isinstance(other, Affine):
            raise NotAffineError(
                f"A mean must be affine: {self._about()} cannot be multiplied or "
                f"divided by {other._about()}. Pass known values as an array."
            )


class Expression(Affine):
    """Σ terms + offset, where `offset` is (n, m) and an axis of length 1 is shared."""

    def __init__(
        self, size: int | None, dim: int | None, terms: tuple[Term, ...], offset: Floats
    ) -> None:
        self.size, self.dim, self.terms, self.offset = size, dim, terms, offset

    def _expression(self) -> Expression:
        return self

    def __repr__(self) -> str:
        return f"<Affine in {self._about().removeprefix('an expression in ')}, shape {self.shape}>"

    def mapped(self, matrix: Floats, size: int | None, dim: int | None) -> Expression:
        """Apply (n, m, d) matrices to each member's coordinates."""
        width = self.dim or 1
        if matrix.shape[2] != width or not matrix.shape[1]:
            raise ModelError(
                f"A {matrix.shape[1]} × {matrix.shape[2]} matrix cannot multiply {self._about()}, "
                f"which has dim {width}. A matrix acts on coordinates, or across a plate of "
                "scalars with one column for each."
            )
        size = broadcast(
            size, self.size, lambda: f"{size} matrices or rows to the {self.size} members of "
            f"{self._about()}", "match",
        )  # fmt: skip

        def apply(coef: Floats) -> Floats:
            count = max(len(coef), len(matrix)) * matrix.shape[1] * coef.shape[-1]
            require_memory(count, f"The coefficients on {self._about()}")
            if coef.shape == (1, width) and not some(coef != 1):
                return matrix
            if coef.ndim == 2:
                return matrix * coef[:, None, :]
            return matrix @ np.broadcast_to(coef, (len(coef), width, coef.shape[2]))

        terms = tuple(Term(variable, at, apply(coef)) for variable, at, coef in self.terms)
        offset = apply(self.offset[:, :, None])[:, :, 0] if some(self.offset) else _ZERO
        return Expression(size, dim, terms, offset)

    def gaps(self) -> Bools:
        """Where a coefficient or the offset is NaN, as (members, coordinates)."""
        found = np.isnan(self.offset)
        for term in self.terms:
            found = found | np.atleast_3d(np.isnan(term.coef)).any(axis=2)
            if term.is_sum:
                inner = np.isnan(term.variable.term.coef)
                parts = inner.reshape(len(inner), -1).any(axis=1, keepdims=True) * 1.0
                found = found | (run_sums(parts, term.variable.bounds) > 0)[term.members]
        return found

    def picked(self, members: Ints) -> Expression:
        """Some of its members."""
        terms = tuple(term.picked(members) for term in self.terms)
        return Expression(len(members), self.dim, terms, some_of(self.offset, members))

    def rebound(self, twin_of: Callable[[Source], Source]) -> Expression:
        """The same in the twins of its variables."""
        terms = tuple(term.rebound(twin_of) for term in self.terms)
        return Expression(self.size, self.dim, terms, self.offset)

    def summed(self, bounds: Ints, size: int | None) -> Expression:
        """Member i is the sum of the members from `bounds[i]` to `bounds[i + 1]`."""
        terms = tuple(summed(term, bounds) for term in self.terms)
        return Expression(size, self.dim, terms, run_sums(self.offset, bounds))

    def combined(self, matrix: Any) -> Expression:
        """A matrix, dense or sparse, across a plate of scalars. Its zeros make no edges."""
        table = matrix.reshape(-1, matrix.shape[-1])
        if is_sparse(table):
            table = table.tocsr()
            columns, weights, bounds = table.indices, table.data, table.indptr.astype(np.int64)
        else:
            rows, columns = table.nonzero()
            weights, bounds = table[rows, columns], starts(np.count_nonzero(table, axis=1))
        weights = _constant(weights, f"The matrix applied to {self._about()}")
        size = len(bounds) - 1 if matrix.ndim == 2 else None
        return (self.picked(columns) * weights).summed(bounds, size)

    def beside(self, other: Affine) -> Expression:
        """Read a lone vector as scalar members when it meets a plate of scalars.

        Both have shape (n,), so `X @ beta + u[group]` means what it does in NumPy.
        """
        if self.size is None and self.dim is not None and _is_scalar_plate(other):
            terms = tuple(t._replace(coef=t.dense().transpose(1, 0, 2)) for t in self.terms)
            return Expression(self.dim, None, terms, self.offset.T)
        return self


class _Coordinates:
    def __init__(self, whole: Affine) -> None:
        self._whole = whole

    def __getitem__(self, key: int | slice | ArrayLike) -> Expression:
        return _indexed(_coordinates, self._whole, key, COLUMNS)

    def __iter__(self) -> Iterator[Expression]:
        return (self[j] for j in range(self._whole.dim or 1))


def _indexed(
    operator: Callable[[Affine, Any], Expression], whole: Affine, key: Any, axis: int
) -> Expression:
    """A labelled mask runs along what it picks from, and any other index along the result."""
    labels = labels_of(key)
    if not (labels or whole._waits or whole._mixes_labels):
        return operator(whole, key)
    key = Labelled(np.array(key), labels) if labels else copy.copy(key)
    is_mask = bool(labels) and key.values.dtype == bool
    roles = (INNER, COLUMNS) if axis == ROWS else (ROWS, INNER), (INNER if is_mask else axis,)
    return record(operator, (whole, key), lambda _: roles)  # type: ignore[no-any-return]


def _members(whole: Affine, key: Any) -> Expression:
    members, size = pick(key, whole.size, whole._about())
    picked = whole._expression().picked(members)
    return Expression(size, whole.dim, picked.terms, picked.offset)


def _coordinates(value: Affine, key: Any) -> Expression:
    whole = value._expression()
    at, dim = pick_coordinates(key, whole.dim, whole._about())
    terms = [term._replace(coef=term.rows(at)) for term in whole.terms]
    # What a stack put into other coordinates is no parent of these.
    used = tuple(term for term in terms if some(term.coef)) or tuple(terms[:1])
    return Expression(whole.size, dim, used, whole.offset[:, at * (whole.offset.shape[1] > 1)])


def _total(whole: Affine) -> Expression:
    return whole._expression().summed(np.array([0, len(whole) if whole.shape else 1]), None)


_ZERO = as_floats([[0.0]], "zero")


def identity(variable: Source, members: Ints, size: int | None) -> Expression:
    """Some members of a variable, as they are."""
    return Expression(size, variable.dim, (Term(variable, members, ones(variable._width)),), _ZERO)


def as_expression(value: Affine | ArrayLike, beside: Affine, what: str) -> Expression:
    """`value`, ready to be combined with `beside`."""
    if isinstance(value, Affine):
        return value._expression().beside(beside)
    array = _constant(value, what)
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
    return _dot(x, X)


@recorded(recipes.row_products, uses_up=True)
def _dot(x: Affine, X: ArrayLike) -> Expression:
    rows = x._matrix(X, (1, 2), "gbp.dot(X, x) takes X of shape (n, d)")
    size = len(rows) if rows.ndim == 2 else None
    return x._expression().mapped(np.atleast_2d(rows)[:, None, :], size, None)


def _constant(value: Any, what: str) -> Floats:
    """An array may hold NaN, which its factor accepts where the child is missing."""
    array = as_floats(_dense(value), what, missing=value is not None)
    return array if array.ndim or not math.isnan(array) else as_floats(array, what)


def _dense(value: Any) -> Any:
    if not is_sparse(value):
        return value
    require_memory(2 * math.prod(value.shape), f"A sparse array of shape {value.shape}, filled in,")
    return value.toarray()


def _is_scalar_plate(value: Affine) -> bool:
    return value.size is not None and value.dim is None


def _aligned(
    first: Expression, other: Affine | ArrayLike, verb: str
) -> tuple[Expression, Expression, int | None, int | None]:
    b = as_expression(other, first, f"A constant combined with {first._about()}")
    a = first.beside(b)

    def both() -> str:
        return f"{a._about()}, of shape {a.shape}, and {b._about()}, of shape {b.shape}"

    return a, b, broadcast(a.size, b.size, both, verb), broadcast(a.dim, b.dim, both, verb)


def broadcast(a: int | None, b: int | None, what: Callable[[], str], verb: str) -> int | None:
    if a is None or (a == 1 and b is not None):
        return b
    if b not in (None, 1, a):
        raise ModelError(f"Cannot {verb} {what()}.")
    return a
