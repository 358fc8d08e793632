from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import gaussbp as gbp
from tests.dense import Dense, build, random_tree
from tests.models import assert_draws_match, schools, seeds


@given(seed=seeds, order=st.permutations(range(6)))
def test_draws_have_the_joint_prior_and_ignore_the_data(seed, order):
    nodes = random_tree(np.random.default_rng(seed), 3, flat=0)
    prior = Dense([replace(node, observed=None) for node in nodes])
    draws = gbp.simulate(build(nodes, order), 4000, rng=seed)
    assert_draws_match(np.hstack([draws[f"v{i}"] for i in range(6)]), prior._mean, prior._cov)


def test_crossed_effects_inputs_and_unknowns():
    g = gbp.FactorGraph()
    a, b = g.add_variable("a", size=2), g.add_variable("b", size=2)
    dose, y = g.add_variable("dose", observed=3.0), g.add_variable("y", size=4)
    g.add_factor(a, var=gbp.Covariance("tau"))
    g.add_factor(b, var=2.0)
    g.add_factor(y, mean=a[[0, 0, 1, 1]] + b[[0, 1, 0, 1]] + dose, var=1.0)
    draws, again = (gbp.simulate(g, 20_000, rng=0, covariances={"tau": 4.0}) for _ in range(2))
    ones, eye = np.ones((2, 2)), np.eye(2)
    assert_draws_match(draws["y"], 3.0, 4 * np.kron(eye, ones) + 2 * np.kron(ones, eye) + np.eye(4))
    assert_array_equal(draws["y"], again["y"])
    assert (draws["dose"] == 3).all()
    assert gbp.simulate(g, 0, covariances={"tau": 4.0})["y"].shape == (0, 4)


def test_a_deep_chain_that_runs_backwards():
    g = gbp.FactorGraph()
    x = g.add_variable("x", size=50_000)
    g.add_factor(x[:-1], mean=x[1:] + 1, var=0)
    g.add_factor(x[-1], var=0)
    assert_allclose(gbp.simulate(g, 1)["x"][0], np.arange(50_000)[::-1])


def test_refusals():
    g = schools()
    with pytest.raises(gbp.ImproperPosteriorError, match="'mu' has a flat prior"):
        gbp.simulate(g, 1)
    g.add_factor(g["mu"], var=1.0)
    with pytest.raises(gbp.TooLargeError, match="1,000,000,000,000 draws of 7 coordinates"):
        gbp.simulate(g, 10**12)
