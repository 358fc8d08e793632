"""Likelihoods with several maxima, where the first climb ends at a lower one."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import gaussbp as gbp

BENCHMARK = runpy.run_path(Path(__file__).parents[2] / "examples/benchmarks/maxima.py")

HIGHEST = {
    "has one more zero": ("drifting coefficients", 10212),
    "has one more zero, beside known variances": ("meta-analyses", 10290),
    "has several more zeros": ("drifting coefficients", 11474),
    "has one zero fewer": ("drifting coefficients", 10651),
    "has a moving level instead of a moving slope": ("structural time series", 10155),
    "has a matrix of lower rank": ("multivariate local levels", 10238),
    "has its singular matrices turned": ("multivariate local levels", 10000),
    "has large effects that cancel": ("mixed models", 20949),
}


@pytest.mark.parametrize("where", HIGHEST)
def test_the_highest_maximum_is_found_when_it(where):
    model, y, method = BENCHMARK["simulate"](*HIGHEST[where])
    maxima = BENCHMARK["Dense"](model, y, method).maxima(starts=20)
    assert min(maxima) < max(maxima) - 0.01
    fit = gbp.fit(model.graph(y), method)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(max(maxima), abs=1e-5)


@pytest.mark.parametrize("case", [("drifting coefficients", 47), ("structural time series", 149)])
def test_a_first_climb_into_a_spike_does_not_hide_the_maximum_beside_it(case):
    model, y, method = BENCHMARK["simulate"](*case)
    fit = gbp.fit(model.graph(y), method)
    assert fit.converged
    highest = max(BENCHMARK["Dense"](model, y, method).maxima(starts=8))
    assert fit.log_likelihood == pytest.approx(highest, abs=1e-5)


def test_a_poor_maximum_beside_a_spike_is_no_estimate():
    model, y, method = BENCHMARK["simulate"]("drifting coefficients", 29)
    dense = BENCHMARK["Dense"](model, y, method)
    at_equal_sds = -dense.loss(np.full(3, 0.5))[0]
    assert max(dense.maxima(starts=8)) < at_equal_sds - 5
    with pytest.raises(gbp.ModelError, match="no maximum"):
        gbp.fit(model.graph(y), method)


def test_the_benchmark_counts_a_miss_against_its_cached_reference(tmp_path, monkeypatch, capsys):
    cache = tmp_path / "references.json"
    cache.write_text('{"meta-analyses, 0, 2": [1000.0]}')
    arguments = ["--models", "1", "--seed", "0", "--starts", "2", "--cache", str(cache)]
    monkeypatch.setattr("sys.argv", ["maxima.py", *arguments])
    BENCHMARK["main"]()
    assert capsys.readouterr().out.split()[-2:] == ["1", "20.0%"]


@pytest.mark.parametrize("unit", [1.0, 1e5])
@pytest.mark.parametrize("precise", [1e-9, 1e-14])
def test_one_precise_row_does_not_hold_a_variance_at_zero(precise, unit):
    rng, group = np.random.default_rng(0), np.arange(24) // 4
    y, w = 4 * rng.normal(size=6)[group] + rng.normal(size=24), np.ones(24)
    w[5] = precise

    def loss(variance):
        V = np.diag(w) + variance * (group[:, None] == group)
        weights = np.linalg.solve(V, np.ones(24))
        r = y - weights @ y / weights.sum()
        return np.linalg.slogdet(V)[1] + r @ np.linalg.solve(V, r)

    best = optimize.minimize_scalar(loss, bounds=(0.1, 100)).x
    table = pd.DataFrame({"y": y * unit, "g": group, "w": w * unit**2})
    model = gbp.multilevel("y ~ 1 + (1 | g)", table, noise_var="w")
    for fit in (model.fit("ml"), gbp.fit(model.graph, "ml")):
        assert np.squeeze(fit.covariances["g"]) == pytest.approx(best * unit**2, rel=1e-3)


def test_ml_keeps_its_maximum_beside_a_spike_far_from_the_origin():
    y = np.random.default_rng(0).normal(size=(2, 60))
    y = y[0].cumsum() + 2 * y[1]
    near, far = (
        gbp.fit(gbp.state_space(own, 1, gbp.Covariance("q"), 1, gbp.Covariance("r")), "ml")
        for own in (y, y + 1e10)
    )
    assert far.covariances == pytest.approx(near.covariances, rel=1e-2)
