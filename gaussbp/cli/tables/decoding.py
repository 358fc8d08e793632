"""Bytes to text."""

import codecs
import re

from gaussbp.errors import ModelError

# A byte-order mark, or else the zeros that two Latin letters leave. UTF-32 begins like UTF-16.
_WIDE = {
    "utf-32-le": rb"\xff\xfe\0\0|(?:[^\0].\0\0){2}",
    "utf-32-be": rb"\0\0\xfe\xff|(?:\0\0.[^\0]){2}",
    "utf-16-le": rb"\xff\xfe|(?:[^\0]\0){2}",
    "utf-16-be": rb"\xfe\xff|(?:\0[^\0]){2}",
}
# Five bytes have no letter in Windows-1252. They keep their codes, so that labels stay distinct.
_WINDOWS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_CONTROL = re.compile("[\x01-\x08\x0e-\x19]")


def decode(data: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its code page is a guess."""
    encoding = encoding or next((e for e, start in _WIDE.items() if re.match(start, data)), None)
    guessed = False
    if encoding:
        text = _decode_as(data, encoding)
    else:
        try:
            text = data.decode()
        except UnicodeDecodeError:
            # Byte by byte, so that one pasted letter does not garble the rest of a UTF-8 file.
            text, guessed = data.decode(errors="surrogateescape").translate(_WINDOWS), True
    start = text[:4096]
    if len(_CONTROL.findall(start)) > len(start) / 50:
        raise ModelError("This is not a CSV, TSV, Excel or Parquet file. Save it as one of those.")
    return text.lstrip("\ufeff").rstrip("\x1a\0"), guessed  # DOS ends a file with Ctrl-Z


def _decode_as(data: bytes, encoding: str) -> str:
    try:
        if re.search("escape|idna|punycode", codecs.lookup(encoding).name):  # not character sets
            raise LookupError
        text = data.decode(encoding)
        text.encode()  # UTF-7 lets half a surrogate pair through
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise ModelError(
            f"Line {line} is not {encoding} text (byte 0x{error.object[error.start]:02x}). "
            "Give the file's encoding with --encoding, or save it as UTF-8."
        ) from None
    except (LookupError, ValueError):
        raise ModelError(
            f"Cannot read it with --encoding {encoding!r}. Use a name such as utf-8 or cp1251."
        ) from None
    return text
