"""NaN and infinite variances in factors, against the model without those values."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import gaussbp as gbp
from gaussbp.cli.main import main

NAN, INF = np.nan, np.inf
X = np.array([[1.0, 0], [1, NAN], [1, 2], [1, 4]])
GAP, FULL = np.array([1, NAN, 4, 11]), np.array([1, 50, 4, 11])
KEPT, Q = [0, 2, 3], gbp.Covariance("q")


def regression(y, mean, plate=False, observe=False, **noise):
    g = gbp.FactorGraph()
    beta = g.add_variable("beta", size=2) if plate else g.add_variable("beta", dim=2)
    if observe:
        g.observe(mean(beta), y, name="y", **noise)
    else:
        g.add_factor(g.add_variable("y", size=4, observed=y), mean(beta), **noise)
    return gbp.clump(g)


def rows(beta):
    return gbp.dot(np.nan_to_num(X), beta)


CASES = {
    "design": (GAP, lambda b: X @ b, {"var": 2}),
    "dot": (GAP, lambda b: gbp.dot(X, b), {"var": 2}),
    "weights": (GAP, lambda b: b.coords[0] + X[:, 1] * b.coords[1], {"var": 2}),
    "divisor": (GAP, lambda b: rows(b) / [1, NAN, 1, 1], {"var": 2}),
    "offset": (GAP, lambda b: rows(b) + [0, None, 0, 0], {"var": 2}),
    "masked": (GAP, lambda b: np.ma.masked_equal([1, -9, 1, 1], -9) * rows(b), {"var": 2}),
    "across a plate": (GAP, lambda b: X @ b, {"var": 2, "plate": True}),
    "sparse": (GAP, lambda b: sparse.csr_array(X) @ b, {"var": 2, "plate": True}),
    "var": (GAP, rows, {"var": [2, NAN, 2, 2]}),
    "cov": (GAP, rows, {"cov": [2, NAN, 2, 2]}),
    "scales": (GAP, rows, {"var": [1, NAN, 1, 1] * Q}),
    "infinite": (FULL, rows, {"var": [2, INF, 2, 2]}),
    "weight zero": (FULL, rows, {"var": Q / [1, 0, 1, 1]}),
    "infinite beside NaN": (FULL, lambda b: X @ b, {"var": [2, INF, 2, 2]}),
}


@pytest.mark.parametrize("observe", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_the_value_is_left_out_also_after_saving(name, observe, tmp_path):
    y, mean, more = CASES[name]
    g = regression(y, mean, observe=observe, **more)
    gbp.save(g, tmp_path / "g.json")
    A, seen = X[KEPT], GAP[KEPT]
    beta, squares = np.linalg.lstsq(A, seen)[:2]
    evidence = -0.5 * (np.log(4 * np.pi) + np.linalg.slogdet(A.T @ A)[1] + squares[0] / 2)
    for graph in g, gbp.load(tmp_path / "g.json"):
        values = dict.fromkeys(g.covariances, 2)
        post = gbp.infer(graph, values)
        assert_allclose([*post.mean("beta"), post.log_evidence], [*beta, evidence])
        assert_allclose(gbp.infer(graph.given({"y": 2 * y}), values).mean("beta"), 2 * beta)
        if y is GAP:
            with pytest.raises(gbp.ModelError, match="cannot have this value"):
                graph.given({"y": FULL})


def test_a_fit_leaves_the_value_out():
    squares = np.linalg.lstsq(X[KEPT], GAP[KEPT])[1][0]
    g = regression(FULL, lambda b: X @ b, var=Q / [1, 0, 1, 1])
    assert gbp.fit(g).covariances["q"] == pytest.approx(squares, rel=1e-5)


@pytest.mark.parametrize("name", [name for name in CASES if CASES[name][0] is GAP])
def test_nan_beside_data_is_an_error(name):
    with pytest.raises(gbp.ModelError, match=r"wherever there are data, but is NaN for 'y\[1\]'"):
        regression(FULL, CASES[name][1], **CASES[name][2])


def test_a_coordinate_of_a_matrix_is_left_out():
    g = gbp.FactorGraph()
    mu, y = g.add_variable("mu"), g.add_variable("y", 2, 2, [[1, NAN], [4, 50]])
    g.add_factor(y, mu, cov=[[[1, NAN], [NAN, NAN]], [[2, 0.5], [0.5, INF]]])
    assert gbp.infer(g).mean(mu) == pytest.approx(2)


def line(**more):
    y, base = [1, NAN, 3], {"design": 1, "obs_cov": 1, "initial": (0, 1)}
    return gbp.state_space(y, 1, 1, **base | more)


@pytest.mark.parametrize(
    ("build", "has_mean", "var"),
    [
        (lambda: regression(GAP, lambda b: X @ b, var=2), False, NAN),
        (lambda: regression(FULL, rows, var=[2, INF, 2, 2]), True, INF),
        (lambda: line(design=[1, NAN, 1]), False, NAN),
        (lambda: line(inputs=[1, NAN, 1], obs_input=1), False, NAN),
        (lambda: line(obs_cov=[1, NAN, 1]), True, NAN),
        (lambda: line(obs_cov=[1, INF, 1]), True, INF),
        (lambda: gbp.nested(FULL, [0, 1, 0, 0], gbp.Level(1), noise_var=[1, INF]), True, INF),
        (lambda: gbp.nested(GAP, [0] * 4, gbp.Level(np.eye(2)), noise_var=1, design=X), False, NAN),
        (lambda: gbp.phylogeny("(a:1,b:1);", {"a": 1, "b": 2}, 1, [1, INF]), True, INF),
    ],
)
def test_what_the_model_does_not_define_is_not_predicted(build, has_mean, var, tmp_path, capsys):
    post = gbp.infer(g := build())
    assert np.isfinite(post.mean("y")[1]) == has_mean
    assert_array_equal(post.var("y")[:2], [0, var])
    assert_array_equal(post.cov("y")[:2], [0, NAN])
    assert_array_equal(post.sample(1, 0)["y"][0, :2], [1, NAN])
    for ask in lambda: post.mean(g["y"].sum()), lambda: post.joint("y"):
        with pytest.raises(gbp.ModelError, match="no finite mean or variance"):
            ask()
    assert "<table" in post._repr_html_()
    assert gbp.draw(g, posterior=post, plates=False).to_dot()
    gbp.save(g, path := str(tmp_path / "g.json"))
    main(["infer", path])
    assert f" {var}\n" in capsys.readouterr().out
    main(["infer", path, "--json"])
    assert json.loads(capsys.readouterr().out)["variables"]["y"]["var"][:2] == [0, None]


def test_a_simulation_has_nan_there():
    assert_array_equal(np.isnan(gbp.simulate(line(design=[1, NAN, 1]), 1, 0)["y"]), [[0, 1, 0]])


def test_an_infinite_variance_on_a_latent_node_is_a_flat_prior(tmp_path):
    for start in None, [1, NAN, NAN, NAN]:
        g = gbp.FactorGraph()
        x = g.add_variable("x", size=4, observed=start)
        g.add_factor(x[1:], x[:-1], var=[1, INF, 1], name="step")
        g.add_factor(level := g.add_variable("level"), 5, var=INF)
        g.observe(x[[0, 3]], [1, 9], var=1)
        g.observe(level, 2, var=1)
        gbp.save(g, tmp_path / "g.json")
        for graph in g, gbp.load(tmp_path / "g.json"):
            post = gbp.infer(graph)
            assert_allclose([*post.mean("x"), post.mean("level")], [1, 1, 9, 9, 2])


def test_what_is_refused_changes_nothing():
    g = gbp.FactorGraph()
    v, y = g.add_variable("v", dim=2), g.add_variable("y", size=2, observed=[1, 2])
    with pytest.raises(gbp.ModelError, match="infinite in all its variances"):
        g.add_factor(v, var=[1, INF])
    with pytest.raises(gbp.ModelError, match="'v' has no such values"):
        g.add_factor(v, [1, NAN], var=1)
    with pytest.raises(gbp.ModelError, match="masked entries"):
        y[np.ma.masked_equal([0, 1], 0)]
    with pytest.raises(gbp.ModelError, match="another graph"):
        g.add_factor(y, gbp.FactorGraph().add_variable("z"), var=[1, INF])
    with pytest.raises(gbp.ModelError, match="never negative"):
        g.add_factor(y, var=[1, -INF])
    assert_array_equal(y.observed, [1, 2])
    g.add_factor(y, var=[1, INF])
    with pytest.raises(gbp.ModelError, match=r"'y\[1\]' cannot be a parent"):
        g.add_factor(v, y[1], var=1)
    assert_array_equal(g.without("f_y[1]").given({"y[1]": 7})["y"].observed, [1, 7])
