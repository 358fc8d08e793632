"""Columns as people bring them: long ids, types that are not numbers, and rows that say nothing."""

import datetime

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import gaussbp as gbp
from tests.learning.dense import best_variances, gls
from tests.presets.multilevel.data import fit, unbalanced

DATA = unbalanced().reset_index(drop=True)
FORMULA = "y ~ x + (1 | c)"


def with_ids(ids):
    return {"y": DATA.y.to_numpy(), "x": DATA.x.to_numpy(), "c": ids}


@pytest.mark.parametrize(
    ("first", "table"),
    [
        (10**16, with_ids),
        (-(10**17), with_ids),
        (2**63, with_ids),
        (10**30, with_ids),
        (10**16, lambda ids: with_ids((np.nan, *ids[1:]))),
        (10**16, lambda ids: with_ids(np.ma.masked_equal([0, *ids[1:]], 0))),
        (10**16, lambda ids: with_ids(pa.array(ids))),
        (10**16, lambda ids: with_ids(pl.Series(ids))),
        (10**16, lambda ids: pl.DataFrame(with_ids(ids))),
        (2**63, lambda ids: pl.DataFrame(with_ids(pl.Series(ids, dtype=pl.UInt64)))),
        (10**16, lambda ids: pd.DataFrame(with_ids(pd.array(ids, "Int64")))),
    ],
)
def test_long_ids_beside_a_gap_stay_apart(first, table):
    data = table([None, *(first + c for c in DATA.c[1:].tolist())])
    result, short = fit(FORMULA, data), fit(FORMULA, DATA[1:])
    assert result.ranef["c"].index.tolist() == [first + c for c in short.ranef["c"].index.tolist()]
    assert_allclose(result.predict(data)[1:], short.fitted)


@pytest.mark.parametrize(("first", "kind"), [(10**16, "float64"), (2 * 10**7, "float32")])
def test_ids_that_came_as_floats_are_never_merged_in_silence(first, kind):
    whole = DATA.assign(c=DATA.c + first)
    with pytest.warns(UserWarning, match="'c' has labels such as .* may have merged"):
        fit(FORMULA, whole.astype({"c": kind}))
    with pytest.raises(gbp.ModelError, match="'c' has labels as floats"):
        fit(FORMULA, whole).predict(whole.astype({"c": kind}))


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (pd.period_range("2020", periods=6, freq="Y"), "dates"),
        (pd.to_timedelta(range(6), "D"), "durations"),
        (pd.Index([datetime.timedelta(k) for k in range(6)], object), "durations"),
        (pd.interval_range(0, 6), "intervals"),
    ],
)
def test_times_are_labels_but_never_numbers(values, words):
    data = DATA.assign(t=pd.Series(values[DATA.a.to_numpy()], dtype=values.dtype))
    for formula in ("y ~ t", "t ~ x", "y ~ log(t)"):
        with pytest.raises(gbp.ModelError, match=f"'t' holds {words}"):
            fit(formula, data)
    for formula in ("y ~ factor({})", "y ~ (1 | {})"):
        result = fit(formula.format("t"), data)
        assert_allclose(result.predict(data), fit(formula.format("a"), data).fitted)


def test_an_arrow_dictionary_is_a_factor_and_half_precision_a_label():
    digits = pd.arrays.ArrowExtensionArray(
        pa.array(DATA.a.astype(str).tolist()).dictionary_encode()
    )
    data = DATA.assign(a=digits, c=DATA.c.astype("float16"))
    assert_allclose(
        fit("y ~ a + (1 | c)", data).fitted, fit("y ~ factor(a) + (1 | c)", DATA).fitted
    )


@pytest.mark.parametrize(("argument", "void"), [("weights", 0.0), ("noise_var", np.inf)])
def test_a_row_that_says_nothing_is_dropped(argument, void):
    keep = (DATA.c != 3) & (DATA.index % 5 > 0)
    data, want = (
        DATA.assign(w=DATA.w.where(keep, void)),
        fit(FORMULA, DATA[keep], **{argument: "w"}),
    )
    for table, given in [
        (data, data.w.tolist()),
        (data.astype({"w": "Float64"}), "w"),
        (dd.from_pandas(data, 3), "w"),
    ]:
        result = fit(FORMULA, table, **{argument: given})
        assert (result.n_obs, result.n_dropped) == (keep.sum(), (~keep).sum())
        assert (result.log_likelihood, result.bic) == pytest.approx((want.log_likelihood, want.bic))
    assert "with missing values or a" in result.summary()
    assert result.predict(data).notna().all()
    assert result.predict(data, interval="prediction").se.notna().equals(keep)
    with pytest.raises(gbp.ModelError, match="no row without a missing value or a"):
        fit(FORMULA, DATA, **{argument: void})


def test_truth_values_as_weights_choose_rows():
    assert_allclose(fit(FORMULA, DATA, DATA.z > 0).fixed, fit(FORMULA, DATA[DATA.z > 0]).fixed)


def visits(people=40):
    rng, person = np.random.default_rng(1), np.repeat(range(people), 2)
    (start, slope), age = rng.normal(size=(2, people)), rng.uniform(0, 5, 2 * people)
    y = start[person] + slope[person] * age / 2 + rng.normal(size=2 * people)
    return pd.DataFrame({"y": y, "age": age, "id": person, "z": rng.normal(size=2 * people)})


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_two_visits_at_varying_ages(method):
    data = visits()
    X, same = np.c_[data.age**0, data.age], np.equal.outer(*[data.id.to_numpy()] * 2)
    parts = [same, same * np.outer(data.age, data.age), np.eye(len(data))]
    best, _ = best_variances(data.y, X, np.array(parts), method)
    assert fit("y ~ age + (age || id)", data, method=method).log_likelihood == pytest.approx(best)
    full = fit("y ~ age + (age | id)", data, method=method)
    V = same * (X @ full.covariances["id"] @ X.T) + full.covariances["residual"] * parts[2]
    assert best < full.log_likelihood == pytest.approx(gls(data.y, X, V, method)[0])


def test_a_covariate_may_take_the_only_spare_row():
    data = pd.concat([visits(), visits()[:1].assign(age=6.0, y=1.0, z=2.0)])
    model = gbp.multilevel("y ~ age + z + (age | id)", data)
    assert model.fit().log_likelihood == pytest.approx(gbp.fit(model.graph).log_likelihood)


def test_weights_tell_a_row_s_own_effect_from_its_noise():
    rng = np.random.default_rng(0)
    w = rng.choice([0.2, 5.0], 60)
    y = rng.normal(size=60) * np.sqrt(1 + 1 / w)
    best, _ = best_variances(y, np.ones((60, 1)), np.array([np.eye(60), np.diag(1 / w)]))
    assert fit("y ~ (1 | id)", {"y": y, "id": range(60)}, w).log_likelihood == pytest.approx(best)


@pytest.mark.thorough
def test_two_visits_can_be_sampled():
    model = gbp.multilevel("y ~ age + (age | id)", visits(300))
    draws, result = model.mcmc(draws=300, chains=2, rng=0, workers=1), model.fit()
    gap = draws["residual"].mean() - result.covariances["residual"]
    assert abs(gap) < result.covariance_se["residual"]
