"""Workbooks and Parquet, whose cells have types. Each is spelt as a clean CSV would spell it."""

import datetime
import io
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from gaussbp._util.arrays import suggest
from gaussbp.cli.tables.cells import Column, Table, clean, listed, texts
from gaussbp.cli.tables.layout import HEADER_WITHIN, Row, find_header, positions, read_body
from gaussbp.errors import ModelError


class _Stored(str):
    """The spelling of a cell that holds a number, as opposed to digits typed as text."""


def read_workbook(data: bytes, wanted: Collection[str], sheet: str | None) -> Table:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    with reading("an Excel workbook"):
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        visible = {s.name: s.visible == SheetVisibleEnum.Visible for s in book.sheets_metadata}
        titles = list(visible) if sheet is None else [_title(sheet, list(visible))]
        sheets = {title: book.get_sheet_by_name(title) for title in titles}
        headers = {t: find_header(_rows(s, HEADER_WITHIN), wanted) for t, s in sheets.items()}
        ranks = {t: (h.found, h.alike, any(h.names), visible[t]) for t, h in headers.items()}
        best = [title for title in titles if ranks[title] == max(ranks.values())]
        header = headers[best[0]]
        if len(best) > 1 and header.found == len(wanted):
            raise ModelError(
                f"The sheets {listed(best)} all have the formula's columns. "
                "Choose one with --sheet."
            )
        if not any(header.names):
            raise ModelError(f"The sheet {best[0]!r} is empty.")
        rows = _rows(sheets[best[0]])[header.number :]
    try:
        cells, index, notes = read_body(header.names, rows, wanted, "row")
    except ModelError as error:
        raise ModelError(f"Sheet {best[0]!r}: {error}") from None
    columns = {
        name: Column(texts(column), np.array([type(cell) is _Stored for cell in column], bool))
        for name, column in cells.items()
    }
    return Table(columns, index, notes=notes)


def _title(sheet: str, titles: list[str]) -> str:
    for title in titles:
        if clean(title).casefold() == clean(sheet).casefold():  # as Excel compares them
            return title
    hint = suggest(sheet, titles) or f" --sheet takes one of {listed(titles)}."
    raise ModelError(f"There is no sheet {sheet!r}.{hint}")


def _rows(sheet: Any, count: int | None = None) -> list[Row]:
    values = sheet.to_python(skip_empty_area=False, nrows=count)
    rows = [[_spelt(value) for value in row] for row in values]
    # A cell merged downwards belongs to each of its rows, though only the first one stores it.
    for (top, left), (bottom, _) in getattr(sheet, "merged_cell_ranges", None) or ():
        for row in rows[top + 1 : bottom + 1]:
            if left < len(row) and any(row):
                row[left] = rows[top][left]
    return list(enumerate(rows, 1))


def _spelt(value: object) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return _Stored(str(value + 0).removesuffix(".0"))
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(value)


def read_parquet(data: bytes, wanted: Collection[str]) -> Table:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with reading("Parquet"):
        file = pq.ParquetFile(pa.BufferReader(data))
        names = file.schema_arrow.names
        used = [names[i] for i in positions([clean(name) for name in names], wanted)]
        table = file.read(used, use_threads=False)
        columns = {
            name: spelt_column(name, table[key]) for name, key in zip(wanted, used, strict=True)
        }
        return Table(columns, pd.RangeIndex(1, table.num_rows + 1, name="row"))


def spelt_column(name: str, values: Any) -> Column:
    import pyarrow as pa

    order = []
    if pa.types.is_dictionary(values.type):
        for chunk in values.chunks:
            order += spelt_column(name, chunk.dictionary).text.tolist()
        values = values.cast(values.type.value_type)
    kind = values.type
    if isinstance(kind, pa.BaseExtensionType):  # such as a UUID
        cells = [None if value is None else str(value) for value in values.to_pylist()]
    else:
        try:
            cells = values.cast(pa.large_string()).to_numpy(zero_copy_only=False).tolist()
        except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
            raise ModelError(f"Column {name!r} holds {kind}, not numbers or text.") from None
    if pa.types.is_floating(kind):
        # Arrow spells a long whole number with an exponent, which would spoil it as a label.
        cells = [c and (_spelt(float(c)) if "e+" in c else "" if "nan" in c else c) for c in cells]
    text = texts([cell or "" for cell in cells])
    if pa.types.is_decimal(kind):
        text = text.str.replace(r"\.0+$", "", regex=True)
    elif pa.types.is_timestamp(kind):
        text = text.str.replace(r"( 00:00:00)?(\.0+)?$", "", regex=True)
    return Column(text, holds_numbers(kind), order)


def holds_numbers(kind: Any) -> bool:
    from pyarrow import types

    return bool(types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind))


@contextmanager
def reading(kind: str) -> Iterator[None]:
    try:
        yield
    except (ModelError, MemoryError, KeyboardInterrupt, GeneratorExit):
        raise
    except BaseException as error:  # a panic in Rust is not an Exception
        reason = str(error).partition("\n")[0].rstrip(". ")
        raise ModelError(
            f"Cannot read it as {kind} ({reason:.100}). If it is damaged, locked or in an "
            "archive, save a plain copy."
        ) from None
