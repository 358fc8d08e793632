"""An OpenDocument workbook, without the empty rows that calamine would allocate."""

import io
import re
import zipfile

from gaussbp._util.memory import require_memory

# The start of a sheet; or a row's attributes, and its cells if it has any.
_PART = re.compile(
    rb"<table:table\s|<table:table-row\b([^>]*?)(?:/>|>(.*?)</table:table-row>)", re.DOTALL
)
_REPEATS = re.compile(rb"""\stable:number-rows-repeated=["']([0-9]+)["']""")


def closed_up(data: bytes) -> tuple[bytes, list[list[int]]]:
    """The file with each run of empty rows as one; and per sheet, the places of the rows left.

    Other formats just pass, with no places.
    """
    if not data.startswith(b"PK"):
        return data, []
    archive = zipfile.ZipFile(io.BytesIO(data))
    if "content.xml" not in archive.namelist():
        return data, []
    require_memory(sum(part.file_size for part in archive.infolist()) / 2, "Unpacking it")
    places, following = list[list[int]](), 0

    def shortened(part: re.Match[bytes]) -> bytes:
        nonlocal following
        if part[1] is None:
            places.append([])
            following = 0
            return part[0]
        repeats = _REPEATS.search(part[1])
        count, is_filled = int(repeats[1]) if repeats else 1, b"office:" in (part[2] or b"")
        require_memory(4 * count * is_filled, f"A row that repeats {count:,} times")
        places[-1] += range(following, following + (count if is_filled else 1))
        following += count
        return part[0] if is_filled else _REPEATS.sub(b"", part[0], count=1)

    content = _PART.sub(shortened, archive.read("content.xml"))
    with zipfile.ZipFile(out := io.BytesIO(), "w") as copy:
        for path in dict.fromkeys(archive.namelist()):
            copy.writestr(path, content if path == "content.xml" else archive.read(path))
    return out.getvalue(), places
