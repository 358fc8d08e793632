"""Models and checks that several test files share."""

import numpy as np
from hypothesis import strategies as st

import gaussbp as gbp
from tests.dense import Dense, build, random_tree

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


def cyclic_graph(seed, count=4, **options):
    """The first random graph from this seed that has a cycle, and its dense answer."""
    rng = np.random.default_rng(seed)
    while True:
        nodes = random_tree(rng, count, cycles=True, polytree=0.5, **options)
        try:
            gbp.check_tree(build(nodes))
        except gbp.NotATreeError:
            return nodes, Dense(nodes)


def sums(pairs, y, prior=1.0, noise=1.0):
    """Each y is the sum of some members of x, which have independent priors."""
    g, pairs = gbp.FactorGraph(), np.array(pairs)
    x = g.add_variable("x", size=pairs.max() + 1)
    g.add_factor(x, var=prior)
    data = g.add_variable("y", size=len(pairs), observed=y)
    g.add_factor(data, mean=sum(x[column] for column in pairs.T), var=noise)
    return g


def crossing(rows, columns):
    """The pairs of a complete two-way design."""
    return [(i, rows + j) for i in range(rows) for j in range(columns)]


def regression(X, y, prior=1.0, noise=1.0):
    """The mean, covariance and log evidence of x ~ N(0, prior), y ~ N(X x, noise)."""
    V = prior * X @ X.T + noise * np.eye(len(X))
    gain = prior * np.linalg.solve(V, X).T
    evidence = -(np.linalg.slogdet(2 * np.pi * V)[1] + y @ np.linalg.solve(V, y)) / 2
    return gain @ y, prior * (np.eye(X.shape[1]) - gain @ X), evidence


def design(pairs):
    return np.eye(np.max(pairs) + 1)[np.array(pairs)].sum(axis=1)


def autoregression(y, a=0.5, b=0.3, noise=1.0):
    """AR(2), with two scalar parents for each step."""
    g = gbp.FactorGraph()
    x = g.add_variable("x", size=len(y))
    g.add_factor(x[:2], var=1)
    g.add_factor(x[2:], mean=a * x[1:-1] + b * x[:-2], var=1)
    g.add_factor(g.add_variable("y", size=len(y), observed=y), mean=x, var=noise)
    return g
