"""The lessons define their words before they use them, and their notebooks are current and run.

`test_docs.py` runs their examples, and `visual/play/test_lessons.py` does their tasks.
"""

import json
import re
import runpy

import pytest

from tests.test_docs import BLOCK, ROOT

MAKER = runpy.run_path(str(ROOT / "docs/lessons/make_notebooks.py"))
LESSONS, FOLDER = MAKER["LESSONS"], MAKER["FOLDER"]
NOTEBOOKS = [FOLDER / f"{lesson.stem}.ipynb" for lesson in LESSONS]


def sentences(lesson):
    """Less the code, and the headings and links, which may announce a word."""
    text = BLOCK.sub("", lesson.read_text("utf-8"))
    return " ".join(re.sub(r"^#.*|!?\[.*?\]\(.*?\)", "", text, flags=re.M).split())


def test_each_new_word_is_first_met_where_it_is_defined():
    index = (ROOT / "docs/lessons/README.md").read_text("utf-8")
    rows = re.findall(r"^\| \d+\. \[.*\]\((.*)\) \| .* \| (.*) \|$", index, re.M)
    assert [name for name, _ in rows] == [lesson.name for lesson in LESSONS]
    so_far = ""
    for lesson, (_, words) in zip(LESSONS, rows, strict=True):
        so_far += (own := sentences(lesson))
        defined = re.findall(r"(?<!\*)\*(\w[\w ]*)\*(?!\*)", own)
        assert re.fullmatch(words.replace(",", "s?,") + "s?", ", ".join(defined), re.I)
        for word in words.split(", "):
            assert re.search(rf"(.)\b{word}", so_far, re.I)[1] == "*", word


def test_the_notebooks_are_current():
    assert sorted(FOLDER.glob("*.ipynb")) == NOTEBOOKS
    for lesson, path in zip(LESSONS, NOTEBOOKS, strict=True):
        is_current = path.read_text("utf-8") == MAKER["notebook"](lesson)
        assert is_current, "Run docs/lessons/make_notebooks.py."


def test_the_notebooks_links_lead_somewhere():
    for path in NOTEBOOKS:
        cells = json.loads(path.read_text("utf-8"))["cells"]
        text = "".join(line for c in cells if c["cell_type"] == "markdown" for line in c["source"])
        links = re.findall(r"\]\(([^)#]+)", text)
        assert links
        assert [link for link in links if not (FOLDER / link).exists()] == []


@pytest.mark.thorough
def test_the_notebooks_run_and_show_every_picture_and_playground(tmp_path, monkeypatch):
    nbclient = pytest.importorskip("nbclient", reason="the extra `dev` has it")
    import nbformat

    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path / name))
    monkeypatch.setenv("JUPYTER_PLATFORM_DIRS", "1")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.chdir(tmp_path)

    # One kernel for all, to start only once. Each notebook begins with no names.
    notebooks = [nbformat.read(path, as_version=4) for path in NOTEBOOKS]
    whole = nbformat.v4.new_notebook(metadata=notebooks[0].metadata)
    for notebook in notebooks:
        nbformat.validate(notebook)
        whole.cells += [nbformat.v4.new_code_cell("%reset -f"), *notebook.cells]
    nbclient.NotebookClient(whole, timeout=300).execute()

    for lesson, notebook in zip(LESSONS, notebooks, strict=True):
        page = lesson.read_text("utf-8")
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        kinds = [kind for output in outputs for kind in output.get("data", {})]
        assert kinds.count("image/svg+xml") == page.count(".svg)")
        assert kinds.count("image/png") == page.count(".png)")
        assert kinds.count("text/html") == page.count('.html")')
        assert kinds.count("application/vnd.jupyter.widget-view+json") == page.count("gbp.play(")
