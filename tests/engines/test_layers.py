"""The layered plan, against the reference engine and the dense Gaussian."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gaussbp as gbp
from gaussbp.engines.choice import Solver
from gaussbp.engines.layers.plan import layered_plan
from gaussbp.graph.model import flatten
from gaussbp.planning.blocks import Blocks
from tests.engines.layered import RandomLayers
from tests.learning.dense import gls
from tests.models import assert_draws_match


def plan_of(graph):
    flat = flatten(graph)
    blocks = Blocks(flat.covariances.values())
    return layered_plan(flat, blocks), blocks


def random_sweep(seed):
    case = RandomLayers(seed)
    plan, blocks = plan_of(case.graph)
    roots = blocks.identity() + 0.3 * case.rng.normal(size=len(blocks.block))
    return case, blocks, roots, plan.sweep(roots)


def latent_variables(graph):
    return [v for v in graph.variables.values() if v._is_latent]


def is_missing(members):
    observed = members._variable.observed
    if observed is None:
        return np.ones((members.size or 1, members.dim or 1), bool)
    return np.isnan(observed).reshape(-1, members.dim or 1)[members._members]


@pytest.mark.parametrize("seed", range(20))
def test_moments_and_evidence_are_those_of_the_reference_engine(seed):
    case, blocks, roots, sweep = random_sweep(seed)
    reference = gbp.infer(case.graph, blocks.values(blocks.squared(roots)), engine="reference")
    assert sweep.log_evidence == pytest.approx(reference.log_evidence, rel=1e-10)
    variables = latent_variables(case.graph)
    for v in variables:
        keep = is_missing(v)
        for ours, theirs in (sweep.mean, reference.mean), (sweep.variance, reference.var):
            assert_allclose(ours(v)[keep], np.reshape(theirs(v), keep.shape)[keep], 1e-9, 1e-10)
        other = variables[case.rng.integers(len(variables))]
        pair = [w[case.rng.integers(w.size, size=3)] if w.size else w for w in (v, other)]
        for a, b in (v, v), pair:
            ours = sweep.covariance(a, b) * is_missing(a)[:, :, None] * is_missing(b)[:, None]
            assert_allclose(ours, np.reshape(reference.cov(a, b), ours.shape), 1e-9, 1e-10)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("seed", range(40))
def test_the_score_is_that_of_the_dense_gaussian(seed, method):
    case, blocks, roots, sweep = random_sweep(seed)
    entries, score = blocks.squared(roots), sweep.score(method == "reml")
    y, X, V = case.dense(blocks.values(entries))
    assert score.value == pytest.approx(gls(y, X, V, method)[0], rel=1e-10)
    changes = blocks.squared(case.rng.normal(size=(3, len(roots)))) - blocks.identity()
    moves = [case.dense(blocks.values(entries + change))[2] - V for change in changes]
    ahead, behind = (
        np.array([gls(y, X, V + h * D, method)[0] for D in moves]) for h in (1e-5, -1e-5)
    )
    assert_allclose(changes @ score.gradient, (ahead - behind) / 2e-5, rtol=1e-5, atol=1e-6)
    inverse = np.linalg.inv(V)
    P = inverse - inverse @ X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse)
    shifts = np.array(moves) @ P @ y
    assert_allclose(score.information(changes), shifts @ P @ shifts.T / 2, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_draws_have_the_joint_moments(seed):
    case, _, _, sweep = random_sweep(seed)
    nodes = [node for v in latent_variables(case.graph) for node in (v if v.size else [v])]
    nodes = [node for node in nodes if is_missing(node).any()][::2]
    draws = sweep.draws(20_000, np.random.default_rng(0), nodes)
    mean = np.hstack([sweep.mean(node)[0] for node in nodes])
    cov = np.block([[sweep.covariance(a, b)[0] for b in nodes] for a in nodes])
    assert_draws_match(np.hstack([own[:, 0] for own in draws]), mean, cov)
    assert_allclose(sweep.draws(2, np.random.default_rng(0), nodes)[0], draws[0][:2])
