"""`Explanation`: the page as a file, and in a notebook."""

import json
import os
from importlib.resources import files
from string import Template
from typing import Any

from gaussbp.graph.writing import write_atomically
from gaussbp.visual.markup import element


class Explanation:
    """A page that steps through belief propagation. Made by `explain`, and shown by a notebook."""

    def __init__(self, parts: dict[str, str], data: dict[str, Any], kind: str) -> None:
        folder = files(__package__)
        scripts = "controls.js", "messages.js", f"{kind}.js"
        names = "page.html", f"{kind}.html", "parts.css", "page.css", *scripts
        html, extra, shared, own, *code = (folder.joinpath(n).read_text("utf-8") for n in names)
        # With every "<" spelt out, nothing in the data can end its <script> element.
        written = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
        blank = {"choices": "", "tree": "", "loopy": ""}
        self._html = Template(html.replace(f"${kind}", extra)).substitute(
            blank | parts, kind=kind, style=shared + own, script="\n".join(code), data=written
        )

    def to_html(self) -> str:
        """The whole page. It needs no network, and no other file."""
        return self._html

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the page as one HTML file."""
        write_atomically(path, self._html.encode())

    def _repr_html_(self) -> str:
        # A frame of its own keeps each page's keys, styles and state from the notebook's.
        style = "width:100%;height:760px;border:0"
        return element(
            "iframe", srcdoc=self._html, title="Belief propagation, step by step", style=style
        )

    def __repr__(self) -> str:
        return "<Explanation: a page to .save(path), or to show in a notebook>"
