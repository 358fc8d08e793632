"""The gradient from the downward pass, against differences of an exact dense likelihood."""

import copy
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import assume, given, settings
from numpy.testing import assert_allclose

import gaussbp as gbp
from gaussbp.engines import choice
from gaussbp.engines.choice import Solver
from tests.dense import Dense
from tests.models import proper_tree, seeds


def with_unknowns(nodes):
    """The graph of `nodes` with an unknown for every covariance, and the roots of their values."""
    graph, roots = gbp.FactorGraph(), {}
    for i, node in enumerate(nodes):
        graph.add_variable(f"v{i}", dim=node.dim, observed=node.observed)
    for i, node in enumerate(nodes):
        if node.root is not None:
            mean = sum((A @ graph[f"v{j}"] for j, A in node.parents.items()), node.offset)
            graph.add_factor(graph[f"v{i}"], mean=mean, cov=gbp.Covariance(f"c{i}", node.dim))
            roots[f"c{i}"] = np.pad(node.root, [(0, 0), (0, node.dim - node.root.shape[1])])
    return graph, roots


def score_of(graph, roots, method="reml", engine="reference"):
    likelihood = Solver(graph._flat(), engine)
    vector = np.zeros(len(likelihood.blocks.block) + 1)
    for name, root in roots.items():
        vector[likelihood.blocks.places[name]] = root
    score = likelihood.score(vector[:-1], method == "reml")
    return score and (score.value, likelihood.blocks.values(score.gradient))


def dense_likelihood(nodes, method):
    dense = Dense(nodes)
    if method == "ml":
        nodes = copy.deepcopy(nodes)
        for i, node in enumerate(nodes):
            if node.root is None:
                node.observed = None
                node.offset, node.root = dense.mean(i), np.zeros((node.dim, 0))
        dense = Dense(nodes)
    return None if dense.redundant else dense.log_evidence


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize(
    "family",
    [{"singular": 0.0}, {"singular": 0.6}, {"polytree": 0.6}, {"missing": 0.5}],
    ids=["regular", "singular", "polytree", "missing"],
)
@settings(max_examples=12)
@given(seed=seeds)
def test_the_gradient_matches_differences_on_random_trees(family, method, seed):
    nodes, _ = proper_tree(seed, 3, **family)
    graph, roots = with_unknowns(nodes)
    value = dense_likelihood(nodes, method)
    assume(value is not None and roots)
    scores = [score_of(graph, roots, method, engine) for engine in ("reference", "compiled")]
    with patch.object(choice, "_regular", lambda tree: None):
        scores.append(score_of(graph, roots, method, "compiled"))
        with patch.object(choice, "_substituting", lambda tree: None):
            scores.append(score_of(graph, roots, method, "compiled"))
    rng = np.random.default_rng(seed)
    # Σ + h·wwᵀ is a covariance even where Σ is singular, so the difference is one-sided.
    directions = {name: rng.integers(-4, 5, len(root)) / 4 for name, root in roots.items()}

    def moved(sd):
        grown = [
            n if n.root is None else replace(n, root=np.c_[n.root, sd * directions[f"c{i}"]])
            for i, n in enumerate(nodes)
        ]
        return dense_likelihood([squared_up(node) for node in grown], method)

    h = 2.0**-28
    slope = (16 * (moved(h**0.5) - value) - (moved(2 * h**0.5) - value)) / (12 * h)
    for ours, gradient in scores:
        assert ours == pytest.approx(value, rel=1e-9, abs=1e-9)
        terms = [w @ gradient[name] @ w for name, w in directions.items()]
        assert abs(sum(terms) - slope) <= 1e-5 * (1 + np.abs(terms).sum())


def squared_up(node):
    """`Dense` takes no more columns in a root than it has rows."""
    if node.root is None or node.root.shape[1] <= node.dim:
        return node
    return replace(node, root=np.linalg.qr(node.root.T, mode="r").T)


def assert_gradient_matches_infer(graph, values, engine):
    roots = {}
    for name, value in values.items():
        used = np.ix_(*[graph.covariances[name].mask.diagonal()] * 2)
        roots[name] = np.zeros_like(np.atleast_2d(value))
        roots[name][used] = np.linalg.cholesky(np.atleast_2d(value)[used])
    value, gradient = score_of(graph, roots, engine=engine)
    assert value == pytest.approx(gbp.infer(graph, values).log_evidence, rel=1e-12)
    for name, unknown in graph.covariances.items():
        for i, j in np.argwhere(np.tril(unknown.mask)):
            step = np.zeros(unknown.mask.shape)
            step[i, j] = step[j, i] = 1e-5
            ahead, behind = (
                gbp.infer(graph, values | {name: values[name] + s}).log_evidence
                for s in (step, -step)
            )
            assert_allclose(np.sum(gradient[name] * step), (ahead - behind) / 2, rtol=1e-5)


def test_shared_scaled_diagonal_and_block_structures(engine):
    rng = np.random.default_rng(0)
    mask = np.array([[1, 0, 1, 0], [0, 1, 0, 0], [1, 0, 1, 0], [0, 0, 0, 0]], bool)
    blocks, diagonal = gbp.Covariance("blocks", 4, mask), gbp.Covariance("diagonal", 4, "diagonal")
    shared, g = gbp.Covariance("shared"), gbp.FactorGraph()
    x = g.add_variable("x", dim=4, size=6)
    g.add_factor(x[0], var=shared * 3)
    g.add_factor(x[1:], mean=0.8 * x[:-1], cov=rng.uniform(0.5, 2, 5) * blocks)
    y = g.add_variable("y", dim=4, size=6, observed=rng.normal(size=(6, 4)))
    g.add_factor(y[:4], mean=x[:4], var=diagonal * rng.uniform(0.5, 2, (4, 4)))
    g.add_factor(y[4:], mean=x[4:], var=shared)
    g.add_factor(g.add_variable("lone", size=3, observed=[1, 2, 0.5]), mean=1.5, var=shared)
    values = {
        "shared": 0.7,
        "blocks": mask * (0.3 + np.eye(4)),
        "diagonal": np.diag([1, 2, 3, 4.0]),
    }
    assert_gradient_matches_infer(g, values, engine)


@pytest.mark.parametrize("gaps", [False, True])
def test_long_vectors_and_wide_sums(gaps, engine):
    rng = np.random.default_rng(1)
    g, noise = gbp.FactorGraph(), gbp.Covariance("noise")
    a, b = g.add_variable("a", dim=2), g.add_variable("b")
    g.add_factor(b, var=gbp.Covariance("prior"))
    data = np.where(gaps & (rng.random(50) < 0.2), np.nan, rng.normal(size=50))
    mean = rng.normal(size=(50, 2)) @ a + rng.normal(size=50) * b
    g.add_factor(g.add_variable("y", dim=50, observed=data), mean, var=noise * np.ones(50).cumsum())
    parts = g.add_variable("parts", size=20)
    g.add_factor(parts, var=gbp.Covariance("part"))
    g.add_factor(g.add_variable("total", observed=9.0), mean=sum(parts), var=noise)
    assert_gradient_matches_infer(g, {"noise": 0.3, "prior": 2.0, "part": 0.5}, engine)


def test_a_variance_times_known_matrices(engine):
    rng = np.random.default_rng(2)
    g, step, noise = gbp.FactorGraph(), gbp.Covariance("step"), gbp.Covariance("noise")
    roots = rng.normal(size=(5, 3, 2))  # singular
    x = g.add_variable("x", dim=3, size=6)
    g.add_factor(x[0], cov=gbp.Covariance("first", 3))
    g.add_factor(x[1:], mean=0.8 * x[:-1], cov=roots @ roots.mT * step)
    data = np.where(rng.random((6, 3)) < 0.3, np.nan, rng.normal(size=(6, 3)))
    K = np.array([[1, -0.9, 0], [-0.9, 4, 1], [0, 1, 2]])
    g.add_factor(g.add_variable("y", dim=3, size=6, observed=data), mean=x, cov=K * noise)
    assert_gradient_matches_infer(g, {"step": 0.6, "noise": 0.3, "first": K}, engine)


def test_the_average_information_is_that_of_the_dense_model(engine):
    rng, g = np.random.default_rng(3), gbp.FactorGraph()
    S, noise = gbp.Covariance("S", 2), gbp.Covariance("noise")
    lengths, weights, data = rng.uniform(0.5, 2, 5), rng.uniform(0.5, 2, 6), rng.normal(size=6)
    F, Z = rng.normal(size=(2, 2)), rng.normal(size=2)
    x = g.add_variable("x", dim=2, size=6)
    g.add_factor(x[1:], mean=F @ x[:-1], cov=lengths * S)
    g.add_factor(g.add_variable("y", size=6, observed=data), mean=Z @ x, var=weights * noise)
    loading = np.block(
        [[Z @ np.linalg.matrix_power(F, abs(t - s)) * (t >= s) for s in range(6)] for t in range(6)]
    )
    X, shocks, solver = loading[:, :2], loading[:, 2:], Solver(g._flat(), engine)

    def spread(vector):
        own = solver.blocks.values(vector)
        return (
            shocks @ np.kron(np.diag(lengths), own["S"]) @ shocks.T
            + np.diag(weights) * own["noise"]
        )

    roots, changes = rng.normal(size=5), solver.blocks.squared(rng.normal(size=(3, 5)))
    inverse = np.linalg.inv(spread(solver.blocks.squared(roots)))
    P = inverse - inverse @ X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse)
    shifts = np.array([spread(change) @ P @ data for change in changes])
    for restricted in (True, False):
        score = solver.score(roots, restricted)
        solver.score(2 * roots)
        assert_allclose(score.information(changes), shifts @ P @ shifts.T / 2, rtol=1e-9)
