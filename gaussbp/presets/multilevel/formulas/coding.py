"""How a variable's value becomes columns: as it is, or with a column for each level."""

from typing import Any, Protocol

import numpy as np
import pandas as pd

from gaussbp._util.arrays import Floats
from gaussbp.errors import ModelError
from gaussbp.presets.multilevel import tables
from gaussbp.presets.multilevel.formulas.dependence import is_python
from gaussbp.presets.multilevel.formulas.factors import as_factor, occurring
from gaussbp.presets.multilevel.formulas.syntax import Node
from gaussbp.presets.multilevel.formulas.values import (
    Basis,
    BasisWithIntercept,
    Factor,
    as_number,
    kind_of,
)


class Coding(Protocol):
    """A factor is `contrasted` in a term if one of its levels is left to the terms before."""

    name: str
    is_factor: bool

    def names(self, contrasted: bool) -> list[str]: ...

    def columns(self, value: Any, contrasted: bool, index: "pd.Index[Any]") -> Floats:
        """The (columns, rows) table. Indicators are booleans, at an eighth of the memory."""


def as_coded(variable: Node, value: Any) -> Any:
    """Text, and a logical column, become a factor."""
    kind = kind_of(value)
    has_levels = kind == "text" or (kind == "logical" and variable.kind == "column")
    return as_factor(value, {}) if has_levels else value


def coding_of(name: str, variable: Node, value: Any) -> Coding:
    """R takes a logical expression for a factor, and formulaic for a number."""
    if isinstance(value, Factor):
        return Levels(name, value)
    if kind_of(value) == "logical" and np.ndim(value) == 1 and not is_python(variable):
        return Logical(name)
    return Numbers(name, value)


class Numbers:
    def __init__(self, name: str, value: Any = None) -> None:
        self.name, self.is_factor = name, isinstance(value, BasisWithIntercept)
        self._names = [name]
        if np.ndim(value) == 2:
            first = int(isinstance(value, Basis))
            labels = getattr(value, "columns", range(first, first + value.shape[1]))
            self._names = [f"{name}[{label}]" for label in labels]

    def names(self, contrasted: bool) -> list[str]:
        return self._names[contrasted:]

    def columns(self, value: Any, contrasted: bool, index: "pd.Index[Any]") -> Floats:
        table = np.asarray(as_number(value))
        table = np.broadcast_to(np.atleast_2d(table.T), (len(self._names), len(index)))
        for name, column in zip(self._names, table, strict=True):
            tables.require_finite(column, index, repr(name))
        return table[contrasted:]


class Logical(Numbers):
    """As in R, a factor with the levels FALSE and TRUE. The contrast keeps the variable's name."""

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.is_factor = True

    def names(self, contrasted: bool) -> list[str]:
        return [self.name] if contrasted else [f"{self.name}[False]", f"{self.name}[True]"]

    def columns(self, value: Any, contrasted: bool, index: "pd.Index[Any]") -> Floats:
        true = super().columns(value, False, index)
        return true if contrasted else np.vstack([1 - true, true])


class Levels:
    """As in lme4, levels that no row has are dropped; but not those of contrasts that are given."""

    def __init__(self, name: str, factor: Factor) -> None:
        self.name, self.is_factor = name, not factor.is_whole
        is_given = factor.contrasts is not None and (factor.is_whole or not factor.is_ordered)
        self.levels = factor.levels if is_given else occurring(factor)
        contrasts = factor.contrasts
        self._contrasts = contrasts() if isinstance(contrasts, type) else contrasts

    def names(self, contrasted: bool) -> list[str]:
        levels = self.levels.tolist()
        if self._contrasts is None:
            return [f"{self.name}[{'T.' * contrasted}{level}]" for level in levels[contrasted:]]
        if not contrasted:
            return [f"{self.name}[{level}]" for level in levels]
        form = self._contrasts.get_factor_format(levels, reduced_rank=True)
        fields = self._contrasts.get_coding_column_names(levels, reduced_rank=True)
        return [form.format(name=self.name, field=field) for field in fields]

    def columns(self, value: Any, contrasted: bool, index: "pd.Index[Any]") -> Floats:
        labels = value.labels if isinstance(value, Factor) else pd.Series(np.ravel(value))
        codes = Factor(labels, self.levels).codes()
        if (codes < 0).any():
            row = tables.row_name(index, int(codes.argmin()))
            raise ModelError(f"{self.name!r} gives no level for {row}.")
        if contrasted and self._contrasts is not None:
            matrix = self._contrasts.get_coding_matrix(self.levels.tolist(), reduced_rank=True)
            return np.asarray(np.ascontiguousarray(matrix.to_numpy(float).T).take(codes, axis=1))
        return np.asarray(codes == np.arange(contrasted, len(self.levels))[:, None])
