"""The routes that only large tables take: kernels, pieces, threads and the short search."""

import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gaussbp as gbp
from gaussbp._util import pieces
from gaussbp.learning import curvature, start
from gaussbp.planning import orthogonal
from tests.presets.multilevel.data import fit
from tests.presets.multilevel.test_dense import DATA, MODELS, Dense, fitted


@pytest.fixture
def as_if_large(monkeypatch):
    for name, value in {"_PIECE": 32, "_LEAST": 7, "_WORTH_THREADS": 0}.items():
        monkeypatch.setattr(pieces, name, value)
    monkeypatch.setattr(orthogonal, "_LONG", 8)
    monkeypatch.setattr(orthogonal, "COMPILED", 10)
    monkeypatch.setenv("GAUSSBP_NUM_THREADS", "1")


@pytest.mark.parametrize(
    ("name", "method"),
    [("three levels", "reml"), ("strata across groups", "ml"), ("crossed", "ml")],
)
def test_kernels_give_the_dense_answer(name, method, request):
    small, (formula, options) = fitted(name, method), MODELS[name]
    request.getfixturevalue("as_if_large")
    result = fit(formula, DATA, method=method, **options)
    dense = Dense(name, result)
    assert result.converged
    assert result.log_likelihood == pytest.approx(dense.value, rel=1e-11)
    assert_allclose(result.fitted, np.c_[dense.X, dense.Z] @ dense.mean, rtol=1e-9)
    for term, value in small.covariances.items():
        assert_allclose(result.covariances[term], value, rtol=1e-7, atol=1e-9)


def test_the_number_of_threads_changes_no_bit(as_if_large, monkeypatch):
    formula = "y ~ x + z + (1 | b) + (x + z | c)"
    one = fit(formula, DATA)
    monkeypatch.setenv("GAUSSBP_NUM_THREADS", "3")
    three = fit(formula, DATA)
    assert one.log_likelihood == three.log_likelihood
    assert_array_equal(one.ranef["c"], three.ranef["c"])
    assert one.log_likelihood == pytest.approx(Dense("three levels", one).value, rel=1e-11)


def test_one_model_serves_many_threads():
    model = gbp.multilevel("y ~ scale(x) + factor(z > 0) + (1 | b) + (x | c)", DATA)
    shared, filters = model.fit(), list(warnings.filters)

    def work(_):
        return shared.predict(DATA, interval="confidence"), model.fit().log_likelihood

    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(work, range(4)))
    for table, value in results:
        assert_array_equal(table, model.fit().predict(DATA, interval="confidence"))
        assert value == shared.log_likelihood
    assert warnings.filters == filters


def balanced(groups=4000, size=6):
    rng, g = np.random.default_rng(0), np.arange(groups).repeat(size)
    x, e = rng.normal(size=(2, len(g)))
    return pd.DataFrame({"y": 2 * rng.normal(size=groups)[g] + e, "x": x, "g": g})


def test_ample_data_take_the_short_search_to_the_analysis_of_variance(monkeypatch):
    monkeypatch.delattr(start, "_fisher")
    monkeypatch.delattr(curvature.Curvature, "measured")
    data = balanced()
    result, by_group = fit("y ~ (1 | g)", data), data.groupby("g").y
    within = by_group.var().mean()
    assert result.converged
    assert result.covariances["residual"] == pytest.approx(within, rel=1e-10)
    assert result.covariances["g"].item() == pytest.approx(
        by_group.mean().var() - within / 6, 1e-10
    )


def test_ample_data_hide_no_ridge():
    with pytest.raises(gbp.ModelError, match="'g' and 'h' are not identifiable"):
        fit("y ~ (1 | g) + (1 | h)", balanced().assign(h=lambda d: -d.g))


def test_a_group_at_the_mean_of_a_slope_gains_no_row_from_rounding():
    """Each pair of rows shares its x, so one of the two is left for the noise."""
    data = balanced(30, 2).assign(x=lambda d: 0.1 * (d.g % 3) + 0.7, w=[1.0, 3.0] * 30)
    model = gbp.multilevel("y ~ x + (x | g)", data, "w")
    assert model._estimation.leftover.spare.tolist() == [30]


def test_a_value_outside_the_given_levels_is_an_error():
    with pytest.raises(gbp.ModelError, match="levels= lacks 'r'"):
        gbp.multilevel("y ~ C(s, levels=['p', 'q'])", DATA)


def test_a_small_table_loads_neither_numba_nor_dask():
    code = (
        "import sys, gaussbp; data = {'y': [1, 3, 8, 10, 4, 4], 'g': list('aabbcc')}; "
        "gaussbp.multilevel('y ~ (1 | g)', data).fit().summary(); "
        "print({'numba', 'dask'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_precise_studies_do_not_hide_the_higher_maximum_of_vague_ones():
    v = np.repeat([0.01, 100], 1000)
    y = np.random.default_rng(0).normal(size=2000) * np.repeat([0.5, 50], 1000)
    fit = gbp.multilevel("y ~ 1 + (1 | g)", {"y": y, "g": range(2000)}, noise_var=v).fit()
    w = 1 / (np.geomspace(1e-3, 1e5, 2000)[:, None] + v)
    squares = (w * (y - (w @ y / w.sum(axis=1))[:, None]) ** 2).sum(axis=1)
    reml = (np.log(w).sum(axis=1) - np.log(w.sum(axis=1)) - squares - 1999 * np.log(2 * np.pi)) / 2
    assert reml.max() <= fit.log_likelihood < reml.max() + 0.1
