"""Pictures of clumped graphs, and the page of loopy propagation."""

import itertools
import re
from functools import cache

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings

import gaussbp as gbp
from gaussbp._util.text import plus_minus
from gaussbp.schedules import BackwardSampling, Flooding, Residual
from gaussbp.visual.figure.merged import Merged
from gaussbp.visual.labels import Labeller
from tests.dense import build
from tests.models import autoregression, crossing, cyclic_graph, seeds, sums
from tests.visual.pictures import Picture
from tests.visual.test_explain import data_of

SQUARE = sums(crossing(2, 2), [1, 2, 0, 3])
TRIPLES = sums(list(itertools.combinations(range(4), 3)), [6, 7, 8, 9], prior=4)
TOP, BELOW = "clump[0]: x[0], x[1], x[2]", "clump[1]: x[0], x[1], x[3]"


def test_a_clump_lists_its_nodes_and_its_copies():
    tree = gbp.clump(SQUARE)
    picture = Picture(gbp.draw(tree, highlight="x[3]"))
    assert picture.words(TOP)[1:] == ["x₀, x₁, x₂"]
    assert picture.words(BELOW)[1:] == ["x₃", "copies: x₀, x₁"]
    assert picture.marked("singular") == {"copies, f_x[3]"}
    assert picture.marked("highlight") == {BELOW}
    assert {(TOP, "f_y[0]"), (TOP, "f_y[2]"), (BELOW, "f_y[1]")} < picture.edges()
    assert "clumped into 2 merged nodes; the largest has dim 3" in picture.captions
    picture.assert_tidy()

    post = gbp.infer(tree)
    assert Picture(gbp.draw(tree, posterior=post)).words(BELOW)[1] == "x₃: 1.27 ± 0.68"
    assert Picture(gbp.draw(SQUARE, posterior=post)).words("x[3]")[1] == "1.27 ± 0.68"
    sent = gbp.draw(tree, posterior=post, messages=gbp.MessagePassing(tree).run())
    assert {"clump[1]", "x[3]"} < set(Picture(sent).nodes)
    assert gbp.draw(tree).to_tikz().isascii()


def test_merged_factors_are_one_square():
    picture, name = (
        Picture(gbp.draw(gbp.clump(sums([(0, 1)] * 2, [1, 2])))),
        "merged: f_y[0], f_y[1]",
    )
    assert picture.words(name) == ["2 factors"]
    assert {("x[0]", name), ("x[1]", name), (name, "y[0]"), (name, "y[1]")} < picture.edges()


def test_a_long_clumped_chain_folds():
    picture = Picture(gbp.draw(gbp.clump(autoregression(np.zeros(500))), around="x[250]"))
    assert "clump[247]: x[248], x[249], x[250]" in picture.nodes
    assert any(stub.endswith("more of clump") for stub in picture.stubs)


@settings(max_examples=20)
@given(seed=seeds)
def test_what_is_drawn_is_a_forest(seed):
    flat = gbp.clump(build(cyclic_graph(seed)[0]))._flat()
    outline, drawn = Merged(flat, flat.clumps, Labeller(flat)), nx.MultiGraph()
    for child, parent in zip(outline.skeleton.child, outline.skeleton.parent, strict=True):
        if "observed" not in outline.glyph(int(parent)).marks:
            drawn.add_edge(child, parent)
    assert nx.is_forest(drawn)


def test_a_clumped_graph_is_explained_as_a_tree():
    page = gbp.explain(gbp.clump(SQUARE))
    assert "clump[1] holds x[0], x[1], x[3]" in page.to_html()
    evidence = gbp.infer(gbp.clump(SQUARE)).log_evidence
    data = data_of(page)
    total = re.search(r"<output>−(.*)</", data["pieces"][data["total"]["evidence"]])[1]
    assert -float(total) == pytest.approx(evidence, rel=1e-5)


@cache
def loopy_page():
    return gbp.explain(TRIPLES, Flooding(), title="<b>$main</b>").to_html()


def readings(result):
    return list(map(plus_minus, result.mean("x"), np.sqrt(result.var("x"))))


def test_the_loopy_page_shows_the_library_s_numbers(visit):
    page = visit(loopy_page())
    assert page.inner_text("h1") == "<b>$main</b>"
    assert "variances are approximate" in page.inner_text("#remark")
    assert page.locator("dd.exact").all_inner_texts() == readings(gbp.infer(gbp.clump(TRIPLES)))
    assert page.locator("dd.belief").all_inner_texts() == ["flat"] * 4
    for _ in range(7):
        page.keyboard.press("ArrowRight")
    for choice, damping in enumerate((0, 0.5)):
        page.select_option("#damping", index=choice)
        with pytest.warns(RuntimeWarning):
            early = gbp.loopy(TRIPLES, Flooding(), damping, max_iter=7)
        assert page.locator("dd.belief").all_inner_texts() == readings(early)
        assert f"The residual is {early.residuals[-1]:.2g}." in page.inner_text("#panel")

    page.locator("#scrub").press("End")
    result = gbp.loopy(TRIPLES, Flooding(), 0.5)
    assert page.inner_text("#panel h2") == f"Converged in {result.iterations} iterations"
    points = page.get_attribute("#residuals polyline.chosen", "points").replace(",", " ").split()
    across, down = np.array(points, float).reshape(-1, 2).T
    assert np.corrcoef(down, np.log(result.residuals))[0, 1] < -0.9999
    assert page.get_attribute("#errors .cursor", "transform") == f"translate({across[-1]:g})"
    page.select_option("#damping", index=0)
    page.locator("#scrub").press("End")
    assert page.inner_text("#panel h2").startswith("Not converged")
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_the_loopy_page_opens_on_what_was_asked_for():
    g = sums([(0, 1)] * 2, [1, 2])
    page = gbp.explain(g, Residual(), damping=0.1)
    assert re.findall(r'selected="">(.*?)<', page.to_html()) == ["Residual", "iteration", "0.1"]
    assert [len(alike) for alike in data_of(page)["runs"]] == [3] * 4
    with pytest.raises(gbp.ModelError, match="no exact draws"):
        gbp.explain(g, BackwardSampling())
