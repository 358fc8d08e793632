"""One order of levels, from partitions that each declare their own."""

from typing import Any, NamedTuple

import pandas as pd

from gaussbp._util.text import listed
from gaussbp.errors import ModelError
from gaussbp.presets.multilevel.tables import positions


class Order(NamedTuple):
    """The categories of a column, and whether their order is declared to mean something."""

    levels: "pd.Index[Any]"
    is_meant: bool

    def merged(self, other: "Order", name: str) -> "Order":
        """The fuller if it agrees with the other; sorted if both are; else first come, first."""
        a, b, is_meant = self.levels, other.levels, self.is_meant or other.is_meant
        if a.equals(b):
            return Order(a, is_meant)
        for whole, part in ((a, b), (b, a)):
            at = positions(pd.Series(part), whole)
            if (at >= 0).all() and (at[1:] > at[:-1]).all():
                return Order(whole, is_meant)
        both = a.append(b).unique()
        if all(levels.copy(deep=True).is_monotonic_increasing for levels in (a, b)):
            return Order(both.sort_values(), is_meant)
        if is_meant:
            raise ModelError(
                f"The column {name!r} has its levels in the order {listed(a.tolist())} in one "
                f"part of the data, and {listed(b.tolist())} in another. Give all parts the same "
                "categories."
            )
        return Order(both, is_meant)
