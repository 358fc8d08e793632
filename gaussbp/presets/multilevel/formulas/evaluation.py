"""The value of a variable in some rows.

What a node learns from the first rows that it sees, it keeps: a transform's state, a factor's
levels, and any statistic of a column. So a variable means the same in new data.
"""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from gaussbp._util.arrays import Bools
from gaussbp.errors import GaussBPError, ModelError
from gaussbp.presets.multilevel import tables
from gaussbp.presets.multilevel.formulas import dependence
from gaussbp.presets.multilevel.formulas.factors import State
from gaussbp.presets.multilevel.formulas.functions import Function, function, named, of_python
from gaussbp.presets.multilevel.formulas.operators import BINARY, UNARY, sequence
from gaussbp.presets.multilevel.formulas.syntax import Node
from gaussbp.presets.multilevel.formulas.uses import Use, uses_in, uses_of_parts
from gaussbp.presets.multilevel.formulas.values import (
    Basis,
    BasisWithIntercept,
    Factor,
    UnseenLevelError,
    as_count,
    as_truth,
    for_python,
    is_missing,
    kind_of,
)


class Evaluator:
    """
    Attributes
    ----------
    states : of each call that has one. What is here beforehand is kept.
    held : the values of statistics
    categories : of the columns that were categorical in the first rows, as factors without rows
    """

    def __init__(self) -> None:
        self.states: dict[Node, State] = {}
        self.held: dict[Node, Any] = {}
        self.categories: dict[str, Factor] | None = None

    def value(self, node: Node, rows: pd.DataFrame, *, is_first: bool = False) -> Any:
        """With `is_first`, Python's code that sums up these rows is held, as R's always is."""
        with explained(node):
            return _Pass(self, node, rows, is_first).value(node, "bare")

    def arguments(self, call: Node, rows: pd.DataFrame) -> dict[str, Any]:
        """By name, with the defaults."""
        called = function(call.value)
        with explained(call):
            args, options = _Pass(self, call, rows, False).arguments(called, call, call.parts)
            bound = inspect.signature(called.call).bind(*args, **options)
        bound.apply_defaults()
        return dict(bound.arguments)

    def learn_categories(self, columns: Mapping[str, tables.Column]) -> None:
        self.categories = {
            name: _declared(column.iloc[:0].copy())
            for name, column in columns.items()
            if isinstance(column.dtype, pd.CategoricalDtype)
        }

    def learn_as_r(self, variable: Node, table: pd.DataFrame) -> None:
        """R evaluates a variable before it drops rows, so `scale(x)` sees every x that is there."""
        for node in filter(dependence.learns, variable.walk()):
            has_index = any(part.kind == "index" for part in node.walk())
            if not dependence.is_python(variable if has_index else node):
                self.value(node, table, is_first=True)

    def gaps(self, node: Node, table: pd.DataFrame) -> Bools:
        """The rows in which R's value is NA for want of a column's. Nothing need be learnt yet."""
        missing = np.zeros(len(table), bool)
        if not dependence.varies(node):
            return missing
        for name in node.columns():
            missing |= table[name].isna().to_numpy()
        if not missing.any() or not is_lenient(node):
            return missing
        rows = table.loc[missing, node.columns()]
        if all(dependence.is_rowwise(own) and self._is_learnt(own) for own in node.walk()):
            missing[missing] = is_missing(self.value(node, rows)).reshape(len(rows), -1).any(axis=1)
        else:
            missing[missing] = self._gaps_by_part(node, rows)
        return missing

    def _is_learnt(self, node: Node) -> bool:
        return not dependence.learns(node) or node in self.held or node in self.states

    def _gaps_by_part(self, node: Node, rows: pd.DataFrame) -> Bools:
        """For a node that cannot be evaluated before it is known which rows count."""
        parts = np.array([self.gaps(part, rows) for part in node.parts])
        some = np.asarray(parts.any(axis=0))
        if not dependence.may_fill_gaps(node):
            return some
        if node.signs == ("%in%",):
            return np.zeros(len(rows), bool)
        undecided = some & ~parts[list(map(dependence.varies, node.parts))].all(axis=0)
        if node.value == "ifelse" and [p.kind == "keyword" for p in node.parts] == [False] * 3:
            if not any(map(dependence.learns, node.parts[0].walk())):
                truth = as_truth(self.value(node.parts[0], rows))
                return np.asarray(parts[0] | np.where(truth > 0, parts[1], parts[2]))
            undecided = ~parts[0] & (parts[1] != parts[2])
        if undecided.any():
            row = tables.row_name(rows.index, int(undecided.argmax()))
            raise ModelError(
                f"{node.text!r} lacks a value in {row}, and whether it needs that value depends on "
                "the other rows. Drop such rows first, or make this a column of the table."
            )
        return some


def is_lenient(variable: Node) -> bool:
    """Whether it may have a value in a row that lacks one of its columns."""
    nodes = variable.walk()
    return any(map(dependence.may_fill_gaps, nodes)) and not dependence.is_python(variable)


@contextmanager
def explained(node: Node) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except (GaussBPError, MemoryError):
        raise
    except UnseenLevelError as error:
        labels = {name for name, use in uses_in(node) if use != "value"}
        is_column = len(labels) == 1 and labels == set(node.columns())
        what = f"The column {labels.pop()!r}" if is_column else repr(node.text)
        raise ModelError(f"{what} {error}") from None
    except Exception as error:  # a formula is code, and may raise anything
        reason = str(error).partition("\n")[0]
        raise ModelError(f"Cannot evaluate {node.text!r}: {reason}") from None


def _declared(column: tables.Column) -> Factor:
    return Factor(column, column.cat.categories, bool(column.cat.ordered))


class _Pass:
    def __init__(self, memory: Evaluator, whole: Node, rows: pd.DataFrame, is_first: bool) -> None:
        self._memory, self._whole, self._rows, self._is_first = memory, whole, rows, is_first

    def value(self, node: Node, use: Use = "value") -> Any:
        if node.kind == "column":
            return self._column(node.value, use)
        if node.kind in ("constant", "flag", "empty"):
            return node.value
        held = self._memory.held
        if held and node in held:
            return held[node]
        result = self._computed(node)
        if dependence.kind_of_call(node) == "statistic" or (
            self._is_first and not dependence.is_rowwise(node, held) and self._is_summary(result)
        ):
            held[node] = result
        return result

    def _is_summary(self, value: Any) -> bool:
        if isinstance(value, tuple) and not isinstance(value, Factor):
            return all(map(self._is_summary, value))
        is_array = isinstance(value, np.ndarray | pd.Series | pd.Index)
        return np.isscalar(value) or (is_array and len(self._rows) not in value.shape)

    def _column(self, name: str, use: Use) -> Any:
        column, what = self._rows[name], f"The column {name!r}"
        labels = column.reset_index(drop=True)
        if (categories := self._memory.categories) is None:
            if isinstance(column.dtype, pd.CategoricalDtype):
                return _declared(labels)
        elif name in categories:
            return categories[name]._replace(labels=labels)
        if use == "label":
            return labels
        if column.dtype.kind in "iuf":  # infinity too, as `pmin(x, 9)` may be finite
            return pd.Series(column.to_numpy(float, copy=True, na_value=np.nan), copy=False)
        if tables.is_text(column):
            return labels.astype(object)
        if pd.api.types.infer_dtype(column) == "boolean":
            return labels.astype("boolean" if column.hasnans else bool)
        if not column.hasnans:
            return pd.Series(tables.as_numbers(column, what), copy=False)
        numbers, known = np.full(len(column), np.nan), column.notna().to_numpy()
        if known.any():
            numbers[known] = tables.as_numbers(column[known], what)
        return pd.Series(numbers, copy=False)

    def _computed(self, node: Node) -> Any:
        kind, parts = node.kind, node.parts
        if kind == "name":
            return named(node.value)
        if kind == "call":
            return self._called(function(node.value), node, parts)
        if kind == "apply":
            return self._called(of_python(self.value(parts[0])), node, parts[1:])
        if kind == "index":
            return self._indexed(node)
        if kind == "if":
            return self.value(parts[0] if self.value(parts[1]) else parts[2])
        if kind == "keyword":
            raise ValueError(f'"{node.text}" stands outside a call. To compare, write ==.')
        if kind == "chain":
            result = self.value(parts[0])
            for sign, part in zip(node.signs, parts[1:], strict=True):
                result = BINARY[sign](result, self.value(part))
            return result
        values = list(map(self.value, parts))
        if kind == "unary":
            return UNARY[node.value](values[0])
        if kind in ("()", "{}"):
            return values[0]
        values = list(map(for_python, values))
        if kind == "attribute":
            return reduce(getattr, node.value.split("."), values[0])
        if kind == "dict":
            return dict(zip(values[::2], values[1::2], strict=True))
        return values if kind == "list" else slice(*values) if kind == "slice" else tuple(values)

    def arguments(
        self, called: Function, node: Node, parts: tuple[Node, ...]
    ) -> tuple[list[Any], dict[str, Any]]:
        args, given = [], {}
        for part, use in zip(parts, uses_of_parts(node)[-len(parts) :], strict=False):
            if part.kind == "keyword":
                given[part.value] = self.value(part.parts[0])
            else:
                args.append(self.value(part, use))
        options = called.keywords(given)
        if called.has_state:
            # A state that is half learnt when the call fails must not stay.
            options["_state"] = dict(self._memory.states.get(node, {}))
        return _by_position(called, args, options) if called.is_r else args, options

    def _called(self, called: Function, node: Node, parts: tuple[Node, ...]) -> Any:
        args, options = self.arguments(called, node, parts)
        result = called.call(*args, **options)
        if called.has_state and node not in self._memory.states:
            self._memory.states[node] = options["_state"]
        return result

    def _indexed(self, node: Node) -> Any:
        subject, first, *others = node.parts
        value = for_python(self.value(subject))
        if dependence.is_spline_column(node):
            lowest = int(not isinstance(value, BasisWithIntercept))
            return np.asarray(value[:, as_count(first.value, "A column's number", lowest) - lowest])
        is_r_column = first.kind == "empty" and not dependence.is_python(node)
        if first.value == 0 or (dependence.is_python(self._whole) and not is_r_column):
            at = tuple(for_python(self.value(part)) for part in node.parts[1:])
            value = np.asarray(value) if isinstance(value, Basis) else value  # counted from 0
            return value[at if others else at[0]]
        if len(others) == 1 and first.kind == "empty":
            wanted = self.value(others[0])
            if isinstance(wanted, slice) and all(end.kind == "constant" for end in others[0].parts):
                wanted = sequence(wanted.start, wanted.stop)
            at = tuple(as_count(k, "A column's number", 1) - 1 for k in np.ravel(wanted))
            table = np.asanyarray(value).reshape(len(value), -1)
            return table[:, at] if len(at) > 1 else np.asarray(table[:, at[0]])
        if not others and kind_of(mask := self.value(first)) == "logical":
            return value[np.asarray(for_python(mask))]
        raise ValueError(
            "R counts positions from 1, and Python from 0. For Python's, write np.array(x)[3]. Or "
            "use min(), max() or quantile(x, p), or make this a column of the table."
        )


def _by_position(called: Function, args: list[Any], options: dict[str, Any]) -> list[Any]:
    """As in R, unnamed arguments fill the places that the named ones leave."""
    signature, left, placed = inspect.signature(called.call), list(args), []
    for name, parameter in signature.parameters.items():
        if parameter.kind != parameter.POSITIONAL_OR_KEYWORD or not left:
            break
        placed.append(options.pop(name) if name in options else left.pop(0))
    signature.bind(*placed, *left, **options)  # its errors do not show our own function's name
    return placed + left
