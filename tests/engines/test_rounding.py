"""Directions that only rounding informs, and exact data that differ only in their rounding."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import gaussbp as gbp

MIXING = np.array([[12, 3, 1], [1, 14, 1], [1, 3, 12]]) / 16
TREND = block_diag([[1, 1], [0, 1]], 1)
DIFFERENCES = np.diff(np.eye(3), axis=0)


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def turn(period):
    c, s = np.cos(2 * np.pi / period), np.sin(2 * np.pi / period)
    return np.array([[c, s], [-s, c]])


def differences(steps, transition=MIXING, obs_cov=1.0):
    """The rows of the transition sum to 1, so no difference sees the common level."""
    return gbp.state_space(noise(steps, 2), transition, [0.1, 0.5, 0.2], DIFFERENCES, obs_cov)


def trend_beside(regressor, obs_cov=1.0):
    design = np.c_[regressor**0, 0 * regressor, regressor][:, None]
    return gbp.state_space(noise(len(regressor)), TREND, [0.1, 0, 0], design, obs_cov)


def season_beside(regressor, period=12):
    design = np.c_[regressor**0, regressor**0, 0 * regressor, regressor][:, None]
    transition = block_diag(1, turn(period), 1)
    return gbp.state_space(noise(len(regressor)), transition, [0.1, 0.01, 0.01, 0], design, 1.0)


def sine(steps, period=12):
    return np.sin(2 * np.pi * np.arange(steps) / period)


def harmonics(dim, obs_cov=0.1):
    """A level and a season of 4. Only sin(π) would show a fifth coordinate."""
    transition = block_diag(1, turn(4), turn(2))[:dim, :dim]
    return gbp.state_space(noise(16), transition, 0.01, [1, 1, 0, 1, 0][:dim], obs_cov)


def compartments(transition, steps):
    """Only the total is seen, until the last step sees each part."""
    dim = len(transition)
    y = np.full((steps, dim + 1), np.nan)
    y[:, 0], y[-1, 1:] = dim * (dim + 1) / 2, np.arange(1, dim + 1)
    design = np.r_[np.ones((1, dim)), np.eye(dim)]
    return gbp.state_space(y, transition, np.linspace(0.01, 0.1, dim), design, 1.0)


def with_a_hub(steps):
    """A trend beside t/12 in the state, and a coefficient that all steps share."""
    g, t = gbp.FactorGraph(), np.arange(steps)
    x, beta = g.add_variable("state", size=steps, dim=3), g.add_variable("beta")
    g.add_factor(x[1:], mean=TREND @ x[:-1], var=[0.1, 0, 0])
    y = g.add_variable("y", size=steps, observed=noise(steps))
    g.add_factor(y, mean=gbp.dot(np.c_[t**0, 0 * t, t / 12], x) + np.cos(t) * beta, var=1.0)
    return gbp.clump(g)


FLAT = {
    "differences": lambda: differences(25),
    "exact differences": lambda: differences(25, obs_cov=0),
    "decimal shares": lambda: differences(60, [[0.7, 0.2, 0.1], [0.1, 0.6, 0.3], [0.3, 0.3, 0.4]]),
    "trend": lambda: trend_beside(np.arange(200) / 12),
    "season": lambda: season_beside(sine(30)),
    "season that ends on a zero": lambda: season_beside(sine(25)),
}


@pytest.mark.parametrize("root", [0, -1])
@pytest.mark.parametrize("name", FLAT)
def test_a_direction_that_only_rounding_informs_is_flat(engine, name, root):
    g = FLAT[name]()
    with pytest.raises(gbp.ImproperPosteriorError, match=r"'state\[0\]' has a flat prior"):
        gbp.infer(g, root=g["state"][root], engine=engine)


@pytest.mark.parametrize(
    ("build", "direction"),
    [
        (lambda: differences(3000), r"\[1, 1, 1\]"),
        (lambda: trend_beside(np.arange(3000) / 12), r"\[0, -0.0833, 1\]"),
        (lambda: season_beside(sine(500, 4), 4), r"\[0, 0, -?1, -?1\]"),
        (lambda: with_a_hub(200), r"\[0, -0.0833, 1\]"),
    ],
)
def test_the_error_gives_the_direction_on_long_chains(build, direction):
    with pytest.raises(gbp.ImproperPosteriorError, match=direction):
        gbp.infer(build())


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_fit_finds_it(method):
    with pytest.raises(gbp.ImproperPosteriorError, match="flat prior"):
        gbp.fit(trend_beside(np.arange(200) / 12, gbp.Covariance("H")), method)


def test_messages_by_hand_and_loopy_find_it():
    g = season_beside(sine(30))
    with pytest.raises(gbp.ImproperPosteriorError, match="flat prior"):
        gbp.MessagePassing(g).run().belief(g["state"][0])
    with pytest.raises(gbp.ImproperPosteriorError, match="flat prior"):
        gbp.loopy(g)


def test_a_filter_is_flat_until_real_data_inform_it(engine):
    post = gbp.infer(season_beside(np.r_[sine(40), np.zeros(5)]), engine=engine)
    with pytest.warns(RuntimeWarning, match="Only rounding informs"):
        seen = post.filtered("state")
    assert np.isinf(seen.var[:40, 3]).all()
    assert np.isnan(seen.mean[:40, 3]).all()
    assert_allclose(seen.mean[-1], post.mean("state")[-1], rtol=1e-8)


def test_a_coefficient_like_sin_pi_is_named(engine):
    with pytest.warns(RuntimeWarning, match="1.2e-16 on coordinate 4") as caught:
        gbp.infer(harmonics(5), engine=engine)
    assert caught[0].filename == __file__
    with pytest.warns(RuntimeWarning, match="1.2e-16 on coordinate 4"):
        gbp.fit(harmonics(5, gbp.Covariance("H")), engine="compiled")
    assert gbp.infer(harmonics(4), engine=engine).var("state").max() < 1


@pytest.mark.parametrize("steps", [15, 30, 45, 70])
@pytest.mark.parametrize("transition", [np.array([[13, 4], [3, 12]]) / 16, MIXING.T])
def test_a_split_that_is_seen_late_is_right_or_warns(engine, transition, steps):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        last = gbp.infer(compartments(transition, steps), engine=engine).mean("state")[-1]
    if caught:
        assert steps > 30
        assert "Rounding may decide" in str(caught[0].message)
    else:
        assert_allclose(last, np.arange(1, len(last) + 1), rtol=1e-3)


@pytest.mark.parametrize("transition", [[[0.5]], 0.6 * turn(12), np.diag([0.5, 1])])
def test_a_flat_start_that_decays_unseen_is_sound(engine, transition):
    dim, y = len(transition), noise(6)
    late, at_once = (
        gbp.infer(gbp.state_space(data, transition, 1, np.ones(dim), 1), engine=engine)
        for data in (np.r_[[np.nan] * 70, y], y)
    )
    volume = 70 * np.linalg.slogdet(transition)[1]
    assert late.log_evidence == pytest.approx(at_once.log_evidence - volume)
    assert_allclose(late.mean("state")[70:], at_once.mean("state"), rtol=1e-8)
    assert_allclose(late.filtered("state").var[-1], at_once.var("state")[-1], rtol=1e-8)


def test_a_regressor_that_is_nearly_a_trend_is_sound(engine):
    t = np.arange(60)
    near, far = (
        gbp.infer(trend_beside(regressor), engine=engine).mean("state")[0, 2]
        for regressor in (t / 12 + 1e-8 * np.cos(t), np.cos(t))
    )
    assert 1e-8 * near == pytest.approx(far, rel=1e-4)


def test_units_far_apart_are_sound(engine):
    def mean(unit):
        transition = np.array([[0.9, 0.1], [0.1, 0.8]]) * unit[:, None] / unit
        g = gbp.state_space(noise(20, 2) * unit, transition, unit**2, np.eye(2), unit**2)
        return gbp.infer(g, engine=engine).mean("state") / unit

    assert_allclose(mean(np.array([1e-9, 1e9])), mean(np.ones(2)), rtol=1e-8)


@pytest.mark.parametrize("amplitude", [1e-30, 1e8])
@pytest.mark.parametrize(("steps", "period"), [(7, 12), (25, 4)])
def test_an_exact_sine_passes_through_zero(engine, steps, period, amplitude):
    g = gbp.state_space(amplitude * sine(steps, period), turn(period), 0, [1, 0], 0)
    angle = 2 * np.pi * np.arange(steps) / period
    post, states = gbp.infer(g, engine=engine), np.c_[np.sin(angle), np.cos(angle)]
    assert_allclose(post.mean("state") / amplitude, states, atol=1e-12)
    assert_allclose(post.sample(1, 0)["state"][0] / amplitude, states, atol=1e-12)
    assert_allclose(post.filtered("state").mean[1:] / amplitude, states[1:], atol=1e-12)
    last, before = g["state"][-1], g["state"][-2]
    assert_allclose(post.message(before, last).mean / amplitude, states[-1], atol=1e-12)
    belief = gbp.MessagePassing(g).run().belief(last)
    assert_allclose(belief.mean / amplitude, states[-1], atol=1e-12)
    with pytest.raises(gbp.DegenerateEvidenceError):
        _ = post.log_evidence


def test_an_exact_sine_in_a_regression_a_recursion_and_loopy(engine):
    angle, g = np.pi / 2 * np.arange(200), gbp.FactorGraph()
    beta = g.add_variable("beta", dim=2)
    g.observe(np.c_[np.sin(angle), np.cos(angle)] @ beta, np.sin(angle + np.pi / 2), var=0)
    assert_allclose(gbp.infer(g, engine=engine).mean(beta), [0, 1], atol=1e-12)

    g = gbp.FactorGraph()
    x = g.add_variable("x", size=200, observed=np.sin(angle))
    g.add_factor(x[2:], mean=2 * np.cos(np.pi / 2) * x[1:-1] - x[:-2], var=0)
    with pytest.raises(gbp.DegenerateEvidenceError):
        _ = gbp.infer(g, engine=engine).log_evidence

    beliefs = gbp.loopy(gbp.state_space(np.sin(angle[:60]), turn(4), 0, [1, 0], 0))
    assert_allclose(beliefs.mean("state")[:, 1], np.cos(angle[:60]), atol=1e-12)


@pytest.mark.parametrize(("rate", "steps"), [(0.5, 610), (0.9, 4000), (0.1, 400)])
def test_an_exact_decay_is_no_contradiction(rate, steps):
    post = gbp.infer(gbp.state_space(3 * rate ** np.arange(steps), rate, 0, 1, 0))
    assert post.mean("state")[0] == pytest.approx(3, rel=1e-12)


def test_real_contradictions_stay(engine):
    wave, decay = sine(13), 3 * 0.1 ** np.arange(200)
    wave[6], decay[-1] = 1e-9, 1.001 * decay[-1]
    for y, transition, design in ((wave, turn(12), [1, 0]), (decay, 0.1, 1)):
        with pytest.raises(gbp.InconsistentObservationsError):
            gbp.infer(gbp.state_space(y, transition, 0, design, 0), engine=engine)
