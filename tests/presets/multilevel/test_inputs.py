"""Tables of every kind, what is dropped from them, and the diagnoses."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gaussbp as gbp
from tests.presets.multilevel.data import SLEEP, fit, unbalanced

DATA = unbalanced()
FORMULA = "y ~ x + s + (1 | c)"


def with_gaps():
    data = DATA.astype({"c": float, "s": object})
    for row, column in enumerate(["y", "x", "s", "c", "w", "z"]):
        data.loc[data.index[row], column] = None
    return data


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d,
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype(object),
        lambda d: d.astype({"s": pd.CategoricalDtype(["unused", "p", "q", "r"]), "c": "category"}),
        lambda d: d.set_axis([0] * len(d)),
        lambda d: {name: d[name].to_numpy() for name in d},
        lambda d: {name: d[name].tolist() for name in d},
        lambda d: dict(d.items()),
        pl.from_pandas,
        lambda d: pl.from_pandas(d).cast({"s": pl.Categorical, "c": pl.Int32}),
    ],
)
def test_one_mask_for_every_kind_of_table(convert):
    data = convert(with_gaps())
    result, clean = fit(FORMULA, data, "w"), fit(FORMULA, DATA[5:], "w")
    assert (result.n_obs, result.n_dropped) == (len(DATA) - 5, 5)
    assert "Dropped 5 rows" in result.summary()
    assert_allclose(result.fixed, clean.fixed, rtol=1e-8)
    assert_allclose(result.fitted, clean.fitted, rtol=1e-8)
    predicted = result.predict(data).to_numpy()
    assert np.isnan(predicted[:5]).tolist() == [False, True, True, False, False]
    assert_allclose(predicted[5:], clean.fitted, rtol=1e-8)


def test_weights_as_an_array_follow_the_mask():
    data = with_gaps()
    result = fit(FORMULA, data, data["w"].to_numpy())
    assert result.log_likelihood == pytest.approx(fit(FORMULA, DATA[5:], "w").log_likelihood)
    assert result.fitted.index.equals(DATA.index[5:])


def test_the_model_keeps_its_own_copy_and_can_be_pickled():
    data = {name: DATA[name].to_numpy(copy=True) for name in DATA}
    model = gbp.multilevel(FORMULA, data, data["w"])
    for name in "yxwc":
        data[name][:] = 1
    result = pickle.loads(pickle.dumps(model.fit()))
    assert_allclose(result.predict(DATA), fit(FORMULA, DATA, "w").fitted)


def test_aliased_columns_are_dropped_and_named():
    data = DATA.assign(hours=24 * DATA.x + 1e9, same=0.1, nothing=0.0)
    result = fit("y ~ x + hours + same + nothing + z + (x + hours | c)", data)
    assert result.aliased == ("hours", "same", "nothing", "hours | c")
    assert "'hours', 'same', 'nothing' and 'hours | c'" in result.summary()
    plain = fit("y ~ x + z + (x | c)", data)
    assert result.log_likelihood == pytest.approx(plain.log_likelihood)
    assert_allclose(result.predict(data), plain.fitted)


@pytest.mark.parametrize(
    ("formula", "data", "options", "words"),
    [
        (FORMULA, DATA.assign(y=0.1), {}, "'y' is constant"),
        (FORMULA, DATA.assign(c="k"), {}, "'c' has a single group, 'k'"),
        (FORMULA, DATA.assign(c=range(len(DATA))), {}, "more random effects than the data"),
        ("Reaction ~ (Days | Subject)", SLEEP[SLEEP.Days < 2], {}, "36 for 'Subject', against 36"),
        (FORMULA, DATA.assign(y=0.3 * DATA.x + 0.1 * DATA.c), {}, "fit 'y' exactly"),
        ("y ~ factor(c) + (1 | c)", DATA, {}, "say nothing about 'c'"),
        ("y ~ (1 | c) + (1 | d)", DATA.assign(d=-DATA.c), {}, "'c' and 'd' are not identifiable"),
        ("y ~ (1 | c) + (x | c)", DATA, {}, "'c' and 'c.1' are not identifiable"),
        ("y ~ (k | c)", DATA.assign(k=DATA.c % 2), {}, "'c' is not identifiable"),
        ("y ~ x + (1 | c)", DATA, {"noise_by": "c"}, "falls to zero"),
        (FORMULA, DATA.assign(x=np.nan), {}, "'x' has no values"),
        (FORMULA, DATA.assign(y=DATA.y * 1e200), {}, "floating-point range"),
        (FORMULA, DATA.assign(s="p"), {}, "'s' has a single level, 'p'"),
        (FORMULA, DATA[:0], {}, "no row"),
        (FORMULA, DATA.assign(x=np.inf), {}, f"is inf in row {DATA.index[0]}"),
        (FORMULA, DATA.assign(x=["n/a", *DATA.x[1:]]), {}, "holds numbers, but also 'n/a' in row"),
        (FORMULA, DATA.assign(x=["?", *map(str, DATA.a[1:])]), {}, "holds numbers, but also '?'"),
        (FORMULA, DATA.assign(x=pd.Timestamp("2020-01-01")), {}, "'x' holds dates"),
        (FORMULA, pd.concat([DATA, DATA.x], axis=1), {}, "more than one column 'x'"),
        (FORMULA, DATA.to_numpy(), {}, "not ndarray"),
        ("y ~ x", {"y": [1, 2, 3], "x": [1, 2]}, {}, "'x' has 2 entries for 3 rows"),
        ("y ~ x", {"y": [1, 2], "x": np.ones((2, 2))}, {}, "'x' must be a one-dimensional"),
        (FORMULA, DATA, {"weights": "z"}, "weights ('z') must be positive"),
        (FORMULA, DATA, {"weights": [1, 2]}, "weights has 2 entries"),
        (FORMULA, DATA, {"weights": DATA.w.reset_index(drop=True)}, "another index"),
        (FORMULA, DATA, {"weights": "w", "noise_var": "w"}, "cannot go with"),
        (FORMULA, DATA, {"noise_by": DATA.s}, "name of a column"),
        (FORMULA, DATA, {"method": "bayes"}, '"reml" or "ml"'),
    ],
)
def test_diagnoses(formula, data, options, words):
    with pytest.raises(gbp.ModelError) as caught:
        fit(formula, data, **options)
    assert words in str(caught.value)


def test_the_graph_takes_the_zero_noise_variances_that_the_preset_cannot():
    result = gbp.fit(gbp.multilevel("y ~ x + (1 | c)", DATA, noise_by="c").graph)
    assert result.converged
    zeros = [int(name[9:-1]) for name in result.singular]
    assert zeros
    assert (DATA.c.value_counts()[zeros] <= 2).all()


def test_predict_reuses_the_encoding():
    result = fit("y ~ scale(x) + poly(z, 2) + bs(w, df=4) + s + (center(x) | c)", DATA)
    rows = DATA[DATA.s == "r"][:2]
    assert_allclose(result.predict(rows), result.fitted[rows.index], rtol=1e-9)
    assert result.predict(DATA[:0]).empty


def test_a_known_group_brings_its_ancestors():
    result = fit("y ~ (1 | b) + (1 | c)", DATA)
    assert (
        result.predict({"c": [14], "b": [None]}).item()
        == result.predict({"c": [14], "b": [1]}).item()
    )
    with pytest.raises(gbp.ModelError, match="c 14 lies within b 1, but in row 0"):
        result.predict({"c": [14], "b": [2]})


@pytest.mark.parametrize(
    ("formula", "options", "data", "asked", "words"),
    [
        (FORMULA, {}, DATA.assign(s="t"), {}, "'s' has the level 't', which the fitted data lack"),
        ("y ~ factor(a)", {}, DATA.assign(a=77), {}, "'a' has the level 77"),
        ("y ~ factor(round(z))", {}, DATA.assign(z=77), {}, "77"),
        ("y ~ np.cumsum(x)", {}, DATA[:3], {}, "depend on the other rows"),
        (FORMULA, {}, DATA.drop(columns="c"), {}, "no column 'c'"),
        (FORMULA, {}, DATA.astype({"c": str}), {}, "where the fitted data have"),
        (FORMULA, {}, DATA, {"interval": True}, "interval must be"),
        (FORMULA, {}, DATA, {"interval": "confidence", "level": 95}, "between 0 and 1"),
        (FORMULA, {}, DATA, {"weights": "w"}, 'Only a "prediction" interval'),
        (FORMULA, {"weights": DATA.w}, DATA, {"interval": "prediction"}, "depends on weights="),
        ("y ~ x", {"noise_by": "s"}, DATA.assign(s="t"), {"interval": "prediction"}, "for s 't'"),
    ],
)
def test_bad_predictions(formula, options, data, asked, words):
    result = fit(formula, DATA, **options)
    with pytest.raises(gbp.ModelError) as caught:
        result.predict(data, **asked)
    assert words in str(caught.value)


@pytest.mark.parametrize("argument", ["weights", "noise_var"])
def test_a_series_is_aligned_with_the_rows(argument):
    data = DATA.rename(index="row {}".format)
    values = data.w.to_numpy(), data.w.sort_values(), data.w.reset_index(drop=True)
    fits = [gbp.multilevel(FORMULA, data, **{argument: each}).fit() for each in values]
    assert len({fit.log_likelihood for fit in fits}) == 1


def test_xarray_weights_are_aligned_and_masks_survive_in_lists():
    data = DATA.set_axis([f"row {i}" for i in range(len(DATA))])
    columns = {name: data[name] for name in "xsc"} | {"y": data["y"]}
    columns["c"] = [np.ma.masked, *data["c"].iloc[1:]]
    found = gbp.multilevel(FORMULA, columns, xr.DataArray(data["w"].iloc[::-1])).fit()
    assert_allclose(found.fixed, gbp.multilevel(FORMULA, data.iloc[1:], "w").fit().fixed)
