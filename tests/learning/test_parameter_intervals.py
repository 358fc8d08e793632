"""Profile intervals of a fit that has further parameters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

import gaussbp as gbp
from tests.learning.dense import gls
from tests.learning.test_intervals import FALL, ratios
from tests.learning.test_parameters import ARMA_BOUNDS, HURON, arma, regression

Z = np.sqrt(2 * FALL)


def seen(values, mean=0.0, var=1.0):
    g = gbp.FactorGraph()
    g.add_factor(g.add_variable("y", size=len(values), observed=values), mean=mean, var=var)
    return g


@pytest.mark.parametrize("unit", [1.0, 1e-12])
def test_a_regression_on_the_year(unit):
    X, y = np.c_[np.ones(30), 1990 + np.arange(30)], HURON[:30] * unit
    beta, (squares,), _, _ = np.linalg.lstsq(X, y)
    fit = gbp.fit(regression(X, y), start={"beta": [0, 0]})
    half = np.sqrt(squares * np.expm1(2 * FALL / 30) * np.linalg.inv(X.T @ X).diagonal())
    assert_allclose((fit.interval("beta") - beta) / half, [[-1, -1], [1, 1]], rtol=1e-5)
    assert_allclose(fit.interval("noise"), squares / 30 * ratios(30), rtol=1e-6)


@pytest.mark.thorough
def test_arma_against_the_dense_likelihood():
    fit = gbp.fit(arma, start={"phi": 0, "theta": 0, "mean": 570}, bounds=ARMA_BOUNDS)

    def loss(phi, theta, mean, shock):
        first = np.array([1 + 2 * phi * theta + theta**2, (1 + phi * theta) * (phi + theta)])
        lags = np.append(first, first[1] * phi ** np.arange(1, 97)) * shock / (1 - phi**2)
        return -gls(HURON - mean, np.zeros((98, 0)), linalg.toeplitz(lags))[0]

    estimates = fit.parameters | fit.covariances
    ranges = ARMA_BOUNDS | {"mean": (570, 590), "shock": (0.1, 2), "phi": (0, 0.99)}
    for name in estimates:
        rest = [key for key in estimates if key != name]
        for end in fit.interval(name):
            found = optimize.minimize(
                lambda x, held, rest: loss(**held, **dict(zip(rest, x, strict=True))),
                [estimates[key] for key in rest],
                ({name: end}, rest),
                bounds=[ranges[key] for key in rest],
                tol=1e-12,
            )
            assert fit.log_likelihood + found.fun == pytest.approx(FALL, abs=1e-5)


@pytest.mark.parametrize(
    ("bounds", "want"),
    [
        ((None, None), [1 - Z, 1 + Z]),
        ((0, 2), [0, 2]),
        ((-0.96, 2.96), [1 - Z, 1 + Z]),
        ((2, None), [2, 1 + np.sqrt(1 + Z**2)]),
        ((None, -3), [1 - np.sqrt(16 + Z**2), -3]),
    ],
)
def test_bounds_are_possible_ends(bounds, want):
    fit = gbp.fit(lambda m: seen([1.0], m), start={"m": np.mean(want)}, bounds={"m": bounds})
    assert_allclose(fit.interval("m"), want, rtol=1e-6)


def test_an_end_may_be_infinite():
    fit = gbp.fit(lambda m: seen([0.8] * 4, m / np.hypot(1, m)), start={"m": 0})
    lower, upper = fit.interval("m")
    assert (lower / np.hypot(1, lower), upper) == (pytest.approx(0.8 - Z / 2), np.inf)


@pytest.mark.thorough
def test_a_variance_may_be_endless_if_a_parameter_makes_up_for_it():
    y = np.array([[1.0, -2, 0.5, 1.5], [0.6, 0.2, -0.9, 0.4]])

    def model(share):
        """The second row informs only a bounded function of the share."""
        g = seen(y[0], var=share * gbp.Covariance("S"))
        g.add_factor(g.add_variable("z", size=4, observed=y[1]), var=0.2 + share / (1 + share))
        return g

    fit = gbp.fit(model, start={"share": 1}, bounds={"share": (0, None)})
    assert fit.interval("S") == (0, np.inf)
    assert fit.interval("share") == (0, np.inf)


def hidden_ar1(y):
    def model(phi):
        g, shock = gbp.FactorGraph(), gbp.Covariance("shock")
        x = g.add_variable("x", size=len(y))
        g.add_factor(x[0], var=shock / (1 - phi**2))
        g.add_factor(x[1:], mean=phi * x[:-1], var=shock)
        g.observe(x, y, var=gbp.Covariance("noise"))
        return g

    return gbp.fit(model, start={"phi": 0.3}, bounds={"phi": (-1, 1)})


def highest_on_a_grid(y, shock, noise):
    """Of the same model, densely. Each variance is a number or a grid."""
    lags, best = abs(np.subtract.outer(*[np.arange(len(y))] * 2)), -np.inf
    for phi in np.tanh(np.linspace(-6, 6, 241)):
        values, axes = np.linalg.eigh(phi**lags / (1 - phi**2))
        sd = np.sqrt(np.multiply.outer(shock, values) + np.expand_dims(noise, -1))
        best = max(best, stats.norm.logpdf(y @ axes, 0, sd).sum(axis=-1).max())
    return best


TWO_MAXIMA = [-16, 11, 11, 25, 11, 0, -15, 15, 7, -6, -9, -15, -13, 18, 6, 11, -2, -44, -21, 2]
TWO_MAXIMA += [-20, 10, -13, -26, -21, 13, -5, -20, 2, 2, -10, -16, 12, -5, -3, -8, -1, 20, 6, 32]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("y", "name"),
    [
        (np.random.default_rng(4).normal(size=15), "shock"),
        (np.random.default_rng(24).normal(size=15), "noise"),
        (np.array(TWO_MAXIMA) / 10, "noise"),
    ],
    ids=["a plateau that ends", "a ridge into a bound", "another maximum in phi"],
)
def test_a_hidden_chain_that_the_data_barely_show(y, name):
    fit, grid = hidden_ar1(y), np.geomspace(1e-6, 10, 800)
    variances = {"shock": grid, "noise": grid, name: fit.interval(name)[1]}
    assert fit.log_likelihood - highest_on_a_grid(y, **variances) == pytest.approx(FALL, abs=1e-3)


@pytest.mark.parametrize("bounds", [(0, None), (None, None)])
def test_a_parameter_leaves_zero_where_its_gradient_vanishes(bounds):
    """As the noise is made to shrink, the groups' sd must grow from an estimate of zero."""
    y, group = np.array([0.9, -0.1, -1.2, 0.4, 1.1, 0.0, 0.3, -0.8]), np.arange(8) // 2

    def model(sd=None):
        g = gbp.FactorGraph()
        b = g.add_variable("b", size=4)
        g.add_factor(b, var=gbp.Covariance("between") if sd is None else sd**2)
        g.add_factor(g.add_variable("y", size=8, observed=y), b[group], var=gbp.Covariance("S"))
        return g

    fit, want = gbp.fit(model, start={"sd": 1}, bounds={"sd": bounds}), gbp.fit(model())
    assert want.singular == ("between",)
    assert_allclose(fit.interval("S"), want.interval("S"), rtol=1e-5)
    sd = np.sqrt(want.interval("between")[1])
    assert_allclose(fit.interval("sd"), [-sd if bounds[0] is None else 0, sd], rtol=1e-5)


def test_a_matrix_of_parameters_keeps_its_shape():
    y = np.arange(4.0).reshape(2, 2) * [1, 3]
    fit = gbp.fit(lambda a, m: seen([9, *y.ravel()], np.append(a, m)), start={"a": 0, "m": 0 * y})
    half = stats.norm.ppf(0.75)
    assert_allclose(fit.interval("m", 0.5), [y - half, y + half], atol=1e-6)


def test_an_edge_that_is_no_bound_is_an_error():
    def model(m):
        if m > 2:
            raise gbp.ModelError("too large")
        return seen([1.0], m)

    with pytest.raises(
        gbp.ModelError, match=r"upper end .* m was not found. It lies beyond (2|1.99)"
    ):
        gbp.fit(model, start={"m": 0}).interval("m")


def test_a_higher_maximum_in_a_parameter_is_an_error():
    fit = gbp.fit(lambda m: seen([1.0, 0.5], [m**2, m / 2]), start={"m": -2})
    assert fit.parameters["m"] < 0
    with pytest.raises(gbp.ModelError, match=r"not at the highest maximum.* start at m="):
        fit.interval("m")
