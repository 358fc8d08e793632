"""Hundreds of fixed effects, which are worked on in blocks."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gaussbp as gbp
from gaussbp.presets.multilevel.basis import Basis
from tests.learning.dense import gls
from tests.presets.multilevel.data import fit


def table(levels):
    rng = np.random.default_rng(0)
    a, g = rng.permutation(np.arange(2 * levels) % levels), rng.integers(20, size=2 * levels)
    x, e = rng.normal(size=(2, len(a)))
    y = x + e + rng.normal(size=levels)[a] + rng.normal(size=20)[g]
    return pd.DataFrame({"y": y, "x": x, "a": a, "g": g, "b": a % 3})


@pytest.mark.parametrize("levels", [150, pytest.param(600, marks=pytest.mark.thorough)])
def test_a_factor_of_many_levels_beside_one_that_it_explains(levels):
    data = table(levels)
    result = fit("y ~ factor(a) + factor(b) + x + (1 | g)", data)
    assert result.aliased == ("factor(b)[T.1]", "factor(b)[T.2]")
    X = np.c_[data.x**0, np.eye(levels)[data.a, 1:], data.x]
    V = result.covariances["g"] * np.equal.outer(*[data.g.to_numpy()] * 2)
    V += result.covariances["residual"] * np.eye(len(data))
    assert result.log_likelihood == pytest.approx(gls(data.y, X, V, "reml")[0], rel=1e-11)
    cov = np.linalg.inv(X.T @ np.linalg.solve(V, X))
    assert_allclose(result.fixed_cov, cov, atol=1e-9)
    assert_allclose(result.fixed, cov @ X.T @ np.linalg.solve(V, data.y), atol=1e-9)


@pytest.mark.thorough
def test_an_exact_fit_is_found_among_many_columns():
    with pytest.raises(gbp.ModelError, match="fit 'y' exactly"):
        fit("y ~ factor(a) + x + (1 | g)", table(600).eval("y = a % 7 + 0.1 * x + g"))


def test_nearly_collinear_columns_are_told_from_aliased_ones_across_blocks():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(150, 200))
    root[1:40] = root[0] + 1e-6 * root[1:40]
    root[70], root[140] = root[5] + root[9] - root[30], root[3] - 2 * root[100]
    basis = Basis.orthonormal(root, np.zeros(150), np.ones(150), 1.0)
    assert set(range(150)) - set(basis.kept) == {70, 140}
    columns = basis.apply(root)
    assert_allclose(columns @ columns.T, np.eye(148), atol=1e-8)
