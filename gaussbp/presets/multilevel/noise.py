"""The noise of the rows: weights, known variances, and strata with variances of their own."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gaussbp._util.arrays import Floats
from gaussbp.errors import ModelError
from gaussbp.presets.multilevel import tables


class Scales(NamedTuple):
    """`weights=` or `noise_var=`: a column's name, an array, or None."""

    argument: str
    source: Any

    @classmethod
    def of(cls, weights: Any, noise_var: Any, noise_by: object) -> "Scales":
        if noise_by is not None and not isinstance(noise_by, str):
            raise ModelError(f"noise_by must be the name of a column, not {noise_by!r:.60}.")
        if noise_var is not None and (weights is not None or noise_by is not None):
            raise ModelError(
                "noise_var gives the noise variances outright, so it cannot go with weights or "
                "noise_by, which shape an unknown one."
            )
        return cls("weights", weights) if noise_var is None else cls("noise_var", noise_var)

    @property
    def are_known(self) -> bool:
        return self.argument == "noise_var"

    @property
    def inputs(self) -> list[str]:
        return [self.source] if isinstance(self.source, str) else []

    @property
    def void(self) -> str:
        """Words for the other cause of a dropped row, to follow those for a missing value."""
        if self.source is None:
            return ""
        return " or an infinite variance" if self.are_known else " or a weight of zero"

    def require_no_array(self) -> None:
        if not isinstance(self.source, str | int | float | np.number | None):
            raise ModelError(f"With a Dask DataFrame, {self.argument} must be a column's name.")

    def for_new_rows(self, given: "Scales") -> "Scales":
        """What a caller has `given`, or else the model's own column."""
        if given.source is None and self.source is not None and not self.inputs:
            raise ModelError(f"The noise of new rows depends on {self.argument}=. Pass that too.")
        if given.source is not None and given.are_known != self.are_known:
            raise ModelError(f"This model takes {self.argument}=, not {given.argument}=.")
        return self if given.source is None else given

    def column(self, rows: pd.DataFrame) -> tables.Column:
        """A row whose noise is infinite says nothing, so its entry here is missing."""
        column = self._given(rows)
        if self.source is None or tables.is_text(column):
            return column
        is_void = column == (np.inf if self.are_known else 0)
        return column.mask(is_void.fillna(False)) if is_void.any() else column

    def _given(self, rows: pd.DataFrame) -> tables.Column:
        if isinstance(self.source, str):
            return rows[self.source]
        if self.source is None or isinstance(self.source, int | float | np.number):
            return pd.Series(1.0 if self.source is None else self.source, rows.index)
        return tables.beside(rows, self.source, self.argument)

    def precisions(self, column: tables.Column) -> Floats:
        what = self.argument + "".join(f" ({name!r})" for name in self.inputs)
        values = tables.as_numbers(column, what)
        if (values < 0).any():
            at = int((values < 0).argmax())
            raise ModelError(
                f"{what} must be positive, but is {values[at]:g} in "
                f"{tables.row_name(column.index, at)}. To leave a row out, make it missing."
            )
        with np.errstate(divide="ignore"):
            return 1 / abs(values) if self.are_known else values  # -0.0 is a zero too
