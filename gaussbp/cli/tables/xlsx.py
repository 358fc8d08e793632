"""A look at an xlsx file's XML, for two things that calamine does not tell.

It reads a formula without a stored value as an empty cell. And it allocates a sheet's whole
bounding box, so one stray cell in a far corner would end the process.
"""

import io
import posixpath
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple
from xml.etree import ElementTree

from gaussbp._util.memory import require_memory

# Groups: the namespace prefix, the attributes, and the content.
_CELL = rb"<((?:\w+:)?)c(\s[^>]*)(?<!/)>(%s.*?)</\1c>"
_ANY_CELL = re.compile(_CELL % b"", re.DOTALL)
_FORMULA_CELL = re.compile(_CELL % rb"\s*<\1f\b", re.DOTALL)
_ADDRESS = re.compile(rb"""\sr=["']([A-Z]+)([0-9]+)["']""")
_VALUE = re.compile(rb"<(?:\w+:)?[vt]\b[^>]*(?<!/)>([^<]+)")
_SMALL = 2**18  # cells in a bounding box that is read as it is


class Sheet(NamedTuple):
    """Rows and columns count from 0.

    Attributes
    ----------
    rows, columns : for each one that calamine sees, its place in the user's sheet
    uncomputed : the row and column, in the user's sheet, of each formula without a value
    """

    rows: Sequence[int] = range(2**32)
    columns: Sequence[int] = range(2**32)
    uncomputed: Sequence[tuple[int, int]] = ()


def inspect(data: bytes, titles: Iterable[str]) -> tuple[bytes, dict[str, Sheet]]:
    """The file with its sparse sheets closed up, and what was found. Other formats just pass."""
    found = dict.fromkeys(titles, Sheet())
    if not data.startswith(b"PK"):
        return data, found
    archive = zipfile.ZipFile(io.BytesIO(data))
    if "xl/workbook.xml" not in archive.namelist():
        return data, found
    require_memory(sum(part.file_size for part in archive.infolist()) / 2, "Unpacking it")
    book, packed = archive.read("xl/workbook.xml"), {}
    is_stale = bool(re.search(rb"""fullCalcOnLoad=["'](1|true)""", book))
    for title, path in _paths(archive, book).items():
        if title in found:
            xml = archive.read(path)
            found[title] = Sheet(uncomputed=_uncomputed(xml, is_stale))
            if _is_sparse(xml) and (closed := _closed_up(xml, title)):
                packed[path], rows, columns = closed
                found[title] = found[title]._replace(rows=rows, columns=columns)
    if packed:
        with zipfile.ZipFile(out := io.BytesIO(), "w") as copy:
            for path in dict.fromkeys(archive.namelist()):
                copy.writestr(path, packed.get(path) or archive.read(path))
        data = out.getvalue()
    return data, found


def _paths(archive: zipfile.ZipFile, book: bytes) -> dict[str, str]:
    """Of each sheet's XML, by title."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    parts, paths = {path.lower(): path for path in archive.namelist()}, {}
    for sheet in ElementTree.fromstring(book).iterfind("{*}sheets/{*}sheet"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
        target = posixpath.normpath(posixpath.join("/xl", targets.get(link, "")))[1:]
        if path := parts.get(target.lower()):
            paths[sheet.get("name", "")] = path
    return paths


def _uncomputed(xml: bytes, is_stale: bool) -> list[tuple[int, int]]:
    """openpyxl stores no value. XlsxWriter stores 0, and asks for all to be computed on opening."""
    if not re.search(rb"[<:]f[\s>/]", xml):
        return []
    by_value = defaultdict(list)
    for _, attributes, content in _FORMULA_CELL.findall(xml):
        value = _VALUE.search(content)
        is_empty_text = re.search(rb"""\st=["']str""", attributes) and b"v" in content[-8:]
        if address := _ADDRESS.search(attributes):
            by_value[value[1] if value else b"" if is_empty_text else None].append(address)
    are_zeros_fake = is_stale and by_value.keys() <= {None, b"0"}
    return [_place(at) for at in by_value[None] + by_value[b"0"] * are_zeros_fake]


def _is_sparse(xml: bytes) -> bool:
    """Whether the bounding box may be far larger than the text of its cells."""
    wide = set(re.findall(rb"""r=["']([A-Z]{2,})[0-9]""", xml))
    height = max(map(int, re.findall(rb"""row\s[^>]*?\br=["']([0-9]+)""", xml)), default=0)
    return height * (max(map(_column, wide), default=25) + 1) > max(_SMALL, len(xml) / 2)


def _closed_up(xml: bytes, title: str) -> tuple[bytes, list[int], list[int]] | None:
    """The sheet without its empty rows and columns, and the places of those that remain."""
    body = re.search(rb"<((?:\w+:)?)sheetData>(.*)</\1sheetData>", xml, re.DOTALL)
    if body is None:
        return None
    cells: dict[int, dict[int, tuple[bytes, bytes]]] = defaultdict(dict)
    for _, attributes, content in _ANY_CELL.findall(body[2]):
        if (address := _ADDRESS.search(attributes)) is None:
            return None  # it lies next to the cell before, so this sheet has no gaps
        row, column = _place(address)
        cells[row][column] = attributes.replace(address[0], b""), content
    rows, columns = sorted(cells), sorted({column for row in cells.values() for column in row})
    require_memory(
        16 * len(rows) * len(columns),
        f"The sheet {title!r}, of {len(rows):,} rows and {len(columns):,} columns,",
        "If the table is on another, name that with --sheet.",
    )
    letters, prefix, parts = {c: _letters(k) for k, c in enumerate(columns)}, body[1], []
    for number, row in enumerate(rows, 1):
        parts.append(b'<%srow r="%d">' % (prefix, number))
        for column, (attributes, content) in cells[row].items():
            start = b'<%sc r="%s%d"%s>' % (prefix, letters[column], number, attributes)
            parts.append(b"%s%s</%sc>" % (start, content, prefix))
        parts.append(b"</%srow>" % prefix)
    head = re.sub(rb"<(?:\w+:)?dimension\b[^>]*/>", b"", xml[: body.start(2)])
    return b"".join([head, *parts, xml[body.end(2) :]]), rows, columns


def _place(address: re.Match[bytes]) -> tuple[int, int]:
    return int(address[2]) - 1, _column(address[1])


def _column(letters: bytes) -> int:
    return int(sum((letter - 64) * 26**k for k, letter in enumerate(reversed(letters)))) - 1


def _letters(column: int) -> bytes:
    return (_letters(column // 26 - 1) if column >= 26 else b"") + bytes([65 + column % 26])
