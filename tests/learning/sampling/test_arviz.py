"""The pointwise log-likelihood, against SciPy's densities; and both generations of ArviZ."""

import warnings

import arviz_stats
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gaussbp as gbp
from gaussbp.learning.sampling import draws as draws_module
from gaussbp.learning.sampling import pointwise
from gaussbp.presets.multilevel import replication
from tests.learning.sampling.reference import EFFECTS, SE, eight_schools
from tests.presets.multilevel.data import SLEEP, unbalanced

RNG = np.random.default_rng(0)
SEEN = RNG.normal(size=(6, 3))
SEEN[[0, 2, 2, 5], [1, 0, 2, 1]] = SEEN[3] = np.nan
SCALES, SHAPE = RNG.uniform(0.5, 2, (6, 3)), np.eye(3) + 0.4
MIXING, ONE = RNG.normal(size=(6, 3, 4)), np.eye(3)
EACH = MIXING @ MIXING.mT
BRIEF = {"draws": 4, "chains": 2, "warmup": 2, "rng": 0, "workers": 1, "method": "gibbs"}


def points(draws, name="y"):
    return draws.to_arviz(log_likelihood=True)["log_likelihood"][name]


def unknown(*shape):
    return gbp.Covariance("S", *shape)


NOISES = {
    "known variances": ({"var": SCALES}, lambda _: SCALES[:, None] * ONE),
    "a known matrix": ({"cov": SHAPE}, lambda _: SHAPE),
    "known matrices": ({"cov": EACH}, lambda _: EACH),
    "a variance": ({"var": unknown()}, lambda s: s * ONE),
    "scaled variances": ({"var": SCALES * unknown(3, "diagonal")}, lambda S: SCALES[:, None] * S),
    "a variance times matrices": ({"cov": unknown() * EACH}, lambda s: s * EACH),
    "a scaled matrix": ({"cov": SCALES[:, 0] * unknown(3)}, lambda S: SCALES[:, :1, None] * S),
    "through matrices": (
        {"cov": MIXING @ unknown(4) @ MIXING.mT},
        lambda S: MIXING @ S @ MIXING.mT,
    ),
    "variances through a matrix": (
        {"cov": MIXING[0] @ unknown(4, "diagonal") @ MIXING[0].T},
        lambda S: MIXING[0] @ S @ MIXING[0].T,
    ),
}


@pytest.mark.parametrize("as_variable", [True, False])
@pytest.mark.parametrize("kind", NOISES)
def test_each_node_has_the_density_of_its_observed_coordinates(kind, as_variable, monkeypatch):
    monkeypatch.setattr(pointwise, "_BATCH", 30)
    (noise, cov_at), g = NOISES[kind], gbp.FactorGraph()
    x, group = g.add_variable("x", 3, 2), np.arange(6) % 2
    g.add_factor(x, var=gbp.Covariance("spread"))
    if as_variable:
        g.add_factor(g.add_variable("y", 3, 6, SEEN), SHAPE @ x[group] + 1, **noise)
    else:
        g.observe(SHAPE @ x[group] + 1, SEEN, name="y", **noise)
    draws = gbp.mcmc(g, **BRIEF)
    got = points(draws)
    assert got["y_member"].values.tolist() == [0, 1, 2, 4, 5]
    for at in np.ndindex(2, 4):
        covs = np.broadcast_to(cov_at(draws["S"][at] if "S" in draws else None), (6, 3, 3))
        for i in got["y_member"].values:
            seen, mean = ~np.isnan(SEEN[i]), SHAPE @ draws["x"][at][group[i]] + 1
            normal = stats.multivariate_normal(mean[seen], covs[i][seen][:, seen])
            assert_allclose(got.sel(y_member=i)[at], normal.logpdf(SEEN[i, seen]))


def test_a_series_goes_one_step_ahead_of_its_values_or_their_draws():
    g, values = gbp.FactorGraph(), np.array([1.0, 0.2, np.nan, -0.7, 0.4])
    y = g.add_variable("y", labels=list("abcde"), observed=values)
    g.add_factor(y[[4, 1]], mean=0.5 * y[[3, 0]], var=unknown())
    g.add_factor(y[2:4], mean=0.5 * y[1:3], var=unknown())
    draws = gbp.mcmc(g, **BRIEF)
    want = stats.norm.logpdf(
        values[[1, 3, 4]], draws["y"][..., [0, 2, 3]] / 2, draws.sd("S")[..., None]
    )
    assert points(draws)["y_member"].values.tolist() == list("bde")
    assert_allclose(points(draws), want)


def with_factors_of_every_kind():
    g = gbp.FactorGraph()
    x, v = g.add_variable("x", size=3), g.add_variable("v", 2)
    g.add_factor(x, var=gbp.Covariance("spread"))
    g.add_factor(v, cov=MIXING[0, :2, :1] @ gbp.Covariance("shock", 1) @ MIXING[0, :2, :1].T)
    g.observe(x.sum(), 0, var=0, name="constraint")
    g.observe(x[0], gbp.Message.gaussian([0.0], [[1.0]]), name="message")
    g.observe(x[1], 0.5, var=2, name="single")
    g.observe(x[1], np.nan, var=2, name="absent")
    g.observe(v, [0.1, 0.2], var=3, name="vector")
    g.observe(x[2], [0.3, 0.4, np.nan, 0.6, 0.7], var=[1, 0, 1, 1, 1], name="plate")
    return g.without("plate[3]")


def test_factors_go_by_their_names_and_no_hidden_variable_shows():
    draws = gbp.mcmc(with_factors_of_every_kind(), **BRIEF)
    tree, x = draws.to_arviz(predictive=True, rng=0), draws["x"]
    assert {group: set(tree[group].data_vars) for group in tree.children} == {
        "posterior": {"spread", "shock", "x", "v"},
        "observed_data": {"constraint", "single", "absent", "vector", "plate"},
        "posterior_predictive": {"constraint", "single", "vector", "plate"},
        "log_likelihood": {"single", "vector", "plate"},
    }
    got = tree["log_likelihood"]
    assert_allclose(got["single"], stats.norm.logpdf(0.5, x[..., 1], 2**0.5))
    assert_allclose(got["vector"], stats.norm.logpdf([0.1, 0.2], draws["v"], 3**0.5).sum(axis=2))
    assert_allclose(got["plate"], stats.norm.logpdf([0.3, 0.7], x[..., 2:]))
    assert got["plate_member"].values.tolist() == [0, 4]
    assert tree["observed_data"]["plate"].sel(plate_member=4) == 0.7
    assert tree["posterior_predictive"]["plate"].shape == (2, 4, 5)
    with pytest.warns(RuntimeWarning):
        names = {row.partition("[")[0] for row in draws.table().index}
    assert names == {"sd(spread)", "sd(shock)", "x", "v"}
    with pytest.raises(gbp.ModelError, match="no draws of 'single'"):
        draws["single"]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + offset(z) + (x | a) + (1 | a:b)", {"weights": "w", "noise_by": "s"}),
        ("y ~ 0 + (1 | a) + (0 + x | s)", {"noise_var": "w", "clump": True}),
    ],
)
def test_the_rows_of_a_multilevel_model(formula, options, monkeypatch):
    monkeypatch.setattr(replication, "_BATCH", 300)
    data = unbalanced()
    data.iloc[7, data.columns.get_loc("x")] = np.nan
    draws = gbp.multilevel(formula, data, **options).mcmc(**BRIEF)
    tree, data = draws.to_arviz(), data.dropna()
    a, x, w = draws["b_a"][:, :, data.a], data.x.to_numpy(), data.w.to_numpy()
    stratum = pd.factorize(data.s, sort=True)[0]
    if "weights" in options:
        cell = data.groupby(["a", "b"]).ngroup().to_numpy()
        line = draws["beta"][:, :, None] + a
        mean = data.z.to_numpy() + line[..., 0] + line[..., 1] * x + draws["b_a:b"][:, :, cell, 0]
        variance = np.dstack([draws[f"residual[{s}]"] for s in "pqr"])[:, :, stratum] / w
    else:
        mean, variance = a[..., 0] + draws["b_s"][:, :, stratum, 0] * x, w
    assert tree["log_likelihood"]["row"].values.tolist() == data.index.tolist()
    assert_allclose(tree["log_likelihood"]["y"], stats.norm.logpdf(data.y, mean, np.sqrt(variance)))


def sleep(data=SLEEP, **options):
    return gbp.multilevel("Reaction ~ Days + (1 | Subject)", data).mcmc(**BRIEF | options)


@pytest.mark.parametrize(
    ("draws", "words"),
    [
        (lambda: gbp.mcmc(eight_schools(), keep="mu", **BRIEF), "'theta', which were not kept"),
        (lambda: sleep(keep="beta"), "'b_Subject' were not kept"),
        (lambda: sleep(dd.from_pandas(SLEEP, 2)), "every row in memory"),
        (lambda: gbp.mcmc(gbp.state_space([1, 3, 2], 1, unknown(), 1, 0), **BRIEF), "with noise"),
    ],
)
def test_without_a_log_likelihood_the_rest_is_still_given(draws, words):
    draws = draws()
    assert {"posterior", "log_likelihood"} & set(draws.to_arviz().children) == {"posterior"}
    with pytest.raises(gbp.ModelError, match=words):
        draws.to_arviz(log_likelihood=True)


def test_a_large_one_is_computed_only_on_request(monkeypatch):
    draws = gbp.mcmc(eight_schools(), keep=[f"theta[{k}]" for k in "HGFEDCBA"], **BRIEF)
    assert "log_likelihood" in draws.to_arviz().children
    assert "log_likelihood" not in draws.to_arviz(log_likelihood=False).children
    monkeypatch.setattr(draws_module, "_UNASKED", 63)
    assert "log_likelihood" not in draws.to_arviz().children
    assert_allclose(points(draws)[..., 2], stats.norm.logpdf(EFFECTS[2], draws["theta[C]"], SE[2]))


@pytest.fixture(scope="module")
def pooled():
    """Draws of a common mean, and the exact sum of log p(y[i] | the other y)."""
    g = gbp.FactorGraph()
    g.observe(g.add_variable("mu"), np.r_[np.nan, EFFECTS], var=np.r_[1, SE**2], name="y")
    precision = np.sum(SE**-2) - SE**-2
    mean = (np.sum(EFFECTS / SE**2) - EFFECTS / SE**2) / precision
    exact = stats.norm.logpdf(EFFECTS, mean, np.sqrt(SE**2 + 1 / precision)).sum()
    return gbp.mcmc(g, draws=1000, chains=2, rng=0, workers=1), exact


def test_loo_in_arviz_1(pooled):
    draws, exact = pooled
    assert arviz_stats.loo(draws.to_arviz()).elpd == pytest.approx(exact, abs=0.1)


def test_arviz_0_23_takes_the_tree_through_from_datatree(pooled):
    with warnings.catch_warnings(action="ignore"):  # once a day, it announces version 1
        az = pytest.importorskip("arviz")
    draws, exact = pooled
    assert az.loo(az.from_datatree(draws.to_arviz())).elpd_loo == pytest.approx(exact, abs=0.1)
    draws = sleep(draws=100)
    data = az.from_datatree(draws.to_arviz(predictive=True, rng=0))
    means = az.summary(data, kind="stats", round_to="none")["mean"]
    assert means["b_Subject[309, Intercept]"] == pytest.approx(draws["b_Subject"][:, :, 1].mean())
    assert az.loo_pit(data, y="Reaction").shape == (len(SLEEP),)
