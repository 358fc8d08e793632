"""Filtering on chains built by hand. Those of `state_space` are tested against the dense answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gaussbp as gbp
from gaussbp.engines.compiled.regular.driver import RegularPass
from tests.models import moving_average, schools


@pytest.mark.parametrize("theta", [0.4, 2.5])
def test_a_long_noise_free_moving_average(theta, engine):
    y = np.random.default_rng(0).normal(size=120)
    graph, states = moving_average([theta], y)
    known = gbp.infer(graph, engine=engine).filtered("x")
    for t in (0, 60, 119):
        seen = np.array([1, theta]) @ states[: t + 1]
        gain = states[t] @ seen.T @ np.linalg.inv(seen @ seen.T)
        assert_allclose(known.mean[t], gain @ y[: t + 1], rtol=1e-10)
        assert_allclose(1 + known.cov[t], 1 + (states[t] - gain @ seen) @ states[t].T, rtol=1e-12)


def test_a_chain_that_runs_backwards_with_latent_shocks_and_two_sensors(engine):
    g = gbp.FactorGraph()
    x, shocks = g.add_variable("x", size=3), g.add_variable("shocks", size=20)
    g.add_factor(shocks, var=0.1)
    g.add_factor(x[1], mean=x[2] + sum(shocks[:10]), var=0)
    g.add_factor(x[0], mean=x[1] + sum(shocks[10:]), var=0)
    for name, values in (("a", [9, 2, 0]), ("b", [9, 4, 0])):
        g.add_factor(g.add_variable(name, size=3, observed=values), mean=x, var=2)
    post = gbp.infer(g, root=x[1], engine=engine)
    assert_allclose(post.filtered(x).mean + 1, [7.375, 3, 1])
    assert_allclose(post.filtered(x[::-1], predicted=True).var, [np.inf, 2, 5 / 3])
    assert post.filtered(x[1]).var == pytest.approx(2 / 3)
    assert post.filtered(x[:0]).mean.shape == (0,)


@pytest.mark.parametrize(
    ("name", "words"), [("mu", "a single node"), ("y", "observed"), ("theta", "no order")]
)
def test_what_is_not_a_chain_is_refused(name, words):
    with pytest.raises(gbp.ModelError, match=f"'{name}' .*{words}"):
        gbp.infer(schools()).filtered(name)


def test_a_member_with_two_predecessors_is_refused():
    g = gbp.FactorGraph()
    x = g.add_variable("x", size=3)
    g.add_factor(x[:2], var=1)
    g.add_factor(x[2], mean=x[0] + x[1], var=1)
    with pytest.raises(gbp.ModelError, match="no order"):
        gbp.infer(g).filtered(x)


def wide_chain(obs_cov, initial, steps=12, dim=9):
    rng = np.random.default_rng(0)
    F, root, H = rng.normal(size=(3, dim, dim)) / 3
    y, H = rng.normal(size=(steps, 2)), H[[0, 0]]
    return gbp.state_space(y, F, root @ root.T, H, obs_cov, initial), (y, F, root, H)


def test_a_wide_state_is_filtered_without_an_upward_pass(monkeypatch):
    graph, (y, F, root, H) = wide_chain(1, (np.zeros(9), np.eye(9)))
    with monkeypatch.context() as patch:
        patch.delattr(RegularPass, "_upward")
        post = gbp.infer(graph, engine="compiled")
        known = post.filtered("state")
    mean, cov = np.zeros(9), np.eye(9)
    for t, seen in enumerate(y):
        gain = cov @ H.T @ np.linalg.inv(H @ cov @ H.T + np.eye(2))
        mean, cov = mean + gain @ (seen - H @ mean), cov - gain @ H @ cov
        assert_allclose(known.mean[t], mean, rtol=1e-9)
        assert_allclose(known.cov[t], cov, rtol=1e-9)
        mean, cov = F @ mean, F @ cov @ F.T + root @ root.T
    assert_allclose(post.mean("state")[-1], known.mean[-1], rtol=1e-9)
    assert post.log_evidence == pytest.approx(gbp.infer(graph, engine="reference").log_evidence)


def test_infer_still_checks_a_wide_state_that_can_fail():
    with pytest.raises(gbp.InconsistentObservationsError):
        gbp.infer(wide_chain(0, (np.zeros(9), np.eye(9)))[0], engine="reference")
    with pytest.raises(gbp.ImproperPosteriorError):
        gbp.infer(wide_chain(1, None, steps=3)[0], engine="reference")


@pytest.mark.parametrize(
    ("dim", "shocks", "flat"), [(21, 42, False), (21, 3, False), (12, 9, True)]
)
def test_wide_states_with_gaps_are_filtered_as_the_reference_does(dim, shocks, flat):
    rng = np.random.default_rng(0)
    F, root = rng.normal(size=(dim, dim)) / dim**0.5, rng.normal(size=(dim, shocks))
    y, H = rng.normal(size=(8, 4)), rng.normal(size=(4, dim))
    y[[2, 6]] = np.nan
    graph = gbp.state_space(y, F, root @ root.T, H, 1, None if flat else (0, 1))
    ours, theirs = (gbp.infer(graph, engine=e).filtered("state") for e in ("compiled", "reference"))
    assert_allclose(ours.mean, theirs.mean, rtol=1e-7)
    assert_allclose(ours.cov, theirs.cov, rtol=1e-7)


def test_a_difference_of_equal_coordinates_is_filtered_as_known():
    F, shock = 0.9 * np.eye(12), np.zeros(12)
    F[2, :3], shock[:2] = [0.3, -0.1, 0], [1 / 3, 1]
    Q = np.outer(shock, shock) + np.diag(np.arange(12) > 2)
    graph = gbp.state_space(np.arange(3.0), F, Q, np.ones(12), 1, (0, Q))
    assert not gbp.infer(graph, engine="compiled").filtered("state").var[:, 2].any()
