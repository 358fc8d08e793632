"""A trial of whether Python's code, of which nothing is known, works row by row."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gaussbp.errors import ModelError
from gaussbp.presets.multilevel.formulas.syntax import Node
from gaussbp.presets.multilevel.formulas.values import as_labels, as_number, kind_of

_ROWS = 12
_ROUNDING = 1e-9  # of a column's largest value


class Probe(NamedTuple):
    """Some of the fitted rows, and what a variable was in each."""

    variable: Node
    rows: pd.DataFrame
    expected: Any

    @classmethod
    def of(cls, variable: Node, rows: pd.DataFrame, value: Any) -> "Probe":
        """From all over the table, and at the extreme values."""
        values, at = _as_array(value), np.linspace(0, len(rows) - 1, _ROWS).astype(int)
        values = np.broadcast_to(values, (len(rows), *values.shape[1:]))
        first = values.reshape(len(rows), -1)[:, 0]
        order = pd.factorize(first)[0] if first.dtype == object else first
        at = np.unique([*at, order.argmin(), order.argmax()])
        return cls(variable, rows[variable.columns()].iloc[at], values[at])

    def require_rowwise(self, evaluate: Callable[[Node, pd.DataFrame], Any]) -> None:
        """The rows must give what they gave in the fit, both backwards and one by one."""
        places = np.arange(len(self.rows))
        if not all(self._holds(evaluate, at) for at in (places[::-1], *places[:, None])):
            raise ModelError(
                f"{self.variable.text!r} makes a row depend on the other rows, so it would mean "
                "something else on new data. Make it a column of the table."
            )

    def _holds(self, evaluate: Callable[[Node, pd.DataFrame], Any], at: Any) -> bool:
        try:
            found = _as_array(evaluate(self.variable, self.rows.iloc[at]))
        except ModelError:
            return False
        expected = self.expected[at]
        if found.shape != expected.shape or object in (found.dtype, expected.dtype):
            return np.array_equal(found, expected)
        return bool((abs(found - expected) <= _ROUNDING * abs(self.expected).max(axis=0)).all())


def _as_array(value: Any) -> Any:
    if kind_of(value) in ("factor", "text"):
        return np.asarray(as_labels(value), object)
    return np.asarray(as_number(value))
