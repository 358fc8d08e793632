"""Which files in a folder are the table, and the batches of their cells."""

import os
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from gaussbp._util.text import listed
from gaussbp.cli.tables.cells import clean, reading
from gaussbp.cli.tables.layout import positions
from gaussbp.cli.tables.parquet import factors_in, opened, spelt_column
from gaussbp.errors import ModelError

_SUFFIXES = (".parquet", ".parq", ".pq")
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_STREAMING = {"pre_buffer": False, "buffer_size": 2**20}  # or Arrow holds a whole row group
_TASK = 2**21  # rows, from which a file's further row groups go to another task


class Piece(NamedTuple):
    """Some row groups of one file.

    Attributes
    ----------
    path, name : absolute, for workers; and within the folder, for messages
    stored, fixed : for each wanted column, its name in the file; or its value, from the path
    factors : the wanted columns that the file declares to be categorical
    first : the number of its first row in the file, from 1
    """

    path: str
    name: str
    stored: dict[str, str]
    fixed: dict[str, str | None]
    types: dict[str, Any]
    factors: set[str]
    groups: list[int]
    first: int

    def batches(self, names: Collection[str], rows: int) -> Iterator[tuple[int, dict[str, Any]]]:
        """The number of each batch's first row, and its Arrow arrays."""
        first, used = self.first, [self.stored[name] for name in names if name in self.stored]
        with _reading(self.name), opened(self.path, **_STREAMING) as file:
            for batch in file.iter_batches(rows, self.groups, used, use_threads=False):
                arrays = {name: batch[key] for name, key in self.stored.items() if name in names}
                for name in self.fixed.keys() & names:
                    arrays[name] = pa.repeat(pa.scalar(self.fixed[name], pa.string()), len(batch))
                yield first, arrays
                first += len(batch)


def pieces_of(folder: str, wanted: Collection[str]) -> list[Piece]:
    root, pieces, others, count = Path(folder).absolute(), list[Piece](), [], 0
    for path in _files(root):
        name = path.relative_to(root)
        if path.suffix.lower() in _SUFFIXES or _is_parquet(path):
            with _reading(name.as_posix()):
                pieces += _pieces(path, name, wanted)
            count += 1
        else:
            others.append(name.as_posix())
    if not count:
        beside = f" A folder is for Parquet only, and this has {listed(others)}." * bool(others)
        raise ModelError(f"There is no Parquet file in this folder.{beside}")
    if not pieces:
        raise ModelError("The Parquet files in this folder have no rows.")
    if others:
        warnings.warn(f"{folder}: Left out, as not Parquet: {listed(others)}.", stacklevel=2)
    return pieces


def _files(root: Path) -> Iterator[Path]:
    """In sorted order. Writers hide their own files behind a leading dot or underscore."""

    def is_shown(name: str) -> bool:
        return not name.startswith(".") and (not name.startswith("_") or "=" in name)

    def fail(error: OSError) -> None:
        raise error

    seen = set()
    for folder, inner, names in os.walk(root, onerror=fail, followlinks=True):
        if (real := os.path.realpath(folder)) in seen:
            inner.clear()
            continue
        seen.add(real)
        if {"_delta_log", ".hoodie"} & set(inner) or any(
            n.endswith(".metadata.json") for n in names
        ):
            raise ModelError(
                "This is a Delta, Hudi or Iceberg table, whose files also hold rows that were "
                "deleted or replaced. Export its current rows as plain Parquet."
            )
        inner[:] = sorted(filter(is_shown, inner))
        yield from (Path(folder, name) for name in sorted(filter(is_shown, names)))


def _is_parquet(path: Path) -> bool:
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        return file.read(5) == b"PAR1\x15"


def _pieces(path: Path, name: Path, wanted: Collection[str]) -> Iterator[Piece]:
    if not path.is_file():
        raise ModelError("This is not an ordinary file.")
    with opened(path) as file:
        schema, about = file.schema_arrow, file.metadata
    if not about.num_rows:
        return
    pairs = (part.split("=", 1) for part in name.parent.parts if "=" in part)
    keys = {clean(unquote(k)): None if v == _NO_VALUE else unquote(v) for k, v in pairs}
    own = [clean(column) for column in schema.names]
    every = own + [key for key in keys if key not in own]
    stored, fixed, types = {}, {}, {}
    for column, at in zip(wanted, positions(every, wanted), strict=True):
        if at < len(own):
            stored[column], types[column] = schema.names[at], schema.types[at]
            spelt_column(column, pa.chunked_array([pa.nulls(1, types[column])]))  # refuses lists
        else:
            fixed[column], types[column] = keys[every[at]], pa.string()
    declared = factors_in(schema)
    factors = {column for column, key in stored.items() if key in declared}
    groups, first, count = [], 1, 0
    for k in range(about.num_row_groups):
        groups.append(k)
        count += about.row_group(k).num_rows
        if count >= _TASK or k == about.num_row_groups - 1:
            yield Piece(str(path), name.as_posix(), stored, fixed, types, factors, groups, first)
            groups, first, count = [], first + count, 0


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        with reading("Parquet"):
            yield
    except ModelError as error:
        raise ModelError(f"{name}: {error}") from None
