"""The signs inside a call, with R's types: logicals add as numbers, and NA spreads."""

import operator
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gaussbp._util.arrays import Floats
from gaussbp._util.memory import require_memory
from gaussbp.presets.multilevel.formulas.factors import interaction
from gaussbp.presets.multilevel.formulas.values import (
    Factor,
    aligned,
    as_labels,
    as_number,
    as_text,
    as_truth,
    is_missing,
    kind_of,
    like,
    logical,
)

_EXACT = 2**53  # beyond it, floats skip whole numbers


def arithmetic(function: Callable[..., Any], *operands: Any) -> Any:
    return like(function(*aligned(*map(as_number, operands))), *operands)


def _whole_if_both(function: Callable[..., Any], *operands: Any) -> Any:
    """NumPy wants a whole number in the likes of `np.round(x, -1)`."""
    result = arithmetic(function, *operands)
    is_whole = all(isinstance(operand, int) for operand in operands)
    return int(result) if is_whole and abs(result) < _EXACT and not result % 1 else result


def _is_text(value: Any) -> bool:
    return kind_of(as_labels(value)) == "text"


def _plus(a: Any, b: Any) -> Any:
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return [*a, *b]
    if _is_text(a) and _is_text(b):  # as in Python
        return as_labels(a) + as_labels(b)
    return _whole_if_both(np.add, a, b)


def _comparable(a: Any, b: Any) -> list[Any]:
    """Text and a number are compared as text."""
    a, b = as_labels(a), as_labels(b)
    return list(map(as_text if "text" in (kind_of(a), kind_of(b)) else as_number, (a, b)))


def _rank_in(factor: Factor, value: Any) -> Any:
    if isinstance(value, Factor):
        if not value.levels.equals(factor.levels):
            raise TypeError("it compares ordered factors whose levels differ.")
        return np.where((codes := value.codes()) < 0, np.nan, codes)
    if np.ndim(value):
        raise TypeError("it must compare an ordered factor with one of its levels.")
    return factor.position(value)


def _compare(function: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
    if function not in (operator.eq, operator.ne):
        if ordered := [v for v in (a, b) if isinstance(v, Factor) and v.is_ordered]:
            a, b = _rank_in(ordered[0], a), _rank_in(ordered[0], b)
        elif _is_text(a) != _is_text(b) and not (is_missing(a).all() or is_missing(b).all()):
            raise TypeError("it asks whether text is more or less than a number.")
    labels = a.labels if isinstance(a, Factor) else a
    if isinstance(labels, pd.Series) and labels.dtype.kind == "O" and np.isscalar(b):
        codes, distinct = pd.factorize(labels)  # each label is compared once
        return logical(np.append(_truth(function, np.asarray(distinct), b), np.nan)[codes])
    return logical(_truth(function, a, b))


def _truth(function: Callable[[Any, Any], Any], a: Any, b: Any) -> Floats:
    a, b = aligned(*_comparable(a, b))
    lacks_a, lacks_b = is_missing(a), is_missing(b)
    if a.dtype == object:  # None has no order
        a, b = np.where(lacks_a, "", a), np.where(lacks_b, "", b)
    return np.where(lacks_a | lacks_b, np.nan, np.asarray(function(a, b), bool))


def _is_among(a: Any, b: Any) -> Any:
    a, b = _comparable(a, b)
    found = np.asarray(pd.Series(a.ravel()).isin(b.ravel()), float)
    return logical(found.reshape(a.shape))


def negated(a: Any) -> Any:
    return logical(np.asarray(1 - as_truth(a)))


def _both(a: Any, b: Any) -> Any:
    """FALSE and NA is FALSE."""
    a, b = aligned(as_truth(a), as_truth(b))
    return logical(np.where((a == 0) | (b == 0), 0.0, a * b))


def _either(a: Any, b: Any) -> Any:
    return negated(_both(negated(a), negated(b)))


def either_alone(x: Any, y: Any) -> Any:
    return _compare(operator.ne, as_truth(x), as_truth(y))


def _of_single_values(sign: str, a: Any, b: Any) -> Any:
    if as_truth(a).size != 1 or as_truth(b).size != 1:
        raise TypeError(f"it takes single values. For a value in each row, write {sign}.")
    return BINARY[sign](a, b)


def _colon(a: Any, b: Any) -> Any:
    if isinstance(a, Factor) and isinstance(b, Factor):
        return interaction(a, b, sep=":", lex_order=True)
    if as_number(a).size != 1 or as_number(b).size != 1:
        raise TypeError('inside a call, ":" makes a range such as 1:3. Multiply with *.')
    return sequence(a, b)


def sequence(from_: Any, to: Any, by: Any = None, length_out: Any = None) -> Any:
    start, stop = as_number(from_).item(), as_number(to).item()
    if length_out is None:
        step = np.copysign(1.0, stop - start) if by is None else as_number(by).item()
        count = np.floor((stop - start) / step + 1e-10) + 1  # R's allowance for rounding
    elif by is None:
        count = np.ceil(as_number(length_out).item())
        step = (stop - start) / max(count - 1, 1)
    else:
        raise ValueError("give by or length.out, not both.")
    if not 1 <= count < np.inf:
        raise ValueError("these steps never reach the end.")
    require_memory(4 * count, f"A sequence of {int(count):,} numbers")
    values = np.clip(start + step * np.arange(count), min(start, stop), max(start, stop))
    if length_out is not None and count > 1:
        values[-1] = stop
    return values


def _matrix_product(a: Any, b: Any) -> Any:
    return np.asarray(as_number(a)) @ np.asarray(as_number(b))


UNARY: Mapping[str, Callable[[Any], Any]] = {
    "-": partial(_whole_if_both, np.negative),
    "+": partial(_whole_if_both, np.positive),
    "!": negated,
}
BINARY: Mapping[str, Callable[[Any, Any], Any]] = {
    "+": _plus,
    "-": partial(_whole_if_both, np.subtract),
    "*": partial(_whole_if_both, np.multiply),
    "/": partial(arithmetic, np.divide),
    "^": partial(_whole_if_both, lambda a, b: (a + 0.0) ** b),  # to R, −0 is 0 here
    **dict.fromkeys(("%%", "%"), partial(_whole_if_both, np.mod)),
    **dict.fromkeys(("%/%", "//"), partial(_whole_if_both, np.floor_divide)),
    **dict.fromkeys(("%*%", "@"), _matrix_product),
    "==": partial(_compare, operator.eq),
    "!=": partial(_compare, operator.ne),
    "<": partial(_compare, operator.lt),
    "<=": partial(_compare, operator.le),
    ">": partial(_compare, operator.gt),
    ">=": partial(_compare, operator.ge),
    "&": _both,
    "|": _either,
    **dict.fromkeys(("&&", "and"), partial(_of_single_values, "&")),
    **dict.fromkeys(("||", "or"), partial(_of_single_values, "|")),
    **dict.fromkeys(("%in%", "in"), _is_among),
    "not in": lambda a, b: negated(_is_among(a, b)),
    ":": _colon,
}
