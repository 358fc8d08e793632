"""The labels of a series' rows: matching arguments to them, and checking that dates are regular."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from gaussbp._util.arrays import Ints
from gaussbp._util.labels import Axis, Index, comparable, is_same, warn

_ISO_DATE = re.compile(r"\d{4}-\d\d")
_UNEVEN = (
    1.5  # months, and days with a change of the clocks, differ by less; a skipped step by more
)


class WithForecast(Axis):
    """Rows of which only the first have labels, as a forecast follows them."""

    def __init__(self, whose: str, *labels: Index, size: int, is_one_series: bool) -> None:
        super().__init__(whose, *labels)
        self._size, self._is_one_series = size, is_one_series

    def _choices(self, given: Index) -> Iterator[Index]:
        have = comparable(given)
        for known in map(comparable, super()._choices(given)):
            is_alike = self._is_one_series and have.dtype.kind == known.dtype.kind
            further = have[~have.isin(known)] if is_alike else have[:0]
            if len(known) + len(further) == self._size and _follow(further, known):
                yield known.append(further.sort_values())
            else:
                yield given if is_same(have[: len(known)], known) else known


def _follow(further: Index, known: Index) -> bool:
    """Whether they are later times, so that sorting puts them in the order of the forecast."""
    if not len(further) or not len(known):
        return False
    further, known = _times(further, numbers=True), _times(known, numbers=True)
    try:
        return further is not None and known is not None and further.min() > known.max()
    except TypeError:
        return False


def check_dates(labels: Index, before: Ints, later: Ints, is_constant: bool) -> None:
    """Warn if the dates of y contradict its order, or a model that takes all steps alike."""
    times = _times(labels)
    if times is None:
        return
    before, later = before[later < len(times)], later[later < len(times)]
    is_dated = ~(times.isna()[before] | times.isna()[later])
    before, later = before[is_dated], later[is_dated]
    ticks = times.asi8 if hasattr(times, "asi8") else times.to_numpy(float)
    steps = ticks[later] - ticks[before]
    if not len(steps):
        return

    def step(i: Any) -> str:
        start, end = times[[before[i], later[i]]].astype(str)
        return f"from {start} to {end}"

    if steps.min() < 0:
        warn(
            f"The dates of y run backwards, {step(steps.argmin())}, but its rows are taken in the "
            "order given. Sort them, or say with series= which rows belong to which series."
        )
    elif is_constant and steps.min() == 0:
        warn(
            f"The dates of y repeat, {step(steps.argmin())}, but each row is one step after the "
            "last. Say with series= which rows belong to which series, or give y a column for "
            "each measurement."
        )
    elif is_constant and steps.max() >= _UNEVEN * steps.min():
        counts = _working_days(times, before, later)
        steps = steps if counts is None else counts
        # An index with a frequency follows a calendar, such as one of business hours or holidays.
        has_calendar = labels.dtype.kind == "M" and getattr(labels, "freq", None) is not None
        if steps.max() >= _UNEVEN * steps.min() and not has_calendar:
            warn(
                f"The dates of y skip steps: one goes {step(steps.argmin())}, and another "
                f"{step(steps.argmax())}, but the model takes all steps alike. Add rows of NaN, "
                "as y.asfreq(...) does, or give a transition or state_cov for each step. If the "
                "steps are alike, pass y.to_numpy()."
            )


def _times(labels: Index, numbers: bool = False) -> Index:
    """The labels, or their one level of times, as dates, periods, durations or years."""
    if labels is None:
        return None
    import pandas as pd

    if isinstance(labels, pd.MultiIndex):
        levels = (_times(labels.get_level_values(i)) for i in range(labels.nlevels))
        found = [level for level in levels if level is not None]
        return found[0] if len(found) == 1 and not numbers else None
    if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return labels
    if labels.dtype.kind in "iuf":
        return labels if numbers or str(labels.name).lower() == "year" else None
    first = labels[0]
    if labels.dtype.kind == "m":
        return pd.TimedeltaIndex(labels.tolist())
    if hasattr(first, "toordinal") or (isinstance(first, str) and _ISO_DATE.match(first)):
        try:
            return pd.to_datetime(labels.tolist(), format="ISO8601", utc=_has_zone(first))
        except (ValueError, TypeError):
            return None
    return None


def _has_zone(label: Any) -> bool:
    return bool(re.search(r":\d\d(\.\d+)?(Z|[-+]\d\d)", str(label)))


def _working_days(times: Index, before: Ints, later: Ints) -> Ints | None:
    """Each step in days from Monday to Friday, if all the dates are different such days."""
    if hasattr(times, "to_timestamp"):
        times = times.to_timestamp()
    if times.dtype.kind != "M":
        return None
    days = times.tz_localize(None).to_numpy().astype("datetime64[D]")
    if not (np.is_busday(days[before]) & np.is_busday(days[later])).all():
        return None
    counts: Ints = np.busday_count(days[before], days[later])
    return counts if counts.all() else None
