"""Names and numbers as plain text."""

import math
import unicodedata
from collections.abc import Sequence

import numpy as np

from gaussbp._util.arrays import Floats

_JOINERS = "\u200c\u200d"  # part of the spelling in Persian and in Indic scripts


def printable(text: str) -> str:
    """A user's text, with anything that would act on a terminal or a page spelt out."""
    if text.isprintable():
        return text
    return "".join(
        c if c.isprintable() or c in _JOINERS or unicodedata.category(c) == "Zs" else repr(c)[1:-1]
        for c in text
    )


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Sequence[object], most: int = 5) -> str:
    """'a', 'b' and 'c', cut short if there are many."""
    words = [repr(item) for item in items[:most]]
    if len(items) > most:
        words.append(f"{len(items) - most:,} more")
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def number(value: float, error: float = 0.0) -> str:
    """Six digits, or as many more as it takes to resolve `error`."""
    is_usual = value and error and math.isfinite(value) and math.isfinite(error)
    digits = 3 + math.log10(abs(value)) - math.log10(error) if is_usual else 6
    return f"{value + 0.0:.{min(15, max(6, math.ceil(digits)))}g}"


def rounded(value: float, sd: float) -> str:
    """A value, to the place of the second digit of `sd`."""
    if not sd or not math.isfinite(sd) or not math.isfinite(value):
        return number(value)
    place = int(f"{sd:.1e}".partition("e")[2]) - 1
    value = round(float(value), -place) + 0.0
    if -5 <= place <= 4 and abs(value) < 1e15:
        return f"{value:.{max(0, -place)}f}"
    digits = math.floor(math.log10(abs(value))) - place if value else 0
    return f"{value:.{min(15, digits)}e}" if value else "0"


def plus_minus(mean: float, sd: float) -> str:
    """Mean ± sd, with two digits of the sd and a true minus sign."""
    return f"{rounded(mean, sd)} ± {rounded(sd, sd)}".replace("-", "−")


def one_line(array: Floats) -> str:
    text = np.array2string(array + 0.0, separator=", ", formatter={"all": "{:.4g}".format})
    return " ".join(text.split())


def columns(text: str) -> int:
    """The width of text on a terminal."""
    if text.isascii():
        return len(text)
    return sum(
        1 + (unicodedata.east_asian_width(c) in "WF") for c in text if not unicodedata.combining(c)
    )


def table(header: Sequence[str], rows: Sequence[Sequence[str]], align: str = "<") -> str:
    """Columns of text. `align` has a "<" or ">" for the leading columns; the others go right."""
    widths = [max(map(columns, column)) for column in zip(header, *rows, strict=True)]
    pads = [str.ljust if side == "<" else str.rjust for side in align.ljust(len(widths), ">")]
    return "\n".join(
        "  ".join(
            pad(cell, width + len(cell) - columns(cell))
            for cell, width, pad in zip(row, widths, pads, strict=True)
        ).rstrip()
        for row in (header, *rows)
    )
