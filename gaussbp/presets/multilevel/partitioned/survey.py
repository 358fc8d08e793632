"""A few of a table's rows, from which its levels, groups and nesting can be learnt.

They are the first row of each level and group, and of each way in which groups fail to nest.
The first among firsts is the first, so surveys merge; and the code that learns from a whole table
learns the same from these rows.
"""

from collections.abc import Collection, Iterable
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.memory import fits, require_memory
from gaussbp.errors import ModelError
from gaussbp.presets.multilevel import tables
from gaussbp.presets.multilevel.encoding import Encoding
from gaussbp.presets.multilevel.partitioned.orders import Order

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")
_WHOLE = 2**53  # beyond it, floats skip whole numbers


class Witnesses(NamedTuple):
    """Rows with plain values, whatever categories their partitions had.

    Attributes
    ----------
    covariates : the columns of the designs, indexed by the rows' names
    counts : for each factor among those, how many rows each one stands for
    groups : the columns of the groupings, indexed by position among the rows that are used
    """

    covariates: pd.DataFrame
    counts: dict[str, Floats]
    groups: pd.DataFrame
    orders: dict[str, Order]

    def categorical(self, rows: pd.DataFrame) -> pd.DataFrame:
        """With the agreed categories."""
        rows = rows.copy()
        for name in self.orders.keys() & set(rows):
            levels = self.orders[name].levels
            if (tables.positions(rows[name], levels) < 0).any():  # from a partition without any
                own = tables.as_levels(rows[name], f"The column {name!r}").categories
                levels = self.orders[name].merged(Order(own, False), name).levels
            codes = tables.positions(rows[name], levels)
            rows[name] = pd.Categorical.from_codes(codes, levels, self.orders[name].is_meant)
        return rows


class Survey(NamedTuple):
    used: int
    dropped: int
    gaps: dict[str, int]
    witnesses: Witnesses | None


def survey(encoding: Encoding, batch: pd.DataFrame) -> Survey:
    rows, _, gaps, dropped = encoding.complete(batch)
    if not len(rows):
        return Survey(0, dropped, gaps, None)
    orders = {
        str(name): Order(column.dtype.categories, bool(column.dtype.ordered))
        for name, column in rows.items()
        if isinstance(column.dtype, pd.CategoricalDtype)
    }
    inputs = dict.fromkeys(name for design in encoding.designs for name in design.inputs)
    factors = [name for design in encoding.parts for name in design.factors(rows)]
    covariates, counts = _first_levels(rows[list(inputs)], dict.fromkeys(factors))
    groups = _first_groups(rows[encoding.labels].reset_index(drop=True), encoding)
    witnesses = Witnesses(placed(covariates), counts, plain(groups), orders)
    return Survey(len(rows), dropped, gaps, witnesses)


def merge_surveys(encoding: Encoding, first: Survey, second: Survey) -> Survey:
    a, b = first.witnesses, second.witnesses
    both = a or b
    if a and b:
        covariates = _joined(a.covariates, b.covariates, a.counts)
        if unlike := a.counts.keys() ^ b.counts.keys():
            raise ModelError(
                f"The column {min(unlike)!r} is categorical in some partitions and numeric in "
                "others. Give it one type."
            )
        counts = {name: np.append(own, b.counts[name]) for name, own in a.counts.items()}
        groups = _joined(a.groups, b.groups.set_axis(b.groups.index + first.used), encoding.labels)
        orders = a.orders | b.orders
        for name in sorted(a.orders.keys() & b.orders.keys()):
            orders[name] = a.orders[name].merged(b.orders[name], name)
        both = Witnesses(
            *_first_levels(covariates, counts), _first_groups(groups, encoding), orders
        )
    gaps = {name: count + second.gaps[name] for name, count in first.gaps.items()}
    return Survey(first.used + second.used, first.dropped + second.dropped, gaps, both)


def placed(rows: pd.DataFrame) -> pd.DataFrame:
    """Rows that can leave their partition, and still say where they came from."""
    places = [tables.row_name(rows.index, at) for at in range(len(rows))]
    return plain(rows).set_axis(pd.Index(places, name=tables.Place()))


def _joined(a: pd.DataFrame, b: pd.DataFrame, labels: Collection[str]) -> pd.DataFrame:
    """One above the other, unless a column's values are of two kinds."""
    both = pd.concat([a, b])
    for name in a:
        if _kind(a[name]) != _kind(b[name]):
            one, other = (_example(part[name]) for part in (a, b))
            raise ModelError(
                f"The column {name!r} holds {one}, but also {other}. Correct that, and give the "
                "column one type in all partitions."
            )
        if both[name].dtype.kind == "f":
            whole = [part[name] for part in (a, b) if part[name].dtype.kind in "iu"]
            if name in labels and any(abs(own).max() > _WHOLE for own in whole):
                raise ModelError(
                    f"The column {name!r} holds floats in some partitions, and in others whole "
                    "numbers too long for a float. Give it one type."
                )
    return both


def firsts(values: Any, what: str) -> tuple[Ints, Ints]:
    """Each value's code, and the first row of each code."""
    try:
        codes, distinct = pd.factorize(values, use_na_sentinel=False)
    except TypeError:
        raise ModelError(f"{what} must hold labels of one kind, such as text or numbers.") from None
    first = np.empty(len(distinct), np.intp)
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    return codes, first


def require_few(levels: int, what: str) -> None:
    require_memory(6 * levels**2, f"{what}, with a column for each of {levels:,} levels or more,")


def _first_levels(
    rows: pd.DataFrame, counts: dict[str, Any]
) -> tuple[pd.DataFrame, dict[str, Floats]]:
    keep, totals = np.arange(len(rows)) == 0, {}
    for name in map(str, rows):
        column, what = rows[name], f"The column {name!r}"
        if name in counts:
            codes, first = firsts(column, what)
            if not fits(6 * len(first) ** 2) and tables.is_text(column):
                tables.require_no_stray_word(column, what, counts[name])
            require_few(len(first), f"The factor {name!r}")
            totals[name] = np.zeros(len(rows))
            totals[name][first], keep[first] = np.bincount(codes, counts[name]), True
        elif tables.is_text(column):
            keep[tables.is_word(column)[0].argmax()] = True
    return rows[keep], {name: total[keep] for name, total in totals.items()}


def _first_groups(rows: pd.DataFrame, encoding: Encoding) -> pd.DataFrame:
    each = {name: firsts(rows[name], f"The column {name!r}") for name in encoding.labels}

    def combined(names: Iterable[str]) -> tuple[Ints, Ints]:
        (codes, first), *others = (each[name] for name in names)
        for more, its_first in others:
            codes, first = firsts(codes * len(its_first) + more, "")
        return codes, first

    keep, groupings = np.zeros(len(rows), bool), list(map(combined, encoding.keys))
    for _, first in (*each.values(), *groupings):
        keep[first] = True
    for (inner, first), (outer, _) in permutations(groupings, 2):
        strays = np.flatnonzero(outer[first][inner] != outer)
        keep[strays[firsts(inner[strays], "")[1]]] = True
    return rows[keep]


def plain(rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows.copy()
    for name, column in rows.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            rows[name] = column.dtype.categories.take(column.cat.codes.to_numpy()).array
    return rows


def _kind(column: tables.Column) -> str:
    kind = pd.api.types.infer_dtype(column)
    return "number" if kind in _NUMBERS else "datetime" if kind == "datetime64" else kind


def _example(column: tables.Column) -> str:
    at = int(tables.is_word(column)[0].argmax()) if tables.is_text(column) else 0
    value, place = column.iloc[at : at + 1].tolist()[0], column.index[at]
    words = f"{value!r} in {place}" if isinstance(column.index.name, tables.Place) else repr(value)
    return f"numbers, such as {words}" if _kind(column) == "number" else words
