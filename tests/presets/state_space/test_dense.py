"""Random state-space models, against exact conditioning of their joint distribution."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_lyapunov

import gaussbp as gbp
from tests.dense import Dense, Node
from tests.models import assert_draws_match, seeds


def random_model(seed, steps=5):
    """Arguments for `state_space`, and the same model as nodes: state, y, state, y, ..."""
    rng = np.random.default_rng(seed)
    d, p, k = rng.integers(1, 4, 3)

    def entries(*shape):
        return rng.integers(-6, 7, shape) / 4

    def timed(count, *shape):
        value = entries(count, *shape) if rng.random() < 0.5 else entries(*shape)
        return value, np.broadcast_to(value, (count, *shape))

    def roots(count, dim):
        given, each = timed(count, dim, dim if rng.random() < 0.5 else rng.integers(dim))
        return given @ given.mT, each

    (F, Fs), (c, cs), (B, Bs) = (timed(steps - 1, *shape) for shape in ((d, d), (d,), (d, k)))
    (Z, Zs), (a, as_), (D, Ds) = (timed(steps, *shape) for shape in ((p, d), (p,), (p, k)))
    (Q, Qs), (H, Hs), u = roots(steps - 1, d), roots(steps, p), entries(steps, k)
    m0, root = entries(d), entries(d, d)
    is_flat = rng.random() < 0.5
    nodes, x, y = [Node(d) if is_flat else Node(d, {}, m0, root)], m0 + root @ entries(d), []
    for t in range(steps):
        shift = as_[t] + Ds[t] @ u[t]
        value = Zs[t] @ x + shift + Hs[t] @ entries(Hs[t].shape[1])
        y.append(np.where(rng.random(p) < 0.3, np.nan, value))
        nodes.append(Node(p, {2 * t: Zs[t]}, shift, Hs[t], y[-1]))
        if t < steps - 1:
            push = cs[t] + Bs[t] @ u[t]
            nodes.append(Node(d, {2 * t: Fs[t]}, push, Qs[t]))
            x = Fs[t] @ x + push + Qs[t] @ entries(Qs[t].shape[1])
    graph = gbp.state_space(
        np.array(y), F, Q, Z, H, None if is_flat else (m0, root @ root.T),
        state_offset=c, obs_offset=a, inputs=u, state_input=B, obs_input=D,
    )  # fmt: skip
    return graph, nodes


def assert_moments(mean, cov, dense, node):
    scale = 1 + dense.sd(node)
    assert (abs(mean - dense.mean(node)) <= 1e-9 * (scale + abs(dense.mean(node)))).all()
    assert (abs(cov - dense.cov(node)) <= 1e-9 * np.outer(scale, scale)).all()


@pytest.mark.parametrize("engine", ["reference", "compiled"])
@settings(max_examples=25)
@given(seed=seeds)
def test_smoothing_filtering_and_prediction(engine, seed):
    graph, nodes = random_model(seed)
    dense = Dense(nodes)
    assume(not dense.improper)
    post = gbp.infer(graph, engine=engine)
    if not dense.redundant:
        assert post.log_evidence == pytest.approx(dense.log_evidence, rel=1e-9, abs=1e-9)
    for i in range(len(nodes)):
        own = graph["y" if i % 2 else "state"][i // 2]
        assert_moments(post.mean(own), post.cov(own), dense, i)

    for predicted in (False, True):
        known = post.filtered("state", predicted=predicted)
        for t in range(len(graph["state"])):
            so_far = Dense(nodes[: 2 * t + 2 - predicted])
            is_flat = so_far.is_flat(2 * t)
            assert (np.isinf(known.var[t]) == is_flat).all()
            assert (np.isnan(known.mean[t]) == is_flat).all()
            mean = np.where(is_flat, so_far.mean(2 * t), known.mean[t])
            cov = np.where(is_flat | is_flat[:, None], so_far.cov(2 * t), known.cov[t])
            assert_moments(mean, cov, so_far, 2 * t)


def test_joint_draws(engine):
    graph, nodes = random_model(4)
    dense, draws = Dense(nodes), gbp.infer(graph, engine=engine).sample(20_000, rng=0)
    joint = np.concatenate([draws["state"], draws["y"]], axis=2).reshape(20_000, -1)
    every = range(len(nodes))
    cov = np.block([[dense.cov(i, j) for j in every] for i in every])
    assert np.count_nonzero(cov) > 20
    assert_draws_match(joint, np.concatenate([dense.mean(i) for i in every]), cov)


def arma_cov(phi, theta, steps):
    """The autocovariances of an ARMA(1, 1) with unit shocks, in closed form."""
    lags = abs(np.arange(steps) - np.arange(steps)[:, None])
    first = (1 + phi * theta) * (phi + theta) / (1 - phi**2)
    variance = (1 + 2 * phi * theta + theta**2) / (1 - phi**2)
    return np.where(lags, first * phi ** (lags - 1).clip(0), variance)


@pytest.mark.parametrize("theta", [0.4, -2.5])
def test_a_stationary_arma_model_has_its_exact_likelihood_variance_and_forecasts(theta):
    steps, phi = 150, 0.8
    cov = arma_cov(phi, theta, steps + 3)
    y = 5 + np.random.default_rng(0).multivariate_normal(np.zeros(steps), 2 * cov[:-3, :-3])
    shock = np.outer([1, theta], [1, theta]) * gbp.Covariance("shock")
    g = gbp.state_space(
        y, [[phi, 1], [0, 0]], shock, [1, 0], 0, "stationary", state_offset=[1, 0], forecast=3
    )
    fit = gbp.fit(g)
    weights = np.linalg.solve(cov[:-3, :-3], np.c_[y - 5, cov[:-3, -3:]])
    size = (y - 5) @ weights[:, 0] / steps
    assert fit.covariances["shock"] == pytest.approx(size, rel=1e-4)
    best = -(steps + np.linalg.slogdet(2 * np.pi * size * cov[:-3, :-3])[1]) / 2
    assert fit.log_likelihood == pytest.approx(best, rel=1e-9)
    post = gbp.infer(g, {"shock": size})
    assert_allclose(post.mean("y")[-3:], 5 + cov[-3:, :-3] @ weights[:, 0], rtol=1e-9)
    ahead = size * (cov[-3:, -3:] - cov[-3:, :-3] @ weights[:, 1:])
    assert_allclose(post.cov(g["y"][-3:], g["y"][-1]), ahead[-1], rtol=1e-9)


@pytest.mark.parametrize("initial", ["stationary", ([99, 2], [[7, 1], [1, 4]])])
def test_a_flat_level_beside_a_stationary_disturbance(initial, engine):
    y = [1.0, np.nan, 4.0, 3.0]
    F, c, Q = np.diag([1, 0.5]), np.array([0.0, 1.0]), np.diag([1.0, 3.0])
    g = gbp.state_space(y, F, Q, [1, 1], 0, initial, flat=[0], state_offset=c)
    nodes = [Node(1), Node(2, {0: np.eye(2, 1)}, np.array([0, 2]), np.array([[0], [2]]))]
    for t, value in enumerate(y):
        nodes.append(Node(1, {2 * t + 1: np.ones((1, 2))}, [0], np.zeros((1, 0)), [value]))
        nodes.append(Node(2, {2 * t + 1: F}, c, Q**0.5))
    dense, post = Dense(nodes), gbp.infer(g, engine=engine)
    assert post.log_evidence == pytest.approx(dense.log_evidence, rel=1e-12)
    assert_moments(post.mean("state")[2], post.cov("state")[2], dense, 5)
    before = post.filtered("state[0]", predicted=True)
    assert_allclose(before.mean, [np.nan, 2])
    assert_allclose(before.cov, [[np.inf, np.nan], [np.nan, 4]])


@pytest.mark.parametrize(("dim", "flat"), [(2, []), (3, [0]), (10, [])])
def test_a_stationary_start_follows_an_unknown_covariance(dim, flat):
    rng, own = np.random.default_rng(0), slice(len(flat), None)
    F, root = rng.normal(size=(2, dim, dim))
    F *= 0.98 / abs(np.linalg.eigvals(F[own, own])).max()
    F[:, flat] = np.eye(dim)[:, flat]
    Q, y = root @ root.T, rng.normal(size=(5, dim))
    shared = {"design": 1, "obs_cov": 1, "flat": flat, "series": [0, 0, 1, 1, 1]}
    g = gbp.state_space(y, F, gbp.Covariance("Q", dim), initial="stationary", **shared)
    P = np.zeros((dim, dim))
    P[own, own] = solve_discrete_lyapunov(F[own, own], Q[own, own])
    known = gbp.infer(gbp.state_space(y, F, Q, initial=(0, P), **shared))
    post = gbp.infer(g, {"Q": Q})
    assert post.log_evidence == pytest.approx(known.log_evidence, rel=1e-10)
    assert_allclose(post.filtered("state[2]", predicted=True).cov[own, own], P[own, own], rtol=1e-8)


def test_interleaved_series_are_the_same_as_each_alone(engine):
    rng = np.random.default_rng(0)
    series, ahead = np.array(list("bbabcaab")), 2
    owner = np.append(series, np.repeat(["b", "a", "c"], ahead))
    y, u = rng.normal(size=len(series)), rng.normal(size=len(owner))
    is_later = np.array([label in owner[:i] for i, label in enumerate(owner)])
    F, means = rng.normal(size=is_later.sum()), [1.0, 2.0, 3.0]
    shared = {"state_cov": 0.5, "design": 2, "obs_cov": 1, "state_input": 3, "forecast": ahead}
    g = gbp.state_space(y, F, initial=(means, 1), inputs=u, series=series, **shared)
    post, total = gbp.infer(g, engine=engine), 0.0
    for label, mean in zip("bac", means, strict=True):
        own = owner == label
        alone = gbp.state_space(
            y[series == label], F[own[is_later]], initial=(mean, 1), inputs=u[own], **shared
        )
        alone = gbp.infer(alone)
        total += alone.log_evidence
        assert_allclose(post.mean("y")[own], alone.mean("y"), rtol=1e-12)
        assert_allclose(post.filtered("state").mean[own], alone.filtered("state").mean, rtol=1e-12)
    assert post.log_evidence == pytest.approx(total, rel=1e-12)


def test_series_share_unknowns():
    """Noise-free random walks: REML is the mean outer product of all their steps."""
    y = np.random.default_rng(0).normal(size=(30, 2))
    series = np.repeat([0, 1, 2], [4, 1, 25])
    g = gbp.state_space(y, np.eye(2), gbp.Covariance("Q", 2), 1, 0, series=series)
    moves = np.diff(y, axis=0)[np.diff(series) == 0]
    assert_allclose(gbp.fit(g).covariances["Q"], moves.T @ moves / len(moves), rtol=1e-3)
