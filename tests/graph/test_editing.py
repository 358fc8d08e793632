"""`given`, `without` and copies."""

import copy
from unittest.mock import patch

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gaussbp as gbp
from gaussbp.planning import hanging


def walk(data, steps=None):
    g, n = gbp.FactorGraph(), len(data)
    x, y = g.add_variable("x", size=n), g.add_variable("y", size=n, observed=data)
    at = np.arange(1, n) if steps is None else np.array(steps)
    g.add_factor(x[at], mean=x[at - 1], var=1.0 + at, name="step")
    g.add_factor(y, mean=x, var=0.5, name="seen")
    return g


def assert_same(g, expected, engine="auto"):
    post, other = gbp.infer(g, engine=engine), gbp.infer(expected, engine=engine)
    assert_allclose(post.mean("x"), other.mean("x"), rtol=1e-12)
    assert_allclose(post.var("x"), other.var("x"), rtol=1e-12)
    assert post.log_evidence == pytest.approx(other.log_evidence, rel=1e-12)


@pytest.mark.parametrize(
    ("values", "data"),
    [
        ({"y": [5, 6, 7, 9]}, [5, 6, 7, 9]),
        ({"y[2]": 0.5}, [1, 2, 0.5, 4]),
        ({"y[0]": np.nan, "y[3]": 8}, [np.nan, 2, 3, 8]),
        ({}, [1, 2, 3, 4]),
    ],
)
def test_given_is_the_graph_built_with_those_values(engine, values, data):
    g = walk([1, 2, 3, 4])
    before = gbp.infer(g, engine=engine).log_evidence
    assert_same(g.given(values), walk(data), engine)
    assert gbp.infer(g, engine=engine).log_evidence == before
    assert_array_equal(g["y"].observed, [1, 2, 3, 4])


def test_the_same_gaps_reuse_the_plan():
    g = walk([1, np.nan, 3, 4])
    gbp.infer(g).mean("x")
    with patch.object(hanging, "hang", side_effect=AssertionError("planned again")):
        mean = gbp.infer(g.given({"y": [2, np.nan, 6, 8]})).mean(g["x"])
    assert_allclose(mean, 2 * gbp.infer(g).mean("x"))


def test_without_a_node_the_others_keep_their_names(tmp_path):
    g = walk([1, 2, 3, 5])
    cut = g.without("step[1]")
    assert_same(cut, walk([1, 2, 3, 5], [1, 3]))
    assert_same(g.without(g.factors[0][1]), cut)
    assert_same(g.without("f_x[2]"), cut)
    assert_same(cut.without("step[2]"), walk([1, 2, 3, 5], [1]))
    gbp.save(cut, tmp_path / "g.json")
    for graph in (cut, gbp.load(tmp_path / "g.json")):
        assert {n for n in graph.to_networkx() if n.startswith("step")} == {"step[0]", "step[2]"}
    with pytest.raises(gbp.ModelError, match=r"no node 'step\[1\]'"):
        cut.without("step[1]")


def test_an_intervention_does_not_inform_the_cause():
    g = gbp.FactorGraph()
    a, b, c = (g.add_variable(name) for name in "abc")
    g.add_factor(a, var=1.0)
    g.add_factor(b, mean=2 * a, var=1.0)
    g.add_factor(c, mean=a + b, var=1.0)
    seen, set_ = gbp.infer(g.given({b: 5.0})), gbp.infer(g.without("f_b").given({"b": 5.0}))
    assert_allclose([seen.mean(a), seen.mean(c), seen.var(c)], [2, 7, 1.2])
    assert_allclose([set_.mean(a), set_.mean(c), set_.var(c)], [0, 5, 2])


def test_a_clumped_graph_stays_clumped():
    def ring(value):
        g = gbp.FactorGraph()
        x = g.add_variable("x", size=4)
        g.add_factor(x, var=1.0)
        g.observe(x[[1, 2, 3, 0]] - x, value, var=0.5, name="ring")
        return gbp.clump(g)

    assert_same(ring([0, 0, 0, 0]).given({"ring": [1, 2, 3, 4]}), ring([1, 2, 3, 4]))
    assert_same(ring([1, 2, 3, 4]).without("ring[1]"), ring([1, np.nan, 3, 4]))
    assert_same(ring([1, np.nan, 3, 4]).given({"ring[1]": 2}), ring([1, 2, 3, 4]))
    assert isinstance(ring(0).without("ring"), gbp.Clumped)


@pytest.mark.parametrize("copied", [copy.copy, copy.deepcopy, gbp.clump])
def test_a_copy_and_an_assignment_reach_only_their_own_graph(copied):
    g = walk([1, 2, 3, 4])
    early, twin, other = gbp.infer(g), copied(g), copied(g)
    twin["y"].observed = [4, 3, np.nan, 1]
    assert_same(twin, walk([4, 3, np.nan, 1]))
    twin.observe(twin["x"][0], var=1.0)
    assert_same(g, walk([1, 2, 3, 4]))
    g["y"].observed = [0, 0, 0, 0]
    assert_same(other, walk([1, 2, 3, 4]))
    assert_allclose(early.mean("x"), gbp.infer(walk([1, 2, 3, 4])).mean("x"))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda g: g.given({"z": 1}), "no variable 'z'"),
        (lambda g: g.given({"y": [1, 2]}), r"'y'.*\(2,\)"),
        (lambda g: g.given({"y[9]": 1}), "out of range"),
        (lambda g: g.given({"y": np.inf}), "finite"),
        (lambda g: g.given({"step": 1}), "holds no values"),
        (lambda g: g.given([1, 2]), "dictionary"),
        (lambda g: g.without("x"), "f_x"),
        (lambda g: g.without("steps"), "Did you mean 'step'"),
        (lambda g: g.without(walk([1, 2]).factors[0]), "belongs to another"),
    ],
)
def test_a_bad_edit_is_explained(call, words):
    with pytest.raises(gbp.ModelError, match=words):
        call(walk([1, 2, 3, 4]))
