"""The pass for wide nodes, against the reference engine and against differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import gaussbp as gbp
from gaussbp._util.arrays import starts
from gaussbp.engines.reference import ReferencePass
from gaussbp.engines.wide import WIDE, WidePass, wide_pass
from gaussbp.planning.equations import equations_of
from gaussbp.planning.rewrite import as_tree
from gaussbp.planning.tree import hang
from tests.dense import build, random_tree
from tests.models import moving_average


def tree_of(graph, root=None):
    flat = graph._flat()
    return hang(as_tree(equations_of(flat, {}), flat), root)


def all_wanted(tree, whole=True):
    """The entries of K that pair each row with its factor's rows, or only with itself."""
    equations = tree.equations
    counts = np.zeros(len(equations.target), int)
    for first, rows in zip(equations.row_at, equations.rows, strict=True):
        counts[first : first + rows] = rows if whole else 1
    return starts(counts)


def assert_close(ours, theirs, scale):
    assert (abs(ours - theirs) <= 1e-8 * scale).all()


def matches_reference(tree, whole=True):
    """Whether the pass gave every result. Those that it gave must be right."""
    ours, theirs = WidePass(tree), ReferencePass(tree)
    if (upward := ours.run()) is None:
        return False
    expected = theirs.run()
    assert expected.has_density
    assert upward.log_evidence == pytest.approx(expected.log_evidence, rel=1e-9, abs=1e-8)
    if (moments := ours.moments()) is None:
        return False
    mean, variance, _ = theirs.moments()
    sd = np.sqrt(variance)
    size = sd + abs(mean) + (sd == 0) * abs(mean).max(initial=0) * 1e-6
    assert_close(moments.mean, mean, size)
    assert_close(moments.variance, variance, variance)
    for a in range(1, min(len(tree.node), 6)):
        for b in (a, len(tree.node) - a):
            pair = np.array([a]), np.array([b])
            scale = np.outer(*(sd[tree.start[n] : tree.start[n + 1]] for n in (a, b)))
            assert_close(ours.covariances(*pair), theirs.covariances(*pair), scale)

    wanted = all_wanted(tree, whole)
    if (found := ours.residuals(wanted)) is None:
        return False
    expected = theirs.residuals(wanted)
    noise = tree.equations.variance
    unit = 1e-6 / noise[noise > 0].min(initial=1) + abs(expected.K).max(initial=0)
    assert_close(found.K, expected.K, unit)
    assert_close(found.r, expected.r, unit**0.5 + abs(expected.r).max(initial=0))
    targets = np.random.default_rng(0).normal(size=(len(noise), 2)) * np.sqrt(noise[:, None])
    if found := ours.residuals(wanted, targets):
        expected = theirs.residuals(wanted, targets)
        assert_close(found.r, expected.r, unit**0.5 + abs(expected.r).max(initial=0))
        assert_close(found.mean, expected.mean, (size + abs(expected.mean).max(axis=1))[:, None])
    return found is not None


FAMILIES = {
    "regular": ({"singular": 0, "flat": 0, "missing": 0}, 1.0),
    "flat": ({"singular": 0, "flat": 0.7}, 0.5),
    "singular": ({"singular": 0.5, "flat": 0.1}, 0.1),
    "polytree": ({"singular": 0.1, "polytree": 0.7, "rounded": True}, 0.5),
    "missing": ({"singular": 0.1, "missing": 0.5}, 0.5),
    "stiff": ({"singular": 0.1, "stiffness": 12, "units": 30, "rounded": True}, 0.3),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_random_trees(family):
    options, share = FAMILIES[family]
    taken = []
    for seed in range(10):
        graph = build(random_tree(np.random.default_rng(seed), 4, **options))
        latent = np.flatnonzero(graph._flat().latent)
        root = int(latent[-1]) if seed % 2 and len(latent) else None
        taken.append(matches_reference(tree_of(graph, root), whole=seed % 3 > 0))
    assert np.mean(taken) >= share


def seasonal(period=6, steps=22, shocks=(0.5, 1e-4, 0.1), noise=0.3):
    """A local linear trend and a season, with gaps and a flat start."""
    F, Z = np.eye(period + 1, k=-1), np.eye(period + 1)[[0, 2]].sum(axis=0, keepdims=True)
    F[:3] = 0
    F[0, :2], F[1, 1], F[2, 2:] = 1, 1, -1
    y = np.random.default_rng(0).normal(size=steps).cumsum()
    y[5::17] = np.nan
    return gbp.state_space(y, F, np.diag(np.pad(shocks, (0, period - 2))), Z, noise)


def breeding_data(count, rank, who):
    """The kinship of `count` animals; and the fixed design and trait of a record for each `who`."""
    rng = np.random.default_rng(0)
    markers = rng.normal(size=(count, rank)) / rank**0.5
    y = (markers @ rng.normal(size=rank))[who] + rng.normal(size=len(who))
    return markers @ markers.T, np.c_[np.ones(len(who)), rng.normal(size=len(who))], y


def kinship(count, rank, plate, genetic=2.0, noise=0.5, records=1):
    g, who = gbp.FactorGraph(), np.arange(count * records) % count
    K, X, y = breeding_data(count, rank, who)
    u, beta, Z = g.add_variable("u", count), g.add_variable("beta", 2), np.eye(count)[who]
    g.add_factor(u, cov=genetic * K)
    shape = {"size" if plate else "dim": len(y)}
    g.add_factor(g.add_variable("y", observed=y, **shape), mean=Z @ u + X @ beta, var=noise)
    return gbp.clump(g) if plate else g


def sensors(dim=10, steps=10):
    """Correlated readings, of which some are missing at most steps."""
    rng = np.random.default_rng(0)
    F, Q, Z = (rng.normal(size=(dim, dim)) / dim**0.5 for _ in range(3))
    y = np.where(rng.random((steps, 5)) < 0.3, np.nan, rng.normal(size=(steps, 5)))
    return gbp.state_space(y, F, Q @ Q.T, Z[:5], np.eye(5) + 0.5, (np.ones(dim), np.eye(dim)))


@pytest.mark.parametrize(
    "make",
    [
        seasonal,
        lambda: seasonal(shocks=(0.5, 0, 0)),
        lambda: seasonal(noise=0),
        lambda: seasonal(shocks=(0.4, 5e-11, 2e-9)),
        sensors,
        lambda: moving_average([0.3], np.random.default_rng(0).normal(size=20))[0],
        lambda: kinship(12, 20, plate=False),
        lambda: kinship(12, 5, plate=False, genetic=0),
        lambda: kinship(8, 5, plate=True, records=14),
    ],
)
def test_it_takes_everyday_models(make):
    assert matches_reference(tree_of(make()))


def test_draws_have_the_joint_covariance():
    for tree in map(tree_of, (kinship(6, 3, plate=False), seasonal(4, 12))):
        ours, theirs = WidePass(tree), ReferencePass(tree)
        assert ours.run()
        theirs.run()
        # Each draws from standard normals by a linear map, whose square is the covariance.
        a, b = (own.deviations(np.eye(tree.start[-1])) for own in (ours, theirs))
        assert_allclose(a.T @ a, b.T @ b, atol=1e-10)


def test_the_gradient_matches_differences_where_variances_are_zero():
    for graph in (seasonal(4, 20, (0.5, 0, 0.1), 0), kinship(8, 3, plate=False)):
        ours = WidePass(tree := tree_of(graph))
        variance, wanted = tree.equations.variance, all_wanted(tree, whole=False)
        value, r, K = ours.residuals(wanted)[:3]
        for at, row in enumerate(np.flatnonzero(np.diff(wanted))[:40]):
            before, moved = variance[row], []
            for step in (1e-6, 2e-6):
                variance[row] = before + step
                moved.append(ours.run().log_evidence - value)
            variance[row] = before
            slope = (4 * moved[0] - moved[1]) / 2e-6
            assert (r[row, 0] ** 2 - K[at]) / 2 == pytest.approx(slope, rel=1e-5, abs=1e-6)


def test_a_smooth_kernel_that_is_singular_to_rounding():
    g, at = gbp.FactorGraph(), np.linspace(0, 6, 40)
    K, y = np.exp(-((at[:, None] - at) ** 2) / 2), np.sin(at)
    g.add_factor(f := g.add_variable("f", dim=40), cov=K)
    g.add_factor(g.add_variable("y", dim=40, observed=y), mean=f, var=0.1)
    ours, V = WidePass(tree_of(g)), K + 0.1 * np.eye(40)
    assert ours.run().log_evidence == pytest.approx(multivariate_normal(cov=V).logpdf(y), abs=1e-9)
    assert_allclose(ours.moments().variance, np.diag(K - K @ np.linalg.solve(V, K)), rtol=1e-9)


@pytest.mark.parametrize("plate", [False, True])
def test_a_fit_of_a_wide_singular_model_reaches_the_dense_maximum(plate):
    graph = kinship(WIDE, 30, plate, gbp.Covariance("genetic"), gbp.Covariance("noise"))
    fit, (K, X, y) = gbp.fit(graph), breeding_data(WIDE, 30, np.arange(WIDE))

    def deviance(logs):
        V = np.exp(logs[0]) * K + np.exp(logs[1]) * np.eye(len(y))
        data = np.column_stack([X, y])
        *pivots, residual = np.linalg.cholesky(data.T @ np.linalg.solve(V, data)).diagonal() ** 2
        log_det = np.linalg.slogdet(V)[1] + np.log(pivots).sum()
        return log_det + residual + (len(y) - 2) * np.log(2 * np.pi)

    best = minimize(deviance, [0, 0])
    assert fit.log_likelihood == pytest.approx(-best.fun / 2, abs=1e-7)
    assert_allclose([*fit.covariances.values()], np.exp(best.x), rtol=1e-4)


def test_the_gradient_of_a_long_factor_is_left_to_another_pass():
    ours = WidePass(tree := tree_of(kinship(3, 3, plate=False, records=50_000)))
    assert ours.run()
    assert ours.residuals(all_wanted(tree, whole=False)) is None


def test_a_residual_that_is_all_rounding_is_not_divided_by_its_sd():
    g = gbp.FactorGraph()
    x = g.add_variable("x", dim=2)
    g.add_factor(x, var=1)
    g.add_factor(g.add_variable("y", size=2, observed=[0, 1]), [1, 0] @ x, var=[1e-40, 1])
    ours = WidePass(tree := tree_of(g))
    assert ours.run()
    assert ours.residuals(all_wanted(tree)) is None


def test_many_small_factors_are_left_to_the_compiled_passes():
    assert wide_pass(tree_of(seasonal(WIDE, 1500)))
    assert wide_pass(tree_of(seasonal(2, 100)))
    assert not wide_pass(tree_of(seasonal(2, 1500)))


def seen_exactly(A):
    g = gbp.FactorGraph()
    g.add_factor(x := g.add_variable("x", dim=3), var=1)
    g.add_factor(g.add_variable("y", dim=3, observed=np.sum(A, axis=1)), np.array(A) @ x, var=0)
    return g


def turned(F, Z, start, steps):
    """A chain in axes that are turned, so that no zero in it is exact."""
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    y = np.random.default_rng(0).normal(size=steps)
    return gbp.state_space(y, turn @ F @ turn.T, np.eye(2), [Z @ turn.T], 1, *start)


@pytest.mark.parametrize(
    "make",
    [
        lambda: turned(np.diag([0.5, 0.9]), [1, 0], (), 10),  # a flat direction
        lambda: turned(np.diag([0.5, 1.5]), [1, 0], (), 200),  # rounding would grow to inform it
        lambda: turned(np.diag([0.5, 1.5]), [1, 0], [(np.zeros(2), np.eye(2))], 200),
        lambda: seasonal(shocks=(0, 1, 0), noise=0),  # an exact row that no shock reaches
        lambda: seen_exactly([[0.3, 0.7, 0.1], [0.9, 2.1, 0.3], [1, -1, 2]]),  # redundant rows
        lambda: moving_average([3.0], np.random.default_rng(0).normal(size=60))[0],
    ],
    ids=["flat", "flat and unstable", "unseen and unstable", "exact", "redundant", "amplifying"],
)
def test_it_gives_up_where_rounding_would_decide(make):
    assert not matches_reference(tree_of(make()))


def test_a_long_wide_chain_takes_the_regular_pass_and_agrees():
    graph = sensors(dim=WIDE + 3, steps=40)
    post, wide = gbp.infer(graph, engine="compiled"), WidePass(tree_of(graph))
    assert post.log_evidence == pytest.approx(wide.run().log_evidence, rel=1e-10)
    ours, theirs = post._on_tree.moments, wide.moments()
    assert not isinstance(post._on_tree.solved, WidePass)
    assert_allclose(ours.variance, theirs.variance, rtol=1e-8, atol=1e-20)
    assert_allclose(ours.mean, theirs.mean, rtol=1e-8, atol=1e-9)
