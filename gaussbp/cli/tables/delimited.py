"""CSV and its relatives."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator
from itertools import islice

from gaussbp.cli.tables.cells import Column, Table, clean, shown, texts
from gaussbp.cli.tables.decoding import decode
from gaussbp.cli.tables.layout import (
    HEADER_WITHIN,
    Header,
    NoColumnError,
    Row,
    find_header,
    read_body,
)
from gaussbp.errors import ModelError

_DELIMITERS = "\t,;| "  # the tab leads, so that a single column keeps its decimal commas
_NAMED = {"tab": "\t", "\\t": "\t", "space": " "}
_SAMPLE = 20  # lines
_NUMBER = re.compile(r"\s*[-+]?[.,]?[0-9][0-9.,]*([eE][-+]?[0-9]+)?\s*")
_GAPS = ("", "NA", "N/A", "NaN", "nan", "NULL", ".")
_ROW_NUMBER = re.compile(r"[1-9][0-9]*")
_QUOTED = re.compile(r'(?<![^\s,;|])"(?:[^"]++|"")*+"(?![^\s,;|])')


def read_delimited(
    data: bytes, wanted: Collection[str], encoding: str | None, delimiter: str | None
) -> Table:
    text, guessed = decode(data, encoding)
    if not text.strip():
        raise ModelError("The file is empty.")
    lines = io.StringIO(_with_doubled_quotes(text), newline=None).readlines()
    csv.field_size_limit(2**31 - 1)  # a long cell in an unused column must not matter
    delimiter, header = _choose(lines, wanted, delimiter)
    has_row_names, doubts = _row_names(lines, header, delimiter)
    names = [""] * has_row_names + header.names
    try:
        cells, index, notes = read_body(names, _body(lines, header, delimiter), wanted, "line")
    except NoColumnError as error:
        hint = ""
        if guessed and not "".join([*names, *wanted]).isascii():
            hint = " The file is not UTF-8: give its code page with --encoding."
        elif len(names) == 1 < len(wanted):
            hint = " If something separates the cells, give it with --delimiter."
        raise ModelError(f"{error}{hint}") from None
    columns = {name: Column(texts(column)) for name, column in cells.items()}
    if guessed and not all((name + "".join(cells[name])).isascii() for name in wanted):
        notes.append(
            "The file is not UTF-8, so it was read as Windows-1252. "
            "If labels look wrong, give its code page with --encoding."
        )
    return Table(columns, index, delimiter, doubts + notes)


def _with_doubled_quotes(text: str) -> str:
    """R's write.table puts a backslash before a quote in a cell, where CSV doubles the quote.

    A cell may also end in a backslash, so this holds only if nothing else pairs all the quotes.
    """
    if '\\"' not in text or '"' not in _QUOTED.sub("", text):
        return text
    doubled = text.replace('\\"', '""')
    return text if '"' in _QUOTED.sub("", doubled) else doubled


def _choose(lines: list[str], wanted: Collection[str], given: str | None) -> tuple[str, Header]:
    """The delimiter under which some line shows the most of the wanted names, and that line."""
    if given is not None:
        given = _NAMED.get(given.lower(), given)
        if len(given) != 1 or given in '"\r\n':
            raise ModelError(f"--delimiter takes one character, 'tab' or 'space', not {given!r}.")
    elif declared := re.match(r'"?sep=([^"\n])"?\W*$', lines[0], re.IGNORECASE):
        given = declared[1]

    def starts(delimiter: str) -> Iterator[Row]:
        # Each line is parsed afresh, so that a stray quote in a title cannot swallow the header.
        for i in range(min(len(lines), HEADER_WITHIN)):
            row, *below = _split(lines[i : i + _SAMPLE], delimiter, 3 if delimiter == " " else 1)
            # Spaces split a title into names too, but the lines below do not line up with it.
            widths = [len(other) - len(row) for other in below if other]
            if given or delimiter != " " or 0 in widths or 1 in widths or not below:
                yield i + 1, row

    def rank(choice: tuple[str, Header]) -> tuple[int, int, bool, int]:
        delimiter, header = choice
        separates = delimiter != " " and len(header.names) > 1
        return header.alike, header.found, separates, header.words

    return max(((d, find_header(starts(d), wanted)) for d in given or _DELIMITERS), key=rank)


def _tidy(lines: list[str], delimiter: str) -> Iterable[str]:
    if delimiter != " ":
        return lines
    return (line.replace("\t", " ").strip() + "\n" for line in lines)


def _split(lines: list[str], delimiter: str, count: int) -> list[list[str]]:
    reader = csv.reader(_tidy(lines, delimiter), delimiter=delimiter, skipinitialspace=True)
    return list(islice(reader, count))


def _row_names(lines: list[str], header: Header, delimiter: str) -> tuple[bool, list[str]]:
    """Whether each row starts with a name that has no cell in the header, as from R's write.table.

    Also a note, if the rows' extra cell may be either such a name or a trailing delimiter.
    """
    width, sample = len(header.names), list(islice(_body(lines, header, delimiter), _SAMPLE))
    sample = [(number, row) for number, row in sample if row]
    starts = [lines[number - 1] for number, _ in sample]
    is_quoted = all(line[0] == '"' for line in [lines[header.number - 1], *starts])
    # R quotes all names, even row numbers, and leaves the numbers in the table bare.
    is_from_r = is_quoted and any(_is_number(c) for line in starts for c in line.split(delimiter))
    if is_from_r and delimiter == " ":
        _require_no_empty_cell(starts, sample[0], width)
    if sum(len(row) == width + 1 for _, row in sample) <= len(sample) / 2:
        return False, []
    ends = [
        (row[0], row[-1]) for _, row in _body(lines, header, delimiter) if len(row) == width + 1
    ]
    firsts = {first for first, _ in ends}
    # Bare decimal commas add a cell to each row too.
    if len(firsts) < len(ends) or (delimiter == "," and not is_quoted and _any_filled(ends)):
        return False, []
    if is_from_r or _any_filled(ends):
        return True, []
    if all(map(_ROW_NUMBER.fullmatch, firsts)) or not any(map(_is_number, firsts)):
        return False, [
            "Each row has one more cell than the header. The last is always empty, so it was "
            "ignored. If the first cells are row names, as R writes them, the columns are shifted: "
            "add a name for them at the start of the header."
        ]
    return False, []


def _any_filled(ends: list[tuple[str, str]]) -> bool:
    return any(clean(last) for _, last in ends)


def _require_no_empty_cell(lines: list[str], row: Row, width: int) -> None:
    """A run of spaces is one delimiter, so a row name would make up for an empty cell."""
    if len(row[1]) == width and {*map(len, csv.reader(lines, delimiter=" "))} == {width + 1}:
        raise ModelError(
            f"Line {row[0]} seems to have a row name and an empty cell, which spaces cannot show. "
            'In R, write the table with na="NA", or with write.csv.'
        )


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def _body(lines: list[str], header: Header, delimiter: str) -> Iterator[Row]:
    """The rows below the header, each with the line on which it starts."""
    above = end = header.number - 1
    reader = csv.reader(_tidy(lines[above:], delimiter), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        start, end = end, above + reader.line_num
        if end - start > 1 and _swallows_rows(lines[start:end], row, delimiter, len(header.names)):
            raise ModelError(
                f"Line {start + 1} ({shown(lines[start].strip())}) opens a quote that runs on "
                "into the rows below. Close the quote or remove it."
            )
        if start > above:
            yield start + 1, row


def _swallows_rows(lines: list[str], record: list[str], delimiter: str, width: int) -> bool:
    """Whether a record spans these lines by accident, and not for a cell with line breaks."""
    first, *others = (line.rstrip("\n").split(delimiter) for line in lines if line.strip())
    numeric = [k for k, cell in enumerate(first[:width]) if _is_number(cell)] or [
        k for k, cell in enumerate(record[:width]) if _is_number(cell)
    ]

    def is_data(cells: list[str]) -> bool:
        """Prose may have as many delimiters as a row, but not its numbers too."""
        if len(cells) not in (width, width + 1):  # the rows may have names
            return False
        alike = sum(_is_number(cells[k]) or cells[k].strip() in _GAPS for k in numeric)
        return alike > len(numeric) / 2 if numeric else any(map(_is_number, cells))

    if len(first) >= width > 1 and 2 * sum(map(is_data, others)) >= len(others) > 0:
        return True
    unpadded = [re.sub('" +', '"', line) if delimiter != " " else line for line in lines]
    try:
        next(csv.reader(unpadded, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return True
    return False
