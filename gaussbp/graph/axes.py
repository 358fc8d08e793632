"""The labels of a variable's members and coordinates, to which labelled arguments are aligned."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from gaussbp._util.arrays import Ints
from gaussbp._util.dates import WithForecast
from gaussbp._util.labels import Axis, Index, is_default, reordering
from gaussbp.graph.plates import Labels

ROWS, COLUMNS = 0, 1


class Learnt(NamedTuple):
    """Labels that `labels=` did not state. With a forecast, the last rows have none.

    They came with the variable's data, with a later table, or from a variable that a factor pairs
    with it entry by entry. A default index says nothing, and gives way to any other.
    """

    labels: Index | Labels
    source: Literal["data", "table", "neighbour", "default"]


def learnt_from(labels: Index, source: Literal["data", "table"]) -> Learnt:
    return Learnt(labels, "default" if is_default(labels) else source)


def counts(learnt: Learnt | None) -> bool:
    return learnt is not None and learnt.source != "default"


Both: TypeAlias = tuple[Learnt | None, Learnt | None]
"""Those of the members, and those of the coordinates."""


class Span(NamedTuple):
    """A variable's members or coordinates, as they run along one axis of an expression.

    `picks` are those that an index took, or None if they are all there in their own order.
    """

    variable: Any
    axis: int
    learnt: Learnt | None
    picks: Ints | None = None

    @property
    def stated(self) -> Labels | None:
        return self.variable._labels if self.axis == ROWS else None

    @property
    def has_labels(self) -> bool:
        return counts(self.learnt) or self.stated is not None

    @property
    def length(self) -> int:
        return int(self.variable._count if self.axis == ROWS else self.variable._width)

    @property
    def words(self) -> str:
        return f"the {('members', 'coordinates')[self.axis]} of {self.variable.name!r}"

    @property
    def first(self) -> Index | Labels:
        return self.learnt and self.learnt.labels if self.stated is None else self.stated

    def indexes(self) -> list[Index]:
        """Its sets of labels, which mean the same entry by entry. The stated ones come first."""
        found = self.stated, self.learnt and self.learnt.labels
        whole = [_as_index(labels) for labels in found if labels is not None]
        if self.picks is None:
            return whole
        last = self.picks.max(initial=-1)
        return [index[self.picks] for index in whole if last < len(index) and not is_default(index)]

    def match(self, other: Span) -> tuple[bool, Ints | None]:
        """Whether they have the same labels; and if the order differs, the other's places here."""
        a, b = (span.learnt.labels if span.learnt else None for span in (self, other))
        for own, wanted in (self.stated, other.stated), (a, b), (self.stated, b), (a, other.stated):
            if own is None or wanted is None or not len(own) == len(wanted) == self.length:
                continue
            # Plates that share their labels are common, and need no pandas.
            are_stated = isinstance(own, Labels) and isinstance(wanted, Labels)
            if are_stated and (own is wanted or np.array_equal(own.values, wanted.values)):
                return True, None
            if (order := reordering(_as_index(own), _as_index(wanted))) is not None:
                return True, order if (order != np.arange(len(order))).any() else None
        return False, None


def _as_index(labels: Index | Labels) -> Index:
    return labels.index if isinstance(labels, Labels) else labels


def axis_over(spans: Sequence[Span], key: Index = None, *, columns: bool) -> Axis:
    """The axis that has all these labels. `key` are those of the Series that picked the first."""
    found = [(span, index) for span in spans for index in span.indexes()]
    found.sort(key=lambda pair: is_default(pair[1]))
    if not found:
        return Axis("the values before it", key, columns=columns, lenient=True)
    (span, labels), others = found[0], [index for _, index in found[1:]]
    if span.picks is None and len(labels) < span.length:
        return WithForecast(span.words, labels, size=span.length, is_one_series=labels.is_unique)
    is_stated = span.stated is not None
    is_firm = is_stated or (span.learnt is not None and span.learnt.source == "data")
    return Axis(
        span.words, labels, key, *others, stated=is_stated, columns=columns, lenient=not is_firm
    )
