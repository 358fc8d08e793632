"""CSV whose labels stay text in a spreadsheet."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

# How months begin, and the truth values, in the most common of Excel's European languages.
_MONTH = (
    "(?:jan|jän|ene|gen|feb|f[ée]v|m[aä]r|mrz|mrt|maa|a[pbv]r|ma[yigj]|mei|ju[nli]|giu|lug|aug|ago"
    r"|ao[uû]|se[pt]|o[cktu]t|nov|d[eé][cz]|dic)[^\W\d]*"
)
_WEEKDAY = "(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?)"
_TRUTH = "true|false|wahr|falsch|vrai|faux|verdadei?ro|falso|vero|waar|onwaar"
_MONEY = "$€£¥₹₩"
_NOT_TEXT = re.compile(
    rf"""
    \s*[-=+@'#＝＋－＠] | [\t\r\n]  # a formula, or an error such as #N/A
    | \s*(?:{_TRUTH})\s*\Z
    | (?!(?:0|[1-9][0-9]{{0,10}})\Z)  # a short integer survives
      [\s(.,%{_MONEY}]*\d[-+\d\s.,:/%'e){_MONEY}年月日]*(?:\s[ap]|[ap]m)?\s*\Z  # a number or time
    | \s*\d+-\d+-\d+t\d  # an ISO date and time
    | (?=.*\d){_WEEKDAY}?[\d\s./-]*{_MONTH}[\d\s.,:/-]*(?:[ap]m)?\Z
    """,
    re.IGNORECASE | re.VERBOSE,
)


def as_csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    out = io.StringIO()
    # Quotes keep a label whole even where the spreadsheet splits at semicolons too.
    writer = csv.writer(out, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(map(_kept_as_text, header))
    writer.writerows(map(_kept_as_text, row) for row in rows)
    return "\ufeff" + out.getvalue()  # Excel needs the mark to read UTF-8


def _kept_as_text(cell: object) -> object:
    """An apostrophe goes before what a spreadsheet would run, or turn into another value."""
    return f"'{cell}" if isinstance(cell, str) and _NOT_TEXT.match(cell) else cell
