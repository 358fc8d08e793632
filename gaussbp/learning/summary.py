"""A result's summary: some lines, some tables and some notes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from gaussbp._util.display import markup
from gaussbp._util.text import printable, table


class Section(NamedTuple):
    """A table, whose first `names` columns hold words."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    names: int


class Summary(str):
    """The text, which also keeps its parts for HTML."""

    _parts: tuple[Sequence[str], Sequence[Section], Sequence[str]]

    @classmethod
    def _of(cls, head: Sequence[str], sections: Sequence[Section], notes: Sequence[str]) -> Summary:
        blocks = ["\n".join(map(printable, head))]
        for title, header, rows, names in sections:
            cells = [[printable(cell) for cell in row] for row in rows]
            blocks.append(f"{title}\n{table(header, cells, '<' * names)}")
        summary = cls("\n\n".join(filter(None, [*blocks, "\n".join(map(printable, notes))])))
        summary._parts = head, sections, notes
        return summary

    def to_html(self) -> str:
        return markup(self)

    _repr_html_ = to_html

    def __repr__(self) -> str:
        return self[:]
