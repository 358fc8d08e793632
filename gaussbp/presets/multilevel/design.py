"""The columns of one part of a formula, from formulaic, encoded alike for any later data."""

import ast
import re
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic import model_matrix
from formulaic.errors import DataMismatchWarning
from formulaic.transforms import TRANSFORMS

from gaussbp._arrays import Floats, suggest
from gaussbp._memory import require_memory
from gaussbp._text import listed
from gaussbp.errors import GaussBPError, ModelError
from gaussbp.presets.multilevel import tables
from gaussbp.presets.multilevel.formula import Part, Use, calls, written

_FUNCTIONS: Mapping[str, Any] = {
    "factor": TRANSFORMS["C"],
    "ifelse": np.where,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "ceiling": np.ceil,
} | {
    name: getattr(np, name)
    for name in ("sqrt", "abs", "sin", "cos", "tan", "tanh", "log1p", "expm1", "floor", "round")
}
_ALIAS = re.compile(r"_gaussbp_(\d+)_")


class Design:
    """Learns levels and the state of transforms from the first table that it encodes.

    With `single`, the part is an expression for one numeric column, such as the response.
    """

    def __init__(self, part: Part, *, single: bool = False) -> None:
        self._part, self._single, self.text = part, single, written(part) or "1"
        self._uses = list(dict.fromkeys((t.text, t.use) for t in part if t.kind == "column"))
        self._levels: dict[tuple[str, Use | None], pd.Index[Any]] = {}
        self._spec: Any = None
        self.names: list[str] = []

    @property
    def inputs(self) -> list[str]:
        return [name for name, _ in self._uses]

    def learn(self, rows: pd.DataFrame) -> Floats:
        """The (columns, rows) table."""
        if self._single and len(self._part) == 1:
            self.names = self.inputs
            return self.encode(rows)
        for name, use in self._uses:
            column, what = rows[name], f"The column {name!r}"
            is_logical = use == "bare" and pd.api.types.infer_dtype(column) == "boolean"
            if use == "label" or is_logical or tables.is_text(column):
                if use != "label":
                    tables.require_no_stray_word(column, what)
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
        table = self._evaluate(rows)
        self._probe = rows.iloc[[0, -1]], table[:, [0, -1]]
        return table

    def encode(self, rows: pd.DataFrame) -> Floats:
        if self._spec is None:
            return tables.as_numbers(rows[self.names[0]], f"The column {self.names[0]!r}")[None]
        known, table = self._probe
        for at in range(2):
            again = self._evaluate(known.iloc[[at]])[:, 0]
            if (abs(again - table[:, at]) > 1e-9 * abs(table).max(axis=1)).any():
                raise ModelError(
                    f"{self.text!r} makes a row depend on the other rows, so it would mean "
                    "something else on new data. Use center(), scale() or poly(), which remember."
                )
        return self._evaluate(rows)

    def _evaluate(self, rows: pd.DataFrame) -> Floats:
        inputs = {f"_gaussbp_{i}_": self._input(rows, *use) for i, use in enumerate(self._uses)}
        frame = pd.DataFrame(inputs, index=pd.RangeIndex(len(rows)), copy=False)
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                if self._spec is None:
                    code = self._code(self._part)
                    code = f"0 + I({code})" if self._single else code or "1"
                    matrix = model_matrix(
                        code, frame, context=_FUNCTIONS, output="numpy", na_action="ignore"
                    )
                else:
                    matrix = self._spec.get_model_matrix(frame, context=_FUNCTIONS)
                self._spec = matrix.model_spec
                self.names = self._as_typed(self._spec.column_names)
                table = np.array(np.asarray(matrix).T, float, order="C").reshape(-1, len(rows))
        except (GaussBPError, MemoryError):
            raise
        except Exception as error:  # a formula is code, and may raise anything
            reason = self._restored(str(error).partition("\n")[0]).partition(" They are being")[0]
            raise ModelError(f"Cannot evaluate {self.text!r}: {reason}") from None
        if self._single:
            if len(table) != 1 or self._spec.factor_contrasts:
                raise ModelError(f"{self.text!r} must give one number for each row.")
            self.names = [self.text]
        for name, column in zip(self.names, table, strict=True):
            tables.require_finite(column, rows.index, repr(name))
        return table

    def _input(self, rows: pd.DataFrame, name: str, use: Use | None) -> Any:
        column = rows[name]
        if (levels := self._levels.get((name, use))) is None:
            values = tables.as_numbers(column, f"The column {name!r}")
            return values > 0 if column.dtype.kind == "b" and len(self._part) > 1 else values
        if use == "value":
            return column.to_numpy(object)
        codes = levels.get_indexer(pd.Index(column))
        if (codes < 0).any():
            raise ModelError(
                f"The column {name!r} has the level {listed(column[codes < 0].unique().tolist())}, "
                f"which the fitted data lack. They have {listed(levels.tolist())}."
            )
        return pd.Categorical.from_codes(codes, levels)

    def _code(self, part: Part) -> str:
        """Columns go by aliases, as their own names may be keywords, functions or not names."""
        words, functions = [], [*_FUNCTIONS, *TRANSFORMS]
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
        return _ALIAS.sub(lambda match: self._uses[int(match[1])][0], text)
