"""Moments of expressions, and `joint`, against the dense answer and closed forms."""

from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import gaussbp as gbp
from gaussbp.engines.questions import covariances
from tests.dense import Dense, random_tree
from tests.models import seeds
from tests.paper import rewritten, spelt

FAMILIES = {
    "regular": {"singular": 0.0},
    "singular": {"singular": 0.8, "missing": 0.4},
    "units": {"units": 20},
    "cycles": {"cycles": True, "polytree": 0.6},
}


@pytest.mark.parametrize("family", FAMILIES)
@given(seed=seeds, engine=st.sampled_from(["reference", "compiled"]))
def test_random_expressions_match_the_dense_answer(family, seed, engine):
    rng = np.random.default_rng(seed)
    nodes = random_tree(rng, 4, flat=0.1, **FAMILIES[family])
    dense = Dense(nodes)
    assume(not dense.improper)
    graph, _ = rewritten(nodes, rng)
    post = gbp.infer(gbp.clump(graph) if family == "cycles" else graph, engine=engine)
    unit, W, parts = np.concatenate([node.unit for node in nodes]), [], []
    for rows in (2, 3):
        W.append(np.zeros((rows, len(unit))))
        parts.append(1.0)
        for name in rng.choice(list(graph), 3):
            span = dense.spans[int(name[1:])]
            A = rng.integers(-2, 3, W[-1][:, span].shape) / unit[span]
            W[-1][:, span] += A
            parts[-1] += spelt(A, graph[name], rng)
    (e, f), W = parts, np.vstack(W)
    mean, cov = W @ dense._mean + 1, W @ dense._cov @ W.T
    joint, atol = post.joint(e, f), 1e-10 * (1 + cov.max() + abs(mean).max())
    assert_allclose(post.mean(e), mean[:2], atol=atol)
    assert_allclose(post.var(f), cov.diagonal()[2:], atol=atol)
    assert_allclose(post.cov(f), cov[2:, 2:], atol=atol)
    assert_allclose(post.cov(e, f), cov[:2, 2:], atol=atol)
    assert_allclose(joint.mean, mean, atol=atol)
    assert_allclose(joint.cov, cov, atol=atol)
    assert joint.log_integral == pytest.approx(0, abs=1e-9)
    assert len(joint.constraints[1]) == np.sum(np.linalg.eigvalsh(cov) < 1e-12 * (1 + cov.max()))


def chain(n, rng):
    """A chain with a singular step, and its dense posterior."""
    F, R, y = np.array([[0.9, 1], [0, 0.5]]), np.array([[0.5], [1.0]]), rng.normal(size=n)
    g = gbp.state_space(y, F, R @ R.T, [1, 0], 2.0, ([0, 0], np.eye(2)))
    lift = np.linalg.inv(np.eye(2 * n) - np.kron(np.eye(n, k=-1), F))
    noise = np.kron(np.eye(n), R @ R.T)
    noise[:2, :2] = np.eye(2)
    P = lift @ noise @ lift.T
    gain = np.linalg.solve(P[::2, ::2] + 2 * np.eye(n), P[::2]).T
    return g, gain @ y, P - gain @ P[::2]


def moving_average(n, rng):
    """Noise-free and not invertible, so that substitution from the root down amplifies rounding."""
    F, R, y = np.array([[0.0, 1], [0, 0]]), np.array([[0.2], [1.0]]), rng.normal(size=n)
    first = R @ R.T + np.diag([1.0, 0])
    g = gbp.state_space(y, F, R @ R.T, [1, 0], 0.0, ([0, 0], first))
    lift = np.kron(np.eye(n, n + 1, 1), R) + np.kron(np.eye(n, n + 1), F @ R)
    P = lift @ lift.T
    gain = np.linalg.solve(P[::2, ::2], P[::2]).T
    return g, gain @ y, P - gain @ P[::2]


N = 30
SPARSE = np.random.default_rng(0).normal(size=(7, N)) * (np.arange(N) % 7 == np.arange(7)[:, None])
PLATES = [
    lambda x, first, total: x[1:] - 2 * x[:-1],
    lambda x, first, total: x[::-1] + x,
    lambda x, first, total: x - x[4],
    lambda x, first, total: x - total(x) / N + 3 * x[0],
    lambda x, first, total: total(x)[None] if isinstance(x, np.ndarray) else total(x),
    lambda x, first, total: sparse.csr_array(SPARSE) @ first,
]


@pytest.mark.parametrize("many", [1, 1000])
@pytest.mark.parametrize("model", [chain, moving_average])
def test_plates_sums_and_shared_nodes(engine, model, many):
    g, mean, cov = model(N, np.random.default_rng(0))
    post, x, eye = gbp.infer(g, engine=engine), g["state"], np.eye(2 * N).reshape(N, 2, -1)
    assert post._on_tree.moments.amplifies == (model is moving_average)
    for write in PLATES:
        e = write(x, x.coords[1], np.sum)
        W = write(eye, eye[:, 1], lambda a: a.sum(axis=0)).reshape(-1, e.dim or 1, 2 * N)
        with patch.object(covariances, "_MANY", many):
            found = post.mean(e), post.var(e), post.cov(e), post.cov(e, x[2])
        blocks = W @ cov @ W.mT
        expected = W @ mean, blocks.diagonal(axis1=1, axis2=2), blocks, W @ cov[:, 4:6]
        for a, b in zip(found, expected, strict=True):
            assert_allclose(np.ravel(a), b.ravel(), rtol=1e-9, atol=1e-11 * cov.max())
    assert_allclose(post.joint(x).cov, cov, atol=1e-11 * cov.max())


@pytest.mark.parametrize("n", [40, 1200])
def test_differences_keep_their_digits_beside_a_vague_level(n):
    g = gbp.FactorGraph()
    x = g.add_variable("x", size=n)
    g.add_factor(x[0], var=1e20)
    g.add_factor(x[1:], mean=x[:-1], var=1e-6)
    post = gbp.infer(g)
    assert_allclose(post.var(x[1:] - x[:-1]), 1e-6, rtol=1e-12)
    assert_allclose(post.var(x - x[0]), 1e-6 * np.arange(n), rtol=1e-12)
    assert_allclose(post.var((x - x[0]).sum()), 1e-6 * (np.arange(n) ** 2).sum(), rtol=1e-12)


def test_joint_keeps_a_narrow_direction_that_a_covariance_would_lose():
    g = gbp.FactorGraph()
    a, b = g.add_variable("a"), g.add_variable("b")
    g.add_factor(a, var=1e12)
    g.add_factor(b, mean=a, var=1e-6)
    assert_allclose(gbp.infer(g).joint(a, b).C, [[1e6, -1e6], [-1e6, 1e6]], rtol=1e-9)


def test_separate_trees_add_their_variances(engine):
    g = gbp.FactorGraph()
    a, b = (g.add_variable(name, size=20) for name in "ab")
    for x, step in ((a, 1.0), (b, 2.0)):
        g.add_factor(x[0], var=step)
        g.add_factor(x[1:], mean=x[:-1], var=step)
    assert_allclose(gbp.infer(g, engine=engine).var(a - b), 3 * np.arange(1, 21))


def mixed_model(crossed):
    rng, g, n = np.random.default_rng(0), gbp.FactorGraph(), 300
    X, group, other = rng.normal(size=(n, 2)), rng.integers(12, size=n), rng.integers(9, size=n)
    beta, u = g.add_variable("beta", dim=2), g.add_variable("u", size=12)
    v, y = g.add_variable("v", size=9), rng.normal(size=n)
    g.add_factor(u, var=2.0)
    g.add_factor(v, var=0.5)
    fitted = X @ beta + u[group] + v[other] if crossed else X @ beta + u[group]
    g.observe(fitted, y, var=1.5, name="y")
    Z = np.hstack([X, np.eye(12)[group], np.eye(9)[other] * crossed])
    return gbp.clump(g), fitted, Z, np.diag([0, 0] + [0.5] * 12 + [2] * 9), y


@pytest.mark.parametrize("crossed", [False, True])
@pytest.mark.parametrize("engine", ["auto", "reference"])
def test_a_mixed_model(engine, crossed):
    g, fitted, Z, prior, y = mixed_model(crossed)
    post, cov = gbp.infer(g, engine=engine), np.linalg.inv(Z.T @ Z / 1.5 + prior)
    assert_allclose(post.mean(fitted), Z @ cov @ Z.T @ y / 1.5)
    assert_allclose(post.var(fitted), np.vecdot(Z @ cov, Z))
    assert_allclose(post.cov(fitted, g["beta"]), Z @ cov[:, :2])
    assert_allclose(post.var(g["u"].sum()), cov[2:14, 2:14].sum())
    assert_allclose(post.joint("beta", "u").cov, cov[:14, :14], atol=1e-12)


def test_a_wide_chain_and_a_long_vector_with_gaps():
    rng, g, d = np.random.default_rng(0), gbp.FactorGraph(), 80
    x, A = g.add_variable("x", dim=d, size=3), rng.normal(size=(d, d)) / 9
    g.add_factor(x[0], var=1.0)
    g.add_factor(x[1:], mean=A @ x[:-1], var=0.5)
    assert_allclose(gbp.infer(g).cov(x[1:] - A @ x[:-1]), [np.eye(d) / 2] * 2, atol=1e-12)
    g, data = gbp.FactorGraph(), np.where(np.arange(d) < 3, np.nan, 1.0)
    mu, y = g.add_variable("mu"), g.add_variable("y", dim=d, observed=data)
    g.add_factor(y, mean=mu, var=2.0)
    assert_allclose(gbp.infer(g).var(y - mu), np.where(np.arange(d) < 3, 2, 2 / 77))
    assert_allclose(gbp.infer(g).var(y.sum(axis=-1)), 6 + 9 * 2 / 77)


def test_empty_plates_and_known_values():
    g = gbp.FactorGraph()
    y = g.add_variable("y", size=3, observed=[1, 2, 4])
    post = gbp.infer(g)
    assert post.var(2 * y[:0]).shape == post.mean(2 * y[:0]).shape == (0,)
    assert (post.mean(y.sum()), post.var(y.sum()), post.var(y[:0].sum())) == (7, 0, 0)
    assert_allclose(post.var(y - y.sum()), 0)
    assert_allclose(post.joint(y).mean, [1, 2, 4])


def test_bad_questions_are_refused():
    g = gbp.FactorGraph()
    x = g.add_variable("x", size=1000)
    g.add_factor(x, var=1.0)
    post = gbp.infer(g)
    with pytest.raises(gbp.TooLargeError, match="2,000,000 coordinates"):
        post.joint(x[np.zeros(2_000_000, int)])
    with pytest.raises(gbp.ModelError, match="takes some variables"):
        post.joint()
    with pytest.raises(gbp.ModelError, match="pairs members"):
        post.cov(2 * x, x[:3])
    with pytest.raises(gbp.ModelError, match="another graph"):
        post.var(2 * gbp.FactorGraph().add_variable("x", size=1000))
