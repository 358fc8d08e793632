import itertools
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gaussbp as gbp
from gaussbp.schedules import BackwardSampling, Flooding, Random, Residual, TwoPass
from tests.dense import build
from tests.models import crossing, cyclic_graph, design, proper_tree, regression, schools, sums

SCHEDULES = [(None, 0), (Flooding(), 0.4), (Random(0), 0)]
SQUARE, SCORES = crossing(2, 2), np.array([1.0, 2, 0, 3])
TRIPLES = list(itertools.combinations(range(4), 3))


def quietly(*args, **options):
    """The result, which must have warned just if it did not converge."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = gbp.loopy(*args, **options)
    assert [w.category for w in caught] == [RuntimeWarning] * (not result.converged)
    return result


@pytest.mark.parametrize("family", [{"singular": 0}, {"singular": 0.8}, {"units": 20}], ids=str)
def test_converged_means_are_exact(family):
    converged = []
    for seed in range(20):
        nodes, dense = cyclic_graph(seed, **family)
        if dense.improper:
            with pytest.raises(gbp.ImproperPosteriorError):
                gbp.loopy(build(nodes))
            continue
        for schedule, damping in SCHEDULES:
            result = quietly(build(nodes), schedule, damping, tol=1e-11)
            converged.append(result.converged)
            for i, node in enumerate(nodes if result.converged else ()):
                error = abs(result.mean(f"v{i}") - dense.mean(i))
                assert (error <= 1e-9 * (dense.sd(i) + node.unit)).all()
    assert np.mean(converged) > 0.7


@pytest.mark.parametrize("seed", range(12))
def test_a_tree_is_exact(seed):
    nodes, dense = proper_tree(seed, 4)
    assert gbp.loopy(build(nodes)).iterations <= 2
    for schedule, damping in SCHEDULES:
        result = gbp.loopy(build(nodes), schedule, damping, tol=1e-12)
        assert not result.approximate
        for i in range(len(nodes)):
            assert_allclose(result.mean(f"v{i}"), dense.mean(i), atol=1e-9)
            assert_allclose(result.var(f"v{i}"), dense.sd(i) ** 2, atol=1e-9)


def test_variances_are_those_of_the_endless_chain():
    result = gbp.loopy(sums(SQUARE, SCORES))
    assert_allclose(result.mean("x"), regression(design(SQUARE), SCORES)[0])
    assert_allclose(result.var("x"), 1 / np.sqrt(5))
    assert_allclose([result.mean("y"), result.var("y")], [SCORES, 0 * SCORES])
    assert result.approximate
    assert "approximate variances" in repr(result)
    assert result.residuals[-1] <= 1e-9 < result.residuals[-2]
    for name in ("log_evidence", "sample", "cov"):
        with pytest.raises(AttributeError, match=r"gbp\.clump"):
            getattr(result, name)
    exact = gbp.loopy(gbp.clump(sums(SQUARE, SCORES)))
    assert_allclose(exact.var("x"), 7 / 15)


@pytest.mark.parametrize("damping", [0, 0.3])
def test_flooding_follows_the_textbook_on_triplets(damping):
    X, y = design(TRIPLES), np.array([6.0, 7, 8, 9])
    to_factor, to_node, prior = np.zeros((2, 4, 4)), np.zeros((2, 4, 4)), 0.0
    for count in range(1, 12):
        old = to_node
        if count > 2:  # until then, the factors of y have heard nothing
            variance = X / np.where(X > 0, to_factor[0], 1)
            mean = to_factor[1] * variance
            C = X / (1 + variance.sum(axis=1, keepdims=True) - variance)
            new = np.array([C, C * (y[:, None] - mean.sum(axis=1, keepdims=True) + mean)])
            to_node = new if count == 3 else damping * old + (1 - damping) * new
        to_factor = old.sum(axis=1, keepdims=True) - old + [[[prior]], [[0]]]
        prior = 0.5
        result = quietly(sums(TRIPLES, y, prior=2), Flooding(), damping, max_iter=count)
        C, u = to_node.sum(axis=1) + [[prior], [0]]
        assert_allclose([result.mean("x"), result.var("x")], [u / C, 1 / C], rtol=1e-12)


@pytest.mark.parametrize("schedule", [TwoPass(), TwoPass("x[3]"), Flooding()], ids=str)
def test_the_standard_schedules_do_the_same_by_name(schedule):
    g = sums(SQUARE, SCORES)
    g.add_factor(g.add_variable("z", dim=2, observed=[1, np.nan]), mean=g["x"][0], var=1)
    quick, named = (gbp.loopy(g, s, 0.2, tol=1e-3) for s in (schedule, lambda mp: schedule(mp)))
    assert_allclose(named.residuals, quick.residuals, rtol=1e-9)
    assert_allclose(named.mean("z"), quick.mean("z"), rtol=1e-12)


def test_own_schedules():
    g, mean = sums(SQUARE, SCORES), regression(design(SQUARE), SCORES)[0]
    pairs = [(f"x[{a}]", f"x[{b}]") for pair in SQUARE for a, b in (pair, pair[::-1])]
    priors = [(f"f_x[{i}]", f"x[{i}]") for i in range(4)]
    both_ways = priors + pairs + [pair[::-1] for pair in priors]
    for schedule in (Residual(), both_ways, lambda mp: itertools.cycle(mp.edges)):
        assert_allclose(gbp.loopy(g, schedule).mean("x"), mean, rtol=1e-8)
    for schedule in (priors + pairs[2:], lambda mp: itertools.cycle(priors), []):
        with pytest.warns(RuntimeWarning, match=r"leaves out \d+ messages"):
            assert not gbp.loopy(g, schedule, max_iter=3).converged


def test_damping_rescues_flooding():
    y = np.array([6.0, 7, 8, 9])
    g = sums(TRIPLES, y, prior=4)
    with pytest.warns(RuntimeWarning, match=r"without bound\. Try damping=0\.5"):
        assert "NOT converged" in repr(gbp.loopy(g, Flooding()))
    assert_allclose(gbp.loopy(g, Flooding(), 0.5).mean("x"), regression(design(TRIPLES), y, 4)[0])


@pytest.mark.parametrize(
    ("graph", "options", "words"),
    [
        (sums(SQUARE, SCORES), {"max_iter": 8, "damping": 0.5}, "After 8 .* Raise max_iter"),
        (sums(SQUARE, SCORES), {"damping": 1 - 1e-12, "max_iter": 5}, "After 5 iterations"),
        (sums(TRIPLES, range(4)), {"schedule": Flooding(), "max_iter": 99}, "if at all"),
        (sums([(0, 1)] * 3, [1, 1, 1], prior=[1, 4], noise=0), {}, "drive a variance to zero"),
    ],
)
def test_failure_is_never_silent(graph, options, words):
    with pytest.warns(RuntimeWarning, match=f"did not converge.*{words}"):
        result = gbp.loopy(graph, **options)
    assert not result.converged
    assert len(result.residuals) == result.iterations <= options.get("max_iter", 1000)


def test_flat_beliefs_are_told_from_an_improper_posterior():
    def line(slopes):
        g = gbp.FactorGraph()
        mean = g.add_variable("a") + np.array(slopes) * g.add_variable("b")
        g.add_factor(g.add_variable("y", size=2, observed=[1, 2]), mean=mean, var=1)
        return g

    with pytest.warns(RuntimeWarning, match="belief in 'a' stays flat"):
        result = gbp.loopy(line([1, -1]))
    assert_allclose([result.mean("a"), result.var("a")], [np.nan, np.inf])
    with pytest.raises(gbp.ImproperPosteriorError, match="'a'"):
        gbp.loopy(line([1, 1]))


@pytest.mark.parametrize(("unit", "shift"), [(1e-100, 0), (1e100, 0), (1, 1e6)])
def test_units_and_origins_do_not_matter(unit, shift):
    g, (i, j) = gbp.FactorGraph(), np.transpose(SQUARE)
    x, variance = g.add_variable("x", size=4), gbp.Covariance("v")
    g.add_factor(x, mean=shift, var=variance)
    y = g.add_variable("y", size=4, observed=unit * SCORES + 2 * shift)
    g.add_factor(y, mean=x[i] + x[j], var=variance)
    result, plain = gbp.loopy(g, covariances={"v": unit**2}), gbp.loopy(sums(SQUARE, SCORES))
    assert_allclose((result.mean(x) - shift) / unit, plain.mean("x"), atol=1e-8)
    assert_allclose(result.residuals[:5], plain.residuals[:5], rtol=1e-3)


def test_impossible_data_raise():
    g = sums(SQUARE, SCORES)
    g.add_factor(g.add_variable("z", size=2, observed=[0, 1]), mean=g["x"][0], var=0)
    constant = sums(SQUARE, SCORES)
    constant.add_factor(constant.add_variable("z", observed=5), mean=constant["y"][0], var=0)
    for graph in (g, constant):
        with pytest.raises(gbp.InconsistentObservationsError, match="'z"):
            gbp.loopy(graph)


def recurrence(steps, weights, seen):
    """A noise-free AR(2) series, observed exactly at some steps; and its true values."""
    true = [1, 0.3]
    while len(true) < steps:
        true.append(weights[0] * true[-1] + weights[1] * true[-2])
    g, true = gbp.FactorGraph(), np.array(true)
    x = g.add_variable("x", size=steps)
    g.add_factor(x[2:], mean=weights[0] * x[1:-1] + weights[1] * x[:-2], var=0)
    g.add_factor(g.add_variable("y", size=len(seen), observed=true[seen]), mean=x[seen], var=0)
    return g, true


@pytest.mark.parametrize(
    ("steps", "weights", "at"), [(500, (1.2, -0.9), 250), (100, (0.5, 0.3), 98)]
)
def test_amplified_rounding_is_neither_an_answer_nor_blamed_on_the_data(steps, weights, at):
    g, true = recurrence(steps, weights, [0, 1, at, at + 1])
    with pytest.warns(RuntimeWarning, match="amplified rounding errors"):
        assert not gbp.loopy(g).converged
    assert_allclose(gbp.infer(gbp.clump(g)).mean("x"), true, atol=1e-12)


def test_a_contradiction_far_along_a_noise_free_chain_raises():
    g, _ = recurrence(80, (2, -1), [0, 1])
    g.add_factor(g.add_variable("z", observed=-1e6), mean=g["x"][-1], var=0)
    with pytest.raises(gbp.InconsistentObservationsError):
        gbp.loopy(g)


def test_a_late_message_calls_for_more_iterations_not_damping():
    with pytest.warns(RuntimeWarning, match="Raise max_iter"):
        gbp.loopy(recurrence(100, (2, -1), [0, 1])[0], max_iter=20)


def test_a_graph_with_nothing_to_infer():
    g = gbp.FactorGraph()
    assert gbp.loopy(g).converged
    g.add_factor(g.add_variable("y", observed=2), var=1)
    assert gbp.loopy(g).mean("y") == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"damping": 1}, "damping must be a number of at least 0 and less than 1"),
        ({"damping": -0.1}, "damping must be"),
        ({"tol": np.nan}, "tol must be finite"),
        ({"max_iter": 0}, "max_iter must be"),
        ({"schedule": Flooding}, "not its class"),
        ({"schedule": "flooding"}, "pairs"),
        ({"schedule": iter([])}, "not an iterator"),
        ({"schedule": BackwardSampling()}, "no exact draws"),
        ({"schedule": lambda mp: mp.sample(1)}, "no exact draws"),
        ({"schedule": TwoPass("z")}, "no variable 'z'"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(gbp.ModelError, match=message):
        gbp.loopy(schools(), **options)
