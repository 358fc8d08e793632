"""The columns of one part of a formula, from formulaic, encoded alike for any later data."""

import ast
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.utils.stateful_transforms import stateful_eval

from gaussbp._util.arrays import Floats, suggest
from gaussbp._util.memory import require_memory
from gaussbp._util.pieces import for_each
from gaussbp._util.text import listed
from gaussbp.errors import GaussBPError, ModelError
from gaussbp.presets.multilevel import tables
from gaussbp.presets.multilevel.formula import Part, Use, calls, written
from gaussbp.presets.multilevel.functions import ALIAS, FUNCTIONS, SCOPE, require_among


class Design:
    """Learns levels and the state of transforms from the first table that it encodes.

    With `single`, the part is an expression for one numeric column, such as the response.

    Attributes
    ----------
    names, keys : of each column, for users, and to tell whether another design has it too
    state : of transforms, by their code. What is here before learning is kept.
    """

    def __init__(self, part: Part, *, single: bool = False) -> None:
        self._part, self._single, self.text = part, single, written(part) or "1"
        self._uses = list(dict.fromkeys((t.text, t.use) for t in part if t.kind == "column"))
        self._levels: dict[tuple[str, Use | None], pd.Index[Any]] = {}
        self._spec: Any = None
        self._coded: list[str] = []  # the names, with aliases for the table's columns
        self.names: list[str] = []
        self.keys: list[Hashable] = []
        self.state: dict[str, dict[str, Any]] = {}

    @property
    def inputs(self) -> list[str]:
        return [name for name, _ in self._uses]

    def learn(self, rows: pd.DataFrame) -> Floats:
        """The (columns, rows) table."""
        self.learn_levels(rows)
        return self.learn_columns(rows)

    def factors(self, rows: pd.DataFrame) -> list[str]:
        """The columns whose levels get columns."""
        return [name for name, use in self._uses if use != "value" and _has_levels(rows[name], use)]

    def learn_levels(self, rows: pd.DataFrame, counts: Mapping[str, Floats] | None = None) -> None:
        """With `counts`, these rows only stand for the data: so many each, for each factor."""
        if self._is_column:
            return
        for name, use in self._uses:
            column, what = rows[name], f"The column {name!r}"
            if _has_levels(column, use):
                if use != "label" and (counts is None or name in counts):
                    tables.require_no_stray_word(column, what, (counts or {}).get(name))
                self._levels[name, use] = tables.as_levels(column, what).categories
        for (name, use), levels in self._levels.items():
            if use != "value":
                if len(levels) == 1:  # it would get no column, and vanish without a word
                    raise ModelError(
                        f"The factor {name!r} has a single level, {levels.tolist()[0]!r}, in the "
                        "rows that are used. Remove it from the formula."
                    )
                what = f"The factor {name!r}, with a column for each of {len(levels):,} levels,"
                require_memory(6 * len(levels) * len(rows), what)

    def learn_columns(self, rows: pd.DataFrame) -> Floats:
        if self._is_column:
            self.names = self.inputs
            return self.encode(rows)
        if (coded := self._plain_sum()) is None:
            frame = self._frame(rows.iloc[:1] if self._is_plain else rows)
            with self.explained():
                spec = ModelSpec(self._formula(), na_action="ignore", transform_state=self.state)
                matrix = spec.get_model_matrix(frame, context=FUNCTIONS)
                self._spec, self.state = matrix.model_spec, matrix.model_spec.transform_state
            coded = list(self._spec.column_names)
        with self.explained():
            self._coded, self.names = coded, self._as_typed(coded)
        self.keys = [ALIAS.sub(lambda match: repr(self._uses[int(match[1])]), n) for n in coded]
        if self._single:
            if len(self.names) != 1 or self._spec.factor_contrasts:
                raise ModelError(f"{self.text!r} must give one number for each row.")
            self.names = [self.text]
        if self._is_plain:
            return self._copied(rows)
        table = self._table(matrix, rows)
        self._probe = rows.iloc[[0, -1]], table[:, [0, -1]]
        return table

    def encode(self, rows: pd.DataFrame) -> Floats:
        if self._is_column:
            return tables.as_numbers(rows[self.names[0]], f"The column {self.names[0]!r}")[None]
        if self._is_plain:
            return self._copied(rows)
        known, table = self._probe
        for at in range(2 * any(use == "value" for _, use in self._uses)):
            again = self._evaluate(known.iloc[[at]])[:, 0]
            if (abs(again - table[:, at]) > 1e-9 * abs(table).max(axis=1)).any():
                raise ModelError(
                    f"{self.text!r} makes a row depend on the other rows, so it would mean "
                    "something else on new data. Use center(), scale() or poly(), which remember."
                )
        return self._evaluate(rows)

    def expressions(self) -> list[str]:
        """The Python code in the part."""
        if self._is_column:
            return []
        with self.explained():
            factors = [factor for term in self._formula() for factor in term.factors]
        return list(dict.fromkeys(f.expr for f in factors if f.eval_method.value == "python"))

    def made_factors(self, rows: pd.DataFrame) -> list[str]:
        """Those of `expressions` that give labels which are not just a column's."""
        codes, made = self.expressions(), []
        for code, values in zip(codes, self.values(codes, rows), strict=True):
            marks = getattr(values, "__formulaic_metadata__", None)
            is_factor = marks.kind.value == "categorical" if marks else False
            uses = [self._uses[int(number)][1] for number in ALIAS.findall(code)]
            is_labels = not isinstance(values, dict) and np.asarray(values).dtype.kind in "OSU"
            if (is_factor or is_labels) and uses != ["label"]:
                made.append(code)
        return made

    def values(self, codes: list[str], rows: pd.DataFrame) -> list[Any]:
        """Of some such code, or parts of it."""
        return self._values(codes, self._frame(rows)) if codes else []

    def as_typed(self, code: str) -> str:
        return self._as_typed([code])[0]

    @property
    def _is_column(self) -> bool:
        return self._single and len(self._part) == 1

    @property
    def _is_plain(self) -> bool:
        """Whether it is a sum of numeric columns, which formulaic would copy several times."""
        is_sum = all(t.use == "bare" or t.typed.strip() in ("+", "-", "0", "1") for t in self._part)
        return is_sum and not self._levels and not self._single

    def _plain_sum(self) -> list[str] | None:
        """The columns of the likes of `1 + x + z`, without the milliseconds of formulaic."""
        shape = "".join("x" if t.use == "bare" else t.typed.strip() for t in self._part)
        if not self._is_plain or not re.fullmatch(r"([01x](\+x)*)?", shape):
            return None
        aliases = [f"_gaussbp_{i}_" for i in range(len(self._uses))]
        return aliases if shape.startswith("0") else ["Intercept", *aliases]

    def _formula(self) -> Any:
        code = self._code(self._part)
        return Formula(f"0 + I({code})" if self._single else code or "1")

    def _frame(self, rows: pd.DataFrame) -> pd.DataFrame:
        inputs = {f"_gaussbp_{i}_": self._input(rows, *use) for i, use in enumerate(self._uses)}
        return pd.DataFrame(inputs, index=pd.RangeIndex(len(rows)), copy=False)

    def _values(self, codes: Iterable[str], frame: pd.DataFrame) -> list[Any]:
        scope = {**SCOPE, **{str(name): column for name, column in frame.items()}}
        with self.explained():
            return [stateful_eval(code, scope, None, dict(self.state), None) for code in codes]

    def _evaluate(self, rows: pd.DataFrame) -> Floats:
        frame, states = self._frame(rows), self._spec.encoder_state
        made = [c for c, (_, own) in states.items() if "categories" in own and c not in frame]
        with self.explained():
            for code, values in zip(made, self._values(made, frame), strict=True):
                require_among(values, states[code][1]["categories"], "the fitted data lack")
            return self._table(self._spec.get_model_matrix(frame, context=FUNCTIONS), rows)

    def _table(self, matrix: Any, rows: pd.DataFrame) -> Floats:
        table = np.empty((len(self.names), len(rows)))
        with self.explained():
            for name, out, (_, column) in zip(self.names, table, matrix.items(), strict=True):
                out[:] = column.to_numpy()
                tables.require_finite(out, rows.index, repr(name))
        return table

    def _copied(self, rows: pd.DataFrame) -> Floats:
        table = np.empty((len(self.names), len(rows)))
        aliases = map(ALIAS.fullmatch, self._coded)
        columns = [None if found is None else rows[self.inputs[int(found[1])]] for found in aliases]

        def fill(j: int) -> None:
            if (column := columns[j]) is None:
                table[j] = 1.0
            else:
                tables.copy_numbers(column, f"The column {column.name!r}", table[j])

        for_each(fill, range(len(table)), table.size)
        return table

    @contextmanager
    def explained(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except (GaussBPError, MemoryError):
            raise
        except Exception as error:  # a formula is code, and may raise anything
            reason = self._restored(str(error).partition("\n")[0])
            raise ModelError(f"Cannot evaluate {self.text!r}: {reason}") from None

    def _input(self, rows: pd.DataFrame, name: str, use: Use | None) -> Any:
        column = rows[name]
        if (levels := self._levels.get((name, use))) is None:
            values = tables.as_numbers(column, f"The column {name!r}")
            return values > 0 if column.dtype.kind == "b" and len(self._part) > 1 else values
        if use == "value":
            return column.to_numpy(object)
        codes = tables.positions(column, levels)
        if (codes < 0).any():
            raise ModelError(
                f"The column {name!r} has the level {listed(column[codes < 0].unique().tolist())}, "
                f"which the fitted data lack. They have {listed(levels.tolist())}."
            )
        return pd.Categorical.from_codes(codes, levels)

    def _code(self, part: Part) -> str:
        """Columns go by aliases, as their own names may be keywords, functions or not names."""
        words, functions = [], list(SCOPE)
        for kind, text, _, use, typed in part:
            if kind == "column":
                text = f"_gaussbp_{self._uses.index((text, use))}_"
            elif text == "as.factor":
                text = "factor"
            elif kind == "function" and text.partition(".")[0] not in functions:
                raise ModelError(f"A formula has no function {text!r}.{suggest(text, functions)}")
            words.append(" " * typed[0].isspace() + text)
        return "".join(words).strip()

    def _as_typed(self, names: Iterable[str]) -> list[str]:
        """formulaic spells a call as Python would, and the user will look for `I(x^2)`."""
        for call in calls(self._part):
            python, typed = ast.unparse(ast.parse(self._code(call))), written(call).replace("`", "")
            names = [name.replace(python, typed) for name in names]
        return list(map(self._restored, names))

    def _restored(self, text: str) -> str:
        return ALIAS.sub(lambda match: self._uses[int(match[1])][0], text)


def _has_levels(column: tables.Column, use: Use | None) -> bool:
    is_logical = use == "bare" and pd.api.types.infer_dtype(column) == "boolean"
    return use == "label" or is_logical or tables.is_text(column)
