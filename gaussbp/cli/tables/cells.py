"""What every format is reduced to: columns of trimmed text, and where each row came from."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Mask: TypeAlias = NDArray[np.bool_]
Texts: TypeAlias = "pd.Series[str]"

_INVISIBLE = re.compile("[\0\u200b\u200e\u200f\u2060\ufeff]")
_SPACE = re.compile("[\u00a0\u2000-\u200a\u202f\u3000]")


def clean(text: str) -> str:
    """One spelling for texts that look the same."""
    if text.isascii() and "\0" not in text:
        return text.strip()
    return unicodedata.normalize("NFC", _SPACE.sub(" ", _INVISIBLE.sub("", text))).strip()


def shown(text: str) -> str:
    return repr(text if len(text) <= 40 else f"{text[:37]}...")


def listed(names: Sequence[str]) -> str:
    return ", ".join(map(shown, names[:12])) + (", ..." if len(names) > 12 else "")


def texts(cells: Sequence[str]) -> Texts:
    """Cleaned cells, held by Arrow, which matches a pattern against a million of them quickly."""
    joined = "".join(cells)
    trim = str.strip if joined.isascii() and "\0" not in joined else clean
    return pd.Series(list(map(trim, cells)), dtype=pd.StringDtype("pyarrow"))


def matches(text: Texts, pattern: str) -> Mask:
    return text.str.fullmatch(f"(?:{pattern})").to_numpy(bool)


@dataclass
class Column:
    text: Texts
    stored: Mask | bool = False  # cells that the file holds as numbers: their mark is a point
    order: Sequence[str] = ()  # of the levels, where the file declares one


@dataclass
class Table:
    columns: dict[str, Column]
    index: "pd.Index[int]"  # named "line" or "row"
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)  # become warnings if the reading succeeds

    def cell(self, name: str, where: Mask) -> str:
        """The words that point a user to the first of some cells."""
        i = int(where.argmax())
        value = shown(self.columns[name].text.iloc[i])
        return f"Column {name!r} has {value} in {self.index.name} {self.index[i]}"
