"""Find the table among rows of cells: the header, the data, and what surrounds them."""

import re
from collections import deque
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import pandas as pd

from gaussbp._util.arrays import suggest
from gaussbp._util.text import counted
from gaussbp.cli.tables.cells import clean, listed, shown
from gaussbp.errors import ModelError

Row = tuple[int, list[str]]  # with its number in the file

HEADER_WITHIN = 200  # rows from the top
_FOOTER_WITHIN = 30
_LETTER = re.compile(r"[^\W\d_]")
_TOTAL = re.compile(
    r"(grand |overall )?(totals?|sum|mean|average|totale|totaal|summe|gesamt|итого|合计|合計) ?:?",
    re.IGNORECASE,
)


class Header(NamedTuple):
    alike: int  # how many of the wanted names it has, in any case
    found: int  # and how many exactly
    words: int
    number: int
    names: list[str]


class NoColumnError(ModelError):
    """A wanted name is not in the header."""


def find_header(rows: Iterable[Row], wanted: Collection[str]) -> Header:
    """The first row with the wanted names, or else the one that looks most like a header."""
    keys = {clean(name) for name in wanted}
    folded = {key.casefold() for key in keys}
    best = Header(0, 0, 0, 0, [])
    for number, row in rows:
        names = [clean(cell) for cell in row]
        words = sum(bool(_LETTER.search(name)) for name in names)
        alike = len(folded.intersection(map(str.casefold, names)))
        header = Header(alike, len(keys.intersection(names)), words, number, names)
        if header[:3] > best[:3] or not any(best.names):
            best = header
        if best.found == len(keys) > 1:  # a single name may well be the title
            break
    return best


def positions(names: Sequence[str], wanted: Iterable[str]) -> list[int]:
    """Where each wanted name stands in a header."""
    result = []
    for name in wanted:
        places = [i for i, other in enumerate(names) if other == clean(name)]
        if not places:
            known = [other for other in names if other]
            alike = [other for other in known if other.casefold() == clean(name).casefold()]
            hint = f" Did you mean {alike[0]!r}?" if alike else suggest(name, known)
            hint = hint or (f" The columns are {listed(known)}." if known else "")
            raise NoColumnError(f"There is no column {name!r}.{hint}")
        if len(places) > 1:
            raise ModelError(
                f"Columns {places[0] + 1} and {places[1] + 1} are both named {name!r}. "
                "Rename one of them."
            )
        result += places
    return result


def read_body(
    names: list[str], rows: Iterable[Row], wanted: Collection[str], unit: str
) -> tuple[dict[str, list[str]], "pd.Index[int]", list[str]]:
    """The wanted columns below a header, the rows' numbers, and notes on what was left out."""
    places = positions(names, wanted)
    width = max((i + 1 for i, name in enumerate(names) if name), default=1)
    numbers: list[int] = []
    cells: list[str] = []  # row after row; the other columns are never held in memory
    last = deque[Row](maxlen=_FOOTER_WITHIN)
    ragged: list[Row] = []
    padded: list[Row] = []
    ends_empty = False
    for entry in rows:
        number, row = entry
        joined = clean("".join(row))
        if not joined:
            continue
        if names[width - 1] in joined and list(map(clean, row[:width])) == names[:width]:
            continue  # the header again, where files were joined
        if width <= len(row) <= len(names):
            ends_empty = ends_empty or not row[width - 1]
        elif len(row) > width and not clean("".join(row[len(names) :])):
            padded = padded or [entry]
        elif len(row) == 1 and row[0].startswith("#"):
            continue
        else:
            ragged.append(entry)
            if len(ragged) > _FOOTER_WITHIN:
                break
            row = row + [""] * width
        last.append(entry)
        numbers.append(number)
        cells += [row[i] for i in places]

    footer = _footer(list(last), width)
    # Where the last cell may be empty, one more of them can be a row shifted by a stray delimiter.
    for number, row in sorted(ragged + (padded if ends_empty else [])):
        if (number, row) not in footer:
            raise ModelError(
                f"{unit.title()} {number} has {counted(len(row), 'cell')}, starting with "
                f"{shown(row[0])}, and the header has {width}. Correct the {unit}, put quotes "
                "around a cell that holds the delimiter, or give the right --delimiter."
            )
    count = len(numbers) - len(footer)
    columns = {name: cells[i :: len(places)][:count] for i, name in enumerate(wanted)}
    notes = [
        f"Left out {unit} {number} ({shown(_filled(row)[0])}) and all below it, "
        "as totals or notes under the table."
        for number, row in footer[:1]
    ]
    return columns, pd.Index(numbers[:count], dtype="int64", name=unit), notes


def _footer(rows: list[Row], width: int) -> list[Row]:
    """The totals and the lone remarks that end a table."""
    filled = [_filled(row) for _, row in rows]
    firsts = [cells[0] for cells in filled]
    end = len(rows)
    while end > 1:
        first = firsts[end - 1]
        # A word that begins other rows too is a level, even if it is "total".
        is_total = _TOTAL.fullmatch(first) and firsts.count(first) == 1
        is_remark = width > 1 and len(filled[end - 1]) == 1 and _is_prose(first, rows[end - 1][1])
        if not (is_total or is_remark):
            break
        end -= 1
    return rows[end:]


def _is_prose(cell: str, row: list[str]) -> bool:
    """A lone label or number in a full row is data whose other cells are missing."""
    return not re.fullmatch(r"[-+.,\d ]+", cell) and (" " in cell or len(row) == 1)


def _filled(row: list[str]) -> list[str]:
    return [cell for cell in map(clean, row) if cell]
