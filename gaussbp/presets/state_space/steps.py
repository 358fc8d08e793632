"""Which row follows which, when a table holds several series and their forecasts."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gaussbp._util.arrays import Ints, starts
from gaussbp._util.dates import WithForecast
from gaussbp._util.labels import Axis, Index, as_index, is_default, labels_of
from gaussbp._util.memory import require_memory
from gaussbp._util.text import counted
from gaussbp.errors import ModelError
from gaussbp.presets.arguments import Run


class Steps(NamedTuple):
    """`first` has each series' first row, `later` all other rows, and `before` the row before each.

    `rows`, `moves` and `starts` count all rows, the later ones and the first ones.
    """

    first: Ints
    later: Ints
    before: Ints
    rows: Run
    moves: Run
    starts: Run


def steps_of(length: int, labels: Index, series: ArrayLike | None, forecast: int) -> Steps:
    """The forecast rows follow all `length` rows of data, one series after another."""
    rows = Axis("the rows of y", labels)
    codes, names = (np.zeros(length, int), None) if series is None else _codes(series, length, rows)
    count = int(codes.max()) + 1
    total = length + count * forecast
    require_memory(20 * total, f"A model of {total:,} steps")
    order = np.arange(total)
    if count > 1:
        codes = np.append(codes, np.repeat(np.arange(count), forecast))
        order = np.argsort(codes, kind="stable")
    previous = np.empty(total, int)
    previous[order[1:]] = order[:-1]
    previous[order[starts(np.bincount(codes))[:-1]]] = -1
    (later,) = (previous >= 0).nonzero()

    steps = counted(total, "step") + f" ({total - length:,} of them forecast)" * bool(forecast)
    moves = f"the {counted(len(later), 'transition')} between {steps}"
    # A transition may go by the row that it leads to, or by the one that it leaves.
    before, labels, ends = previous[later], rows.labels, [None]
    if labels is not None and not is_default(labels):
        known = later < length
        ends = [labels[later[known]], labels[before[known]]]
    transitions = Axis("the rows of y after the first", *ends)
    if forecast and ends[0] is not None:
        rows = WithForecast(rows.whose, labels, size=total, is_one_series=count == 1)
        ends[1] = labels if count == 1 else ends[1]
        transitions = WithForecast(
            transitions.whose, *ends, size=len(later), is_one_series=count == 1
        )
    return Steps(
        (previous < 0).nonzero()[0],
        later,
        before,
        Run(total, f"the {steps}", rows),
        Run(len(later), moves + f" in {count:,} series" * (count > 1), transitions),
        Run(count, f"the {count:,} series", Axis("the series", names, stated=True)),
    )


def _codes(series: ArrayLike, length: int, rows: Axis) -> tuple[Ints, Index]:
    """The series numbered in the order in which they first appear, and their labels."""
    import pandas as pd

    labels = np.asarray(series, None if hasattr(series, "dtype") else object)
    if labels.shape != (length,):
        raise ModelError(
            f"series has shape {labels.shape}, but needs a label for each of the {length:,} "
            "rows of y."
        )
    if isinstance(series, np.ma.MaskedArray):
        labels = np.where(np.ma.getmaskarray(series), None, labels.astype(object))  # type: ignore[call-overload]
    if (order := rows.order((*labels_of(series), None)[0], "series")) is not None:
        labels = labels[order]
    try:
        codes, names = pd.factorize(labels)
    except TypeError:
        raise ModelError("series must hold labels, such as text or numbers.") from None
    if codes.min() < 0:
        raise ModelError(f"series has a missing label in row {codes.argmin()}.")
    return codes, as_index(list(names))
