"""Clumped graphs against dense answers."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from numpy.testing import assert_allclose
from scipy.sparse import diags_array, eye_array
from scipy.sparse.linalg import spsolve

import gaussbp as gbp
from tests.dense import build, distance
from tests.models import (
    assert_draws_match,
    autoregression,
    crossing,
    cyclic_graph,
    design,
    regression,
    seeds,
    sums,
)

FAMILIES = {
    "regular": {"singular": 0.0},
    "singular": {"singular": 0.8, "missing": 0.4},
    "units": {"units": 20},
}


@pytest.mark.parametrize("family", FAMILIES)
@settings(max_examples=15)
@given(seed=seeds)
def test_random_graphs_with_cycles(family, seed):
    nodes, dense = cyclic_graph(seed, **FAMILIES[family])
    tree = gbp.clump(build(nodes))
    for engine in ("reference", "compiled"):
        if dense.improper:
            with pytest.raises(gbp.ImproperPosteriorError, match=r"'v\d' has a flat prior"):
                gbp.infer(tree, engine=engine)
            continue
        post = gbp.infer(tree, engine=engine)
        assert distance(post, dense, nodes) < 1e-9
        if dense.redundant:
            with pytest.raises(gbp.DegenerateEvidenceError):
                _ = post.log_evidence


@settings(max_examples=8)
@given(seed=seeds)
def test_joint_draws_and_messages_by_hand(seed):
    nodes, dense = cyclic_graph(seed)
    assume(not dense.improper)
    tree, names = gbp.clump(build(nodes)), [f"v{i}" for i in range(len(nodes))]
    draws = gbp.infer(tree).sample(5000, rng=0)
    assert list(draws) == names
    assert_draws_match(np.hstack(list(draws.values())), dense._mean, dense._cov)
    passing = gbp.MessagePassing(tree).run()
    for i, name in enumerate(names):
        assert_allclose(passing.belief(tree[name]).mean, dense.mean(i), atol=1e-9)
        assert_allclose(passing.belief(name).cov, dense.cov(i), atol=1e-9)


@pytest.mark.parametrize(
    "pairs",
    [
        crossing(5, 3),
        [range(20)] * 3,
        [range(2)] * 5,
        np.random.default_rng(0).integers(0, 45, (400, 2)).tolist(),
        [(0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (4, 2), (4, 5), (5, 6), (5, 6)],
    ],
    ids=["crossed", "a wide junction", "a tall junction", "large clumps", "several blocks"],
)
@pytest.mark.parametrize("root", [None, "x[0]"])  # a root takes the junction tree
def test_sums_against_a_dense_regression(pairs, root):
    y = np.random.default_rng(1).normal(size=len(pairs))
    g = sums(pairs, y, prior=2.0)
    post, x = gbp.infer(gbp.clump(g), root=root), g["x"]
    mean, cov, evidence = regression(design(pairs), y, prior=2.0)
    assert_allclose(post.mean(x), mean, atol=1e-12)
    assert_allclose([post.cov(member, x) for member in x], cov, atol=1e-12)
    assert post.log_evidence == pytest.approx(evidence, rel=1e-12)


@pytest.mark.parametrize("noise", [1.0, 1e-12])
def test_a_long_autoregression_against_a_sparse_solver(noise):
    y = np.random.default_rng(0).normal(size=3000)
    y[5::7] = np.nan
    shocks = diags_array([1, -0.5, -0.3], offsets=[0, -1, -2], shape=(3000, 3000)).tolil()
    shocks[1, 0] = 0
    precision = shocks.T @ shocks + eye_array(3000) * ~np.isnan(y) / noise
    post = gbp.infer(gbp.clump(autoregression(y, noise=noise)))
    assert_allclose(
        post.mean("x"), spsolve(precision.tocsc(), np.nan_to_num(y) / noise), atol=1e-11
    )


def test_a_long_vector_with_gaps_hangs_from_a_cycle():
    rng, g = np.random.default_rng(0), sums(crossing(2, 2), [1, 2, 0, 3])
    X, z = rng.normal(size=(40, 2)), np.append(np.nan, rng.normal(size=39))
    mean = X[:, :1] @ g["x"][0] + X[:, 1:] @ g["x"][1]
    g.add_factor(g.add_variable("z", dim=40, observed=z), mean=mean, var=1)
    rows = np.vstack([design(crossing(2, 2)), np.pad(X[1:], ((0, 0), (0, 2)))])
    expected = X[0] @ regression(rows, np.r_[1, 2, 0, 3, z[1:]])[0][:2]
    for result in (gbp.infer(gbp.clump(g)), gbp.loopy(g, damping=0.5, tol=1e-11)):
        assert_allclose(result.mean("z"), np.append(expected, z[1:]), rtol=1e-8)


def test_contradictions_round_a_cycle_are_found():
    tree = gbp.clump(sums(crossing(2, 2), [1, 2, 0, 3], noise=0))
    with pytest.raises(gbp.InconsistentObservationsError, match=r"'y\[\d\]'"):
        gbp.infer(tree)


def test_messages_and_filtering_where_nothing_was_merged():
    g = sums(crossing(2, 2), [1, 2, 0, 3])
    z = g.add_variable("z", size=3)
    g.add_factor(z[0], mean=g["x"][0], var=1)
    g.add_factor(z[1:], mean=z[:-1], var=1)
    post = gbp.infer(gbp.clump(g))
    assert_allclose(post.message("f_z[0]", z[0]).mean, 0.6)
    assert_allclose(post.filtered(z).var, 7 / 15 + np.arange(1, 4))
    with pytest.raises(gbp.ModelError, match="clumping took it away"):
        post.message("f_y[0]", "x[0]")
    with pytest.raises(gbp.ModelError, match="merged its members"):
        post.filtered("x")
