"""Grouping factors as integer codes, and the proof from the data that they nest."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from gaussbp._util.arrays import Bools, Ints
from gaussbp._util.threads import cached_property
from gaussbp.errors import ModelError, NotATreeError
from gaussbp.presets.multilevel.tables import Column, positions


class Grouping:
    """The combinations of some columns' levels that occur, in sorted order.

    Attributes
    ----------
    codes : each row's group
    numbers : if the rows are only some of the data's, their positions there
    """

    def __init__(
        self, factors: Mapping[str, "pd.Categorical[Any]"], numbers: Ints | None = None
    ) -> None:
        self.numbers = numbers
        self.columns, self.name, self._factors = tuple(factors), ":".join(factors), factors
        first, *others = factors.values()
        self.codes: Ints = first.codes.astype(np.intp)
        self._count = len(first.categories)
        for other in others:
            pairs = self.codes * len(other.categories) + other.codes
            self.codes, found = pd.factorize(pairs, sort=True)
            self._count = len(found)

    def __len__(self) -> int:
        return self._count

    @cached_property
    def row(self) -> Ints:
        """For each group, its first row."""
        row = np.empty(len(self), np.intp)
        row[self.codes[::-1]] = np.arange(len(self.codes))[::-1]
        return row

    @cached_property
    def index(self) -> "pd.Index[Any]":
        levels = [f.categories[f.codes[self.row]].rename(name) for name, f in self._factors.items()]
        return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)

    @cached_property
    def labels(self) -> list[Any]:
        """One plain value for each group: "A:a" for a combination, where that is unambiguous."""
        labels = self.index.tolist()
        if len(self.columns) == 1:
            return labels
        words = [":".join(map(str, label)) for label in labels]
        return words if len(set(words)) == len(words) else labels

    def find(self, rows: pd.DataFrame) -> Ints:
        """The group of each row of other data, or −1."""
        codes = [_codes(rows[name], factor.categories) for name, factor in self._factors.items()]
        if len(codes) == 1:
            return codes[0]
        own = [factor.codes[self.row] for factor in self._factors.values()]
        return np.asarray(
            pd.MultiIndex.from_arrays(own).get_indexer(pd.MultiIndex.from_arrays(codes))
        )


def _codes(column: Column, levels: "pd.Index[Any]") -> Ints:
    codes = positions(column, levels)
    if unseen := column[codes < 0].dropna().unique().tolist():
        # "308" for 308 would otherwise pass for a new group.
        known = {str(level): level for level in levels.tolist()}
        for label in unseen:
            if (text := str(label).removesuffix(".0")) in known:
                raise ModelError(
                    f"The column {column.name!r} has {label!r} where the fitted data have "
                    f"{known[text]!r}. Convert it to the same type."
                )
    return codes


def _by_fineness(groupings: Sequence[Grouping]) -> list[Grouping]:
    return sorted(groupings, key=lambda grouping: (-len(grouping), -len(grouping.columns)))


def _strays(inner: Grouping, outer: Grouping) -> Bools:
    """The rows that show `inner` not to lie within `outer`."""
    return np.asarray(outer.codes[inner.row][inner.codes] != outer.codes)


def heaviest_nest(effects: Mapping[Grouping, int]) -> list[Grouping]:
    """The groupings that nest and have the most effects, so that fewest are left to clump."""

    def weight(chain: list[Grouping]) -> int:
        return sum(effects[grouping] for grouping in chain)

    chains: list[list[Grouping]] = [[]]
    for outer in _by_fineness(list(effects)):
        inside = [chain for chain in chains if not chain or not _strays(chain[-1], outer).any()]
        chains.append([*max(inside, key=weight), outer])
    return max(chains, key=weight)


def nest(groupings: Sequence[Grouping]) -> tuple[list[Grouping], list[Ints]]:
    """The groupings from the finest up, and each group's parent. Raises `NotATreeError`."""
    order, parents = _by_fineness(groupings), []
    for inner, outer in pairwise(order):
        parents.append(outer.codes[inner.row])
        if (strays := _strays(inner, outer)).any():
            raise _crossed(inner, outer, int(strays.argmax()), groupings)
    return order, parents + [np.zeros(len(top), np.intp) for top in order[-1:]]


def _crossed(
    inner: Grouping, outer: Grouping, row: int, written: Sequence[Grouping]
) -> NotATreeError:
    def witness(a: Grouping, b: Grouping, row: int) -> str:
        one, other = (b.labels[b.codes[at]] for at in (a.row[a.codes[row]], row))
        return f"{a.name} {a.labels[a.codes[row]]!r} occurs with {b.name} {one!r} and {other!r}"

    back = int(_strays(outer, inner).argmax())
    first, second = (grouping.name for grouping in written if grouping in (inner, outer))
    shared = f"beta_{inner.name}[{inner.labels[inner.codes[row]]}]"
    one, other = (
        f"beta_{outer.name}[{outer.labels[outer.codes[at]]}]"
        for at in (inner.row[inner.codes[row]], row)
    )
    rows = [inner.row[inner.codes[row]], row]
    ends = [f"f_y[{at}]" for at in (rows if inner.numbers is None else inner.numbers[rows])]
    return NotATreeError(
        f"{first!r} and {second!r} are crossed effects, not nested ones, so the model is not a "
        f"tree: {witness(inner, outer, row)}, while {witness(outer, inner, back)}. If the labels "
        f"of {second!r} restart within each {first!r}, write (1 | {first}/{second}), or the other "
        "way round. If they really are crossed, pass clump=True, or --clump on the command line.",
        ["beta", f"f_{one}", one, ends[0], shared, ends[1], other, f"f_{other}"],
    )
