"""The formula language: against R's `model.matrix`, and against NumPy for Python's spellings."""

import csv
import tracemalloc
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gaussbp as gbp
from gaussbp._util import memory
from tests.presets.multilevel.data import SLEEP, fit

FOLDER = Path(__file__).with_name("from_r")
FIGURES = pd.read_csv(FOLDER / "figures.tsv", sep="\t", quoting=csv.QUOTE_NONE, index_col="terms")
WHOLE = pd.read_csv(FOLDER / "table.csv").astype(
    {"c": pd.CategoricalDtype(list("wxuv")), "o": pd.CategoricalDtype(list("UST"), ordered=True)}
)
GAPS = WHOLE.astype({"p": "boolean", "k": "Int64"})
for row, name in enumerate("yxzkfpc"):
    GAPS.loc[[row, 20 + 2 * row], name] = None
x, z, k, f, p, q = (WHOLE[name].to_numpy() for name in "xzkfpq")


def columns(terms, data=WHOLE):
    """The design, its (columns, rows) table, and those rows' labels."""
    spec = gbp.multilevel(f"y ~ {terms}", data)._spec
    return spec.fixed.design, spec.rows.tables[0], spec.rows.labels


@pytest.mark.parametrize("terms", FIGURES.index)
def test_the_columns_are_r_s(terms):
    for data, figures in zip((WHOLE, GAPS), FIGURES.loc[terms], strict=True):
        if figures == "refused":  # by R, as for poly() of a column with gaps
            continue
        design, table, labels = columns(terms, data)
        rows, count, total, size = map(float, figures.split())
        sums = table @ np.sin(labels.to_numpy() + 1)
        assert table.shape == (count, rows)
        assert_allclose([sums.sum(), abs(sums).sum()], [total, size], atol=1e-8 * size)
        assert_allclose(design.encode(data.loc[labels[5:8]]), table[:, 5:8], atol=1e-12)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("{x**2 + 1}", x**2 + 1),
        ("I(2 * k % 3 + z // 2)", 2 * k % 3 + z // 2),
        ("I(~p & q)", ~p & q),
        ("I(~p * 2)", ~p * 2),
        ("np.greater(x, 0)", x > 0),
        ("np.where(f == 'a', x, 0)", x * (f == "a")),
        ("np.isin(f, ['a', 'b'])", f != "c"),
        ("np.clip(x, None, 1)", np.minimum(x, 1)),
        ("np.select([x > 1, x > 0], [2, 1], 0)", 1 * (x > 1) + (x > 0)),
        ("np.linalg.norm(np.c_[x, z], axis=1)", np.hypot(x, z)),
        ("I((k).map({1: 0, 2: 5, 3: 1, 4: 1}))", np.array([0, 5, 1, 1])[k - 1]),
        ("standardize(x)", (x - x.mean()) / x.std()),
        ("scale(data=x, scale=False)", x - x.mean()),
        ("I(x - np.mean(x))", x - x.mean()),
        ("I(x - x[0])", x - x[0]),
        ("np.abs(x - x[3])", abs(x - x[3])),
        ("ifelse(x > x[3], True, False)", x > x[3]),
        ("I(x - np.mean(x[1:4]))", x - x[1:4].mean()),
        ("I(x - np.array(x)[3])", x - x[3]),
        ("np.abs(poly(x, 2, raw = TRUE)[, 1])", abs(x)),
        ("bs(x, df=1, degree=1)[1]", (x - x.min()) / np.ptp(x)),
        ("bs(x, df=2, degree=1, include_intercept=True)[0]", (x.max() - x) / np.ptp(x)),
        ("2:x", 2 * x),
        ("(2:x + z)^2 - z - 2:x:z", 2 * x),
        ("x:0.5:z:3", 1.5 * x * z),
        ("pmin(z, np.quantile(z, 0.6))", np.minimum(z, np.quantile(z, 0.6))),
        ("np.digitize(z, np.quantile(z, [0.5]))", z >= np.median(z)),
        ("I((z).clip(upper=(z).median()))", np.minimum(z, np.median(z))),
    ],
)
def test_python_s_spellings_and_their_statistics_in_new_rows(term, expected):
    design, table, _ = columns(f"0 + {term}")
    assert_allclose(table, [expected], atol=1e-14)
    assert_allclose(design.encode(WHOLE[5:8]), [expected[5:8]], atol=1e-14)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("C(f, Treatment('b'))", ["[T.a]", "[T.c]"]),
        ("C(k, contr.treatment(4))", ["[T.1]", "[T.2]", "[T.3]"]),
        ("as.factor(f, contr.sum)", ["[S.a]", "[S.b]"]),
        ("C(f, {'line': [-1, 0, 1]})", ["[line]"]),
        ("C(f, levels=['c', 'b', 'a'])", ["[T.b]", "[T.a]"]),
        ("o", ["[T.S]", "[T.T]"]),
        ("I(x > 0)", [""]),
        ("I(poly(x, 3)[:, 1:])", ["[0]", "[1]"]),
        ("bs(z, df=4, include_intercept=True)", ["[1]", "[2]", "[3]"]),
    ],
)
def test_formulaic_s_contrasts_and_names(terms, names):
    assert columns(terms)[0].names == ["Intercept", *(terms + name for name in names)]


def test_a_product_with_zero_drops_the_intercept_and_the_rest_as_in_r():
    design, _, rows = columns("z + 0*x", GAPS)
    assert (design.names, list(rows)) == (["z"], list(GAPS.dropna(subset=["y", "x", "z"]).index))


def test_a_number_in_a_product_scales_the_term_under_its_own_name():
    (plain, once, _), (scaled, twice, _) = columns("f + x"), columns("2:(f + x)")
    assert scaled.names == plain.names
    assert_allclose(twice[1:], 2 * once[1:])
    plain, scaled = (fit(f"Reaction ~ Days + ({c}Days | Subject)", SLEEP) for c in ("", "2:"))
    assert_allclose(scaled.fixed, plain.fixed, rtol=1e-6)
    assert_allclose(scaled.ranef["Subject"] * [1, 2], plain.ranef["Subject"], rtol=1e-4)


@pytest.mark.parametrize(
    "term", ["np.cumsum(x)", "I((z).rank())", "np.append(0, np.diff(x))", "I(x[::-1])"]
)
def test_code_that_mixes_rows_fits_but_never_predicts(term):
    result = fit(f"y ~ {term}", WHOLE)
    with pytest.raises(gbp.ModelError, match="depend on the other rows"):
        result.predict(WHOLE[::-1])


def test_a_new_row_needs_only_the_values_that_decide_it():
    result = fit("y ~ I(z > median(z) & x > 0)", WHOLE)
    found = result.predict({"z": [1, 6], "x": [np.nan, np.nan]})
    assert_allclose(found, [result.fixed["Intercept"], np.nan])


def test_a_spline_goes_on_beyond_its_range_as_in_lme4():
    new = {"Days": [10, -1], "Subject": [308, 308]}
    for term, expected in [
        ("bs(Days, df = 4)", [416.46104, 303.49766]),
        ("ns(Days, 3)", [401.83701, 288.58777]),
    ]:
        assert_allclose(fit(f"Reaction ~ {term} + (1 | Subject)", SLEEP).predict(new), expected)


@pytest.mark.parametrize(
    "terms",
    [
        "I(x - mean(x, na.rm = TRUE)) + I(z / sd(z, na.rm = TRUE)) + scale(k) + (1 | h)",
        "I(o > 'U') + as.numeric(c) + relevel(factor(m), '10') + I(p & q)",
        "cut(z, c(0, 2, 4, 7)) + ns(x, knots = 0, Boundary.knots = c(-2, 2)) + interaction(f, q)",
    ],
)
def test_partitions_mean_the_same(terms):
    expected = fit(f"y ~ {terms}", GAPS)
    with dask.config.set(scheduler="sync"):
        result = fit(f"y ~ {terms}", dd.from_pandas(GAPS, 3))
    assert_allclose(result.fixed, expected.fixed)
    assert_allclose(result.predict(GAPS[8:12]), expected.fitted.loc[8:11])


def test_statistics_are_held_for_a_table_in_partitions():
    result = fit("y ~ pmin(z, np.quantile(z, 0.6)) + I(x > median(x)) + ave(x, f) + (1 | h)", WHOLE)
    lazy = result.predict(dd.from_pandas(WHOLE[:9], 3))
    assert_allclose(lazy.compute(scheduler="sync"), result.fitted[:9])


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ("I(x - mean(x))", "add na.rm = TRUE"),
        ("ave(x, h)", "Drop those rows first"),
        ("scale(cbind(x, z))", "gaps in different rows"),
        ("I(z > median(z, na.rm = TRUE) & p)", "depends on the other rows"),
        ("I(k == c(1, 2))", "use %in%"),
        ("I(x - x[1])", "R counts positions from 1"),
        ("I(p && q)", "write &"),
        ("I(0 < x < 1)", "join the comparisons"),
        ("max(m, 0)", "use pmax()"),
        ("ifelse(q, c, o)", "a factor's codes"),
        ("cut(z, c(1, 3, 5))", "gives no level for row"),
        ("factor(k, levels = 1:3)", "levels= lacks 4"),
        ("poly(x, z, degree = 2)", "it takes one column"),
        ("x + 2", "2 is no term"),
        ("2:3", "2 is no term"),
        ("x + 2:x", "stands twice"),
        ("x:1", "R would drop them both"),
        ("(x + z)^0.5", "must be a whole number"),
        ("(" * 99 + "x" + ")" * 99, "nested too deeply"),
    ],
)
def test_what_would_differ_from_r_is_refused(terms, words):
    with pytest.raises(gbp.ModelError) as caught:
        gbp.multilevel(f"y ~ {terms}", GAPS)
    assert words in str(caught.value)


@pytest.mark.parametrize(
    "terms",
    [
        "factor(a) * factor(b)",
        "(0 + factor(a):factor(b) | c)",
        "poly(y, 100000)",
        "bs(y, df = 1e9)",
        "(factor(a) + factor(b) + factor(c))^3",
        " * ".join(f"I(a + {power})" for power in range(40)),
    ],
)
def test_columns_are_counted_before_they_are_built(terms, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 10**9)
    data = pd.DataFrame(np.random.default_rng(0).integers(300, size=(3000, 4)), columns=[*"yabc"])
    tracemalloc.start()
    try:
        with pytest.raises(gbp.TooLargeError, match="columns or more"):
            gbp.multilevel(f"y ~ {terms}", data)
        assert tracemalloc.get_traced_memory()[1] < 3e7
    finally:
        tracemalloc.stop()
