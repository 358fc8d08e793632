"""`Drawing`: a placed scene, and its formats."""

import os
from pathlib import Path

from gaussbp.errors import ModelError
from gaussbp.graph.writing import write_atomically
from gaussbp.visual.figure.dot import ENGINE, to_dot
from gaussbp.visual.figure.program import run_graphviz
from gaussbp.visual.figure.scene import Scene
from gaussbp.visual.figure.svg import to_svg
from gaussbp.visual.figure.tikz import to_tikz

_SUFFIXES = ".svg", ".png", ".pdf", ".dot", ".gv", ".tex", ".tikz"


class Drawing:
    """A picture of a graph. Made by `draw`, and shown by a notebook."""

    def __init__(self, scene: Scene) -> None:
        self._scene = scene

    def to_svg(self) -> str:
        """The picture as SVG, in which names remain text."""
        return to_svg(self._scene)

    def to_dot(self) -> str:
        """The picture in Graphviz's language, with its positions fixed."""
        return to_dot(self._scene)

    def to_tikz(self) -> str:
        """A `tikzpicture` to `\\input` into a LaTeX document."""
        return to_tikz(self._scene)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the format that the suffix names: .svg, .png, .pdf, .dot, .gv, .tex or .tikz."""
        suffix = Path(path).suffix.lower()
        if suffix in (".png", ".pdf"):
            data = run_graphviz(to_dot(self._scene, bitmap=suffix == ".png"), ENGINE, suffix[1:])
        elif suffix in _SUFFIXES:
            writer = (
                to_svg if suffix == ".svg" else to_dot if suffix in (".dot", ".gv") else to_tikz
            )
            data = writer(self._scene).encode()
        else:
            raise ModelError(
                f"Cannot tell a picture's format from {os.fspath(path)!r}. "
                f"End the name with one of {', '.join(_SUFFIXES)}."
            )
        write_atomically(path, data)

    def _repr_svg_(self) -> str:
        return self.to_svg()

    def __repr__(self) -> str:
        return f"<Drawing: {self._scene.title}>"
