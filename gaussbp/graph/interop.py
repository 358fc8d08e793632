"""How NumPy, pandas, Polars and SciPy hand their operators over to an expression."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np

from gaussbp.errors import ModelError


class NotAffineError(ModelError, TypeError):
    """An operation that an expression cannot take part in."""


class Symbolic:
    """An expression or an unknown. Other libraries leave their operators to it.

    It `_waits` if it holds labelled values, whose order is settled when a factor is made. An
    expression then has a `_step`, from which it can be made again.
    """

    __array_priority__ = __pandas_priority__ = 5000
    _waits = False
    _step: Any = None


class OnClassOnly:
    """A method that is None on instances.

    NumPy looks for `__array_ufunc__` on the class. Masked arrays look on the instance, and hand
    their operators over only if they find None.
    """

    def __init__(self, method: Callable[..., Any]) -> None:
        self._method = method

    def __get__(self, instance: object, owner: type) -> Any:
        return self._method if instance is None else None


_BINARY = {"add": "add", "subtract": "sub", "multiply": "mul", "divide": "truediv"}
_BINARY |= {"matmul": "matmul", "dot": "matmul", "power": "pow"}
_UNARY = {"negative": "__neg__", "positive": "__pos__", "sum": "sum"}
_JOINING = {"stack", "concatenate", "hstack", "vstack", "column_stack", "append"}

_ARITHMETIC = "__add__", "__sub__", "__mul__", "__matmul__"
_SPARSE = [
    f"{form}_{kind}"
    for form in ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")
    for kind in ("array", "matrix")
]
_waiting = {
    "pandas": (["DataFrame", "Series"], ["__matmul__"]),
    "polars": (["DataFrame", "Series"], _ARITHMETIC),
    "xarray": (["DataArray"], _ARITHMETIC),
    "scipy.sparse": (_SPARSE, ["__mul__", "__matmul__"]),
}


def numpy_call(value: Any, name: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """What `np.<name>` gives, where `value` is the first expression among its arguments."""
    if name == "shape":
        return value.shape
    if name in _UNARY and options.keys() <= ({"axis"} if name == "sum" else set()):
        return getattr(value, _UNARY[name])(*arguments[1:], **options)
    if name in _BINARY and len(arguments) == 2 and not options:
        is_left = arguments[0] is value
        other, operator = arguments[is_left], _BINARY[name]
        if name == "dot" and np.isscalar(other):
            operator = "mul"
        return getattr(value, f"__{operator}__" if is_left else f"__r{operator}__")(other)
    if name in _JOINING:
        raise NotAffineError(f"np.{name} cannot take {value._about()}. Use gbp.stack([a, b]).")
    raise not_affine(f"np.{name}" + "".join(f" with {key}=" for key in options), value)


def not_affine(operation: str, value: Any) -> NotAffineError:
    return NotAffineError(
        f"A Gaussian model must be affine, so {operation} cannot take {value._about()}. Variables "
        "may be added, indexed, stacked and summed, and multiplied by known numbers and matrices."
    )


def is_sparse(value: object) -> bool:
    module = sys.modules.get("scipy.sparse")
    return module is not None and bool(module.issparse(value))


def claim_operators() -> None:
    """Make `table @ x` and the like defer to `x`, in those libraries that are loaded.

    These operators convert whatever is on their right, and offer no hook to decline. So they are
    wrapped, as CVXPY does for SciPy. With any other operand they behave as before.
    """
    for name in [name for name in list(_waiting) if name in sys.modules]:
        classes, operators = _waiting.get(name, ((), ()))
        owners = [getattr(sys.modules[name], owner, None) for owner in classes]
        if None in owners or not _waiting.pop(name, None):  # still loading, or another thread's
            continue
        for owner in owners:
            for operator in operators:
                if hasattr(owner, operator):
                    setattr(owner, operator, _deferring(getattr(owner, operator)))


def _deferring(operator: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(operator)
    def wrapped(self: object, other: object) -> Any:
        return NotImplemented if isinstance(other, Symbolic) else operator(self, other)

    return wrapped
