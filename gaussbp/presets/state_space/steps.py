"""Which row follows which, when a table holds several series and their forecasts."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gaussbp._util.arrays import Ints, starts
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


def steps_of(length: int, series: ArrayLike | None, forecast: int) -> Steps:
    """The forecast rows follow all `length` rows of data, one series after another."""
    codes = np.zeros(length, int) if series is None else _codes(series, length)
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
    return Steps(
        (previous < 0).nonzero()[0],
        later,
        previous[later],
        Run(total, f"the {steps}"),
        Run(len(later), moves + f" in {count:,} series" * (count > 1)),
        Run(count, f"the {count:,} series"),
    )


def _codes(series: ArrayLike, length: int) -> Ints:
    """The series numbered in the order in which they first appear."""
    import pandas as pd

    labels = np.asarray(series, None if hasattr(series, "dtype") else object)
    if labels.shape != (length,):
        raise ModelError(
            f"series has shape {labels.shape}, but needs a label for each of the {length:,} "
            "rows of y."
        )
    try:
        codes: Ints = pd.factorize(labels)[0]
    except TypeError:
        raise ModelError("series must hold labels, such as text or numbers.") from None
    if codes.min() < 0:
        raise ModelError(f"series has a missing label in row {codes.argmin()}.")
    return codes
