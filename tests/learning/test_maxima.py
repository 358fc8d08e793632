"""Likelihoods with several maxima, where the first climb ends at a lower one."""

import runpy
from pathlib import Path

import pytest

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
