"""A user's table, of whichever library, as checked pandas columns."""

import sys
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gaussbp._util.arrays import Bools, Floats, Ints, as_floats, suggest
from gaussbp._util.labels import is_default, is_numbering, labels_of, reordering
from gaussbp.errors import ModelError

Column: TypeAlias = "pd.Series[Any]"


class Place(str):
    """As an index's name, where its rows are. If empty, each label is a row's whole name."""


def is_dask(data: object) -> bool:
    module = sys.modules.get("dask.dataframe")
    return isinstance(data, getattr(module, "DataFrame", ()))


def select(data: Any, names: Iterable[str]) -> pd.DataFrame:
    """Those columns of a pandas or Polars table, or of a mapping to arrays."""
    if is_dask(data):
        raise ModelError("This takes a table in memory, not a Dask DataFrame. Compute some rows.")
    is_polars = type(data).__module__.startswith("polars") and hasattr(data, "get_column")
    if not is_polars and not isinstance(data, pd.DataFrame | Mapping):
        raise ModelError(
            "The data must be a pandas, Polars or Dask DataFrame, or a dict of arrays, "
            f"not {type(data).__name__}."
        )
    known, names = list(data.columns if is_polars else data), list(dict.fromkeys(names))
    for name in names:
        if name not in known:
            raise ModelError(f"The data have no column {name!r}.{suggest(name, known)}")
        if known.count(name) > 1:
            raise ModelError(f"The data have more than one column {name!r}.")
    if isinstance(data, pd.DataFrame):
        return pd.DataFrame({name: _usual(data[name]) for name in names}, data.index, copy=False)
    if is_polars:
        # Only an Enum has an order of its own; a Categorical's is that of first appearance.
        own = (data[n].cast(str) if "Categorical" in str(data[n].dtype) else data[n] for n in names)
        return pd.DataFrame({c.name: _as_column(c, f"The column {c.name!r}") for c in own})
    columns = {name: _as_column(data[name], f"The column {name!r}") for name in names}
    first = next(iter(columns.values()), pd.Series())
    for name, column in columns.items():
        columns[name] = _aligned(first, data[name], column, f"The column {name!r}")
    return pd.DataFrame(columns, first.index)


def beside(table: "pd.DataFrame | Column", values: Any, what: str) -> Column:
    """An array as a further column of the table."""
    return _aligned(table, values, _as_column(values, what), what)


def _aligned(table: "pd.DataFrame | Column", values: Any, column: Column, what: str) -> Column:
    if len(column) != len(table):
        raise ModelError(f"{what} has {len(column):,} entries for {len(table):,} rows.")
    index = (*labels_of(values), None)[0]
    if index is not None and not index.equals(table.index):
        if (order := reordering(index, table.index)) is not None:
            column = column.iloc[order]
        elif not is_default(index) or is_numbering(table.index):
            raise ModelError(f"{what} has another index than the data. Align it, or pass an array.")
    return column.set_axis(table.index)


def _as_column(values: Any, what: str) -> Column:
    try:
        if isinstance(values, str | Mapping) or not hasattr(values, "__len__"):
            raise TypeError
        column = pd.Series(values.to_pandas() if hasattr(values, "to_pandas") else values)
    except (TypeError, ValueError):
        raise ModelError(
            f"{what} must be a one-dimensional array, with a value for each row."
        ) from None
    if column.dtype == object and type(np.ma.masked) in set(map(type, column.to_numpy())):
        return _as_column([None if cell is np.ma.masked else cell for cell in column], what)
    if column.dtype.kind == "f" and not isinstance(values, pd.Series) and _is_long(column).any():
        return _whole_numbers(values, column)
    return _usual(column)


def _usual(column: Column) -> Column:
    """In a type that pandas can sort and look up."""
    if isinstance(column.dtype, pd.ArrowDtype) and hasattr(column.dtype.pyarrow_dtype, "ordered"):
        arrow = column.array.__arrow_array__()  # type: ignore[attr-defined]
        return pd.Series(arrow.to_pandas().array, column.index, name=column.name)
    return column.astype(np.float32) if column.dtype == np.float16 else column


def _is_long(numbers: "Column | pd.Index[Any]", floats: object = None) -> Bools:
    """Whether floats of their own type, or of this one, skip whole numbers at each one's size."""
    bits = 24 if getattr(numbers.dtype if floats is None else floats, "itemsize", 8) == 4 else 53
    return np.asarray(abs(numbers.to_numpy(float, na_value=np.nan)) >= 2**bits)


def _whole_numbers(values: Any, floats: Column) -> Column:
    """pandas makes floats of integers beside a gap, which merges long ids. This undoes that."""
    lists = (getattr(values, name, None) for name in ("to_pylist", "to_list", "tolist"))
    cells = pd.Series(next(filter(None, lists), lambda: list(values))(), floats.index, object)
    if pd.api.types.infer_dtype(cells.dropna()) != "integer":
        return floats
    cells = cells.where(cells.notna(), None)
    return cells.astype("Int64") if abs(floats).max() < 2**63 else cells


def is_text(column: Column) -> bool:
    """Whether it holds labels rather than numbers or dates."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    return pd.api.types.infer_dtype(column) in ("string", "bytes", "mixed", "mixed-integer")


def as_numbers(column: Column, what: str) -> Floats:
    """Finite numbers, from a column without missing values. They are a private copy."""
    return copy_numbers(column, what, np.empty(len(column)))


def copy_numbers(column: Column, what: str, out: Floats) -> Floats:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        out[:] = column.to_numpy()
        require_finite(out, column.index, what)
        return out
    if is_text(column):
        require_no_stray_word(column, what)
        raise ModelError(f"{what} must hold numbers, but holds labels, such as {column.iloc[0]!r}.")
    kind = pd.api.types.infer_dtype(column)
    if column.dtype.kind == "m" or kind.startswith("timedelta"):
        raise ModelError(
            f"{what} holds durations. Convert them to a number in your unit, as dividing by "
            'pd.Timedelta("1 day") does, or use factor() for a level per duration.'
        )
    if kind == "interval":
        raise ModelError(f"{what} holds intervals. Use their midpoints, or factor() for levels.")
    if column.dtype.kind == "M" or kind.startswith(("date", "time", "period")):
        raise ModelError(
            f"{what} holds dates or times. Convert them to a number in your unit, such as days "
            "since the start, or use factor() for a level per date."
        )
    raw = column.to_numpy()
    if raw.dtype.kind == "f":
        require_finite(raw, column.index, what)
    out[:] = as_floats(raw, what)
    return out


def require_finite(values: Floats, index: "pd.Index[Any]", what: str) -> None:
    if not (finite := np.isfinite(values)).all():
        at = int(finite.argmin())
        raise ModelError(f"{what} must be finite, but is {values[at]} in {row_name(index, at)}.")


def require_no_stray_word(column: Column, what: str, counts: Floats | None = None) -> None:
    """Numbers with a word among them would otherwise become a factor of many levels.

    Each row stands for `counts` rows of the data, or for one.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        return
    words, by_level = is_word(column)
    if words.any() and (np.average(words, weights=counts) < 0.5 or by_level.mean() < 0.5):
        at = int(words.argmax())
        raise ModelError(
            f"{what} holds numbers, but also {column.iloc[at]!r} in {row_name(column.index, at)}. "
            "Correct that and convert the column, or write factor() around it if these are labels."
        )


def is_word(column: Column) -> tuple[Bools, Bools]:
    """Whether it does not read as a number: for each row, and for each distinct value."""
    codes, levels = pd.factorize(column)
    by_level = np.asarray(pd.isna(pd.to_numeric(np.asarray(levels, object), errors="coerce")))
    return by_level[codes], by_level


def as_levels(column: Column, what: str) -> "pd.Categorical[Any]":
    """The levels that occur: in the column's own order if it has one, and otherwise sorted."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "i" and len(column):
        values = column.to_numpy()
        if values.min() >= 0 and (top := int(values.max())) <= 4 * len(values):
            occurs = np.zeros(top + 1, bool)
            occurs[values] = True  # several times faster than hashing
            found = pd.Index(np.flatnonzero(occurs).astype(values.dtype))
            codes = (occurs.cumsum(dtype=np.min_scalar_type(-top - 2)) - 1).take(
                values, mode="clip"
            )
            return pd.Categorical.from_codes(codes, found, validate=False)
    try:
        codes, levels = pd.factorize(column, sort=True)
    except TypeError:
        raise ModelError(f"{what} must hold labels of one kind, such as text or numbers.") from None
    if isinstance(levels, pd.CategoricalIndex):
        levels = levels.astype(levels.categories.dtype)
    if levels.dtype.kind == "f" and (is_long := _is_long(levels) & np.isfinite(levels)).any():
        warnings.warn(
            f"{what} has labels such as {levels[is_long][0]:.0f} as floats, which cannot hold so "
            "many digits, so different labels may have merged. Read the column as text, or with "
            'dtype="Int64".',
            UserWarning,
            stacklevel=2,
        )
    return pd.Categorical.from_codes(codes, levels, validate=False)


def positions(column: Column, levels: "pd.Index[Any]") -> Ints:
    """Of each label among the levels, or −1."""
    kinds = column.dtype.kind + levels.dtype.kind
    if kinds in ("fi", "fu") and _is_long(column).any() and _is_long(levels, column.dtype).any():
        raise ModelError(
            f"The column {column.name!r} has labels as floats, which cannot hold all their digits. "
            'Give them as integers, with dtype="Int64" if some are missing.'
        )
    # An index builds its hash table on first use, which threads must not share.
    return np.asarray(levels.copy(deep=True).get_indexer(pd.Index(column, dtype=column.dtype)))


def row_name(index: "pd.Index[Any]", at: int) -> str:
    label = index[at : at + 1].tolist()[0]
    if isinstance(index.name, Place):
        return f"row {label!r} of {index.name}" if index.name else str(label)
    return f"line {label}" if index.name == "line" else f"row {label!r}"
