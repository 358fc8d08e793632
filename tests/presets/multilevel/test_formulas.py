import numpy as np
import pytest
from numpy.testing import assert_allclose

import gaussbp as gbp
from tests.presets.multilevel.data import PASTES, fit, unbalanced

DATA = unbalanced().assign(
    x2=lambda d: d.x**2,
    root=lambda d: np.sqrt(d.w),
    logged=lambda d: np.log(d.w),
    less=lambda d: d.y - 2 * d.z,
    text=lambda d: d.a.astype(str),
    q=lambda d: 1.0 * (d.s == "q"),
    r=lambda d: 1.0 * (d.s == "r"),
    high=lambda d: d.x > 2,
)


@pytest.mark.parametrize(
    ("formula", "spelt_out"),
    [
        ("y ~ (x | c) + x", "y ~ 1 + x + (1 + x | c)"),
        ("y ~ (1 | c) - 1 + x", "y ~ 0 + x + (1 | c)"),
        ("y ~ -1 + x + (x - 1 | c)", "y ~ 0 + x + (0 + x | c)"),
        ("y ~ x + (x || c)", "y ~ x + (1 | c) + (0 + x | c)"),
        ("y ~ (s || b)", "y ~ (1 | b) + (0 + q | b) + (0 + r | b)"),
        ("y ~ (1 | a/b/c)", "y ~ (1 | c) + (1 | a) + (1 | b)"),
        ("y ~ (1 | b/s)", "y ~ (1 | s:b) + (1 | factor(b))"),
        ("y ~ I(x^2) + (I(x ^ 2) | c)", "y ~ x2 + (x2 | c)"),
        ("y ~ I(-x^2 + 1) + (1 | c)", "y ~ x2 + (1 | c)"),
        ("y ~ poly(x, 2, raw = TRUE) + (1 | c)", "y ~ x + x2 + (1 | c)"),
        ("y ~ (x + z)^2 + (1 | c)", "y ~ x * z + (1 | c)"),
        ("y ~ s/x + (1 | c)", "y ~ s + s:x + (1 | c)"),
        ("log(w) ~ sqrt(w) + scale(x) + (1 | c)", "logged ~ root + x + (1 | c)"),
        ("y - 2 * z ~ x + (1 | c)", "less ~ x + (1 | c)"),
        ("y ~ x + offset(2 * z) + (1 | c)", "less ~ x + (1 | c)"),
        ("y ~ factor(a) + (1 | c)", "y ~ text + (1 | c)"),
        ("y ~ as.factor(a) + (1 | c)", "y ~ C(a) + (1 | c)"),
        ("y ~ C(a, contr.sum) + (1 | c)", "y ~ C(a, contr.treatment(base=3)) + (1 | c)"),
        ("y ~ I(s == 'q') + I((s == 'r') | (x > 99)) + (1 | c)", "y ~ s + (1 | c)"),
        ("y ~ ifelse(x > 2, 1, 0) + (1 | c)", "y ~ high + (1 | c)"),
        ("y ~ factor(x > 2) + (1 | c)", "y ~ 0 + high + (1 | c)"),
        ("y ~\n  x +\n  (1 | c)", "y~x+(1|c)"),
    ],
)
def test_two_spellings_of_one_model(formula, spelt_out):
    one, other = (fit(text, DATA, method="ml") for text in (formula, spelt_out))
    assert one.log_likelihood == pytest.approx(other.log_likelihood, rel=1e-10)
    assert one.aic == pytest.approx(other.aic)
    assert_allclose(one.residuals, other.residuals, atol=1e-6)
    assert_allclose(one.predict(DATA[5:9]), one.fitted[5:9], rtol=1e-9)


@pytest.mark.parametrize(
    ("y", "x", "g"),
    [
        ("Sepal.Length", "x.1", ".group"),
        ("`y (cm)`", "`a|b ~ c`", "`the + group`"),
        ("yield", "lambda", "class"),
        ("I", "log", "C"),
        ("größe", "年齢", "स्कूल"),
        ("beta", "Intercept.", "residual"),
    ],
)
def test_awkward_column_names(y, x, g):
    data = DATA.rename(columns={"y": y.strip("`"), "w": x.strip("`"), "c": g.strip("`")})
    result = fit(f"{y} ~ {x} + log({x}) + scale({x}):s + (1 | {g})", data)
    plain = fit("y ~ w + log(w) + scale(w):s + (1 | c)", DATA)
    assert_allclose(result.fixed, plain.fixed)
    assert list(result.fixed.index[1:3]) == [x.strip("`"), f"log({x.strip('`')})"]
    assert result.covariances["residual"] == pytest.approx(plain.covariances["residual"])
    assert result.posterior.log_evidence == pytest.approx(plain.log_likelihood)


def test_columns_are_named_as_typed():
    result = fit('y ~ I(x^2):z + as.factor(a > 2) + C(s, contr.treatment("r")) - 1', DATA)
    assert list(result.fixed.index[[0, 2, 4]]) == [
        "as.factor(a > 2)[False]",
        'C(s, contr.treatment("r"))[T.p]',
        "I(x^2):z",
    ]


def test_names_of_terms_and_groups():
    result = fit("y ~ (1 | b/s) + (0 + x | b)", DATA)
    assert list(result.covariances) == ["b", "b:s", "b.1", "residual"]
    assert result.ranef["b:s"].index.names == ["b", "s"]
    assert result.ranef["b:s"].index.tolist() == sorted(set(zip(DATA.b, DATA.s, strict=True)))


def test_crossed_factors_are_named_with_their_levels():
    with pytest.raises(gbp.NotATreeError) as caught:
        gbp.multilevel("strength ~ (1 | batch) + (1 | cask)", PASTES)
    for words in ("crossed effects", "batch 'A' occurs with cask 'a' and 'b'", "(1 | batch/cask)"):
        assert words in str(caught.value)
    assert caught.value.cycle[2::2] == ["beta_cask[a]", "beta_batch[A]", "beta_cask[b]"]


def test_one_stray_row_makes_factors_cross():
    data = DATA.copy()
    data.loc[data.index[data.c == 1][0], "b"] = 2
    with pytest.raises(gbp.NotATreeError, match=r"c 1 occurs with b 2 and 1"):
        gbp.multilevel("y ~ (1 | b) + (1 | c)", data)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        (None, "must be text"),
        ("y + x", 'one "~"'),
        ("~ x", "needs a response"),
        ("y ~ x +", 'missing after "+"'),
        ("y ~ x + (1 | c", '"(" is never closed'),
        ("y ~ x + 1 | c)", "closes no bracket"),
        ("y ~ `x", "never closed"),
        ("y ~ x + 1 | c", "by itself"),
        ("y ~ x * (1 | c)", "by itself"),
        ("y ~ x - (1 | c)", "by itself"),
        ("y ~ (1 | c):(1 | b)", "by itself"),
        ("y ~ ( | c)", "(columns | group)"),
        ("y ~ (1 | b | c)", "(columns | group)"),
        ("y ~ (1 | b + c)", "must be columns"),
        ("y ~ (0 | c)", "no column"),
        ("y ~ . + (1 | c)", "list the columns"),
        ("1 ~ x", "names no column"),
        ("y ~ txet + (1 | c)", "no column 'txet'. Did you mean 'text'?"),
        ("y ~ sqr(x)", "no function 'sqr'. Did you mean 'sqrt'?"),
        ("y ~ x z", '"z" cannot come after "x"'),
        ("y ~ log(s)", "Cannot evaluate 'log(s)'"),
        ("y ~ log(z)", "'log(z)' must be finite, but is nan in row"),
        ("s ~ x", "'s' must hold numbers"),
        ("factor(a) ~ x", "one number for each row"),
    ],
)
def test_bad_formulas(formula, words):
    with pytest.raises(gbp.ModelError) as caught:
        gbp.multilevel(formula, DATA)
    assert words in str(caught.value)
    assert "gaussbp" not in str(caught.value)
