"""The sparse plan, against the exact dense answer and the reference engine."""

import pickle
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal

import gaussbp as gbp
from gaussbp._util import loops
from gaussbp.engines import sparse
from gaussbp.engines.choice import Solver
from gaussbp.engines.sparse import SparseSweep, sparse_plan
from gaussbp.planning.blocks import Blocks
from tests.dense import build
from tests.engines.test_gradient import with_unknowns
from tests.models import assert_draws_match, cyclic_graph, design, regression, seeds, sums

GRID = list(nx.convert_node_labels_to_integers(nx.grid_2d_graph(7, 9)).edges)


def swept(graph, roots=None):
    flat = gbp.clump(graph)._flat()
    blocks = Blocks(flat.covariances.values())
    plan = sparse_plan(flat, blocks)
    return plan and plan.sweep(laid_out(blocks, roots or {}))


def laid_out(blocks, roots):
    vector = np.zeros(len(blocks.block) + 1)
    for name, root in roots.items():
        vector[blocks.places[name]] = root
    return vector[:-1]


def field(prior, noise=1.0, offset=0.0):
    """Noisy differences on a grid, so that only the prior holds the common level."""
    g, (a, b) = gbp.FactorGraph(), np.transpose(GRID)
    x, steps = g.add_variable("x", size=63), np.random.default_rng(0).normal(size=len(a))
    if prior:
        g.add_factor(x, mean=offset, var=prior)
    g.add_factor(g.add_variable("y", size=len(a), observed=steps), x[a] - x[b], var=noise)
    return g


@pytest.mark.parametrize(
    "family",
    [{}, {"missing": 0.5}, {"units": 60}, {"stiffness": 12}, {"flat": 0.8, "missing": 0.6}],
    ids=str,
)
@settings(max_examples=12)
@given(seed=seeds)
def test_random_graphs_are_solved_or_declined(family, seed):
    nodes, dense = cyclic_graph(seed, singular=0.0, **family)
    sweep = swept(g := build(nodes))
    if dense.improper or sweep is None:
        assert sweep is None
        assert dense.improper or "stiffness" in family
        return
    assert sweep.log_evidence == pytest.approx(dense.log_evidence, rel=1e-9, abs=1e-8)
    for i, a in enumerate(g.variables.values()):
        own, sd = dense.sd(i) > 0, dense.sd(i)
        assert (abs(sweep.mean(a)[0] - dense.mean(i)) <= 1e-9 * sd)[own].all()
        assert_allclose(sweep.variance(a)[0, own], sd[own] ** 2, rtol=1e-8)
        for j, b in enumerate(g.variables.values()):
            unit = np.outer(sd, dense.sd(j))
            assert (abs(sweep.covariance(a, b)[0] - dense.cov(i, j)) <= 1e-8 * unit)[unit > 0].all()


def assert_scores_match(graph, roots, restricted, rtol=1e-7):
    reference = Solver(gbp.clump(graph)._flat(), "reference")
    blocks, ours = reference.blocks, swept(graph, roots).score(restricted)
    theirs = reference.score(vector := laid_out(blocks, roots), restricted)
    assert ours.value == pytest.approx(theirs.value, rel=1e-10)
    for mine, expected in zip(ours[1:3], theirs[1:3], strict=True):
        assert_allclose(mine, expected, rtol=rtol, atol=rtol * abs(expected).max())
    assert_allclose(*(s.sample_size[blocks.diagonal] for s in (ours, theirs)), rtol=rtol)
    changes = np.array([blocks.identity(), blocks.squared(vector)])
    assert_allclose(ours.information(changes), theirs.information(changes), rtol=rtol, atol=1e-9)
    return blocks, vector, ours


@pytest.mark.parametrize("restricted", [True, False])
@settings(max_examples=6)
@given(seed=seeds)
def test_scores_against_the_reference_and_differences(restricted, seed):
    graph, roots = with_unknowns(cyclic_graph(seed, singular=0.0)[0])
    for name, v in list(graph.variables.items()):  # so that the data bear on every unknown
        for k in range(2):
            seen = graph.add_variable(f"{name}_{k}", dim=v.dim, observed=np.arange(v.dim) - k)
            graph.add_factor(seen, mean=v, var=2)
    blocks, vector, score = assert_scores_match(graph, roots, restricted)
    plan = sparse_plan(gbp.clump(graph)._flat(), blocks)
    step = 1e-6 * np.random.default_rng(seed).normal(size=len(vector))
    ahead, behind = (plan.sweep(vector + s).score(restricted).value for s in (step, -step))
    terms = score.gradient * (blocks.squared(vector + step) - blocks.squared(vector - step))
    assert abs(terms.sum() - (ahead - behind)) <= 1e-5 * abs(terms).sum()


@pytest.mark.parametrize("restricted", [True, False])
def test_scores_of_shared_scaled_and_structured_unknowns(restricted):
    rng, g, (a, b) = np.random.default_rng(0), gbp.FactorGraph(), np.transpose(GRID[:30])
    mask = np.array([[1, 0, 1], [0, 1, 0], [1, 0, 1]], bool)
    level, x = g.add_variable("level", dim=3), g.add_variable("x", dim=3, size=b.max() + 1)
    g.add_factor(x, mean=level, cov=gbp.Covariance("S", 3, mask) * rng.uniform(1, 2, x.size))
    data = np.where(rng.random((30, 3)) < 0.2, np.nan, rng.normal(size=(30, 3)))
    y, noise = g.add_variable("y", dim=3, size=30, observed=data), gbp.Covariance("noise")
    g.add_factor(y[:20], mean=x[a[:20]] + x[b[:20]], cov=(np.eye(3) + 0.5) * noise)
    g.add_factor(y[20:], mean=x[a[20:]] - x[b[20:]], var=gbp.Covariance("D", 3, "diagonal"))
    g.add_factor(g.add_variable("lone", observed=2.0), var=noise)
    roots = {"S": np.tril(mask) * 0.7, "noise": 0.6, "D": np.diag([1, 2, 0.5])}
    assert_scores_match(g, roots, restricted)


def test_a_grid_compiled_and_not_in_stretches_and_pickled(monkeypatch):
    y = np.random.default_rng(1).normal(size=len(GRID))
    mean, cov, evidence = regression(design(GRID), y, prior=2.0)
    g, (a, b), found = sums(GRID, y, prior=gbp.Covariance("p")), np.transpose(GRID), []
    for limit, stretch in [(np.inf, 2**28), (-1, 100)]:
        monkeypatch.setattr(loops, "SMALL", limit)
        monkeypatch.setattr(loops, "TINY", limit)
        monkeypatch.setattr(sparse, "_STRETCH", stretch)
        sweep = pickle.loads(pickle.dumps(swept(g, {"p": 2**0.5})))
        found.append(np.append(sweep.variance(g["x"]), sweep.score(True).expected))
    assert_array_equal(*found)
    x = g["x"]
    assert sweep.log_evidence == pytest.approx(evidence, rel=1e-12)
    assert_allclose(sweep.covariance(x[a], x[b]).ravel(), cov[a, b], atol=1e-13)
    assert_allclose(sweep.covariance(x[0], x).ravel(), cov[0], atol=1e-13)
    assert sweep.covariance(x, x[::-1]) is None
    post = gbp.infer(gbp.clump(g), {"p": 2.0})
    assert isinstance(post._solution, SparseSweep)
    assert_allclose(post.cov(x, x[::-1]), cov[:, ::-1].diagonal(), atol=1e-13)
    assert_draws_match(post.sample(5000, rng=0)["x"], mean, cov)


def test_a_sweep_leaves_its_plan_and_earlier_sweeps_alone():
    y = np.random.default_rng(1).normal(size=len(GRID))
    g = sums(GRID, y, prior=gbp.Covariance("p"))
    g.add_factor(g.add_variable("z", observed=1), mean=2 * g["x"][0] - 3 * g["x"][62], var=1)
    X, tree = np.vstack([design(GRID), 2 * np.eye(63)[0] - 3 * np.eye(63)[62]]), gbp.clump(g)
    for prior, post in [(prior, gbp.infer(tree, {"p": prior})) for prior in (1.0, 3.0, 0.2)]:
        mean, cov, _ = regression(X, np.append(y, 1), prior)
        assert_allclose([post.mean("x"), post.var("x")], [mean, cov.diagonal()], atol=1e-12)


@pytest.mark.parametrize("prior", [1e4, 1e9, 1e15, 1e30])
def test_a_weak_prior_costs_no_accuracy(prior):
    post = gbp.infer(gbp.clump(field(prior, noise=0.3)))
    assert isinstance(post._solution, SparseSweep) == (prior < 1e8)
    values, vectors = np.linalg.eigh(nx.laplacian_matrix(nx.Graph(GRID), range(63)).toarray())
    precisions = np.append(0, values[1:]) / 0.3 + 1 / prior
    assert_allclose(post.var("x"), vectors**2 @ (1 / precisions), rtol=1e-9)


@pytest.mark.parametrize("noise", [1.0, 0.3e-100])
def test_a_flat_direction_is_named(noise):
    with pytest.raises(gbp.ImproperPosteriorError, match=r"'x\[\d+\]' has a flat prior"):
        gbp.infer(gbp.clump(field(None, noise)))


def test_it_declines_where_rounding_or_fill_would_decide():
    g = field(gbp.Covariance("p"))
    assert swept(g, {"p": 1e-2}).score(True)
    assert swept(g, {"p": 1e-7}).score(True) is None  # K would be lost
    assert swept(g, {"p": 0.0}) is None
    assert swept(field(1.0, offset=1e6))
    assert swept(field(1e-40, offset=0.1)) is None  # x cannot be held to its sd
    assert swept(sums([range(200)] * 2, [1, 2])) is None  # a junction with a dense precision


def test_a_small_graph_with_cycles_loads_no_compiler():
    code = (
        "import sys, numpy as np, gaussbp as gbp; from tests.models import autoregression\n"
        "gbp.infer(gbp.clump(autoregression(np.ones(500)))).var('x'); print('numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
