"""Where a model's rows are: here in memory, or in the partitions of a Dask DataFrame."""

from typing import Any, Protocol

import numpy as np

from gaussbp.presets.multilevel import tables
from gaussbp.presets.multilevel.digest import Digest
from gaussbp.presets.multilevel.encoding import Encoding, Rows, no_rows_error
from gaussbp.presets.multilevel.layout import Layout
from gaussbp.presets.multilevel.partitioned.partitions import Partitions
from gaussbp.presets.multilevel.partitioned.source import Partitioned


class Source(Protocol):
    """Making one teaches an `Encoding` its levels and transforms."""

    @property
    def dropped(self) -> int:
        """How many rows have a missing value."""

    @property
    def rows(self) -> Rows | None:
        """The others, if they are in memory."""

    @property
    def frame(self) -> Any:
        """The Dask DataFrame, if they are in one."""

    def has_ones(self, part: int) -> bool:
        """Whether the first column of one of `Encoding.parts` is 1 in every row."""

    def digest(self, layout: Layout) -> Digest: ...


def source_of(encoding: Encoding, data: Any) -> Source:
    if tables.is_dask(data) or isinstance(data, Partitions):
        return Partitioned(encoding, data)
    return InMemory(encoding, data)


class InMemory:
    frame = None

    def __init__(self, encoding: Encoding, data: Any) -> None:
        table = tables.select(data, encoding.inputs)
        rows, given, gaps, self.dropped = encoding.complete_among(table)
        if not len(rows):
            raise no_rows_error(gaps, self.dropped, encoding.scales)
        self.rows = encoding.learn(rows, given, table)

    def has_ones(self, part: int) -> bool:
        table = self.rows.tables[part]
        return bool(len(table) and (table[0] == 1).all())

    def digest(self, layout: Layout) -> Digest:
        rows = self.rows
        if rows.has_exact:  # see `ExactRows`
            is_exact = np.isinf(rows.weights)
            largest = rows.weights[~is_exact].max(initial=0) or 1.0
            rows = rows._replace(weights=np.where(is_exact, largest, rows.weights))
        return Digest.of(rows, layout)
