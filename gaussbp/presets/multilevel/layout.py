"""The distinct columns of a model, in the order in which its rows are condensed."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp.planning.reduction import Layer
from gaussbp.presets.multilevel.encoding import Encoding, Rows
from gaussbp.presets.multilevel.groups import Grouping


class Part(NamedTuple):
    """One of `Encoding.parts`. If its first column is all ones, the others may be centred."""

    has_ones: bool
    is_centred: bool
    grouping: Grouping | None


class Layout:
    """A column that several parts share is held once, in the lowest layer that has it.

    The *narrow* columns are those of the random terms from the leaves up, the fixed effects', and
    then the response less its offset. The *wide* ones add the crossed terms', group by group.

    Attributes
    ----------
    places : for each part, its narrow columns
    wide_places : for each crossed part, its (groups, columns) wide columns
    ones, slopes : the column of ones; and how many columns the random terms have
    is_centred : per narrow column
    source, base : per wide column, its narrow one, and the ones that centre it
    layers : each with the number of columns that it is the first to have
    """

    def __init__(
        self,
        encoding: Encoding,
        parts: Sequence[Part],
        nest: Sequence[tuple[Grouping, Ints]] = (),
        crossed: Sequence[int] = (),
    ) -> None:
        self.strata = 1 if encoding.strata is None else len(encoding.strata)
        self.is_weighted = encoding.scales.source is not None
        self.has_offset = bool(encoding.offsets)
        self._leaf = nest[0][0].columns if nest else None
        self._picks: list[tuple[int, int] | None] = []
        found: dict[tuple[Hashable, bool], int] = {}
        self.places: dict[int, Ints] = {}

        def place(key: tuple[Hashable, bool], pick: tuple[int, int] | None) -> int:
            if key not in found:
                found[key] = len(self._picks)
                self._picks.append(pick)
            return found[key]

        def add(chosen: list[int]) -> int:
            before = len(found)
            for k in chosen:
                keys = [(key, parts[k].is_centred) for key in encoding.parts[k].keys]
                keys[: parts[k].has_ones] = [(None, False)] * parts[k].has_ones
                self.places[k] = np.array([place(key, (k, j)) for j, key in enumerate(keys)], int)
            return len(found) - before

        self.layers = [
            Layer(parent, add([k for k, part in enumerate(parts) if part.grouping is grouping]))
            for grouping, parent in nest
        ]
        add([k for k in range(1, len(parts)) if k not in self.places])
        self.slopes = len(found)
        add([0])
        self.ones = place((None, False), None)
        self.is_centred = np.array([*(is_centred for _, is_centred in found), True])

        self.source = np.arange(len(self.is_centred))
        self.base = np.full(len(self.source), self.ones)
        self.wide_places: dict[int, Ints] = {}
        self._crossed: dict[int, tuple[str, ...]] = {}
        for k, part in enumerate(parts):
            if k in crossed and part.grouping is not None:
                shape = len(part.grouping), len(self.places[k])
                wide = len(self.source) + np.arange(shape[0] * shape[1]).reshape(shape)
                self.wide_places[k], self._crossed[k] = wide, part.grouping.columns
                self.source = np.append(self.source, np.tile(self.places[k], shape[0]))
                self.base = np.append(self.base, wide[:, 0].repeat(shape[1]))

    def columns(self, rows: Rows) -> list[Floats]:
        """The narrow ones."""
        ones = np.broadcast_to(1.0, len(rows.y))
        picked = [ones if at is None else rows.tables[at[0]][at[1]] for at in self._picks]
        return [*picked, rows.y - rows.offset if self.has_offset else rows.y]

    def widen(self, table: Floats, rows: Rows) -> None:
        """Fill in the rest of a table whose narrow columns are in place."""
        table[len(self.is_centred) :] = 0.0
        for k, key in self._crossed.items():
            wide = self.wide_places[k][rows.groups[key]].T
            table[wide, np.arange(len(rows.y))] = table[self.places[k]]

    def leaf(self, rows: Rows) -> Ints:
        return np.zeros(len(rows.y), np.intp) if self._leaf is None else rows.groups[self._leaf]
