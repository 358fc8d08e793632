"""Rows whose known variance is zero, against the dense Gaussian."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import gaussbp as gbp
from tests.learning.dense import best_variances, gls
from tests.learning.sampling.reference import Dense, features, from_prior
from tests.presets.multilevel.data import fit, unbalanced

STUDIES = pd.DataFrame(
    {"y": [28.0, 8, -3, 7, 1, 12], "v": [56.0, 0, 64, 30, 10, 20], "study": list("ABCDEF")}
)
META = "y ~ 1 + (1 | study)"


def rows():
    data = unbalanced()
    first = data.drop_duplicates("c").index[:4]
    return data.assign(v=data.w.mask(data.index.isin(first), 0.0), k=np.arange(len(data)) % 5)


def effects_of(data, group, column=1.0):
    return pd.get_dummies(data[group]).to_numpy(float) * np.reshape(column, (-1, 1))


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("other", ["a", "k"], ids=["nested", "crossed"])
def test_every_result(other, method):
    data = rows()
    formula = f"y ~ x + offset(z) + (x || c) + (1 | {other})"
    result = fit(formula, data, noise_var="v", clump=other == "k", method=method)
    X, y = np.c_[data.x**0, data.x], (data.y - data.z).to_numpy()
    Z = [effects_of(data, "c"), effects_of(data, "c", data.x), effects_of(data, other)]
    parts, known = np.array([own @ own.T for own in Z]), np.diag(data.v)
    variances = np.r_[result.covariances["c"].diagonal(), result.covariances[other][0]]
    V = known + np.tensordot(variances, parts, 1)
    value, beta, cov = gls(y, X, V, method)
    assert result.log_likelihood == pytest.approx(value, rel=1e-11)
    assert value == pytest.approx(best_variances(y, X, parts, method, known)[0], abs=1e-6)
    assert_allclose(result.fixed, beta)
    assert_allclose(result.fixed_cov, cov)
    gain = np.linalg.solve(V, variances[1] * Z[1]).T
    assert_allclose(result.ranef["c"]["x"], gain @ (y - X @ beta))
    assert_allclose(result.ranef_cov["c"][:, 1, 1], variances[1] * (1 - gain @ Z[1]).diagonal())
    assert sum(result.icc.values()) == pytest.approx(1 - known.trace() / V.trace())
    assert result.posterior.mean("beta") == pytest.approx(beta)

    exact = data[data.v == 0]
    predicted = result.predict(exact, interval="prediction")
    assert_allclose(predicted["mean"], exact.y)
    assert_allclose(predicted["se"], 0, atol=1e-6)
    drawn = result.sample(3, rng=0)
    lines = drawn["beta"][:, None] + drawn["b_c"][:, exact.c]
    shifts = exact.z.to_numpy() + drawn[f"b_{other}"][:, exact[other], 0]
    assert_allclose((lines * X[data.v == 0]).sum(axis=2) + shifts, [exact.y] * 3)


def test_with_no_noise_at_all_it_is_a_t_test():
    result, test = fit(META, STUDIES, noise_var=-0.0), stats.ttest_1samp(STUDIES.y, 0)
    assert result.covariances["study"].item() == pytest.approx(STUDIES.y.var(), rel=1e-4)
    table = result.fixed_table().loc["Intercept", ["df", "t", "p"]]
    assert_allclose(table, [5, test.statistic, test.pvalue], rtol=1e-3)


def test_without_variance_between_studies_the_exact_one_decides():
    result = fit(META, STUDIES.assign(v=100 * STUDIES.v), noise_var="v")
    assert_allclose([result.fixed.item(), result.fixed_se.item()], [8, 0], atol=1e-12)
    assert "At the boundary" in result.summary()


def test_posterior_draws():
    priors = {"study": gbp.priors.HalfNormal(10), "Intercept": gbp.priors.Normal(0, 10)}
    model = gbp.multilevel(META, STUDIES, noise_var="v")
    draws = model.mcmc(priors, draws=400, chains=2, rng=0, warmup=50, workers=1)
    between = from_prior(priors["study"], 20_000, np.random.default_rng(0))
    dense = Dense(STUDIES.y.to_numpy(), 100 + between * np.eye(6) + np.diag(STUDIES.v))
    dense.check(features(draws["study"]), features(between))
    dense.check_variable(draws["beta"], np.full((1, 1, 6), 100.0), 100.0)
    assert_allclose(draws.posterior_predictive(rng=0)["y"][..., 1], 8)
    assert draws.to_arviz()["log_likelihood"]["row"].values.tolist() == [0, 2, 3, 4, 5]


TWO = STUDIES.assign(v=[0.0, 0, 64, 30, 10, 20])


@pytest.mark.parametrize(
    ("formula", "data", "method", "words"),
    [
        (META, TWO.assign(study=list("AABBCC")), "reml", "such as row 0. There are more of them"),
        (META, TWO.assign(y=[0, 0, 3, -2, 1, 2]), "reml", "'study' falls to zero"),
        (META, STUDIES.assign(v=100 * STUDIES.v), "ml", 'without bound. Try "reml"'),
        ("y ~ 1", STUDIES, "ml", 'only "reml" has a likelihood'),
        (META, dd.from_pandas(STUDIES, 2), "reml", "zero in row 1 of partition 0"),
    ],
)
def test_errors_name_the_cause(formula, data, method, words):
    with pytest.raises(gbp.ModelError, match=words):
        fit(formula, data, noise_var="v", method=method)
