"""The layered plan, against the reference engine and the dense Gaussian."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gaussbp as gbp
from gaussbp.engines.layers.plan import layered_plan
from gaussbp.graph.model import flatten
from gaussbp.planning.blocks import Blocks
from tests.engines.layered import RandomLayers
from tests.learning.dense import gls
from tests.models import assert_draws_match, autoregression, crossing, sums
from tests.presets.multilevel.data import SLEEP, unbalanced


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


def mixed(groups=30, origin=0.0, change=lambda X, y: (X, y)):
    """y ~ x + z + (z | g), as one writes it on paper. Its values are exact at any origin."""
    rng, g = np.random.default_rng(0), gbp.FactorGraph()
    group = rng.permutation(5 * groups) % groups
    X = np.c_[np.ones(len(group)), rng.integers(-999, 999, (len(group), 2))]
    y = X @ [1, 0.01, 0] + rng.normal(size=groups)[group] + rng.normal(size=len(group))
    X, y = change(X + [0, origin, 0], np.round(y * 1024) / 1024 + origin)
    beta, b = g.add_variable("beta", dim=3), g.add_variable("b", dim=2, size=groups)
    g.add_factor(b, cov=gbp.Covariance("S", 2, "diagonal"))
    mean = X @ beta + gbp.dot(X[:, [0, 2]], b[group])
    g.add_factor(g.add_variable("y", size=len(y), observed=y), mean, var=gbp.Covariance("s"))
    return g


VALUES = {"S": np.diag([1, 1e-6]), "s": 1.0}


def test_a_mixed_model_needs_clump_but_neither_clumps_nor_nodes():
    for run in (gbp.check_tree, gbp.fit, gbp.mcmc, lambda g: gbp.infer(g, VALUES)):
        with pytest.raises(gbp.NotATreeError):
            run(mixed())
    graph = gbp.clump(mixed(200))
    result = gbp.fit(graph)
    assert result.posterior.var("b").shape == (200, 2)
    assert not {"clumps", "_linked"} & set(vars(flatten(graph)))
    gbp.mcmc(graph, draws=5, warmup=5, chains=1, rng=0)
    assert not {"clumps", "_linked"} & set(vars(flatten(graph)))
    assert graph.largest_dim == 3
    with pytest.raises(gbp.TooLargeError):
        gbp.clump(sums(crossing(4, 4), np.arange(16.0)), max_dim=3)


def test_timestamps_beside_an_intercept_lose_no_digit():
    near, far = (gbp.clump(mixed(origin=origin)) for origin in (0.0, 1.7e9))
    plan, _ = plan_of(far)
    assert plan.sweep(np.sqrt([1, 1e-6, 1])) is not None
    near, far = gbp.fit(near), gbp.fit(far)
    assert far.log_likelihood == pytest.approx(near.log_likelihood, abs=1e-10)
    assert_allclose(far.posterior.mean("beta")[1:], near.posterior.mean("beta")[1:], rtol=1e-9)
    assert_allclose(far.posterior.var("b"), near.posterior.var("b"), rtol=1e-9)


def test_collinear_flat_columns_get_the_usual_error():
    graph = gbp.clump(mixed(change=lambda X, y: (X @ [[1, 0.1, 0], [0, 0, 0], [0, 0.3, 1]], y)))
    assert plan_of(graph)[0] is None
    with pytest.raises(gbp.ImproperPosteriorError, match="beta"):
        gbp.infer(graph, VALUES)


def test_a_flat_column_that_cancels_in_substitution_is_no_column():
    g, rng = gbp.FactorGraph(), np.random.default_rng(0)
    y = g.add_variable("y", size=40, observed=rng.normal(size=40))
    mu, theta = g.add_variable("mu"), g.add_variable("theta", dim=3, size=40)
    g.add_factor(theta, np.array([[0.1], [0.2], [-0.3]]) @ mu, var=1)
    g.add_factor(y, np.ones(3) @ theta, var=1)
    with pytest.raises(gbp.ImproperPosteriorError):
        gbp.infer(g)


@pytest.mark.parametrize("noise_sd", [0.0, 1e-9, 1e-200, 1e200, np.inf])
def test_it_gives_up_where_rounding_would_decide(noise_sd):
    assert plan_of(gbp.clump(mixed()))[0].sweep(np.array([1, 1e-3, noise_sd])) is None


def test_an_exact_fit_is_found_and_others_need_no_tree():
    graph = gbp.clump(mixed(change=lambda X, y: (X, X @ [1, 0.25, 3])))
    with pytest.raises(gbp.ModelError, match="no maximum"):
        gbp.fit(graph)
    plan, _ = plan_of(gbp.clump(mixed()))
    assert plan.has_residuals
    assert not plan_of(graph)[0].has_residuals


def test_the_tree_never_takes_a_graph_with_omitted_rows():
    solver = gbp.multilevel("Reaction ~ Days + (1 | Subject)", SLEEP)._estimation.solver
    assert solver.score(np.array([1.0, 0.0])) is None
    assert np.isnan(solver.sweep(np.array([1.0, 0.0])).log_evidence)


@pytest.mark.parametrize("formula", ["y ~ x + (x | a/b) + (0 + z | c)", "y ~ 0 + (1 | c)"])
def test_the_graph_of_a_preset_needs_no_clump(formula):
    assert plan_of(gbp.multilevel(formula, unbalanced()).graph)[0] is not None


def test_other_structures_are_left_alone():
    chain, grid = autoregression(np.zeros(50)), sums([(i, i + 1) for i in range(99)], np.zeros(99))
    assert [plan_of(gbp.clump(graph))[0] for graph in (chain, grid)] == [None, None]


@pytest.mark.parametrize("variances", [[1, 1e9], [1e9, 1e-6], [1e9, 1e9]])
def test_a_vague_prior_costs_the_effects_no_digits(variances):
    g, rng = gbp.FactorGraph(), np.random.default_rng(0)
    b = g.add_variable("b", dim=2, size=10)
    g.add_factor(b, var=variances)
    y = g.add_variable("y", size=50, observed=rng.normal(size=50))
    g.add_factor(y, gbp.dot(rng.normal(size=(50, 2)), b[np.arange(50) % 10]), var=1)
    sweep, reference = plan_of(g)[0].sweep(np.zeros(0)), gbp.infer(g, engine="reference")
    assert_allclose(sweep.mean(b), reference.mean(b), rtol=1e-11)
    assert_allclose(sweep.variance(b), reference.var(b), rtol=1e-11)
