"""Labels as JSON. docs/files.md defines their forms."""

import datetime
from collections.abc import Callable
from typing import Any

import numpy as np

from gaussbp._util.labels import Index, as_index, comparable
from gaussbp.errors import ModelError

Json = Any

NEWER = {"period", "duration", "interval"}
"""The kinds of label that version 1 lacks."""


def written(label: Any, name: str) -> Json:
    if isinstance(label, tuple):
        return [written(part, name) for part in label]
    if isinstance(label, datetime.date) and label == label:
        return {"datetime" if isinstance(label, datetime.datetime) else "date": label.isoformat()}
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, str | int | None) or (isinstance(label, float) and np.isfinite(label)):
        return label
    if isinstance(label, datetime.timedelta):
        return {"duration": label // datetime.timedelta(microseconds=1)}
    if type(label).__name__ == "Period" and hasattr(label, "freqstr"):
        return {"period": [written(label.start_time, name), label.freqstr]}
    if type(label).__name__ == "Interval" and hasattr(label, "closed"):
        return {"interval": [*written((label.left, label.right), name), label.closed]}
    raise ModelError(
        f"The label {label!r} of {name!r} cannot be saved. "
        "Use strings, finite numbers, dates, periods, durations, intervals, or tuples of those."
    )


def read(label: Json) -> Any:
    if isinstance(label, list):
        return tuple(read(part) for part in label)
    if not isinstance(label, dict):
        return label
    kinds = ["date", "datetime", *sorted(NEWER)]
    if len(label) != 1 or (kind := next(iter(label))) not in kinds:
        raise ModelError(f"A label's object has one key from {kinds}, unlike {label!r:.40}.")
    value = label[kind]
    try:
        if kind == "duration":
            return datetime.timedelta(microseconds=value)
        if kind not in NEWER:
            return getattr(datetime, kind).fromisoformat(value)
        import pandas as pd

        parts: Any = [pd.Timestamp(p) if isinstance(p, datetime.date) else p for p in read(value)]
        return pd.Period(*parts[:2]) if kind == "period" else pd.Interval(*parts)
    except (TypeError, ValueError, OverflowError):
        form = f"valid {kind}" if kind in NEWER else f"ISO 8601 {kind}"
        raise ModelError(f"{value!r:.40} is not a{'n' * (form[0] == 'I')} {form}.") from None


def written_index(index: Index, pack: Callable[[Any], Json]) -> Json:
    """A table's labels, in the form in which they are compared; None if some have no JSON form."""
    name, index = index.name, comparable(index)
    entry: dict[str, Json] = {} if name is None else {"name": str(name)}
    if index.dtype.kind == "i" and not index.hasnans:
        if name is None and hasattr(index, "step"):
            return {"range": [index.start, index.stop, index.step]}
        return entry | {"integers": pack(index.to_numpy(np.int64))}
    if index.dtype.kind == "M" and hasattr(index, "asi8") and not index.hasnans:
        unit = index.unit + ("" if index.tz is None else " UTC")
        return entry | {"integers": pack(index.asi8), "unit": unit}
    try:
        return entry | {"labels": [written(label, "") for label in index]}
    except ModelError:
        return None


def read_index(fields: dict[str, Json], unpack: Callable[[Json], Any]) -> Index:
    import pandas as pd

    if len(fields.keys() & {"range", "integers", "labels"}) != 1:
        raise ModelError('Give one of "range", "integers" and "labels".')
    try:
        if "range" in fields:
            return pd.RangeIndex(*np.array(fields["range"], np.int64).tolist())
        if "labels" in fields:
            index = as_index([read(label) for label in fields["labels"]])
        elif (numbers := np.asarray(unpack(fields["integers"]))).dtype.kind != "i":
            raise TypeError("they are no integers")
        elif "unit" in fields:
            unit, _, zone = fields["unit"].partition(" ")
            index = pd.DatetimeIndex(numbers.astype(f"datetime64[{unit}]"))
            index = index.tz_localize("UTC") if zone else index
        else:
            index = pd.Index(numbers)
        return index.rename(fields.get("name"))
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        raise ModelError(f"These labels are not valid: {error}") from None
