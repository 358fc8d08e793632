"""Seasonal ARIMA models without noise and with gaps: many exact rows, some with faint entries."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gaussbp as gbp


def airline(period, theta, seasonal):
    """The state has the running level, the last differences, and the moving average's state."""
    shock = np.convolve([1, theta], [1, *np.zeros(period - 1), seasonal])
    ma, dim = period + 1, period + 1 + len(shock)
    F = np.zeros((dim, dim))
    F[0, [0, period, ma]] = F[1, [period, ma]] = 1
    F[2:ma, 1:period], F[ma:, ma:] = np.eye(period - 1), np.eye(len(shock), k=1)
    return F, np.append(np.zeros(ma), shock), F[0]


def assert_matches_dense(F, shock, Z, steps, share, seed, engine):
    rng, dim = np.random.default_rng(seed), len(F)
    states = [np.eye(dim, dim + steps)]  # as maps from the first state and the shocks
    for t in range(steps - 1):
        states.append(F @ states[-1] + np.outer(shock, np.eye(1, dim + steps, dim + t)))
    states, seen = np.array(states), rng.random(steps) > share
    y = np.where(seen, Z @ states @ rng.normal(size=dim + steps), np.nan)
    post = gbp.infer(gbp.state_space(y, F, np.outer(shock, shock), Z, 0, (0, 1)), engine=engine)

    def dense(until):
        rows = np.flatnonzero(seen[:until])
        basis, triangle = np.linalg.qr((Z @ states[rows]).T, mode="complete")
        shocks = basis[:, : len(rows)] @ np.linalg.solve(triangle[: len(rows)].T, y[rows])
        return states @ shocks, ((states @ basis[:, len(rows) :]) ** 2).sum(axis=2)

    mean, var = dense(steps)
    size, known = abs(mean).max(), post.filtered("state")
    assert (abs(post.mean("state") - mean) <= 1e-8 * size).all()
    assert_allclose(1 + post.var("state"), 1 + var, rtol=1e-8)
    assert (abs(post.sample(5, rng=0)["state"] - mean) <= 7 * var**0.5 + 1e-8 * size).all()
    for t in range(steps // 4, steps, steps // 4):
        mean, var = dense(t + 1)
        assert (abs(known.mean[t] - mean[t]) <= 1e-8 * size).all()
        assert_allclose(1 + known.var[t], 1 + var[t], rtol=1e-8)


@pytest.mark.parametrize("share", [0.01, 0.05, 0.2])
@pytest.mark.parametrize("seed", range(4))
def test_the_monthly_airline_model(share, seed):
    assert_matches_dense(*airline(12, -0.4, -0.55), 144, share, seed, "compiled")


@pytest.mark.parametrize("seed", range(3))
def test_the_quarterly_airline_model(seed, engine):
    assert_matches_dense(*airline(4, -0.4, -0.1), 120, 0.05, seed, engine)


@pytest.mark.parametrize("seed", range(8))
def test_long_runs_between_gaps(seed):
    assert_matches_dense(*airline(4, 0.1, -0.05), 500, 0.03, seed, "compiled")
