"""A factor from `observe` is a square alone, in pictures and on the page."""

import re
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from hypothesis import assume, given, settings

import gaussbp as gbp
from gaussbp.cli.main import main
from gaussbp.graph.names import Names
from gaussbp.visual.labels import Labeller
from gaussbp.visual.page.rules import Rules
from tests.dense import Dense, random_tree
from tests.models import seeds
from tests.paper import rewritten
from tests.visual.models import poses, readings
from tests.visual.pictures import Picture
from tests.visual.test_explain import data_of, headline
from tests.visual.test_notebook import displayed, rows


def undirected(edges):
    return set(map(frozenset, edges))


def assert_shows(picture, g):
    """Exactly the nodes and edges that NetworkX has, each in its own shape."""
    expected = g.to_networkx()
    assert set(picture.nodes) == set(expected)
    assert picture.marked("factor") == {n for n, kind in expected.nodes("kind") if kind == "factor"}
    assert undirected(picture.edges()) == undirected(expected.edges)
    picture.assert_tidy()


@settings(max_examples=10)
@given(seeds)
def test_any_graph_is_drawn_with_its_own_nodes_alone(seed):
    rng = np.random.default_rng(seed)
    g, _ = rewritten(random_tree(rng, 4, cycles=bool(seed % 2), polytree=0.5), rng)
    assert_shows(Picture(gbp.draw(g, legend=False)), g)
    for drawing in (gbp.draw(g, "directed"), gbp.draw(gbp.clump(g))):
        circles = Picture(drawing).marked("variable")
        assert {name for name in circles if not name.startswith("clump")} <= set(g.variables)


def test_every_view_and_format():
    g = readings()
    passing, post = gbp.MessagePassing(g).run(), gbp.infer(g)
    drawing = gbp.draw(g, posterior=post, messages=passing, legend=False)
    assert_shows(picture := Picture(drawing), g)
    assert picture.marked("singular") == {"total", "tie"}
    assert picture.words("fix[0]") == ["fix0"]
    assert sorted(map(int, picture.captions)) == list(range(len(passing.edges)))
    assert "of 5 variable nodes" in drawing.to_svg()
    assert len(re.findall("shape=(?:circle|ellipse)", drawing.to_dot())) == 5
    assert len(re.findall(r"\\node\[gbp variable", drawing.to_tikz())) == 5
    assert displayed(passing, "image/svg+xml") == gbp.draw(g, messages=passing).to_svg()
    names = [row[0] for row in rows(displayed(post, "text/html"))[1:]]
    assert names == ["p[0]", "p[1]", "q[0]", "q[1]", "q[2]", "r"]


def test_the_directed_view_keeps_the_square_and_gives_it_no_arrow():
    g = gbp.FactorGraph()
    a, b = g.add_variable("a"), g.add_variable("b")
    g.add_factor(b, mean=a, var=1)
    g.observe(a + b, 1.0, var=1)
    drawing = gbp.draw(g, "directed", legend=False)
    assert Picture(drawing).marked("factor") == {"obs1"}
    assert len(Picture(drawing).edges()) == 3
    assert drawing.to_dot().count("dir=forward") == 1


def test_a_chain_runs_across_and_a_cycle_lights_up():
    g = poses(4, closed=True)
    with pytest.raises(gbp.NotATreeError) as error:
        gbp.check_tree(g)
    picture = Picture(gbp.draw(g, highlight=error.value, legend=False))
    assert picture.marked("highlight") == set(error.value.cycle)
    assert len(picture.edges("#d55e00")) == 8
    across, up = np.transpose([picture.at(n) for n in ("x[0]", "step[0]", "x[1]", "x[3]")])
    assert (np.diff(across) > 0).all()
    assert np.ptp(up) == 0


def test_plates_hold_the_observations_of_their_members():
    picture = Picture(gbp.draw(poses(1000), "directed", positions={"start": (0, 0), "x": (1, 0)}))
    assert picture.marked("factor") == {"start", "step", "gps"}
    assert picture.at("start")[1] == picture.at("x")[1]
    picture = Picture(gbp.draw(poses(1000).without("start"), plates=True, legend=False))
    assert picture.plates() == [{"x", "x[t+1]", "step", "gps"}]
    assert picture.edges() == {("x", "step"), ("x[t+1]", "step"), ("x", "gps")}
    picture = Picture(gbp.draw(readings().given({"fix": np.nan}), plates=True, legend=False))
    assert picture.plates() == [{"q", "f_q"}]
    assert ("q", "total") in picture.edges()
    assert "fix" not in picture.nodes


@pytest.mark.parametrize("around", ["x[500]", "step[500]"])
def test_a_long_chain_folds(around):
    g = poses(1000)
    g.add_factor(g["x"], var=100)
    picture = Picture(gbp.draw(g, around=around))
    circles, squares = picture.marked("variable"), picture.marked("factor")
    assert {"x[498]", "x[502]"} < circles
    steps = sum(name.startswith("step") for name in squares)
    assert (
        sum(int(re.fullmatch(r"… (\d+) more of step", s)[1]) for s in picture.stubs) == 999 - steps
    )
    seen = len(squares) - len(circles)
    words = f"{len(circles)} of 1,000 variable nodes and {seen} of 1,999 observations shown"
    assert words in picture.captions


def test_observations_have_their_own_allowance():
    assert not Picture(gbp.draw(poses(5), max_nodes=9)).stubs
    assert Picture(gbp.draw(poses(5), max_nodes=8)).stubs


def test_merged_observations_are_one_square():
    g = gbp.FactorGraph()
    g.observe(g.add_variable("a") - g.add_variable("b"), [1, 2], var=1)
    picture = Picture(gbp.draw(gbp.clump(g), highlight="obs1[1]"))
    assert set(picture.nodes) == {"a", "b", merged := "merged: obs1[0], obs1[1]"}
    assert picture.marked("highlight") == {merged}


@pytest.mark.parametrize(("R", "is_singular"), [([[1], [2]], True), ([[1e-20, 0], [1, 1]], False)])
def test_a_noise_through_a_matrix_is_singular_if_it_has_too_few_sources(R, is_singular):
    g, R = gbp.FactorGraph(), np.array(R)
    g.observe(g.add_variable("x", dim=2), cov=R @ gbp.Covariance("S", R.shape[1]) @ R.T)
    for plates in (False, True):
        assert bool(Picture(gbp.draw(g, plates=plates)).marked("singular")) == is_singular


@pytest.mark.thorough
@settings(max_examples=12)
@given(seeds)
def test_any_graph_gets_a_page_with_its_evidence(seed):
    rng = np.random.default_rng(seed)
    nodes = random_tree(rng, 4, singular=0.3, cycles=bool(seed % 2), polytree=0.5, flat=0.1)
    dense, (g, _) = Dense(nodes), rewritten(nodes, rng)
    assume(not (dense.improper or dense.redundant) and any(g[name]._is_latent for name in g))

    assume(gbp.clump(g).largest_dim <= 6)
    page = gbp.explain(gbp.clump(g))
    assert float(headline(page).split()[-1]) == pytest.approx(dense.log_evidence, 1e-5, 1e-9)


def rule(g, name, covariances=None):
    """The density that the page shows, and each of its numbers, without markup."""
    passing = gbp.MessagePassing(g, covariances)
    rules = Rules(flat := passing._source, passing._values, Labeller(flat))
    found = rules.definition(Names(flat).node(name).number)
    pieces = (piece.replace("</mtd>", " ") for piece in (found.density, *found.numbers))
    return [re.sub("<.*?>", "", piece).strip() for piece in pieces]


def test_the_rule_shows_the_factor_as_it_was_written():
    g = readings()
    assert rule(poses(3), "step[1]") == ["N(value;x2−x1,Σ)", "Σ=1", "value=1"]
    assert rule(g, "fix[0]") == ["N(value;Ap+b,Σ)", "A=0 1", "b=1", "Σ=3", "value=4"]
    assert rule(g, "total") == ["N(value;q0+q1+q2+A4p,Σ)", "A4=−1 0", "Σ=0", "value=2"]
    assert rule(g, "belief") == ["cexp(−½pTCp+uTp)", "logc=0.7", "C=2 1 1 3", "u=1 −1"]
    density, stacked, *numbers = rule(g, "tie")
    assert (density, stacked) == ("cexp(−½wTCw+uTw)δ(Ew−e)", "w=(q0,r)")
    E, e = (np.array(n[2:].replace("−", "-").split(), float) for n in numbers[-2:])
    assert E / e == pytest.approx([-1, 1])
    assert rule(g.without("fix[0]"), "fix[2]")[-1] == "value=1 2"

    g, R = gbp.FactorGraph(), np.array([[1.0], [2.0]])
    x = g.add_variable("x", dim=2, size=9)
    g.observe(x.sum(), [1, 2], cov=R @ gbp.Covariance("S", 1) @ R.T)
    assert rule(g, "obs1", {"S": [[3]]})[:2] == ["N(value;x0+x1+⋯+x7+x8,Σ)", "Σ=3 6 6 12"]
    g.add_factor(x, var=1)
    page, post = gbp.explain(g, covariances={"S": [[3]]}), gbp.infer(g, {"S": [[3]]})
    assert float(headline(page).split()[-1]) == pytest.approx(post.log_evidence, rel=1e-5)


def test_a_clumped_cycle_with_gaps_has_both_pages():
    g = gbp.FactorGraph()
    x = g.add_variable("x", dim=2, size=3)
    g.add_factor(x, var=4)
    g.observe(x[[1, 2, 0]] - x, [[1, np.nan], [2, 1], [np.nan, 3]], cov=[[1, 0.5], [0.5, 1]])
    exact = gbp.infer(tree := gbp.clump(g))
    found = float(headline(gbp.explain(tree)).split()[-1])
    assert found == pytest.approx(exact.log_evidence, rel=1e-5)
    assert nx.is_forest(tree.to_networkx())
    assert_shows(Picture(gbp.draw(tree, messages=gbp.MessagePassing(tree), legend=False)), tree)
    assert re.findall('"The belief in (.*?)"', gbp.explain(g).to_html()) == ["x[0]", "x[1]", "x[2]"]


def factors_on(page):
    return {end for edge in data_of(page)["edges"] for end in edge["ends"] if end[0] != "x"}


def test_a_part_takes_the_observations_within_it_or_those_that_are_named():
    g = poses(1000)
    page = gbp.explain(g, part=g["x"][:3])
    assert factors_on(page) == {"start", "step[0]", "step[1]", "gps[0]", "gps[2]"}
    assert "3 of its 1,000 variable nodes, and 5 of its 1,999 observations" in page.to_html()
    assert float(headline(page).split()[-1]) == pytest.approx(
        gbp.infer(poses(3)).log_evidence, 1e-5
    )
    named = gbp.explain(g, part=[g.factors[2][2], "x[1]"])
    assert factors_on(named) == {"step[1]", "gps[2]"}


def many_readings():
    g = gbp.FactorGraph()
    g.observe(g.add_variable("x"), np.arange(51), var=1)
    return g


@pytest.mark.parametrize(
    ("g", "part", "words"),
    [
        (poses(1000), None, "50 variable nodes, and this graph has 1,000"),
        (many_readings(), None, "50 observations, and this graph has 51"),
        (many_readings(), "x", "50 observations, and the part has 51"),
    ],
)
def test_the_advice_for_a_large_graph_works(g, part, words):
    with pytest.raises(gbp.TooLargeError, match=words) as caught:
        gbp.explain(g, part=part)
    advice = eval(re.search(r"part=(\[.*'\])", str(caught.value))[1])
    assert factors_on(gbp.explain(g, part=advice)) >= set(advice)


def test_the_commands_take_its_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gbp.save(g := poses(60), "g.json")
    assert main(["explain", "g.json", "--part", "gps[:3]", "--part", "step[1]"]) == 0
    expected = gbp.explain(g, part=["gps[0]", "gps[2]", "step[1]"], title="g")
    assert Path("g.html").read_text("utf-8") == expected.to_html()
    assert main(["draw", "g.json", "--around", "gps[30]", "--posterior"]) == 0
    expected = gbp.draw(g, around="gps[30]", posterior=gbp.infer(g))
    assert Path("g.svg").read_text("utf-8") == expected.to_svg()
