"""A Dask DataFrame, against the same rows in memory and against the dense Gaussian."""

import pickle
from functools import partial
from itertools import pairwise
from operator import getitem

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gaussbp as gbp
from gaussbp.presets.multilevel.partitioned import source
from tests.presets.multilevel.data import PASTES, fit
from tests.presets.multilevel.test_dense import DATA, MODELS, Dense, fitted

CUTS = [0, 0, 1, 30, 30, 75, len(DATA)]  # two empty partitions, and one of a single row
DEEP = DATA.index[90]


def lazy(parts):
    """These very partitions, whatever their types."""
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_map(
            partial(getitem, parts), range(len(parts)), meta=parts[0][:0], enforce_metadata=False
        )


def cut(data, change=lambda part, number: part):
    return lazy([change(data.iloc[a:b], k) for k, (a, b) in enumerate(pairwise(CUTS))])


def assert_same(result, expected):
    assert result.log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-11)
    assert (result.n_obs, result.n_dropped) == (expected.n_obs, expected.n_dropped)
    assert result.aliased == expected.aliased
    assert list(result.fixed.index) == list(expected.fixed.index)
    assert_allclose(result.fixed, expected.fixed, rtol=1e-7)
    assert_allclose(result.fixed_se, expected.fixed_se, rtol=1e-7)
    assert result.icc == pytest.approx(expected.icc, rel=1e-7)
    for term, effects in expected.ranef.items():
        assert result.ranef[term].index.tolist() == effects.index.tolist()
        assert_allclose(result.ranef[term], effects, atol=1e-7 * abs(effects).max(axis=None))


@pytest.fixture(autouse=True)
def _one_thread():
    with dask.config.set({"scheduler": "sync", "dataframe.convert-string": False}):
        yield


@pytest.mark.parametrize("name", MODELS)
def test_the_dense_answer(name, monkeypatch):
    monkeypatch.setattr(source, "BATCH", 40)
    (formula, options), method = MODELS[name], "ml" if "strata" in name else "reml"
    result = fit(formula, cut(DATA), method=method, **options)
    dense = Dense(name, result)
    assert result.log_likelihood == pytest.approx(dense.value, rel=1e-11)
    assert_allclose(result.fitted.compute(), np.c_[dense.X, dense.Z] @ dense.mean, rtol=1e-9)
    assert_same(result, fitted(name, method))


@pytest.mark.parametrize(
    "formula",
    [
        "scale(y) ~ poly(x, 3) + scale(z):s + offset(center(w)) + (center(x) | b)",
        "y ~ poly(scale(x, center=FALSE) * center(z), 2) + standardize(w, center=1) + (1 | c)",
        "y ~ factor(round(z)) + I(s == 'q') + factor(scale(x) > 1) + C(a, contr.sum) + (1 | c)",
        "log(w) ~ bs(x, knots=[2], lower_bound=-9, upper_bound=9) + (1 | b/s)",
        "y ~ poly(z, 2, raw=TRUE) + (1 | c)",
        "y ~ x + hours + same + nothing + rare + (x + hours | b)",
        "y ~ 0 + one + time + tiny + huge + (0 + one + time | b)",
    ],
)
def test_what_partitions_must_agree_on(formula):
    data = DATA.assign(hours=24 * DATA.x + 1e9, same=0.1, nothing=0.0, rare=DATA.index == DEEP)
    data = data.assign(one=1.0, time=1.7e9 + DATA.x, huge=DATA.w * 1e120)
    data = data.assign(tiny=np.where(DATA.s == "r", 1e-120 * DATA.z, 0)).sort_values(["s", "x"])
    result, expected = fit(formula, cut(data)), fit(formula, data)
    assert_same(result, expected)
    assert_allclose(result.predict(data[5:9]), expected.predict(data[5:9]), rtol=1e-7)


def test_a_far_origin_costs_no_digits():
    data = DATA.assign(x=(DATA.x * 64).round() / 64, y=(DATA.y * 64).round() / 64).sort_values("x")
    far = fit("y ~ x + (x | b)", cut(data.assign(x=data.x + 2.0**33, y=data.y + 2.0**33)))
    assert far.log_likelihood == pytest.approx(fit("y ~ x + (x | b)", data).log_likelihood, 1e-12)


def own_categories(part, number):
    return part.astype({"s": "category", "c": "category"})


def unlike_types(part, number):
    types = [{"c": float, "s": object}, {"c": "Int32", "s": "category"}, {"c": "uint8"}]
    return part.astype(types[number % 3])


@pytest.mark.parametrize("change", [own_categories, unlike_types])
def test_labels_of_any_type(change):
    data = DATA.sort_values("s", ascending=False)
    assert_same(fit("y ~ s + (1 | c)", cut(data, change)), fit("y ~ s + (1 | c)", data))


def test_a_declared_order_gives_the_baseline():
    data = DATA.astype({"s": pd.CategoricalDtype(["unused", "r", "p", "q"])})
    assert list(fit("y ~ s", cut(data)).fixed.index) == ["Intercept", "s[T.p]", "s[T.q]"]


def test_words_are_counted_over_the_whole_table():
    data = DATA.assign(t=["1"] * 30 + ["2", "a", "b"] + ["c"] * (len(DATA) - 33))
    assert_same(fit("y ~ t", cut(data)), fit("y ~ t", data))


def test_every_result_with_missing_rows():
    data = DATA.assign(x=DATA.x.mask(np.arange(len(DATA)) < 30), w=DATA.w.mask(DATA.index == DEEP))
    formula, frame = "y ~ x + offset(z) + (1 | a) + (1 | c)", cut(data)
    models = [gbp.multilevel(formula, table, "w") for table in (frame, data)]
    result, expected = (model.fit() for model in models)
    assert result.n_dropped == 31
    assert result.summary() == expected.summary()
    for read in (
        lambda f, _: f.fitted,
        lambda f, _: f.residuals,
        lambda f, _: f.predict(interval="prediction"),
        lambda f, table: f.predict(table, interval="prediction"),
        lambda f, table: f.predict(table[["x", "z"]], random=False),
    ):
        found, wanted = read(result, frame).compute(), read(expected, data)
        assert found.index.equals(wanted.index)
        assert_allclose(found, wanted, rtol=1e-8)
    assert_allclose(expected.predict(frame).compute(), expected.predict(data))
    assert_allclose(result.sample(5, 0)["b_c"], expected.sample(5, 0)["b_c"], rtol=1e-6)
    assert_array_equal(pickle.loads(pickle.dumps(result)).predict(data), result.predict(data))

    draws, own = (
        model.mcmc(method="marginal", draws=8, chains=1, warmup=8, rng=0) for model in models
    )
    assert draws.priors == own.priors
    assert_allclose(draws["beta"], own["beta"], rtol=1e-4)
    assert draws.posterior_predictive(data[40:43])["y"].shape == (1, 8, 3)
    for needs_rows in (
        lambda: models[0].graph,
        lambda: result.posterior,
        draws.posterior_predictive,
    ):
        with pytest.raises(gbp.ModelError, match="needs every row in memory"):
            needs_rows()


def test_the_scheduler_changes_no_bit():
    formula, frame = "y ~ scale(x) + s + (1 | a) + (x | c)", cut(DATA)
    one = fit(formula, frame)
    with dask.config.set(scheduler="threads", num_workers=4):
        assert_array_equal(fit(formula, frame).ranef["c"], one.ranef["c"])


def test_factors_that_cross_only_between_partitions():
    data, errors = PASTES.sort_values("cask").astype({"batch": str, "cask": str}), []
    for table in (data, lazy([data[:20], data[20:40], data[40:]])):
        with pytest.raises(gbp.NotATreeError) as caught:
            gbp.multilevel("strength ~ (1 | batch) + (1 | cask)", table)
        errors.append((str(caught.value), caught.value.cycle))
    assert errors[0] == errors[1]


def spoilt(name, value):
    def change(part, number):
        if DEEP not in part.index:
            return part
        return part.assign(**{name: [value if k == DEEP else v for k, v in part[name].items()]})

    return cut(DATA, change)


def ordered(part, number):
    return part.astype({"s": pd.CategoricalDtype(list("rqp" if number < 3 else "qrp"), True)})


def long_labels(part, number):
    return part.assign(c=part.c + 2**60).astype({"c": float if number == 2 else int})


WHERE = f"in row {DEEP} of partition 5"


@pytest.mark.parametrize(
    ("formula", "data", "options", "words"),
    [
        ("y ~ x", spoilt("x", np.inf), {}, f"'x' must be finite, but is inf {WHERE}"),
        ("y ~ x", spoilt("x", "n/a"), {}, f"but also 'n/a' {WHERE}"),
        ("y ~ x", spoilt("y", "?"), {}, f"but also '?' {WHERE}"),
        ("y ~ x", cut(DATA.assign(x=DATA.a.astype(str).mask(DATA.index == DEEP, "?"))), {}, WHERE),
        ("y ~ log(w)", spoilt("w", 0.0), {}, f"'log(w)' must be finite, but is -inf {WHERE}"),
        ("y ~ scale(log(w))", spoilt("w", -1.0), {}, f"must be finite, but is nan {WHERE}"),
        ("y ~ x", spoilt("w", -1.0), {"weights": "w"}, f"must be positive, but is -1 {WHERE}"),
        ("y ~ (1 | c)", spoilt("c", "7"), {}, "give the column one type"),
        ("y ~ (1 | c)", cut(DATA, long_labels), {}, "too long for a float"),
        ("y ~ s", cut(DATA, ordered), {}, "the same categories"),
        (
            "y ~ a",
            cut(DATA, lambda p, k: p.astype({"a": "category"}) if k > 2 else p),
            {},
            "numeric in",
        ),
        ("y ~ x", cut(DATA), {"weights": DATA.w.to_numpy()}, "must be a column's name"),
        ("y ~ xx", cut(DATA), {}, "no column 'xx'. Did you mean 'x'?"),
        ("y ~ x", cut(DATA.assign(x=np.nan)), {}, "'x' has no values"),
        ("y ~ x", lazy([DATA[:0]]), {}, "no row"),
        ("y ~ s", cut(DATA.assign(s="p")), {}, "single level"),
        ("y ~ (1 | c)", cut(DATA.assign(y=0.1)), {}, "'y' is constant"),
        ("y ~ x + (1 | c)", cut(DATA.assign(y=0.3 * DATA.x + 0.1 * DATA.c)), {}, "fit 'y' exactly"),
        ("y ~ (1 | c)", cut(DATA.assign(c=np.arange(len(DATA)))), {}, "more random effects"),
        ("y ~ x", cut(DATA.assign(y=DATA.y * 1e200)), {}, "floating-point range"),
        ("y ~ poly(a, 6)", cut(DATA), {}, "more distinct values"),
        ("y ~ I(x > np.median(x))", cut(DATA), {}, "'np.median(x)' may depend on other rows"),
        ("y ~ I(x - (x).mean())", cut(DATA), {}, "may depend on other rows"),
        ("y ~ I(x - x[0])", cut(DATA), {}, "may depend on other rows"),
        ("y ~ lag(x)", cut(DATA), {}, "may depend on other rows"),
        ("y ~ np.add.accumulate(x)", cut(DATA), {}, "may depend on other rows"),
        ("y ~ I(x - median(x))", cut(DATA), {}, "'median(x)' may depend on other rows"),
        ("y ~ I(x - mean(x))", spoilt("x", np.nan), {}, "add na.rm = TRUE"),
        ("y ~ bs(x, df=4)", cut(DATA), {}, "Give knots="),
    ],
)
def test_errors(formula, data, options, words):
    with pytest.raises(gbp.ModelError) as caught:
        fit(formula, data, **options)
    assert words in str(caught.value)
    assert "gaussbp_" not in str(caught.value)


def test_a_dask_that_gives_wrong_values_is_refused(monkeypatch):
    frame, in_memory = cut(DATA), fit("y ~ x", DATA)
    monkeypatch.setattr(dask, "__version__", "2025.4.1")
    for use in (partial(fit, "y ~ x"), in_memory.predict):
        with pytest.raises(gbp.ModelError, match=r"Dask 2025\.4\.1 is too old"):
            use(frame)
    monkeypatch.setattr(dask, "__version__", "2025.10.0+3.gabc")
    assert_allclose(in_memory.predict(frame).compute(), in_memory.fitted)


def test_data_that_change_between_passes_are_refused():
    sizes = iter([100, 90])
    frame = dd.from_map(lambda _: DATA[: next(sizes)], [0], meta=DATA[:0])
    with pytest.raises(gbp.ModelError, match="changed between two readings"):
        gbp.multilevel("y ~ x + (1 | a)", frame)
