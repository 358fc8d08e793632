"""How an expression was made from labelled values, so that it can be made again in another order.

The order that `w * x[parent]` needs for `w` is the child's, which only `add_factor` will know. So
an operator works by position, and leaves a `Step` on its result if it meets labels.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

from gaussbp._util.labels import Labelled, as_labelled, has_labels
from gaussbp.graph.axes import COLUMNS, ROWS
from gaussbp.graph.interop import Symbolic, is_sparse

INNER = 2

Roles: TypeAlias = tuple[int | None, ...]
"""What each axis of an operand runs along: the result's ROWS or COLUMNS, the INNER axis that the
operator uses up, or nothing else. An expression's two axes are its members and its coordinates."""

Operator = TypeVar("Operator", bound=Callable[..., Any])


class Step(NamedTuple):
    """An operand is a `Step`, an expression without one, a `Labelled` array or a plain value."""

    operator: Callable[..., Any]
    operands: tuple[Any, ...]
    roles: tuple[Roles, ...]
    size: int | None
    dim: int | None


def recorded(
    roles: Callable[[Any, Any, Any], tuple[Roles, Roles]], *, uses_up: bool = False
) -> Callable[[Operator], Operator]:
    """For an operator on an expression and another value. `roles` takes both, and the result."""

    def decorate(operator: Operator) -> Operator:
        @wraps(operator)
        def wrapped(first: Any, other: Any) -> Any:
            if not (first._waits or waits(other) or (uses_up and first._mixes_labels)):
                return operator(first, other)
            other = own_copy(other, f"A value combined with {first._about()}")
            return record(operator, (first, other), lambda result: roles(first, other, result))

        return cast(Operator, wrapped)

    return decorate


def waits(value: Any) -> bool:
    """Whether its order depends on labels that are yet to be met."""
    return value._waits if isinstance(value, Symbolic) else has_labels(value)


def own_copy(value: Any, what: str) -> Any:
    if isinstance(value, Symbolic | Labelled) or value is None:
        return value
    return value.copy() if is_sparse(value) else as_labelled(value, what, missing=True)


def record(
    operator: Callable[..., Any], operands: Sequence[Any], roles: Callable[[Any], Sequence[Roles]]
) -> Any:
    """The result by position, which holds its own recipe."""
    result = copy.copy(operator(*map(bare, operands)))
    kept = tuple(getattr(operand, "_step", None) or operand for operand in operands)
    result._step = Step(operator, kept, tuple(roles(result)), result.size, result.dim)
    result._waits = True
    return result


def bare(value: Any) -> Any:
    """An operand as it stands, without its labels."""
    if isinstance(value, Labelled):
        return value.values
    if isinstance(value, Symbolic) and value._waits:
        value = copy.copy(value)
        value._waits, value._step = False, None
    return value


def entry_by_entry(first: Any, other: Any, result: Any) -> tuple[Roles, Roles]:
    return roles_beside(first, result), roles_beside(other, result)


def roles_beside(value: Any, result: Any) -> Roles:
    """As in broadcasting. Beside a plate of scalars, a lone vector has an entry for each member."""
    last = ROWS if result.dim is None else COLUMNS
    if isinstance(value, Labelled):
        return (last,) if value.values.ndim == 1 else (ROWS, COLUMNS)
    return ROWS, last


def matrix_product(first: Any, matrix: Any, result: Any) -> tuple[Roles, Roles]:
    """Of `matrix @ first`."""
    array = bare(matrix)
    if first._is_spanned_by(array):
        return (INNER, None), (ROWS, INNER)[-array.ndim :]
    return (ROWS, INNER), (ROWS, COLUMNS, INNER)[-array.ndim :]


def transposed_product(first: Any, matrix: Any, result: Any) -> tuple[Roles, Roles]:
    own, other = matrix_product(first, bare(matrix).T, result)
    return own, other[::-1]


def row_products(first: Any, rows: Any, result: Any) -> tuple[Roles, Roles]:
    return (ROWS, INNER), (ROWS, INNER)[-bare(rows).ndim :]
