"""Workbooks, whose cells have types. Each is spelt as a clean CSV would spell it."""

import datetime
import io
from bisect import bisect_left, bisect_right
from collections.abc import Collection
from typing import Any

import numpy as np

from gaussbp._util.arrays import suggest
from gaussbp.cli.tables import ods, xlsx
from gaussbp.cli.tables.cells import Column, Table, clean, listed, reading, spelt_number, texts
from gaussbp.cli.tables.layout import HEADER_WITHIN, Header, Row, find_header, read_body
from gaussbp.errors import ModelError

_DIGITS = 15  # that Excel keeps of a number
_RECOMPUTE = "Open the workbook in Excel or LibreOffice, recalculate it and save it."


class _Stored(str):
    """The spelling of a cell that holds a number, as opposed to digits typed as text."""


class _Uncomputed(str):
    """Stands in for a formula that has no stored value."""


def read_workbook(data: bytes, wanted: Collection[str], sheet: str | None) -> Table:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with reading("an Excel workbook"):
        data, places = ods.closed_up(data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        about = [s for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
        visible = {s.name: s.visible == SheetVisibleEnum.Visible for s in about}
        titles = list(visible) if sheet is None else [_title(sheet, list(visible))]
        packed, found = xlsx.inspect(data, titles)
        found |= {t: xlsx.Sheet(rows) for t, rows in zip(book.sheet_names, places, strict=False)}
        if packed is not data:
            book = CalamineWorkbook.from_filelike(io.BytesIO(packed))
        sheets = {title: book.get_sheet_by_name(title) for title in titles}
        headers = {
            t: find_header(_rows(s, found[t], HEADER_WITHIN), wanted) for t, s in sheets.items()
        }
        title = _best(headers, visible, len(wanted))
        header, own = headers[title], found[title]
        if header.found < len(wanted) and any(
            row < max(header.number, 1) for row, _ in own.uncomputed
        ):
            raise ModelError(
                f"The header of the sheet {title!r} has formulas without values. {_RECOMPUTE}"
            )
        if not any(header.names):
            raise ModelError(f"The sheet {title!r} is empty.")
        rows = [row for row in _rows(sheets[title], own) if row[0] > header.number]
    try:
        rows = _with_uncomputed(rows, header, own, wanted)
        cells, index, notes = read_body(header.names, rows, wanted, "row")
        columns = {name: _column(name, column, index) for name, column in cells.items()}
    except ModelError as error:
        raise ModelError(f"Sheet {title!r}: {error}") from None
    return Table(columns, index, notes=notes)


def _title(sheet: str, titles: list[str]) -> str:
    for title in titles:
        if clean(title).casefold() == clean(sheet).casefold():  # as Excel compares them
            return title
    hint = suggest(sheet, titles) or f" --sheet takes one of {listed(titles)}."
    raise ModelError(f"There is no sheet {sheet!r}.{hint}")


def _best(headers: dict[str, Header], visible: dict[str, bool], wanted: int) -> str:
    ranks = {t: (h.found, h.alike, any(h.names), visible[t]) for t, h in headers.items()}
    best = [title for title in ranks if ranks[title] == max(ranks.values())]
    if len(best) > 1 and headers[best[0]].found == wanted:
        raise ModelError(
            f"The sheets {listed(best)} all have the formula's columns. Choose one with --sheet."
        )
    return best[0]


def _rows(sheet: Any, places: xlsx.Sheet, count: int | None = None) -> list[Row]:
    values = sheet.to_python(skip_empty_area=False, nrows=count)
    rows = [[_spelt(value) for value in row] for row in values]
    numbers = places.rows[: len(rows)]
    # A cell merged downwards belongs to each of its rows, though only the first one stores it.
    for (top, left), (bottom, _) in getattr(sheet, "merged_cell_ranges", None) or ():
        if top in numbers and left in places.columns:
            first, at = bisect_left(numbers, top), bisect_left(places.columns, left)
            for row in rows[first + 1 : bisect_right(numbers, bottom)]:
                if at < len(row) and any(row):
                    row[at] = rows[first][at]
    return [(number + 1, row) for number, row in zip(numbers, rows, strict=True)]


def _with_uncomputed(
    rows: list[Row], header: Header, sheet: xlsx.Sheet, wanted: Collection[str]
) -> list[Row]:
    """Only the wanted columns matter, and only in rows that turn out to be data."""
    if not sheet.uncomputed:
        return rows
    keys, by_number = set(map(clean, wanted)), dict(rows)
    used = {sheet.columns[k]: k for k, name in enumerate(header.names) if name in keys}
    for row, column in sheet.uncomputed:
        if row >= header.number and column in used:
            by_number.setdefault(row + 1, [""] * len(header.names))[used[column]] = _Uncomputed("0")
    return sorted(by_number.items())


def _column(name: str, cells: list[str], index: Any) -> Column:
    if _Uncomputed in (kinds := list(map(type, cells))):
        raise ModelError(
            f"Column {name!r} has a formula without a value in row "
            f"{index[kinds.index(_Uncomputed)]}, as in a file that a program wrote. {_RECOMPUTE}"
        )
    text, stored = texts(cells), np.array([kind is _Stored for kind in kinds], bool)
    is_long = text.str.fullmatch(rf"-?[0-9]{{{_DIGITS + 1},}}").to_numpy(bool)
    return Column(text, stored, rounded=stored & is_long)


def _spelt(value: object) -> str:
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return _Stored(spelt_number(value))
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(value)
