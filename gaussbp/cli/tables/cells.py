"""What every format is reduced to: columns of trimmed text, and where each row came from."""

import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from gaussbp.errors import GaussBPError, ModelError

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


def spelt_number(value: float) -> str:
    return str(value + 0).removesuffix(".0")


def matches(text: Texts, pattern: str) -> Mask:
    return text.str.fullmatch(f"(?:{pattern})").to_numpy(bool)


@dataclass
class Column:
    text: Texts
    stored: Mask | bool = False  # cells that the file holds as numbers: their mark is a point
    order: Sequence[str] = ()  # of the levels, where the file declares one
    rounded: Mask | bool = False  # stored numbers with more digits than their type can hold
    holds: str | None = None  # such as "durations", for a type that serves only as labels


@dataclass
class Table:
    columns: dict[str, Column]
    index: "pd.Index[int]"  # named "line" or "row"
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)  # become warnings if the reading succeeds
    factors: Collection[str] = ()  # the columns that the file declares to be categorical

    def cell(self, name: str, where: Mask) -> str:
        """The words that point a user to the first of some cells."""
        i = int(where.argmax())
        value = shown(self.columns[name].text.iloc[i])
        return f"Column {name!r} has {value} in {self.index.name} {self.index[i]}"


@contextmanager
def reading(kind: str) -> Iterator[None]:
    try:
        yield
    except (GaussBPError, MemoryError, KeyboardInterrupt, GeneratorExit):
        raise
    except BaseException as error:  # a panic in Rust is not an Exception
        reason = str(error).partition("\n")[0].rstrip(". ")
        raise ModelError(
            f"Cannot read it as {kind} ({reason:.100}). If it is damaged, locked or in an "
            "archive, save a plain copy."
        ) from None
