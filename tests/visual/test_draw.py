import copy
import re

import numpy as np
import pytest
from hypothesis import given, settings

import gaussbp as gbp
from tests.dense import build, random_tree
from tests.models import schools, seeds
from tests.visual import models
from tests.visual.pictures import Picture


def picture(*args, **options):
    return Picture(gbp.draw(*args, **options))


def cycle_error(g):
    with pytest.raises(gbp.NotATreeError) as caught:
        gbp.check_tree(g)
    return caught.value


@settings(max_examples=12)
@given(seeds)
def test_the_picture_is_the_graph(seed):
    g = build(random_tree(np.random.default_rng(seed), 6))
    shown, expected = picture(g), g.to_networkx()
    assert set(shown.nodes) == set(expected)
    assert set(map(frozenset, shown.edges())) == set(map(frozenset, expected.edges))
    assert shown.marked("observed") == {n for n, seen in expected.nodes("observed") if seen}
    for name, kind in expected.nodes("kind"):
        assert (shown.nodes[name].find("rect") is not None) == (kind == "factor")
    shown.assert_tidy()


def test_flat_priors_and_singular_factors_are_marked_and_explained():
    g = models.tracking()
    g.add_factor(
        g.add_variable("z", dim=2, observed=[1, np.nan]),
        cov=gbp.Covariance("S", 2, np.diag([True, False])),
    )
    shown = picture(g)
    assert shown.marked("flat") == {"x[0]"}
    assert shown.marked("singular") == {"f_x[1]", "f_x[2]", "f_y[2]", "f_z"}
    assert shown.marked("partly") == {"z"}
    assert {"flat prior", "singular covariance", "partly observed"} < set(shown.captions)
    assert picture(g, "directed", plates=False).marked("singular") == {"x[1]", "x[2]", "y[2]", "z"}
    assert picture(models.chain(2)).captions == ["latent", "factor", "observed"]
    assert picture(g, legend=False).captions == []


@pytest.mark.parametrize(
    ("name", "base", "sub"),
    [
        ("theta", "θ", None),
        ("Sigma_0", "Σ", "0"),
        ("x12", "x", "12"),
        ("lambda_obs", "λ", "obs"),
        ("beta[north]", "β", "north"),
        ("test_score", "test_score", None),
        ("metal", "metal", None),
        ("line\nbreak\0", "line\\nbreak\\x00", None),
    ],
)
def test_greek_letters_and_subscripts(name, base, sub):
    g = gbp.FactorGraph()
    g.add_variable(name)
    (text,) = next(iter(picture(g).nodes.values())).findall("text")
    assert "".join(text.itertext()) == base + (sub or "")
    assert len(text) == 2 * (sub is not None)
    plain = picture(g, typeset=False)
    assert plain.words(*plain.nodes) == [repr(name)[1:-1]]


@pytest.mark.parametrize(
    ("direction", "way"), [("down", [0, -1]), ("up", [0, 1]), ("left", [-1, 0]), ("right", [1, 0])]
)
def test_children_lie_in_the_direction_asked_and_a_chain_runs_across_it(direction, way):
    shown = picture(models.chain(3), direction=direction)
    down, onward = shown.at("y[1]") - shown.at("x[1]"), shown.at("x[2]") - shown.at("x[0]")
    np.testing.assert_allclose(down / np.linalg.norm(down), way, atol=0.02)
    assert onward @ way == 0


def test_plates_hold_what_is_repeated():
    shown = picture(schools(), "directed")
    assert shown.edges() == {("mu", "theta"), ("theta", "y")}
    assert shown.plates() == [{"theta", "y"}]
    assert "i = 1, 2, 3" in shown.captions
    assert picture(schools(), plates=True).plates() == [{"f_theta", "theta", "data", "y"}]
    assert picture(models.nested(4, 3, 2), "directed").plates() == [set("abc"), set("bc"), {"c"}]
    assert picture(models.crossed(3, 4), "directed").plates() == [{"alpha"}, {"beta"}, {"y"}]


def test_a_parent_within_the_same_plate_is_named():
    assert picture(models.chain(9), "directed").edges() == {("x[t−1]", "x"), ("x", "y")}
    assert picture(models.tree([0, 0, 1]), "directed").edges() == {("x[pa(i)]", "x"), ("x", "y")}
    g = gbp.FactorGraph()
    x = g.add_variable("x", size=6)
    for t in range(2, 6):
        g.add_factor(x[t], mean=x[t - 1] + x[t - 2], var=1)
    assert picture(g, "directed").edges() == {("x[t−1]", "x"), ("x[t−2]", "x")}


@pytest.mark.parametrize("size", [2, 300])
def test_the_cycle_of_an_error_is_highlighted_even_in_a_folded_graph(size):
    g = models.crossed(size, 3)
    error = cycle_error(g)
    shown, ring = picture(g, highlight=error, legend=False), error.cycle
    assert shown.marked("highlight") == set(ring)
    steps = zip(ring, ring[1:] + ring[:1], strict=True)
    assert set(map(frozenset, shown.edges("#d55e00"))) == set(map(frozenset, steps))
    assert len(picture(g, "directed", highlight=error, legend=False).edges("#d55e00")) == 8
    assert picture(g, highlight=g["beta"]).marked("highlight") == {f"beta[{j}]" for j in range(3)}


def test_the_posterior_is_written_on_the_nodes():
    g = gbp.FactorGraph()
    x = g.add_variable("x", dim=2)
    g.add_factor(g.add_variable("y", dim=2, observed=[-3, 1e6 + 0.25]), mean=x, var=[4, 1e-4])
    shown = picture(g, posterior=gbp.infer(g))
    assert shown.words("x") == ["x", "−3.0 ± 2.0", "1000000.250 ± 0.010"]
    assert shown.words("y") == ["y"]


def test_messages_show_their_direction_and_order():
    g = models.chain(2)
    mp = gbp.MessagePassing(g).run()
    shown = picture(g, messages=mp, legend=False)
    arrows = shown.lines(stroke="#0072b2")
    assert sorted(map(int, shown.captions)) == list(range(len(mp.steps)))
    for (start, end), number in zip(arrows, shown.captions, strict=True):
        step = mp.steps[int(number)]
        way = shown.at(step.target) - shown.at(step.source)
        assert (end - start) @ way == pytest.approx(
            np.linalg.norm(end - start) * np.linalg.norm(way), rel=1e-3
        )
        assert 0 < (start - shown.at(step.source)) @ way < way @ way
    early = gbp.MessagePassing(g).run([("x[0]", "f_x[1]")])
    assert "provisional message" in picture(g, messages=early).captions


@pytest.mark.parametrize("unit", [1e-3, 1e5])
def test_positions_are_kept_up_to_scale(unit):
    g = models.star(3)
    places = np.array([[1.0, 1.0], [1.0, -1.0], [-2.0, 0.0]])
    shown = picture(g, positions={"mu": (0, 0), g["theta"]: unit * places})
    found = np.array([shown.at(f"theta[{i}]") - shown.at("mu") for i in range(3)])
    np.testing.assert_allclose(found / found[0, 0], places, atol=1e-3)
    assert found[0, 0] > 0
    shown.assert_tidy()
    boxed = picture(
        g, "directed", positions={"mu": (0, 0), "theta": (2 * unit, 0), "y": (3 * unit, 0)}
    )
    assert boxed.plates() == [{"theta", "y"}]


def hidden(shown, variable):
    counts = (
        re.fullmatch(rf"… ([\d,]+) more{variable and ' of ' + variable}", s) for s in shown.stubs
    )
    return sum(int(match[1].replace(",", "")) for match in counts if match)


def test_a_large_plate_folds():
    shown = picture(models.star(10_000))
    assert shown.stubs == ["… 9,997 more of theta"]
    assert shown.marked("observed") == {"y[0]", "y[1]", "y[2]"}
    assert "7 of 20,001 variable nodes shown" in shown.captions
    assert not picture(models.star(25), max_nodes=51).stubs


@settings(max_examples=12)
@given(seeds)
def test_folding_accounts_for_every_node_of_a_tree(seed):
    rng = np.random.default_rng(seed)
    reach = rng.choice([1, 3, 500])
    g = models.tree([rng.integers(max(0, k - reach), k) for k in range(1, 500)])
    around, most = f"x[{rng.integers(500)}]", rng.choice([1, 12, 40])
    shown = picture(g, around=around, max_nodes=most)
    variables = shown.marked("variable")
    assert around in variables
    assert len(variables) <= most
    assert sum(name.startswith("x") for name in variables) + hidden(shown, "x") == 500
    shown.assert_tidy()


def test_what_several_ways_lead_to_is_counted_once():
    g = gbp.FactorGraph()
    x = g.add_variable("x", size=1000)
    g.add_factor(x[2:], mean=x[1:-1] + x[:-2], var=1)
    shown = picture(g, around="x[500]")
    assert len(shown.stubs) == 2
    assert len(shown.marked("variable")) + hidden(shown, "x") == 1000


def test_single_variables_fold_too_in_either_view():
    g = gbp.FactorGraph()
    root = g.add_variable("root")
    for k in range(100):
        g.add_factor(g.add_variable(f"leaf {k}"), mean=root, var=1)
        g.add_variable(f"loose {k}")
    for view in ("factor", "directed"):
        shown = picture(g, view)
        assert len(shown.marked("variable")) + hidden(shown, "") == 201


def test_graphs_that_cannot_be_solved_can_be_drawn():
    g = gbp.FactorGraph()
    assert not picture(g).nodes
    g.add_variable("none", size=0)
    a, b = g.add_variable("a"), g.add_variable("b")
    g.add_factor(a, mean=b, var=1)
    g.add_factor(b, mean=a, var=1)
    assert picture(g, "directed").edges() == {("a", "b"), ("b", "a")}
    assert len(picture(g).edges()) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"view": "plates"}, "'factor' or 'directed'"),
        ({"direction": "LR"}, "'down' or"),
        ({"max_nodes": 0}, "at least 1"),
        ({"highlight": ["thetta"]}, "Did you mean 'theta'"),
        ({"highlight": 3}, "not 3"),
        ({"around": "theta"}, "Pick one node"),
        ({"posterior": True}, "gbp.infer"),
        ({"posterior": gbp.infer(schools())}, "another graph"),
        ({"messages": gbp.schedules.TwoPass()}, "MessagePassing"),
        ({"positions": [(0, 0)]}, "must be a dict"),
        ({"positions": {"theta": (0, 0)}}, r"'theta' must be of shape \(3, 2\)"),
        ({"positions": {"mu": (0, np.nan)}}, "'mu' must be finite"),
        ({"positions": {"mu": (1, 2), "y[0]": (1, 2)}}, "same place"),
        ({"positions": {"theta": [(0, 0), (1e-9, 0), (1, 1)]}}, "too close"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(gbp.ModelError, match=message):
        gbp.draw(schools(), **options)


def test_options_that_need_single_members_refuse_plates():
    g = schools()
    with pytest.raises(gbp.ModelError, match="plates=False"):
        gbp.draw(g, plates=True, posterior=gbp.infer(g))
    with pytest.raises(gbp.ModelError, match="factor view"):
        gbp.draw(g, "directed", messages=gbp.MessagePassing(g))


def test_a_copy_takes_the_original_s_posterior_until_either_changes():
    g = schools()
    post, twins = gbp.infer(g), [copy.copy(g) for _ in range(4)]
    assert gbp.draw(twins[0], posterior=post).to_svg() == gbp.draw(g, posterior=post).to_svg()
    twins[0]["y"].observed = g["y"].observed + 1
    twins[1].add_variable("z")
    twins[2].observe(twins[2]["theta"][0], 0.0, var=1.0)
    twins[3] = g.without(g.factors[-1])
    for other in twins:
        with pytest.raises(gbp.ModelError, match="another graph"):
            gbp.draw(other, posterior=post)
