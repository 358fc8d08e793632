"""The columns of one part of a formula, encoded alike for any later data."""

import ast
import math
from collections.abc import Hashable, Mapping
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from gaussbp._util.arrays import Bools, Floats
from gaussbp._util.pieces import for_each
from gaussbp.errors import ModelError
from gaussbp.presets.multilevel import tables
from gaussbp.presets.multilevel.formulas.coding import Coding, Levels, Numbers, as_coded, coding_of
from gaussbp.presets.multilevel.formulas.dependence import is_all_rowwise
from gaussbp.presets.multilevel.formulas.evaluation import Evaluator, explained, is_lenient
from gaussbp.presets.multilevel.formulas.probes import Probe
from gaussbp.presets.multilevel.formulas.syntax import Node
from gaussbp.presets.multilevel.formulas.terms import Terms, require_columns
from gaussbp.presets.multilevel.formulas.uses import Use, uses_in
from gaussbp.presets.multilevel.formulas.values import Factor, kind_of


class Design:
    """Learns levels, statistics and the state of transforms from the first table that it encodes.

    Given one variable instead of terms, it is one numeric column, such as the response.

    Attributes
    ----------
    names, keys : of each column, for users, and to tell whether another design has it too
    variables : those in its terms
    """

    def __init__(self, part: Terms | Node) -> None:
        self._is_single = isinstance(part, Node)
        self._terms = terms = Terms.single(part) if isinstance(part, Node) else part
        self._used = sorted({k for term in terms.terms for k in term})
        self.text, self.variables = terms.text, [terms.variables[k] for k in self._used]
        use: Use = "value" if self._is_single else "bare"
        self._uses = list(dict.fromkeys(u for v in self.variables for u in uses_in(v, use)))
        self.evaluator = Evaluator()
        self._factors: set[str] = set()
        self._codings: dict[int, Coding] = {}
        self._coded: list[list[tuple[int, bool]]] = []
        self._widths: list[int] = []
        self._probes: list[Probe] = []
        self.names: list[str] = []
        self.keys: list[Hashable] = []

    @property
    def inputs(self) -> list[str]:
        return list(dict.fromkeys(name for name, _ in self._uses))

    def gaps(self, table: pd.DataFrame, *, is_new: bool = False) -> Bools:
        """The rows in which a variable lacks a value: in a fit, as in R, also one taken away."""
        missing = np.zeros(len(table), bool)
        for variable in self.variables if is_new else self._terms.variables:
            missing |= self.evaluator.gaps(variable, table)
        return missing

    def learn(self, rows: pd.DataFrame, table: pd.DataFrame) -> Floats:
        """The (columns, rows) table. `table` has the rows with a missing value as well."""
        self.learn_levels(rows)
        for variable in self._terms.variables:
            if len(table) > len(rows) or is_lenient(variable):
                self.evaluator.learn_as_r(variable, table)
        return self.learn_columns(rows)

    def factors(self, rows: pd.DataFrame) -> list[str]:
        """The columns whose levels get columns."""
        return [name for name, use in self._uses if use != "value" and _has_levels(rows[name], use)]

    def learn_levels(self, rows: pd.DataFrame, counts: Mapping[str, Floats] | None = None) -> None:
        """With `counts`, these rows only stand for the data: so many each, for each factor."""
        columns = {name: rows[name] for name in self.inputs}
        self.evaluator.learn_categories(columns)
        for name, use in self._uses:
            column, what = columns[name], f"The column {name!r}"
            if not _has_levels(column, use):
                continue
            if use == "bare":
                self._factors.add(name)
            is_counted = counts is None or name in counts
            if use != "label" and is_counted and tables.is_text(column):
                tables.require_no_stray_word(column.dropna(), what, (counts or {}).get(name))

    def learn_columns(self, rows: pd.DataFrame) -> Floats:
        values = {}
        for k, node in zip(self._used, self.variables, strict=True):
            is_column = node.kind == "column"
            if is_column and (self._is_single or node.value not in self._factors):
                self._codings[k] = Numbers(node.value)
                continue
            value = self._value(node, rows, is_first=True)
            with explained(node):
                values[k] = value = as_coded(node, value)
                self._codings[k] = self._coding(node, value)
            if not is_all_rowwise(node):
                self._probes.append(Probe.of(node, rows, value))
        self._name_columns(len(rows))
        return self._table(rows, values)

    def encode(self, rows: pd.DataFrame) -> Floats:
        for probe in self._probes:
            probe.require_rowwise(self._value)
        return self._table(rows, {})

    def _coding(self, node: Node, value: Any) -> Coding:
        if self._is_single:
            if kind_of(value) in ("factor", "text") or np.shape(value)[1:] not in ((), (1,)):
                raise ModelError(f"{self.text!r} must give one number for each row.")
            return Numbers(self.text)
        coding = coding_of(_name(node), node, value)
        if isinstance(coding, Levels) and len(coding.levels) == 1:  # it would get no column
            raise ModelError(
                f"The factor {coding.name!r} has a single level, {coding.levels.tolist()[0]!r}, in "
                "the rows that are used. Remove it from the formula."
            )
        return coding

    def _name_columns(self, rows: int) -> None:
        """They are counted first, as a product of factors can have more than any memory holds."""
        terms, codings, variables = self._terms, self._codings, self._terms.variables
        is_factor = [k in codings and codings[k].is_factor for k in range(len(variables))]
        self._coded = coded = terms.coded(is_factor)
        names = {}
        for k, contrasted in {pair for term in coded for pair in term}:
            with explained(variables[k]):
                names[k, contrasted] = codings[k].names(contrasted)
        self._widths = [math.prod(len(names[pair]) for pair in term) for term in coded]
        what = repr(self.text) if len(self.text) < 70 else "The formula"
        require_columns(sum(self._widths) + terms.has_intercept, rows, what)

        self.names, self.keys = ["Intercept"] * terms.has_intercept, []
        self.keys += self.names
        for term, scale in zip(coded, terms.scales, strict=True):
            key = (scale, *((variables[k], contrasted) for k, contrasted in term))
            own = [":".join(words[::-1]) for words in product(*(names[p] for p in term[::-1]))]
            self.names += own
            self.keys += [(key, j) for j in range(len(own))]

    def _value(self, node: Node, rows: pd.DataFrame, *, is_first: bool = False) -> Any:
        value = self.evaluator.value(node, rows, is_first=is_first)
        with explained(node):
            if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
                value = Factor(pd.Series(value), value.dtype.categories)
            elif isinstance(value, dict):
                value = pd.DataFrame(value)
            elif isinstance(value, list):
                value = np.array(value)
            shape = np.shape(value.labels if isinstance(value, Factor) else value)
        if (shape[:1] != (len(rows),) and (shape or node.columns())) or len(shape) > 2:
            hint = " For the larger in each row, use pmax()." * (node.value in ("min", "max"))
            raise ModelError(f"{node.text!r} must give a value for each row.{hint}")
        return value

    def _table(self, rows: pd.DataFrame, values: dict[int, Any]) -> Floats:
        """In a product, the first variable's columns vary fastest, as in R."""
        table, at = np.empty((len(self.names), len(rows))), int(self._terms.has_intercept)
        table[:at], copies = 1.0, list[tuple[tables.Column, Floats]]()
        for term, width, scale in zip(self._coded, self._widths, self._terms.scales, strict=True):
            out, k = table[at : (at := at + width)], term[0][0]
            node = self._terms.variables[k]
            is_plain = len(term) == 1 and scale == 1
            if is_plain and node.kind == "column" and isinstance(self._codings[k], Numbers):
                copies.append((rows[node.value], out[0]))
                continue
            block, *others = (self._columns(*pair, rows, values) for pair in term)
            with np.errstate(over="ignore", invalid="ignore"):
                for other in others:
                    block = (other[:, None] * block).reshape(-1, len(rows))
                out[:] = block if scale == 1 else scale * block
            for name, column in zip(
                self.names[at - width :], () if is_plain else out, strict=False
            ):
                tables.require_finite(column, rows.index, repr(name))

        def copy(j: int) -> None:
            column, out = copies[j]
            tables.copy_numbers(column, f"The column {column.name!r}", out)

        for_each(copy, range(len(copies)), table.size)
        return table

    def _columns(
        self, k: int, contrasted: bool, rows: pd.DataFrame, values: dict[int, Any]
    ) -> Floats:
        node, coding = self._terms.variables[k], self._codings[k]
        if k not in values and node.kind == "column":
            column, what = rows[node.value], f"The column {node.value!r}"
            is_factor = isinstance(coding, Levels)
            values[k] = (
                Factor(column, pd.Index([])) if is_factor else tables.as_numbers(column, what)
            )
        elif k not in values:
            values[k] = self._value(node, rows)
        with explained(node):
            return coding.columns(values[k], contrasted, rows.index)


def _name(node: Node) -> str:
    """As it was typed. formulaic's `{x+1}` is named as Python would print what is inside."""
    if node.kind == "{}":
        with suppress(SyntaxError):
            return ast.unparse(ast.parse(node.parts[0].text.replace("^", "**")))
        node = node.parts[0]
    return str(node.value) if node.kind == "column" else node.text.replace("`", "")


def _has_levels(column: tables.Column, use: Use) -> bool:
    is_logical = use == "bare" and pd.api.types.infer_dtype(column) == "boolean"
    return use == "label" or is_logical or tables.is_text(column)
