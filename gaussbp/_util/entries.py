"""What `np.asarray` gets wrong in users' data: it drops masks, and turns dates into numbers."""

import sys
from collections import deque
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

LISTS = (list, tuple, deque)

_DEEPEST = 4  # no argument has more axes, and a list may hold itself
_SEQUENCES = set(LISTS)
_SINGLE = (int, float, str, np.generic)
_DATES = ("date", "time", "period", "duration")


def entries(value: Any, missing: bool) -> NDArray[Any]:
    """Numbers, with NaN for every kind of missing value. Anything else raises `TypeError`.

    With `missing`, one missing value in a list of arrays stands for a whole array.
    """
    if isinstance(value, LISTS) and not _is_plain(value):
        return _joined(value, missing, _DEEPEST)
    _require_no_dates(value)
    raw = np.asarray(value)
    if raw.dtype.kind not in "biufO":
        raise TypeError("it holds text" if raw.dtype.kind in "SU" else f"it is {raw.dtype}")
    if type(value) is not np.ndarray and isinstance(value, np.ma.MaskedArray):
        raw = np.where(np.ma.getmaskarray(value), np.nan, raw)
    if raw.dtype.kind == "O":
        if "pandas" in sys.modules:  # it has missing values of its own
            raw = np.where(sys.modules["pandas"].isna(raw), np.nan, raw)
        kinds = set(map(type, raw.flat))
        if any(issubclass(kind, str | bytes) for kind in kinds):
            raise TypeError("it holds text")
        if kinds & {np.datetime64, np.timedelta64}:
            raise TypeError("it holds dates or durations")
        if raw.ndim == 1 and kinds & {*LISTS, np.ndarray, np.ma.MaskedArray, type(np.ma.masked)}:
            return _joined(raw, missing, _DEEPEST)  # as in a column with a vector in each cell
    return raw


def _is_plain(items: Any) -> bool:
    """Whether it is nested lists of numbers or of plain arrays, which NumPy reads as they are."""
    for _ in range(_DEEPEST):
        kinds = set(map(type, items))
        if not kinds or not kinds <= _SEQUENCES:
            return kinds == {np.ndarray} or all(
                kind is type(None) or issubclass(kind, _SINGLE) for kind in kinds
            )
        items = list(chain.from_iterable(items))
    raise TypeError("it has too many axes")


def _joined(items: Any, missing: bool, depth: int) -> NDArray[Any]:
    if not depth:
        raise TypeError("it has too many axes")
    parts = [
        _joined(item, missing, depth - 1)
        if type(item) in _SEQUENCES and not _is_plain(item)
        else np.asarray(entries(item, missing), float)
        for item in items
    ]
    if missing:
        shape = next((part.shape for part in parts if part.ndim), ())
        parts = [p if p.ndim or not np.isnan(p) else np.full(shape, np.nan) for p in parts]
    return np.array(parts)


def _require_no_dates(value: Any) -> None:
    """Polars and Arrow would give a table's dates as counts of days."""
    if hasattr(value, "column_names"):
        columns = zip(value.column_names, value.schema.types, strict=True)
    elif hasattr(type(value), "columns") and hasattr(type(value), "dtypes"):
        columns = zip(value.columns, value.dtypes, strict=True)
    else:
        return
    for name, kind in columns:
        if type(kind) is not np.dtypes.Float64DType and str(kind).lower().startswith(_DATES):
            raise TypeError(
                f"its column {name!r} holds dates or durations. Drop that column, or make it the "
                "index of a pandas table."
            )
