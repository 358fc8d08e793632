"""From a table's rows to numbers, alike for all of the table and for any part of it."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.text import listed
from gaussbp.errors import ModelError
from gaussbp.presets.multilevel import tables
from gaussbp.presets.multilevel.design import Design
from gaussbp.presets.multilevel.formula import Formula
from gaussbp.presets.multilevel.groups import Grouping
from gaussbp.presets.multilevel.noise import Scales


class Complete(NamedTuple):
    """The rows without a missing value and their scales; how many each column lacks, and any."""

    rows: pd.DataFrame
    given: "tables.Column | None"
    gaps: dict[str, int]
    dropped: int


class Rows(NamedTuple):
    """Rows without a missing value, in the user's units.

    Attributes
    ----------
    weights : known noise variances are held as their inverses, so a zero is infinite
    tables : the (columns, rows) table of each of `Encoding.parts`
    groups : by a grouping's columns, each row's group
    """

    labels: "pd.Index[Any]"
    y: Floats
    offset: Floats
    weights: Floats
    tables: Sequence[Floats]
    groups: dict[tuple[str, ...], Ints]
    stratum: Ints

    @property
    def has_exact(self) -> bool:
        """Whether a row has a known variance of zero."""
        return bool(self.weights.max(initial=0) == np.inf)


class Encoding:
    """A formula's designs and groupings. Once they have learnt their levels, nothing changes.

    Attributes
    ----------
    parts : the design of the fixed effects, and then of each random term
    keys : the columns of each distinct grouping
    groupings, strata : known after `learn_groups`; `strata` have noise variances of their own
    """

    def __init__(self, formula: Formula, scales: Scales, noise_by: str | None) -> None:
        self.scales, self._by = scales, () if noise_by is None else (noise_by,)
        self.inputs = list(
            dict.fromkeys([*(name for name, _ in formula.uses()), *scales.inputs, *self._by])
        )
        self.response = Design(formula.response)
        self.offsets = [Design(part) for part in formula.offsets]
        self.parts = [Design(formula.fixed), *(Design(bar.columns) for bar in formula.bars)]
        keys: dict[frozenset[str], tuple[str, ...]] = {}
        for bar in formula.bars:
            keys.setdefault(frozenset(bar.groups), bar.groups)
        self.keys = list(keys.values())
        self.groupings: dict[frozenset[str], Grouping] = {}
        self.strata: Grouping | None = None

    @property
    def designs(self) -> list[Design]:
        return [self.response, *self.offsets, *self.parts]

    @property
    def labels(self) -> list[str]:
        """The columns that name groups or strata."""
        return list(dict.fromkeys([*(name for key in self.keys for name in key), *self._by]))

    def complete(self, data: Any) -> Complete:
        return self.complete_among(tables.select(data, self.inputs))

    def complete_among(self, rows: pd.DataFrame) -> Complete:
        """For a table of just the `inputs`."""
        given = None if self.scales.source is None else self.scales.column(rows)
        counts = {str(name): int(np.count_nonzero(own.isna())) for name, own in rows.items()}
        missing = np.zeros(len(rows), bool)
        if any(counts.values()):
            missing |= rows[[*self.labels, *self.scales.inputs]].isna().to_numpy().any(axis=1)
            for design in self.designs:
                missing |= design.gaps(rows)
        if given is not None:
            missing |= given.isna().to_numpy()
        if dropped := int(np.count_nonzero(missing)):
            rows, given = rows[~missing], None if given is None else given[~missing]
        return Complete(rows, given, counts, dropped)

    def learn_groups(self, rows: pd.DataFrame, numbers: Ints | None = None) -> None:
        factors = {n: tables.as_levels(rows[n], f"The column {n!r}") for n in self.labels}
        self.groupings = {
            frozenset(k): Grouping({n: factors[n] for n in k}, numbers) for k in self.keys
        }
        self.strata = Grouping({n: factors[n] for n in self._by}) if self._by else None

    def learn(self, rows: pd.DataFrame, given: "tables.Column | None", table: pd.DataFrame) -> Rows:
        """From the whole table's rows without a missing value. `table` has the others too."""

        def groups_of(grouping: Grouping) -> Ints:
            return grouping.codes

        numbers = self._numbers(rows, given, lambda design: design.learn(rows, table))
        self.learn_groups(rows)
        return Rows(rows.index, *numbers, *self._groups(len(rows), groups_of))

    def encode(self, rows: pd.DataFrame, given: "tables.Column | None") -> Rows:
        """Any part of the table."""

        def groups_of(grouping: Grouping) -> Ints:
            if ((found := grouping.find(rows)) < 0).any():
                raise changed_error()
            return found

        numbers = self._numbers(rows, given, lambda design: design.encode(rows))
        return Rows(rows.index, *numbers, *self._groups(len(rows), groups_of))

    def _numbers(
        self, rows: pd.DataFrame, given: "tables.Column | None", table: Callable[[Design], Floats]
    ) -> tuple[Floats, Floats, Floats, list[Floats]]:
        weights = (
            np.broadcast_to(1.0, len(rows)) if given is None else self.scales.precisions(given)
        )
        y = table(self.response)[0]
        offset = sum((table(design)[0] for design in self.offsets), np.broadcast_to(0.0, len(y)))
        shared, found = dict[tuple[Hashable, ...], Floats](), []
        for design in self.parts:  # those with the same columns hold them once
            own = table(design)
            found.append(shared.setdefault(tuple(design.keys), own))
        return y, offset, weights, found

    def _groups(
        self, count: int, groups_of: Callable[[Grouping], Ints]
    ) -> tuple[dict[tuple[str, ...], Ints], Ints]:
        groups = {grouping.columns: groups_of(grouping) for grouping in self.groupings.values()}
        return groups, np.broadcast_to(0, count) if self.strata is None else groups_of(self.strata)


def no_rows_error(gaps: dict[str, int], total: int, scales: Scales) -> ModelError:
    empty = [name for name, count in gaps.items() if count == total]
    cause = f" {listed(empty)} has no values at all." if empty and total else ""
    return ModelError(f"The data have no row without a missing value{scales.void}.{cause}")


def changed_error() -> ModelError:
    return ModelError(
        "The data changed between two readings. They are read more than once, so they must stay "
        "as they are, and any random step in them needs a seed."
    )
