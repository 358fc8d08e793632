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


def read_delimited(
    data: bytes, wanted: Collection[str], encoding: str | None, delimiter: str | None
) -> Table:
    text, guessed = decode(data, encoding)
    if not text.strip():
        raise ModelError("The file is empty.")
    lines = io.StringIO(text, newline=None).readlines()
    csv.field_size_limit(2**31 - 1)  # a long cell in an unused column must not matter
    delimiter, header = _choose(lines, wanted, delimiter)
    names = header.names
    if _has_row_names(lines, header, delimiter):
        names = ["", *names]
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
    return Table(columns, index, delimiter, notes)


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


def _has_row_names(lines: list[str], header: Header, delimiter: str) -> bool:
    """R's write.table gives each row a name, and the header no cell above those names."""
    sample = lines[header.number - 1 :][:_SAMPLE]
    rows = [row for row in _split(sample, delimiter, _SAMPLE)[1:] if row]
    longer = [row for row in rows if len(row) == len(header.names) + 1]
    return (
        len({row[0] for row in longer}) == len(longer) > len(rows) / 2
        and any(clean(row[-1]) for row in longer)
        # Bare decimal commas add a cell to each row too.
        and (delimiter != "," or all(line[0] in '"\n' for line in sample))
    )


def _body(lines: list[str], header: Header, delimiter: str) -> Iterator[Row]:
    """The rows below the header, each with the line on which it starts."""
    above = end = header.number - 1
    reader = csv.reader(_tidy(lines[above:], delimiter), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        start, end = end, above + reader.line_num
        if end - start > 1 and _swallows_rows(lines[start:end], delimiter, len(header.names)):
            raise ModelError(
                f"Line {start + 1} ({shown(lines[start].strip())}) opens a quote that runs on "
                "into the rows below. Close the quote or remove it."
            )
        if start > above:
            yield start + 1, row


def _swallows_rows(lines: list[str], delimiter: str, width: int) -> bool:
    """Whether a record spans these lines by accident, and not for a cell with line breaks."""
    if width > 2 and all(line.count(delimiter) == width - 1 for line in lines):
        return True
    unpadded = [re.sub('" +', '"', line) if delimiter != " " else line for line in lines]
    try:
        next(csv.reader(unpadded, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return True
    return False
