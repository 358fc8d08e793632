"""Values by label, from a mapping or a table, and their match to a tree's nodes."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats, Ints, as_floats, suggest
from gaussbp._util.labels import Axis, Index, Labelled, as_labelled, is_default, labels_of
from gaussbp._util.text import counted, listed
from gaussbp.errors import ModelError
from gaussbp.graph.covariances import Unknown
from gaussbp.presets.arguments import Run, Spread, as_noise

_SHOWN = 20


class ByLabel(NamedTuple):
    """`values` is (n,) or (n, d), with NaN for what is missing. A table also has `names`."""

    labels: list[str]
    values: Floats
    names: Index = None


def _is_labelled(data: object) -> bool:
    is_table = hasattr(data, "to_pandas") and hasattr(data, "columns")
    return isinstance(data, Mapping) or is_table or hasattr(data, "iloc")


def from_xarray(data: Any) -> Any:
    """A `DataArray` with labels on its rows as a pandas object; anything else as it is."""
    is_array = hasattr(type(data), "dims") and hasattr(data, "ndim") and data.ndim in (1, 2)
    return data.to_pandas() if is_array and labels_of(data)[0] is not None else data


def labelled(data: Any, what: str, infinite: bool = False) -> ByLabel:
    if not _is_labelled(data):
        raise ModelError(
            f"{what} must map tip labels to values, or be a pandas or Polars table, "
            f"not {type(data).__name__}."
        )
    found = (_from_mapping if isinstance(data, Mapping) else _from_table)(data, what, infinite)
    if not found.values.size:
        raise ModelError(f"{what} holds no values.")
    return found


def _from_mapping(data: Mapping[Any, Any], what: str, infinite: bool) -> ByLabel:
    try:
        values, labels = as_labelled(list(data.values()), what, missing=True, infinite=infinite)
    except ModelError:
        _find_fault(data, what, infinite)
        raise
    if values.ndim > 2:
        _find_fault(data, what, infinite)
    return ByLabel(list(map(str, data)), values, *labels[1:])


def _find_fault(data: Mapping[Any, Any], what: str, infinite: bool) -> None:
    """Tip by tip is slower, but names the one at fault."""
    rows = {
        key: as_floats(row, f"{what}[{key!r}]", missing=True, infinite=infinite)
        for key, row in data.items()
    }
    given = {key: row for key, row in rows.items() if row.ndim or not np.isnan(row)}
    first, shape = next(((key, row.shape) for key, row in given.items()), (None, ()))
    for key, row in given.items():
        if row.ndim > 1 or row.shape != shape:
            raise ModelError(
                f"{what} must give each tip a number, or each a vector of one length, but {key!r} "
                f"has shape {row.shape}{f' and {first!r} has {shape}' * (key != first)}. Write NaN "
                "for a missing value."
            )


def _from_table(data: Any, what: str, infinite: bool) -> ByLabel:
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
        as_floats(column, f"The column {name!r} of {what}", missing=True, infinite=infinite)
        for name, column in table.items()
    ]
    values = np.reshape(columns, (len(columns), len(table))).T
    labels = list(map(str, table.index))
    if is_series or (len(columns) == 1 and not table.index.is_unique):
        return ByLabel(labels, values[:, 0])
    return ByLabel(labels, values, table.columns)


def require_distinct(labels: Sequence[str], whose: str) -> None:
    if len(set(labels)) < len(labels):
        twice = [label for label, count in Counter(labels).items() if count > 1]
        raise ModelError(f"{whose} must differ, but these repeat: {listed(twice, _SHOWN)}.")


def matched(labels: Sequence[str], tips: Sequence[str], inner: Sequence[object], what: str) -> Ints:
    """Each label's node, counting the tips first and then the ancestors, which go by `inner`.

    Failing an exact match, a space may stand for Newick's underscore.
    """
    named = [(name, len(tips) + i) for i, name in enumerate(inner) if isinstance(name, str)]
    by_label = dict(named) | {tip: i for i, tip in enumerate(tips)}
    found = np.array([by_label.get(label, -1) for label in labels])
    if (found < 0).any():
        alike: dict[str, int] = {}
        for name, i in by_label.items():
            alike[_spelling(name)] = -1 if _spelling(name) in alike else i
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
    return found


def _spelling(label: str) -> str:
    return unicodedata.normalize("NFC", label).replace("_", " ")


def noise_of(
    noise: Any, table: Any, data: ByLabel, traits: Run, nodes: Ints, find: Callable[..., Ints]
) -> Spread:
    """The covariance of each row of `data`, which was read from `table` and belongs to `nodes`.

    `find` is `matched`, for this tree.
    """
    count = len(nodes)
    axis = Axis("the rows of traits", np.array(data.labels, object))
    rows = Run(count, f"the {count:,} rows of traits", axis)
    own = _as_table(noise) if isinstance(noise, Unknown) else noise
    if not _is_labelled(own) or _is_for_all(own, traits):
        return rows.spread(noise, traits, "noise", gaps=True)
    if (beside := _beside(own, table, data)) is not None:
        own = beside
    labels, variances, names = labelled(own, "noise", infinite=True)
    variances = variances.reshape(len(labels), -1)
    if variances.shape[1] not in (1, traits.size):
        raise ModelError(
            f"noise has {variances.shape[1]} variances per tip, for {traits.size} traits."
        )
    if variances.shape[1] > 1:
        variances = Labelled(variances, (None, names)).along((None, traits.axis), "noise")
    if labels != data.labels:
        found = find(labels, what="noise")
        if np.bincount(found).max() > 1:
            raise ModelError(
                "noise has several rows for a label, so it needs the rows of traits, in order."
            )
        by_node = np.full((max(found.max(), nodes.max()) + 1, variances.shape[1]), np.nan)
        by_node[found] = variances
        variances = by_node[nodes]
    is_seen = ~np.isnan(data.values.reshape(count, -1))
    if (bad := (variances < 0) | (np.isnan(variances) & is_seen)).any():
        lacking = [data.labels[i] for i in np.flatnonzero(bad.any(axis=1)).tolist()]
        raise ModelError(f"noise needs a variance of zero or more for {listed(lacking)}.")
    if not isinstance(noise, Unknown):
        return Spread("noise", variances)
    if noise._left is None:
        return Spread("noise", variances, noise._covariance)
    return rows.spread(Unknown(noise._covariance, variances, noise._sides), traits, "noise", True)


def _as_table(unknown: Unknown) -> Any:
    """The scales on an unknown as the pandas object that they were, if they had labels."""
    scale, labels = as_noise(unknown, "noise", gaps=True)
    if not labels or scale.ndim > 2:
        return None
    import pandas as pd

    return (pd.Series if scale.ndim == 1 else pd.DataFrame)(scale, *labels)


def _is_for_all(noise: Any, traits: Run) -> bool:
    """Whether it is a vector or a matrix over the traits, rather than a table by tip."""
    if not hasattr(noise, "iloc") or noise.shape != (traits.size,) * noise.ndim:
        return False
    is_square = noise.ndim == 2 and traits.size > 1 and noise.index.equals(noise.columns)
    return is_square or traits.axis.fits(noise.index)


def _beside(noise: Any, table: Any, data: ByLabel) -> Any:
    """Columns of numbers that belong to the rows of the table, under those rows' labels."""
    if isinstance(noise, Mapping):
        return None
    noise = noise.to_pandas() if hasattr(noise, "to_pandas") else noise
    if not all(kind.kind in "iuf" for kind in np.atleast_1d(noise.dtypes)):
        return None
    if hasattr(table, "iloc") and noise.index.equals(table.index):
        return noise.set_axis(data.labels)
    if hasattr(table, "iloc") and noise.index.is_unique and table.index.isin(noise.index).all():
        return noise.loc[table.index].set_axis(data.labels)
    is_numbered = len(noise) == len(data.labels) and is_default(noise.index)
    # Tips may themselves be called 0, 1, 2.
    if is_numbered and set(data.labels) != set(map(str, noise.index)):
        return noise.set_axis(data.labels)
    return None
