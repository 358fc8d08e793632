"""What the readers of users' files share."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager

from gaussbp._util.memory import require_memory
from gaussbp.errors import ModelError


@contextmanager
def at(place: str) -> Iterator[None]:
    """Errors begin with the file or the entry at fault."""
    try:
        yield
    except ModelError as error:
        raise type(error)(f"{place}: {error}") from None


def read_bytes(path: str | os.PathLike[str], copies: int) -> bytes:
    """A whole file, if so many times its size fit in memory."""
    with open(path, "rb") as file:
        status = os.fstat(file.fileno())
        if stat.S_ISCHR(status.st_mode) or stat.S_ISBLK(status.st_mode):
            raise ModelError("This is a device, not a file.")
        require_memory(status.st_size * copies / 8, f"Reading its {status.st_size:,} bytes")
        return file.read()


def undecodable(error: UnicodeDecodeError) -> str:
    line = error.object.count(b"\n", 0, error.start) + 1
    return f"Line {line} is not UTF-8 text (byte 0x{error.object[error.start]:02x})."
