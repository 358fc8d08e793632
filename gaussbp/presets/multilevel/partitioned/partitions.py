"""One pass over a table's partitions, as a Dask graph."""

import re
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import pandas as pd

from gaussbp.errors import ModelError
from gaussbp.presets.multilevel import tables

T = TypeVar("T")

BATCH = 2**20
"""The most rows that a task works on at a time."""

Run = Callable[[Any, Sequence[Any], str], Any]
"""Computes a `Delayed`, given also those for each partition and the purpose, to show progress."""


def _compute(result: Any, leaves: Sequence[Any], purpose: str) -> Any:
    return result.compute()


def _slices(partition: pd.DataFrame, number: int, rows: int) -> Iterator[pd.DataFrame]:
    index = partition.index.to_flat_index().rename(tables.Place(f"partition {number}"))
    partition = partition.set_axis(index)
    return (partition.iloc[at : at + rows] for at in range(0, len(partition), rows))


class Partitions(NamedTuple):
    """
    Attributes
    ----------
    pieces : a `Delayed` or a small value for each partition
    read : from a piece, its number and a most number of rows, to batches of rows
    frame : the Dask DataFrame, if there is one
    """

    pieces: Sequence[Any]
    read: Callable[[Any, int, int], Iterator[Any]] = _slices
    run: Run = _compute
    frame: Any = None

    @classmethod
    def of(cls, frame: Any, names: list[str]) -> "Partitions":
        frame = narrowed(frame, names)
        return cls(frame.to_delayed(), frame=frame)

    def fold(
        self,
        summarise: Callable[[Any], T | None],
        merge: Callable[[T, T], T],
        purpose: str,
        rows: int = BATCH,
    ) -> T | None:
        """Merge the summaries of all batches, earlier with later. None stands for no rows.

        The tree depends on the number of partitions alone. So the result has the same bits under
        any scheduler, and a task that is lost with its worker gives the same again.
        """
        from dask import delayed

        job, token = shared(_Job(self.read, summarise, merge, rows)), uuid.uuid4().hex
        level = leaves = [
            delayed(_of_piece)(job, piece, k, dask_key_name=(f"summarise-{token}", k))
            for k, piece in enumerate(self.pieces)
        ]
        while len(level) > 1:
            pairs = zip(level[::2], level[1::2], strict=False)
            merged = [delayed(_merge)(job, a, b) for a, b in pairs]
            level = merged + level[2 * len(merged) :]
        result: T | None = self.run(level[0], leaves, purpose)
        return result


def narrowed(frame: Any, names: list[str]) -> Any:
    """Only these columns, so that Dask reads no others."""
    return frame[list(tables.select(pd.DataFrame(columns=frame.columns), names))]


def shared(value: object) -> Any:
    """Sent once to each worker. As part of the graph, it outlives any of them."""
    import dask

    # Dask is optional, so pip does not hold one that came separately to the extra's version.
    if [int(part) for part in re.findall("[0-9]+", dask.__version__)[:2]] < [2025, 5]:
        raise ModelError(
            f"Dask {dask.__version__} is too old: before 2025.5 it gives wrong fitted values or "
            'fails. Run pip install --upgrade "dask[dataframe,distributed]".'
        )
    return dask.delayed(value, name=f"model-{uuid.uuid4().hex}", traverse=False)


class _Job:
    def __init__(self, read: Any, summarise: Any, merge: Any, rows: int) -> None:
        self.read, self.summarise, self.merge, self.rows = read, summarise, merge, rows


def _of_piece(job: _Job, piece: Any, number: int) -> Any:
    result = None
    for batch in job.read(piece, number, job.rows):
        result = _merge(job, result, job.summarise(batch))
    return result


def _merge(job: _Job, a: Any, b: Any) -> Any:
    return b if a is None else a if b is None else job.merge(a, b)
