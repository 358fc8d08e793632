"""R's types: numbers, logicals, text and factors, and the conversions among them.

A column is a pandas Series on a default index, so that Python's methods work on it. NaN is R's NA.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.text import listed
from gaussbp.presets.multilevel import tables


class Basis(np.ndarray[Any, Any]):
    """A (rows, columns) matrix whose columns are counted from 1, as in R."""


class BasisWithIntercept(np.ndarray[Any, Any]):
    """One whose columns sum to 1, and which loses the first where a factor would lose a level."""


class Factor(NamedTuple):
    """
    Attributes
    ----------
    labels : of each row. In new data, some may not be among the levels.
    contrasts : formulaic's, or None for a column for each level but the first
    is_whole : whether every level has a column, even beside an intercept
    """

    labels: "pd.Series[Any]"
    levels: "pd.Index[Any]"
    is_ordered: bool = False
    contrasts: Any = None
    is_whole: bool = False

    @classmethod
    def of_codes(cls, codes: Ints, levels: Any) -> "Factor":
        """Levels with the same name are merged."""
        merged, distinct = pd.factorize(pd.Index(levels))
        kind = pd.CategoricalDtype(pd.Index(distinct))
        labels = pd.Categorical.from_codes(np.append(merged, -1)[codes], dtype=kind)
        return cls(pd.Series(labels), labels.categories)

    def codes(self) -> Ints:
        """Of each row's level, or −1 for NA."""
        if getattr(self.labels.dtype, "categories", None) is self.levels:
            return np.asarray(self.labels.cat.codes, np.intp)
        codes = tables.positions(self.labels, self.levels)
        if unseen := self.labels[codes < 0].dropna().unique().tolist():
            raise UnseenLevelError(
                f"has the level {listed(unseen)}, which the fitted data lack. They have "
                f"{listed(self.levels.tolist())}."
            )
        return codes

    def position(self, level: Any) -> int:
        """R compares levels as text, so "12" finds 12."""
        names, (name,) = as_text(self.levels).tolist(), as_text([level])
        if name not in names:
            raise ValueError(f"{level!r} is not among the levels, {listed(self.levels.tolist())}.")
        return int(names.index(name))


class UnseenLevelError(Exception):
    """The rest of a sentence that starts with the factor's name."""


def kind_of(value: Any) -> str:
    """One of "factor", "text", "logical" and "number"."""
    if isinstance(value, Factor):
        return "factor"
    dtype = value.dtype if hasattr(value, "dtype") else np.asarray(value).dtype
    if dtype.kind in "OSU":
        found = pd.api.types.infer_dtype(np.asarray(value, object).ravel())
        if found in ("string", "bytes", "mixed", "mixed-integer"):
            return "text"
        return "logical" if found == "boolean" else "number"
    return "logical" if dtype.kind == "b" else "number"


def as_number(value: Any) -> Floats:
    """TRUE is 1. The result is an array, of no dimension for a single number."""
    if (kind := kind_of(value)) in ("factor", "text"):
        what = "a factor" if kind == "factor" else "text"
        raise TypeError(f"it needs numbers, and was given {what}.")
    if isinstance(value, pd.Series) and value.dtype == "boolean":
        return np.asarray(value.to_numpy(float, na_value=np.nan))
    if value is None or np.iscomplexobj(value):
        raise TypeError(f"it needs real numbers, and was given {value!r:.30}.")
    return np.asanyarray(value, float)


def as_count(value: Any, name: str, least: int) -> int:
    number = as_number(value)
    if number.size != 1 or not number.item() >= least or number.item() % 1:
        raise ValueError(f"{name} must be one whole number, at least {least}.")
    return int(number.item())


def as_truth(value: Any) -> Floats:
    """1, 0 or NaN."""
    return np.asarray(np.sign(abs(as_number(value))))


def logical(truth: Floats) -> Any:
    """The inverse of `as_truth`."""
    if not np.isnan(truth).any():
        return pd.Series(truth > 0) if truth.ndim == 1 else (truth > 0)[()]
    if truth.ndim != 1:
        raise ValueError("it compares a value that is not a number.")
    return pd.Series(pd.arrays.BooleanArray(truth > 0, np.isnan(truth)))


def as_text(value: Any) -> Any:
    """As R's `as.character`: 12.0 is "12". NA is None."""
    values = np.asarray(as_labels(value), object)
    codes, distinct = pd.factorize(values.ravel())
    words = np.array([*map(_word, distinct), None], object)
    return words[codes].reshape(values.shape) if values.ndim else np.array(words[codes[0]], object)


def _word(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    return f"{value + 0.0:.15g}" if isinstance(value, float | np.floating) else str(value)


def as_labels(value: Any) -> Any:
    """A factor's labels as plain values; anything else as it is."""
    return value.labels.astype(object).infer_objects() if isinstance(value, Factor) else value


def is_missing(value: Any) -> Any:
    return np.asarray(pd.isna(value.labels if isinstance(value, Factor) else value))


def for_python(value: Any) -> Any:
    """NumPy knows no factors, and there a comparison with NaN is false."""
    if isinstance(value, pd.Series) and value.dtype == "boolean":
        return value.fillna(False).astype(bool)
    return as_labels(value)


def aligned(*arrays: Any) -> list[Any]:
    """A vector goes with each column of a matrix. R's recycling of a shorter one is refused."""
    if len({len(array) for array in arrays if array.ndim and array.size > 1}) > 1:
        raise ValueError("it combines values of different lengths. To test several, use %in%.")
    is_matrix = any(array.ndim == 2 for array in arrays)
    return [array[:, None] if is_matrix and array.ndim == 1 else array for array in arrays]


def like(result: Any, *operands: Any) -> Any:
    """A Series if an operand is one, and a Python number if it is a single one."""
    for operand in operands:
        if isinstance(operand, pd.Series) and operand.shape == result.shape:
            return pd.Series(result, operand.index, copy=False)
    return result if np.ndim(result) else np.asarray(result).item()
