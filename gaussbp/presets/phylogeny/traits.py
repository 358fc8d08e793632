"""Values by tip label, from a mapping or a table, and their match to a tree's tips."""

import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats, Ints, as_floats, suggest
from gaussbp._util.text import counted, listed
from gaussbp.errors import ModelError
from gaussbp.presets.arguments import Run, Spread

_SHOWN = 20


class Labelled(NamedTuple):
    """`values` is (n,) or (n, d), with NaN for what is missing. A table also has `names`."""

    labels: list[str]
    values: Floats
    names: Sequence[object] = ()


def _is_labelled(data: object) -> bool:
    is_table = hasattr(data, "to_pandas") and hasattr(data, "columns")
    return isinstance(data, Mapping) or is_table or hasattr(data, "iloc")


def labelled(data: Any, what: str) -> Labelled:
    if not _is_labelled(data):
        raise ModelError(
            f"{what} must map tip labels to values, or be a pandas or Polars table, "
            f"not {type(data).__name__}."
        )
    if isinstance(data, Mapping):
        found = Labelled(list(map(str, data)), _stacked(data, what))
    else:
        found = _from_table(data, what)
    if not found.values.size:
        raise ModelError(f"{what} holds no values.")
    return found


def by_trait(value: Any, names: Sequence[object]) -> Any:
    """A pandas vector or matrix that is labelled by the traits' names, as an array in order."""
    if not hasattr(value, "iloc") or not all(_are(axis, names) for axis in value.axes):
        return value
    return value.loc[(list(names),) * value.ndim].to_numpy()


def _are(given: Sequence[object], names: Sequence[object]) -> bool:
    return len(given) == len(set(names)) == len(names) and set(given) == set(names)


def _stacked(data: Mapping[Any, Any], what: str) -> Floats:
    try:
        values = as_floats(list(data.values()), what, missing=True)
        if values.ndim <= 2:
            return values
    except ModelError:
        pass
    # Tip by tip is slower, but finds the one at fault, and lets one NaN stand for all traits.
    rows = {key: as_floats(row, f"{what}[{key!r}]", missing=True) for key, row in data.items()}
    given = {key: row for key, row in rows.items() if row.ndim or not np.isnan(row)}
    first, shape = next(((key, row.shape) for key, row in given.items()), (None, ()))
    for key, row in given.items():
        if row.ndim > 1 or row.shape != shape:
            raise ModelError(
                f"{what} must give each tip a number, or each a vector of one length, but {key!r} "
                f"has shape {row.shape}{f' and {first!r} has {shape}' * (key != first)}. Write NaN "
                "for a missing value."
            )
    return np.array([np.broadcast_to(row, shape) for row in rows.values()])


def _from_table(data: Any, what: str) -> Labelled:
    """The labels are the index if that is text, else the one column of text, else the index."""
    import pandas as pd

    from gaussbp.presets.multilevel.tables import is_text

    table = data.to_pandas() if hasattr(data, "to_pandas") else data
    is_series = isinstance(table, pd.Series)
    table = table.to_frame() if is_series else table
    text = [name for name, column in table.items() if is_text(column)]
    if len(text) == 1 and not is_series and not is_text(table.index.to_series()):
        table, text = table.set_index(text[0]), []
    if text:
        raise ModelError(
            f"{what} holds text in {listed(text)}. Keep the tip labels, as the index or as the one "
            "column of text, and columns of numbers, with NaN for what is missing."
        )
    if not is_series and isinstance(table.index, pd.RangeIndex) and table.index.name is None:
        raise ModelError(
            f"{what} has no tip labels. Give it a column of text, or name their column with "
            "set_index."
        )
    if table.index.to_frame().isna().any(axis=None):
        raise ModelError(f"{what} has a row without a tip label.")
    columns = [
        as_floats(column, f"The column {name!r} of {what}", missing=True)
        for name, column in table.items()
    ]
    values = np.reshape(columns, (len(columns), len(table))).T
    labels = list(map(str, table.index))
    return Labelled(labels, values[:, 0]) if is_series else Labelled(labels, values, list(table))


def require_distinct(labels: Sequence[str], whose: str) -> None:
    if len(set(labels)) < len(labels):
        twice = [label for label, count in Counter(labels).items() if count > 1]
        raise ModelError(f"{whose} must differ, but these repeat: {listed(twice, _SHOWN)}.")


def matched(labels: Sequence[str], tips: Sequence[str], what: str) -> Ints:
    """Each label's tip. Failing an exact match, a space may stand for Newick's underscore."""
    by_label = {tip: i for i, tip in enumerate(tips)}
    found = np.array([by_label.get(label, -1) for label in labels])
    if (found < 0).any():
        alike: dict[str, int] = {}
        for i, tip in enumerate(map(_spelling, tips)):
            alike[tip] = -1 if tip in alike else i
        for i in np.flatnonzero(found < 0).tolist():
            found[i] = alike.get(_spelling(labels[i]), -1)
    if (found < 0).any():
        strays = [labels[i] for i in np.flatnonzero(found < 0).tolist()]
        idle = [tips[i] for i in np.setdiff1d(np.arange(len(tips)), found)]
        raise ModelError(
            f"{what} has {counted(len(strays), 'label')} that the tree lacks: "
            f"{listed(strays, _SHOWN)}.{suggest(strays[0], idle[:10_000])} "
            f"Tips without data: {listed(idle, _SHOWN) or 'none'}. "
            "Correct the labels, or drop those rows."
        )
    if np.bincount(found).max() > 1:
        require_distinct([tips[i] for i in found], f"The tip labels in {what}")
    return found


def _spelling(label: str) -> str:
    return unicodedata.normalize("NFC", label).replace("_", " ")


def noise_of(noise: Any, table: Any, traits: Labelled, rows: Ints, tips: Sequence[str]) -> Spread:
    """The covariance of each of the `traits`, which were read from `table` and belong to `rows`."""
    noise, values = by_trait(noise, traits.names), traits.values.reshape(len(rows), -1)
    count, dim = values.shape
    if not _is_labelled(noise):
        return Run(count, f"the {count:,} rows of traits").spread(noise, dim, "noise")
    if _is_beside(noise, table):
        noise = noise.loc[table.index].set_axis(traits.labels)
    labels, variances, names = labelled(noise, "noise")
    variances = variances.reshape(len(labels), -1)
    if names and _are(names, traits.names):
        variances = variances[:, [names.index(name) for name in traits.names]]
    if variances.shape[1] not in (1, dim):
        raise ModelError(f"noise has {variances.shape[1]} variances per tip, for {dim} traits.")
    by_tip = np.full((len(tips), variances.shape[1]), np.nan)
    by_tip[matched(labels, tips, "noise")] = variances
    known = by_tip[rows]
    if (bad := (known < 0) | (np.isnan(known) & ~np.isnan(values))).any():
        names = [tips[i] for i in rows[bad.any(axis=1)]]
        raise ModelError(f"noise needs a variance of zero or more for {listed(names)}.")
    return Spread("noise", np.nan_to_num(known))


def _is_beside(noise: Any, table: Any) -> bool:
    """Whether it is columns of numbers that pandas would align with the table."""
    if not (hasattr(noise, "iloc") and hasattr(table, "iloc")):
        return False
    is_numeric = all(kind.kind in "iuf" for kind in np.atleast_1d(noise.dtypes))
    return is_numeric and noise.index.is_unique and bool(table.index.isin(noise.index).all())
