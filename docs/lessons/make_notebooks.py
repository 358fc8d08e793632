"""Writes each lesson as a notebook, in notebooks/. Run it after you edit a lesson."""

import json
import re
from collections.abc import Iterator
from pathlib import Path

LESSONS = sorted(Path(__file__).parent.glob("[0-9]*.md"))
FOLDER = Path(__file__).parent / "notebooks"

# An answer stays in its Markdown cell, code and all, so that it stays folded.
ANSWER_OR_CODE = re.compile(r"(^<details>.*?^</details>$|^```python\n.*?^```$)", re.M | re.S)
# The notebook's own cells give the printed output and the pictures.
RESULT = re.compile(r"^```text\n.*?^```$|^!\[[^\n]*$", re.M | re.S)
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}


def notebook(lesson: Path) -> str:
    cells = []
    for number, (kind, source) in enumerate(parts(lesson.read_text("utf-8"))):
        cell = {"cell_type": kind, "id": f"cell-{number}", "metadata": {}}
        unrun = {"execution_count": None, "outputs": []} if kind == "code" else {}
        cells.append(cell | unrun | {"source": source.splitlines(keepends=True)})
    whole = {"cells": cells, "metadata": METADATA, "nbformat": 4, "nbformat_minor": 5}
    return json.dumps(whole, indent=1, ensure_ascii=False, sort_keys=True) + "\n"


def parts(page: str) -> Iterator[tuple[str, str]]:
    """Each cell's type and source."""
    for part in ANSWER_OR_CODE.split(page):
        if part.startswith("```python"):
            yield "code", code(part.removeprefix("```python").removesuffix("```"))
        elif words := prose(part if part.startswith("<details>") else RESULT.sub("", part)):
            yield "markdown", words


def code(source: str) -> str:
    """Shows in the cell what the lesson saves to a file."""
    source = re.sub(r'^( *)(gbp\..*)\.save\(".*"\)$', r"\1display(\2)", source, flags=re.M)
    return re.sub(r'^\S+\.savefig\(".*"\)$', "plt.show()", source, flags=re.M).strip()


def prose(text: str) -> str:
    text = re.sub(r"<!--.*?-->\n", "", text)
    text = re.sub(r"^```math\n(.*?)^```$", r"$$\n\1$$", text, flags=re.M | re.S)
    text = re.sub(r"(?<=\]\()[^)#]+", lambda link: target(link[0]), text)
    return re.sub(r"\n{3,}", "\n\n", text).strip()


def target(link: str) -> str:
    """Where a lesson's link leads from the notebooks' folder."""
    is_lesson = link in (lesson.name for lesson in LESSONS)
    return link.removesuffix(".md") + ".ipynb" if is_lesson else f"../{link}"


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for lesson in LESSONS:
        (FOLDER / f"{lesson.stem}.ipynb").write_text(notebook(lesson), "utf-8", newline="\n")
