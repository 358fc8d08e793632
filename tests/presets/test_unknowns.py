"""Every preset's unknowns, with labels and through matrices, against the known covariance."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gaussbp as gbp

RNG = np.random.default_rng(0)
NAMES, TIPS, TREE = ["a", "b", "c"], list("pqrs"), "((p:1,q:2)n:1,(r:1,s:0.5):2);"
DATA = pd.DataFrame(RNG.normal(size=(4, 3)), TIPS, NAMES)
F, EYE = pd.DataFrame(RNG.uniform(-0.3, 0.3, (3, 3)), NAMES, NAMES), np.eye(3)
TREND = np.array([[1, 0.2, 0], [0, 0.5, 0.1], [0, 0.2, 0.3]])
DESIGN = pd.DataFrame(RNG.normal(size=(4, 3)), TIPS, NAMES)
R, WEIGHTS = pd.DataFrame(RNG.normal(size=(3, 2)), NAMES, ["e", "f"]), DATA["a"] ** 2
S = np.array([[1, 0.3], [0.3, 2]])


def chain(Q=EYE, H=EYE, initial=(0, 1), F=F, **more):
    return gbp.state_space(DATA, F, Q, 1, H, initial, **more)


def groups(cov=EYE, prior=EYE):
    level = gbp.Level(cov, size=2)
    prior = np.zeros(3), prior
    return gbp.nested(DATA["a"], [0, 0, 1, 1], level, noise_var=1, design=DESIGN, prior=prior)


MODELS = {
    "state_cov": chain,
    "obs_cov": lambda cov: chain(H=cov),
    "initial": lambda cov: chain(initial=(0, cov)),
    "initial, flat": lambda cov: chain(initial=(0, cov), flat=[0]),
    "stationary": lambda cov: chain(cov, initial="stationary"),
    "stationary, flat": lambda cov: chain(cov, F=TREND, initial="stationary", flat=[0]),
    "level": groups,
    "levels": lambda cov: groups([cov]),
    "prior": lambda cov: groups(prior=cov),
    "rate": lambda cov: gbp.phylogeny(TREE, DATA, cov, 1),
    "rate, pull": lambda cov: gbp.phylogeny(TREE, DATA, cov, 1, pull=0.3),
    "rate, optimum": lambda cov: gbp.phylogeny(TREE, DATA, cov, 1, pull=0.3, optimum=1),
    "noise": lambda cov: gbp.phylogeny(TREE, DATA, 1, cov),
    "noise, inner node": lambda cov: gbp.phylogeny(TREE, DATA.rename({"p": "n"}), 1, cov),
}
UNKNOWNS = {
    "full": (gbp.Covariance("S", 2), S, S, R),
    "diagonal": (gbp.Covariance("S", 2, "diagonal"), [1, 2], np.diag([1, 2]), R),
    "dim 1": (gbp.Covariance("S", 1), 2, [[2]], R[["e"]]),
    "variance": (gbp.Covariance("S"), 2, 2 * np.eye(2), R),
}


def assert_same(g, value, known, path):
    gbp.save(g, path / "g.json")
    want = gbp.infer(known, engine="reference")
    for graph in g, gbp.load(path / "g.json"):
        post = gbp.infer(graph, {"S": value}, engine="reference")
        assert post.log_evidence == pytest.approx(want.log_evidence)
        for name in set(known) - {"shock"}:
            assert_allclose(post.mean(name), want.mean(name), atol=1e-9)


@pytest.mark.parametrize("kind", UNKNOWNS)
@pytest.mark.parametrize("model", MODELS)
def test_an_unknown_passes_through_a_matrix(model, kind, tmp_path):
    unknown, value, matrix, side = UNKNOWNS[kind]
    shuffled, side = side.iloc[[1, 2, 0]], side.to_numpy()
    g = MODELS[model](1.5 * (shuffled @ unknown @ shuffled.T))
    assert_same(g, value, MODELS[model](1.5 * side @ matrix @ side.T), tmp_path)


@pytest.mark.parametrize("model", ["obs_cov", "noise", "noise, inner node"])
def test_each_row_may_have_its_own_matrix_and_scale(model, tmp_path):
    sides, scales = RNG.normal(size=(4, 3, 2)), WEIGHTS.to_numpy()
    weights = WEIGHTS.rename({"p": "n"} if "inner" in model else {}).iloc[[1, 2, 3, 0]]
    g = MODELS[model](weights * (sides @ gbp.Covariance("S", 2) @ sides.mT))
    assert_same(g, S, MODELS[model](scales[:, None, None] * sides @ S @ sides.mT), tmp_path)


@pytest.mark.parametrize("model", MODELS)
def test_a_labelled_matrix_times_a_variance_is_aligned(model, tmp_path):
    matrix = F @ F.T
    g = MODELS[model](matrix.iloc[[1, 2, 0], [2, 0, 1]] * gbp.Covariance("S"))
    assert_same(g, 2, MODELS[model](2 * matrix.to_numpy()), tmp_path)


def test_a_moving_average_is_fitted_as_its_scaled_matrix_is():
    y, side = RNG.normal(size=40), np.array([[1], [0.4]])
    fits = [
        gbp.fit(gbp.state_space(y, [[0.5, 1], [0, 0]], cov, [1, 0], 0, "stationary"))
        for cov in (side @ gbp.Covariance("S", 1) @ side.T, side @ side.T * gbp.Covariance("S"))
    ]
    assert_allclose(*[[fit.log_likelihood, np.sum(fit.covariances["S"])] for fit in fits], 1e-5)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda S: chain(np.ones((2, 2)) @ S @ np.ones((2, 2))), r"state_cov has shape \(2, 2\)"),
        (lambda S: chain(R @ S), "same matrix on both sides"),
        (lambda S: gbp.phylogeny(TREE, DATA, R @ S @ R.T, pull=[1, 2, 3]), "nor be R @ S"),
        (lambda S: chain((A := RNG.random((3, 3, 2))) @ S @ A.mT, 1, "stationary"), "constant"),
    ],
)
def test_what_does_not_fit_is_explained(call, words):
    with pytest.raises(gbp.ModelError, match=words):
        call(gbp.Covariance("S", 2, "diagonal"))


DAYS = pd.date_range("2021-01-01", periods=6)


@pytest.mark.parametrize(
    ("build", "name", "data"),
    [
        (lambda y: gbp.state_space(y, EYE, 1, 1, 1), "y", DATA),
        (lambda y: gbp.nested(y, [0, 0, 1, 1], gbp.Level(1), noise_var=1), "y", DATA["a"]),
        (lambda y: gbp.phylogeny(TREE, y, 1), "tip", DATA),
        (lambda y: gbp.phylogeny(TREE, y, 1, 1), "y", DATA),
        (
            lambda y: gbp.state_space(y[:4], 1, 1, 1, 1, forecast=2),
            "y",
            pd.Series(np.arange(6.0), DAYS),
        ),
    ],
)
def test_new_data_for_a_preset_are_aligned(build, name, data, tmp_path):
    gbp.save(g := build(data), tmp_path / "g.json")
    backwards = 2 * data.iloc[(slice(None, None, -1),) * data.ndim]
    for graph in g, gbp.load(tmp_path / "g.json"):
        assert_allclose(graph.given({name: backwards})[name].observed, 2 * data)
