import os
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.image import imread

import gaussbp as gbp
from gaussbp.visual.figure.program import run_graphviz
from tests.models import schools
from tests.visual.models import NAMES, awkward_names, tracking
from tests.visual.pictures import Picture


@pytest.fixture(params=["dot", "bundled"])
def graphviz(request, monkeypatch, tmp_path):
    if request.param == "bundled":
        monkeypatch.setenv("PATH", str(tmp_path))
    elif not shutil.which("dot"):
        pytest.skip("Graphviz's dot is not on the PATH; the bundled one is tested")


def test_names_stay_as_typed_in_svg():
    shown = Picture(gbp.draw(awkward_names()))
    for name in NAMES:
        assert shown.words(name) == [name]
        assert shown.words(f"{name}!") == [f"{name}!"]
        assert shown.words(f"y[{name}]") == [f"y{name}"]


def test_names_stay_as_typed_when_graphviz_sets_the_dot(graphviz):
    drawn = ElementTree.fromstring(run_graphviz(gbp.draw(awkward_names()).to_dot(), "nop2", "svg"))
    texts = [text.text for text in drawn.iter("{http://www.w3.org/2000/svg}text")]
    for name in NAMES:
        assert texts.count(name) >= 2
        assert f"{name}!" in texts


def test_names_are_escaped_for_tex():
    tikz = gbp.draw(awkward_names()).to_tikz()
    for escaped in (
        r"a{\ttfamily\char34}b",
        r"\textless{}b\textgreater{}x\textless{}/b\textgreater{}",
        r"x\textbackslash{}n",
        r"50\%\_\$",
        "a:b",
        "学校",
    ):
        assert rf"\mbox{{{escaped}}}" in tikz


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="no LaTeX")
def test_tikz_compiles(tmp_path):
    g = tracking()
    for name in [*(name for name in NAMES if name.isascii()), r"\input{nowhere}", "Alpha", "a--b"]:
        g.add_factor(g.add_variable(name, dim=2, observed=[1, np.nan]), var=1)
    gbp.draw(g, posterior=gbp.infer(g), messages=gbp.MessagePassing(g).run()).save(
        tmp_path / "a.tex"
    )
    gbp.draw(schools(), "directed", highlight="mu", plates=True).save(tmp_path / "b.tikz")
    (tmp_path / "notes.tex").write_text(
        r"\documentclass{article}\usepackage{tikz}\usetikzlibrary{shapes.geometric}"
        r"\paperwidth=90cm\begin{document}\input{a.tex}\par\input{b.tikz}\end{document}"
    )
    subprocess.run(
        ["pdflatex", "-halt-on-error", "-interaction=batchmode", "notes"], cwd=tmp_path, check=True
    )
    words = subprocess.check_output(["pdftotext", "notes.pdf", "-"], cwd=tmp_path, text=True)
    assert all(name in words for name in ('a"b', "<b>x</b>", "x\\n", "a--b", r"\input{nowhere}"))


def test_png_and_pdf_show_the_same_picture(graphviz, tmp_path):
    drawing = gbp.draw(schools(), legend=False)
    drawing.save(tmp_path / "a.PDF")
    drawing.save(tmp_path / "a.png")
    assert (tmp_path / "a.PDF").read_bytes().startswith(b"%PDF")
    shown, pixels = Picture(drawing), imread(tmp_path / "a.png")[:, :, 0]
    left, top, width, height = map(float, shown.root.get("viewBox").split())
    assert pixels.shape[1] / pixels.shape[0] == pytest.approx(width / height, rel=0.02)
    for name in shown.marked("variable"):
        x, y = shown.at(name) + [0, 14]  # inside the circle, above its name
        grey = pixels[
            int((-y - top) / height * len(pixels)), int((x - left) / width * len(pixels.T))
        ]
        assert (grey < 0.9) == name.startswith("y")


@pytest.mark.skipif(os.name != "posix", reason="the stand-in for dot is a shell script")
def test_the_dot_on_the_path_goes_first_and_a_broken_one_is_passed_over(tmp_path, monkeypatch):
    (tmp_path / "dot").write_text(f"#!/bin/sh\necho broken >&2\n: > '{tmp_path}/ran'\nexit 1\n")
    (tmp_path / "dot").chmod(0o755)
    (tmp_path / "pygraphviz.py").write_text("raise SystemExit('the working folder was imported')")
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    assert "mu" in Picture(gbp.draw(schools())).nodes
    assert (tmp_path / "ran").exists()
    monkeypatch.setattr("sys.executable", str(tmp_path / "absent"))
    with pytest.raises(gbp.GaussBPError, match="Graphviz could not make this picture: broken"):
        gbp.draw(schools())


def test_an_unknown_format_leaves_the_file_alone(tmp_path):
    (tmp_path / "a.jpg").write_text("mine")
    with pytest.raises(gbp.ModelError, match=r"\.svg, \.png"):
        gbp.draw(schools()).save(tmp_path / "a.jpg")
    assert (tmp_path / "a.jpg").read_text() == "mine"
