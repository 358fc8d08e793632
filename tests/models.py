"""Models and checks that several test files share."""

import numpy as np
from hypothesis import strategies as st

import gaussbp as gbp
from tests.dense import Dense, random_tree

seeds = st.integers(0, 2**32 - 1)


def proper_tree(seed, count=5, **options):
    """The first random tree from this seed that has a posterior, and its dense answer."""
    rng = np.random.default_rng(seed)
    while True:
        nodes = random_tree(rng, count, **options)
        dense = Dense(nodes)
        if not dense.improper:
            return nodes, dense


def schools():
    g = gbp.FactorGraph()
    mu = g.add_variable("mu")
    theta = g.add_variable("theta", size=3)
    y = g.add_variable("y", size=3, observed=[28.0, 8.0, -3.0])
    g.add_factor(theta, mean=mu, var=25.0)
    g.add_factor(y, mean=theta, var=[225.0, 100.0, 256.0], name="data")
    return g


def moving_average(thetas, y):
    """y[t] = e[t] + θ₁e[t−1] + ..., with no noise. Also the map from shocks to states."""
    order, steps = len(thetas), len(y)
    shock, F = np.eye(order + 1, 1), np.eye(order + 1, k=-1)
    g = gbp.FactorGraph()
    x = g.add_variable("x", dim=order + 1, size=steps)
    g.add_factor(x[0], var=1.0)
    g.add_factor(x[1:], mean=F @ x[:-1], cov=shock @ shock.T)
    observed = g.add_variable("y", size=steps, observed=y)
    g.add_factor(observed, mean=np.array([1, *thetas]) @ x, var=0)
    lags = np.arange(steps)[:, None] + order - np.arange(order + 1)
    return g, np.eye(steps + order)[lags]


def assert_draws_match(draws, mean, cov, rounding=1e-9):
    """Sample means and covariances of (n, d) draws lie within six standard errors."""
    sd = np.sqrt(cov.diagonal().clip(0))
    centred, error = draws - mean, 6 / np.sqrt(len(draws))
    assert (abs(centred.mean(axis=0)) <= error * sd + rounding).all()
    sampled = centred.T @ centred / len(draws)
    assert (abs(sampled - cov) <= error * np.sqrt(2) * np.outer(sd, sd) + rounding).all()
