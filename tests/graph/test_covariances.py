import numpy as np
import pytest
from numpy.testing import assert_allclose

import gaussbp as gbp

S = np.array([[2.0, 0.0, 1.0], [0.0, 0.0, 0.0], [1.0, 0.0, 3.0]])
LENGTHS = np.array([0.0, 0.5, 4.0])
VALUES = {"S": S, "D": [1.0, 0.0, 2.0], "tau": 1.5}


def model():
    g = gbp.FactorGraph()
    a, b, c = (g.add_variable(name, dim=3, size=3) for name in "abc")
    g.add_factor(a, cov=LENGTHS * gbp.Covariance("S", 3, S != 0))
    g.add_factor(b, var=gbp.Covariance("D", 3, "diagonal") / 2)
    g.add_factor(c, var=gbp.Covariance("tau") * LENGTHS)
    g.add_factor(g.add_variable("d", dim=3), var=LENGTHS * gbp.Covariance("tau"))
    return g


def test_unknowns_stand_for_their_scaled_values(engine, tmp_path):
    gbp.save(model(), tmp_path / "g.json")
    for g in (model(), gbp.load(tmp_path / "g.json")):
        assert list(g.covariances) == ["S", "D", "tau"]
        assert (g.covariances["S"].mask == (S != 0)).all()
        post = gbp.infer(g, covariances=VALUES, engine=engine)
        assert_allclose(post.cov("a"), LENGTHS[:, None, None] * S)
        assert_allclose(post.var("b"), [[0.5, 0, 1]] * 3)
        assert_allclose(post.var("c"), np.outer(LENGTHS, [1.5] * 3))
        assert_allclose(post.var("d"), 1.5 * LENGTHS)


def test_one_graph_serves_many_values():
    g = model()
    for tau in (1.0, 2.0):
        values = {"S": S, "D": np.eye(3), g.covariances["tau"]: tau}
        assert_allclose(gbp.infer(g, values).var("d"), tau * LENGTHS)


def test_a_matrix_is_not_mistaken_for_scales():
    g = gbp.FactorGraph()
    x = g.add_variable("x", dim=2, size=2)
    with pytest.raises(gbp.ModelError, match="one scale per member"):
        g.add_factor(x, cov=gbp.Covariance("S", dim=2) * np.eye(2))
    with pytest.raises(gbp.ModelError, match="must not be negative"):
        g.add_factor(x, var=gbp.Covariance("s") * [[1, -1], [-1, 1]])
    with pytest.raises(gbp.ModelError, match="not positive semidefinite"):
        g.add_factor(x, cov=gbp.Covariance("s") * [[1, -2], [-2, 1]])
    assert not g.factors


@pytest.mark.parametrize("K", [[[1, -2], [-2, 4]], [[[2, -1], [-1, 3]], [[0, 0], [0, 1]]]])
def test_a_variance_multiplies_known_matrices(K, engine, tmp_path):
    g = gbp.FactorGraph()
    g.add_factor(g.add_variable("x", dim=2, size=2), cov=np.array(K) * gbp.Covariance("s"))
    gbp.save(g, tmp_path / "g.json")
    for graph in (g, gbp.load(tmp_path / "g.json")):
        assert "x ~ N(0, singular s·Σ)" in repr(graph)
        post = gbp.infer(graph, {"s": 3.0}, engine=engine)
        assert_allclose(post.cov("x"), 3.0 * np.broadcast_to(K, (2, 2, 2)))


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (None, "'S' has no value"),
        ([1.0], "dictionary"),
        (VALUES | {"tau2": 1}, "Did you mean 'tau'"),
        (VALUES | {"tau": -1}, "'tau' must not be negative"),
        (VALUES | {"tau": [1, 2]}, "must be a number"),
        (VALUES | {"tau": 1e308}, "'tau' times its scales must be finite"),
        (VALUES | {"S": np.eye(3)}, r"1.0 at \[1, 1\], where its structure holds a zero"),
        (VALUES | {"S": -S}, "'S' is not positive semidefinite"),
        (VALUES | {"D": np.ones((3, 3))}, "structure"),
    ],
)
def test_bad_values(values, words):
    with pytest.raises(gbp.ModelError, match=words):
        gbp.infer(model(), covariances=values)


@pytest.mark.parametrize(
    ("action", "words"),
    [
        (lambda: gbp.Covariance("S", 2, "banded"), '"full", "diagonal"'),
        (lambda: gbp.Covariance("S", 2, np.eye(3)), r"shape \(2, 2\)"),
        (lambda: gbp.Covariance("S", 2, 2 * np.eye(2)), "boolean"),
        (lambda: gbp.Covariance("S", 3, [[1, 1, 0], [1, 1, 1], [0, 1, 1]]), "blocks"),
        (lambda: gbp.Covariance("S", 2, [[0, 1], [1, 0]]), "blocks"),
        (lambda: gbp.Covariance("S", 10**9), "1,000,000,000"),
        (lambda: -1 * gbp.Covariance("S"), "negative"),
        (lambda: np.eye(2) + gbp.Covariance("S"), "Nothing can be added"),
        (lambda: gbp.Covariance("S") / 0, "finite"),
        (lambda: gbp.Covariance("S") * gbp.Covariance("T"), "holds a Covariance"),
    ],
)
def test_bad_unknowns(action, words):
    with pytest.raises(gbp.ModelError, match=words):
        action()
