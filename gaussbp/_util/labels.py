"""Aligning labelled input: pandas objects, xarray's arrays, and the columns of other tables.

An argument is read as numbers plus the labels of its axes. The builder knows what each axis runs
over, and keeps an `Axis` with the labels that the model has there. docs/labels.md has the rules.
"""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gaussbp._util.arrays import Floats, Ints, as_floats
from gaussbp._util.entries import LISTS
from gaussbp._util.text import listed
from gaussbp.errors import ModelError

Index: TypeAlias = Any
"""A `pandas.Index`, or None where an axis has no labels. pandas loads only once there are some."""

_UNLABELLED = (np.ndarray, float, int, slice, type(None))
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_BY_POSITION = "To go by position, pass its .to_numpy()."


class Labelled(NamedTuple):
    """Numbers, with the labels of each axis. `labels` is empty if no axis has any."""

    values: Floats
    labels: tuple[Index, ...] = ()

    def along(self, axes: Sequence[Axis | None], what: str) -> Floats:
        """The numbers, with each axis in the order of the `Axis` that it runs over."""
        values = self.values
        for i, (given, axis) in enumerate(zip(self.labels, axes, strict=False)):
            if axis is not None and (order := axis.order(given, what)) is not None:
                values = values.take(order, i)
                values.flags.writeable = False
        return values

    def squeezed(self, axes: int) -> Labelled:
        """Without a last axis of length 1 that follows so many others, as in (T, p, 1)."""
        if not axes or self.values.shape[axes:] != (1,):
            return self
        return Labelled(self.values[..., 0], self.labels[:axes])


def as_labelled(
    value: object, what: str, *, missing: bool = False, infinite: bool = False
) -> Labelled:
    """As `as_floats`. In a list of labelled arrays, all take the order of the first."""
    if isinstance(value, Labelled):
        return value
    values = as_floats(value, what, missing=missing, infinite=infinite)
    if values.ndim < 2 or not isinstance(value, LISTS):
        return Labelled(values, labels_of(value))
    if set(map(type, value)) <= {list, tuple, np.ndarray}:
        return Labelled(values)
    axes = [Axis("the entries before it", columns=True) for _ in values.shape[1:]]
    parts = zip(values, map(labels_of, value), strict=True)
    values = np.array(
        [Labelled(*p).along(axes, f"Entry {i} of {what}") for i, p in enumerate(parts)]
    )
    values.flags.writeable = False
    return Labelled(values, (None, *(axis.labels for axis in axes)))


def labels_of(value: Any) -> tuple[Index, ...]:
    if isinstance(value, _UNLABELLED):
        return ()
    kind = type(value)
    if hasattr(kind, "iloc"):
        return tuple(value.axes)
    if hasattr(kind, "indexes") and hasattr(kind, "dims"):
        return tuple(value.indexes.get(dim) for dim in value.dims)
    names = getattr(value, "column_names", None) or getattr(value, "columns", None)
    if isinstance(names, list) and names != [f"column_{i}" for i in range(len(names))]:
        return None, as_index(names)
    return ()


def has_labels(value: Any) -> bool:
    """Whether it is a labelled array, or a list that holds one."""
    if isinstance(value, _UNLABELLED):
        return False
    if isinstance(value, Labelled):
        return bool(value.labels)
    if isinstance(value, LISTS):
        return any(map(labels_of, {type(item): item for item in value}.values()))
    return bool(labels_of(value))


def as_index(labels: Any) -> Index:
    import pandas as pd

    if isinstance(labels, pd.Index):
        return labels
    return pd.Index(
        labels.tolist() if isinstance(labels, np.ndarray) else labels, tupleize_cols=False
    )


def is_default(index: Index) -> bool:
    """Whether it is 0, 1, 2, … without a name, which says nothing."""
    if not is_numbering(index):
        return False
    if hasattr(index, "step"):
        return range(index.start, index.stop, index.step) == range(len(index))
    return np.array_equal(index, np.arange(len(index)))


def reordering(given: Index, wanted: Index) -> Ints | None:
    """Where each wanted label stands among those given, if both say something and they agree."""
    return None if is_default(given) or is_default(wanted) else _positions(given, wanted)


def is_same(a: Index, b: Index) -> bool:
    return a is b or (a.dtype.kind == b.dtype.kind and bool(a.equals(b)))


def is_numbering(index: Index) -> bool:
    return index.name is None and index.dtype.kind in "iu"


def warn(message: str) -> None:
    """A warning that points to the user's own line."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


class Axis:
    """The labels of a model's rows, members or coordinates.

    Parameters
    ----------
    whose : str
        What a message calls them.
    labels : Index or array
        Without any, the axis takes those of the first argument that has some.
    others : Index
        Further labels that mean the same, entry by entry.
    stated : bool
        Whether the user gave `labels` as such, so that even 0, 1, 2, … count.
    columns : bool
        Whether unrelated labels are to be expected, as "a_se" beside "a", and need no warning.
    lenient : bool
        Whether the labels only came with another argument, so that a partial match is a warning.

    Attributes
    ----------
    hints : list of Index
        Further labels that count if an argument has them, and that it need not have.
    """

    def __init__(
        self,
        whose: str,
        labels: Index = None,
        *others: Index,
        stated: bool = False,
        columns: bool = False,
        lenient: bool = False,
    ) -> None:
        self.whose, self._labels, self._stated, self._columns = whose, labels, stated, columns
        self._others = [other for other in others if other is not None]
        self.lenient, self.hints = lenient, list[Index]()

    @property
    def labels(self) -> Index:
        if isinstance(self._labels, np.ndarray):
            self._labels = as_index(self._labels)
        return self._labels

    def order(self, given: Index, what: str) -> Ints | None:
        """Where each of the model's labels stands among those given; None to go by position."""
        if given is None:
            return None
        choices = [] if self.labels is None else [*self._choices(given)]
        # Shuffled row numbers would match a hint's ids by chance.
        if self.hints and not (is_numbering(given) and given.max() < len(given)):
            choices += self.hints
        if any(is_same(given, wanted) for wanted in choices):
            return None
        for wanted in choices:
            is_stated = self._stated and wanted is self.labels
            if is_stated and is_default(given):
                return None
            if (found := _positions(given, wanted)) is None:
                continue
            if not is_default(given) and (is_stated or not is_default(wanted)):
                return found
            if is_numbering(given) and is_numbering(wanted):
                # Sorting a table gives this, and so does `reset_index` after it.
                warn(
                    f"{what} and {self.whose} are numbered in different orders. One has the "
                    "default index, so they are matched by position. Reorder one of them, or "
                    "pass .to_numpy() if that is what you mean."
                )
            return None
        if is_default(given):
            return None
        if self.labels is None:
            self._labels = given
            return None
        if self._stated or not is_default(self.labels):
            self._report(given, what)
        self._others.append(given)  # so that later arguments with these labels agree with it
        return None

    def has(self, given: Index) -> bool:
        """Whether some of these labels are its own."""
        if self.labels is None or is_default(given) or is_default(self.labels):
            return False
        return bool((_find(comparable(self.labels).unique(), comparable(given)) >= 0).any())

    def fits(self, given: Index) -> bool:
        """Whether these are its labels, in any order."""
        if given is None or self.labels is None or (is_numbering(given) and not self._stated):
            return False
        return not is_default(given) and any(
            is_same(given, wanted) or _positions(given, wanted) is not None
            for wanted in self._choices(given)
        )

    def _choices(self, given: Index) -> Iterator[Index]:
        yield self.labels
        yield from self._others

    def _report(self, given: Index, what: str) -> None:
        """The labels are neither the model's nor a reordering of them."""
        import pandas as pd

        have, wanted = comparable(given), comparable(self.labels)
        is_shared = _find(wanted.unique(), have) >= 0
        # Row numbers overlap by chance: with ids, or with each other in y[2:] and y[1:-1].
        is_chance = is_numbering(given) != is_numbering(self.labels) or all(
            type(x) is pd.RangeIndex and x.name is None for x in (given, self.labels)
        )
        if is_shared.any() and (self._stated or not is_chance) and not self.lenient:
            strays = have[~is_shared].unique()
            lacking = wanted[_find(have.unique(), wanted) < 0].unique()
            faults = [f"lacks {_shown(lacking)}"] * bool(len(lacking))
            faults += [f"has {_shown(strays)} besides"] * bool(len(strays))
            fault = ", and ".join(faults) or f"repeats {_shown(have[have.duplicated()].unique())}"
            raise ModelError(
                f"{what} has labels that match those of {self.whose} only in part: it {fault}. "
                + _BY_POSITION
            )
        is_numbered = is_numbering(given) or (is_numbering(self.labels) and not self._stated)
        if is_shared.any() or not (self._columns or is_numbered):
            warn(
                f"{what} is matched to {self.whose} by position, as their labels differ: "
                f"{_shown(given)} against {_shown(self.labels)}. Pass its .to_numpy() if that is "
                "what you mean."
            )


def comparable(index: Index) -> Index:
    """One form for each kind of label, so that a date, a timestamp and a period can agree."""
    import pandas as pd

    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index))
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.dtype == object and index.inferred_type in ("date", "datetime"):
        return pd.Index([pd.Timestamp(label) for label in index])
    return index.to_flat_index()


def _find(distinct: Index, wanted: Index) -> Ints:
    if distinct.dtype.kind != wanted.dtype.kind:  # or pandas would parse text, and cast numbers
        distinct, wanted = distinct.astype(object), wanted.astype(object)
    found: Ints = distinct.get_indexer(wanted)
    return found


def _positions(given: Index, wanted: Index) -> Ints | None:
    """Each wanted label's place, if `given` holds them all, once each, and no others."""
    if len(given) > len(wanted) or not len(given):
        return None
    given, wanted = comparable(given), comparable(wanted)
    if is_same(given, wanted):
        return np.arange(len(given))
    if not given.is_unique:
        return None
    found = _find(given, wanted)
    if (found < 0).any() and "string" in (given.inferred_type, wanted.inferred_type):
        # A file gives "2020" for 2020, and people write "GDP" for "gdp".
        given, wanted = (x.astype(str).str.strip().str.casefold() for x in (given, wanted))
        found = _find(given, wanted) if given.is_unique else found
    is_whole = found.min() >= 0 and np.bincount(found, minlength=len(given)).all()
    return found if is_whole else None


def _shown(labels: Index) -> str:
    first = labels[:3]
    words = (first.astype(str) if first.dtype.kind in "Mm" else first).tolist()
    return listed([*words, *range(len(labels) - len(words))], 3)
