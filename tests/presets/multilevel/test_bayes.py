from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gaussbp as gbp
from gaussbp.priors import LKJ, HalfNormal, HalfT, HuangWand, InverseGamma, Normal
from tests.learning.sampling.reference import Dense, features, from_prior
from tests.models import assert_draws_match
from tests.presets.multilevel.data import SLEEP

N, FORMULA = 20_000, "y ~ x + offset(w) + (x | a) + (1 | a:b)"
SMALL = pd.DataFrame(
    {
        "y": [2.1, 3.0, 1.2, 4.4, 0.3, 1.9, 2.5, 0.1, 3.3, 2.0],
        "x": [0.0, 1, 2, 3, 0, 1, 2, 0, 2, 3],
        "w": [1.0, 2, 0.5, 1, 1, 2, 1, 0.5, 1, 1],
        "a": list("ppppqqqrrr"),
        "b": [1, 1, 2, 2, 1, 1, 2, 1, 1, 1],
        "s": list("uuvvuuvvvv"),
    },
    index=range(10, 20),
)
X = np.column_stack([np.ones(10), SMALL["x"]])
MEAN, COV = np.array([1, 0.2]), np.array([[2, -0.5], [-0.5, 1]])


def sample(model, priors=None, method="auto", draws=700, **options):
    return model.mcmc(priors, method, draws, 2, 0, **{"workers": 1, "warmup": 100} | options)


def together(*columns):
    codes = SMALL.groupby(list(columns)).ngroup().to_numpy()
    return codes[:, None] == codes


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("method", "prior", "noise"),
    [
        ("gibbs", HuangWand(3, [1, 0.5], centre=[1]), {"weights": "w", "noise_by": "s"}),
        ("gibbs", HuangWand(3, [1, 0.5]), {"noise_var": "w"}),
        ("marginal", LKJ(2, HalfT(4, [1, 0.5])), {"weights": "w"}),
    ],
)
def test_against_the_dense_posterior(method, prior, noise):
    rng, priors = np.random.default_rng(0), {"a": prior, "a:b": HalfNormal(1)}
    a, b = from_prior(prior, N, rng, 2), from_prior(HalfNormal(1), N, rng)
    variance = np.tile(SMALL["w"], (N, 1))
    if "weights" in noise:
        priors["residual"] = InverseGamma(3, 2)
        levels = (SMALL["s"] == "v").to_numpy(int) * ("noise_by" in noise)
        residual = from_prior(InverseGamma(3, 2), N, rng, 2).diagonal(0, 1, 2)
        variance = residual[:, levels] / variance
    V = X @ COV @ X.T + together("a") * (X @ a @ X.T) + together("a", "b") * b
    weighted = Dense(
        (SMALL["y"] - SMALL["w"]).to_numpy() - X @ MEAN, V + variance[:, None] * np.eye(10)
    )

    model = gbp.multilevel(FORMULA, SMALL, **noise)
    result = sample(model, priors | {"beta": Normal(MEAN, cov=COV)}, method)
    weighted.check(features(result["a"]), features(a))
    weighted.check(features(result["a:b"]), features(b))
    if "weights" in noise:
        own = result["residual[u]" if "noise_by" in noise else "residual"]
        weighted.check(features(own[..., None, None]), features(residual[:, :1, None]))
    weighted.check_variable(result["beta"] - MEAN, np.tile(COV @ X.T, (N, 1, 1)), COV)
    weighted.check_variable(result["b_a"][:, :, 1], a @ (X.T * (SMALL["a"] == "q").to_numpy()), a)


def test_the_gradient_allows_for_priors_on_fixed_effects():
    from gaussbp.presets.multilevel.bayes import model_of

    priors = {"x": Normal(1, 0.1), "beta[Intercept]": Normal(0, cov=4)}
    model = model_of(gbp.multilevel("y ~ x + (1 | a)", SMALL)._estimation, priors)
    v, steps = np.array([0.7, 1.3]), 1e-6 * np.eye(2)
    slopes = [model.condition((v + h) ** 0.5) - model.condition((v - h) ** 0.5) for h in steps]
    assert_allclose(model.score(v**0.5).gradient, np.array(slopes) / 2e-6, rtol=1e-6)


@cache
def sleep(unit=1.0, day=1.0, origin=0.0):
    data = SLEEP.assign(Reaction=SLEEP["Reaction"] * unit, Days=SLEEP["Days"] * day + origin)
    return sample(gbp.multilevel("Reaction ~ Days + (Days | Subject)", data))


def test_defaults_depend_on_neither_units_nor_origins():
    plain, moved = sleep(), sleep(1e-20, 1e4, 1.7e9)
    assert plain.priors == {
        "Subject": HuangWand(2, [56, 20], [4.5]),
        "residual": HalfT(3, 56),
    }
    assert moved.priors["Subject"] == HuangWand(2, [56e-20, 20e-24], [1.7e9 + 45e3])
    for values in (lambda r: r.sd("Subject")[..., 1], lambda r: r.fixed["Days"].to_numpy()):
        own, other = values(plain), values(moved) * 1e24
        assert abs(own.mean() - other.mean()) < 0.2 * own.std()


def test_the_graph_has_the_same_posterior_far_from_the_origin():
    data, layered = SLEEP.assign(Days=SLEEP["Days"] + 2000.0), sleep(origin=2000.0)
    graph = gbp.multilevel("Reaction ~ Days + (Days | Subject)", data).graph
    for method in ("gibbs", "marginal"):
        own = gbp.mcmc(graph, layered.priors, method, 250, 2, 0, warmup=50, keep=[], workers=1)
        assert_allclose(own.sd("Subject").mean((0, 1)), layered.sd("Subject").mean((0, 1)), 0.08)


def test_results_carry_the_names_of_columns_and_groups():
    result = sleep()
    assert list(result) == ["Subject", "residual", "beta", "b_Subject", "Reaction"]
    assert (result.fixed.loc[1, "Days"] == result["beta"][1, :, 1]).all()
    assert (result["beta[Days]"] == result["beta"][..., 1]).all()
    tree = result.to_arviz(predictive=True, rng=0)
    effects = tree["posterior"]["b_Subject"].sel(Subject_group=309, Subject_column="Days")
    assert (effects == result["b_Subject"][:, :, 1, 1]).all()
    assert tree["posterior_predictive"]["Reaction"].dims == ("chain", "draw", "row")
    assert "corr(Subject[Intercept, Days])" in repr(result)


def test_predictions_for_known_new_and_missing_groups():
    priors = {"a": HuangWand(9, 1), "a:b": HalfNormal(1), "residual": HalfNormal(1)}
    result = sample(gbp.multilevel(FORMULA, SMALL, "w"), priors, draws=1000)
    new = pd.DataFrame(
        {
            "x": [1, 2, 1, 3, 2, 2, 0, np.nan],
            "w": [1, 4, 1, 1, 1, 1, 2, 1],
            "a": ["q", "q", "new", "new", None, None, "new", "q"],
            "b": [2, 9, 1, 1, 1, 1, 2, 1],
        }
    )
    y = result.posterior_predictive(new, rng=0)["y"]
    assert np.isnan(y[..., 7]).all()
    Z = np.column_stack([np.ones(7), new["x"][:7]])
    mean = result["beta"] @ Z.T + new["w"][:7].to_numpy()
    mean[..., :2] += result["b_a"][:, :, 1] @ Z[:2].T
    mean[..., 0] += result["b_a:b"][:, :, 3, 0]
    a, b = (
        np.equal.outer(g, g) * (np.array(g) > 0)
        for g in ([0, 0, 1, 1, 2, 3, 1], [0, 1, 2, 2, 3, 4, 5])
    )
    cov = a * (Z @ result["a"] @ Z.T) + b * result["a:b"]
    cov += result["residual"][..., None, None] * np.diag(1 / new["w"][:7])
    z = np.linalg.solve(np.linalg.cholesky(cov), (y[..., :7] - mean)[..., None])
    assert_draws_match(z.reshape(-1, 7), np.zeros(7), np.eye(7))

    own = result.posterior_predictive(draws=50, rng=1)["y"]
    assert_allclose(own, result.posterior_predictive(SMALL, draws=50, rng=1)["y"])


@pytest.mark.parametrize("method", ["gibbs", "marginal"])
def test_without_random_or_without_fixed_effects(method):
    result = sample(gbp.multilevel("y ~ x", SMALL), InverseGamma(2, 1), method)
    beta, (squares,), *_ = np.linalg.lstsq(X, SMALL["y"])
    cov = (1 + squares / 2) / (2 + 4 - 1) * np.linalg.inv(X.T @ X)
    assert_draws_match(result.fixed.to_numpy()[::2], beta, cov)
    result = sample(gbp.multilevel("y ~ 0 + (1 | a)", SMALL), None, method, 20, warmup=20)
    assert result.fixed.shape == (40, 0)
    assert np.isfinite(result.posterior_predictive()["y"]).all()


def test_a_variance_for_each_of_many_groups_some_of_them_tied():
    rng, g = np.random.default_rng(0), np.arange(6000) // 6
    sd = np.exp(rng.normal(size=1000) / 2)
    y = np.where(g == 7, 1.0, rng.normal(size=1000)[g] + sd[g] * rng.normal(size=6000))
    model = gbp.multilevel("y ~ (1 | g)", {"y": y, "g": g}, noise_by="g")
    with pytest.raises(gbp.ImproperPosteriorError, match=r"shrinking 'residual\[7\]'"):
        model.mcmc()
    result = sample(model, {"residual": InverseGamma(2, 1.5)}, draws=50, warmup=20, keep=[])
    assert result.method == "gibbs"
    found = [result.sd(f"residual[{k}]").mean() for k in range(1000)]
    assert np.corrcoef(found, sd)[0, 1] > 0.75


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"priors": {"xx": Normal(0, 1)}}, "none called 'xx'. Did you mean 'x'"),
        ({"priors": {"I(2 * x)": Normal(0, 1)}}, "dropped as aliased"),
        ({"priors": {"x": Normal(0, 1), "beta": Normal(0, 1)}}, "'x' has two priors"),
        ({"priors": {"beta": Normal(0, [1, 2, 3])}}, "match its columns: 'Intercept' and 'x'"),
        ({"priors": {"beta": Normal(cov=np.ones((2, 2)))}}, "is singular"),
        ({"priors": {"A": HalfT(3, 1)}}, "no covariance 'A'"),
        ({"keep": ["b"]}, "keep takes 'beta' and 'b_a', not 'b'"),
    ],
)
def test_bad_requests(options, words):
    with pytest.raises(gbp.ModelError, match=words):
        gbp.multilevel("y ~ x + I(2 * x) + (1 | a)", SMALL).mcmc(**options)
