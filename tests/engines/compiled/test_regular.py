"""The quick pass is exact where it runs, and hands over where rounding would decide."""

from unittest.mock import patch

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gaussbp as gbp
from gaussbp.engines import choice
from gaussbp.engines.compiled.general import GeneralPass
from gaussbp.engines.reference import ReferencePass
from gaussbp.planning.hanging import tree_of
from tests.dense import Dense, build, distance, random_tree


def was_quick(post):
    return type(post._on_tree._pass).__name__ == "RegularPass"


@pytest.mark.parametrize(
    "options",
    [
        {"singular": 0.0, "missing": 0.3},
        {"singular": 0.3, "rounded": True},
        {"singular": 0.2, "stiffness": 8},
        {"singular": 0.2, "units": 60},
        {"singular": 0.1, "flat": 0.9},
    ],
    ids=str,
)
def test_it_matches_the_dense_answer(options):
    quick = 0
    for seed in range(400):
        nodes = random_tree(np.random.default_rng(seed), 3, polytree=0, **options)
        try:
            post = gbp.infer(build(nodes), engine="compiled")
        except gbp.ImproperPosteriorError:
            continue
        if was_quick(post):
            assert distance(post, Dense(nodes), nodes) < 1e-9
            if (quick := quick + 1) == 12:
                break
    assert quick == 12


@pytest.mark.parametrize("dim", [1, 7, 8, 19])
def test_the_widest_nodes_and_long_observations(dim):
    rng, g = np.random.default_rng(dim), gbp.FactorGraph()
    x = g.add_variable("x", dim=dim, size=6)
    root, noise = rng.normal(size=(5, dim, max(dim - 2, 1))), rng.normal(size=(19, 19))
    g.add_factor(x[1:], rng.normal(size=(5, dim, dim)) @ x[[0, 0, 1, 1, 3]], cov=root @ root.mT)
    y = g.add_variable("y", dim=19, size=6, observed=rng.normal(size=(6, 19)))
    g.add_factor(y, mean=rng.normal(size=(19, dim)) @ x + 1, cov=noise @ noise.T + np.eye(19))
    post, reference = (gbp.infer(g, engine=name) for name in ("compiled", "reference"))
    assert was_quick(post)
    assert post.log_evidence == pytest.approx(reference.log_evidence, rel=1e-11)
    assert_allclose(post.mean(x), reference.mean(x), atol=1e-10)
    assert_allclose(post.cov(x, x[2]), reference.cov(x, x[2]), atol=1e-10)


@pytest.mark.parametrize("seed", range(20))
def test_a_direction_that_only_rounding_informs_is_flat(seed):
    """The step leaves a whole column of rounding errors, which no scaling would show up."""
    rng, g = np.random.default_rng(seed), gbp.FactorGraph()
    view = rng.uniform(0.1, 1, 3)
    unseen = np.cross(view, rng.normal(size=3))
    top, x = g.add_variable("top", dim=2), g.add_variable("x", dim=3, size=4)
    g.add_factor(x, mean=np.column_stack([view, unseen]) @ top, var=seed % 2)
    g.add_factor(g.add_variable("y", size=4, observed=[1, 2, 0, 3]), mean=view @ x, var=1)
    with pytest.raises(gbp.ImproperPosteriorError, match="'top'"):
        gbp.infer(g, engine="compiled")


@pytest.mark.parametrize("pinned", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_correlated_noise_lends_nothing_to_a_coordinate_that_is_never_seen(seed, pinned):
    rng, g = np.random.default_rng(seed), gbp.FactorGraph()
    x, root = g.add_variable("x", dim=2), rng.normal(size=(2, 2, 2))
    y = g.add_variable("y", dim=2, size=2, observed=[[np.nan, 1], [np.nan, 2]] if pinned else None)
    g.add_factor(y, mean=0.7 * x, cov=root @ root.mT)
    if not pinned:
        g.add_factor(g.add_variable("z", size=2, observed=[1, 2]), mean=[0, 1] @ y, var=1)
    with pytest.raises(gbp.ImproperPosteriorError, match="'x'"):
        gbp.infer(g, engine="compiled")


def test_mirrored_branches_do_not_hide_each_other_s_rounding():
    g = gbp.FactorGraph()
    x, u = g.add_variable("x", dim=1), g.add_variable("u", dim=2, size=2)
    g.add_factor(u, mean=np.array([[[0.1], [0.3]], [[-0.1], [-0.3]]]) @ x, var=1)
    g.add_factor(g.add_variable("y", size=2, observed=[1, 2]), mean=[3, -1] @ u, var=1)
    with pytest.raises(gbp.ImproperPosteriorError, match="'x'"):
        gbp.infer(g, engine="compiled")


@pytest.mark.parametrize("growth", [1.001, 1.01, 1.05])
def test_a_growing_state_that_is_never_seen_is_flat_in_any_coordinates(growth):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        U = np.linalg.qr(rng.normal(size=(3, 3)))[0]
        F = U @ [[1, 1, 0], [0, 1, 0], [0.5, 0, growth]] @ U.T
        with pytest.raises(gbp.ImproperPosteriorError):
            gbp.infer(gbp.state_space(rng.normal(size=1000), F, 1, U.T[:1], 1), engine="compiled")


def test_variances_whose_ratio_is_beyond_the_range_of_a_float():
    g = gbp.FactorGraph()
    y = g.add_variable("y", size=2, observed=[4e81, 0])
    g.add_factor(y, mean=g.add_variable("x"), var=[1e162, 1e-162])
    expected = -np.log(2 * np.pi * 1e162) / 2 - 8
    assert gbp.infer(g, engine="compiled").log_evidence == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("seed", [4, 486, 634, 922, 1315])
def test_data_whose_last_digit_outweighs_their_noise_lose_nothing(seed):
    options = {"polytree": 0, "missing": 0.04, "stiffness": 40, "singular": 0.1}
    graph = build(random_tree(np.random.default_rng(seed), 3 + seed % 2, **options))
    with patch.object(choice, "_regular", lambda tree: None):
        general = gbp.infer(graph, engine="compiled").log_evidence
    assert gbp.infer(graph, engine="compiled").log_evidence == pytest.approx(general, rel=1e-9)


def test_information_fades_to_nothing_across_a_long_gap():
    y = np.full(3000, np.nan)
    y[[0, -1]] = 1.0, 2.0
    post = gbp.infer(gbp.state_space(y, 0.5, 0.75, 1, 1, (0, 1)), engine="compiled")
    assert was_quick(post)
    assert post.log_evidence == pytest.approx(-np.log(4 * np.pi) - 5 / 4, rel=1e-12)
    assert_allclose(post.mean("state")[[0, 1500, -1]], [0.5, 0, 1], atol=1e-12)


def chain(seed, dim, noise=1.0, steps=7, series=1):
    """Gaps, correlated and singular noise, offsets, and a start that is flat, proper or both."""
    rng = np.random.default_rng(seed)
    root, mixing = rng.normal(size=(dim, max(dim - 2, 2))), rng.normal(size=(2, 2))
    y = rng.normal(size=(series * (steps + dim), 2))
    y[rng.random(y.shape) < 0.2] = np.nan
    start = [{}, {"initial": (np.ones(dim), root @ root.T)}, {"initial": (0, 1), "flat": [0]}]
    return gbp.state_space(
        y,
        np.linalg.qr(rng.normal(size=(dim, dim)))[0],
        root @ root.T,
        rng.normal(size=(len(y), 2, dim)),
        noise * mixing @ mixing.T + np.eye(2) * noise,
        state_offset=rng.normal(size=dim),
        series=np.arange(len(y)) % series,
        **start[seed % 3],
    )


@pytest.mark.parametrize("predicted", [False, True])
@pytest.mark.parametrize(("dim", "series"), [(1, 3), (3, 2), (9, 1)])
@pytest.mark.parametrize("seed", range(3))
def test_the_kalman_filter_matches_the_messages(seed, dim, series, predicted):
    graph = chain(seed, dim, series=series)
    post = gbp.infer(graph, engine="compiled")
    with patch.object(GeneralPass, "from_below", None):
        ours = post.filtered("state", predicted=predicted)
    theirs = gbp.infer(graph, engine="reference").filtered("state", predicted=predicted)
    assert_allclose(ours.mean, theirs.mean, rtol=1e-8, atol=1e-9)
    assert_allclose(ours.cov, theirs.cov, rtol=1e-8, atol=1e-9)


def assert_same_residuals(tree, rng):
    """Returns whether the quick pass took the tree."""
    equations, quick = tree.equations, choice._regular(tree)
    entries = np.zeros(len(equations.target), int)
    for first, rows in zip(equations.row_at, equations.rows, strict=True):
        entries[first : first + rows] = [rows, 1, rng.integers(2, size=rows)][rng.integers(3)]
    wanted, targets = np.append(0, entries.cumsum()), rng.normal(size=(len(entries), 10))
    if quick is None or quick.residuals(wanted) is None:
        return False
    for given in (None, targets):
        ours, theirs = (each.residuals(wanted, given) for each in (quick, ReferencePass(tree)))
        assert_allclose(ours.r, theirs.r, rtol=1e-8, atol=1e-8 * abs(theirs.r).max())
        assert_allclose(ours.mean, theirs.mean, rtol=1e-8, atol=1e-8 * abs(theirs.mean).max())
        if given is None:
            assert ours.log_evidence == pytest.approx(theirs.log_evidence, rel=1e-9)
            assert (abs(ours.K - theirs.K) <= 1e-9 * (abs(theirs.K) + ours.terms.max())).all()
    return True


@pytest.mark.parametrize("options", [{"singular": 0.0, "missing": 0.3}, {"singular": 0.5}], ids=str)
def test_its_r_and_k_are_those_of_the_reference(options):
    quick = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        graph = build(random_tree(rng, 4, polytree=0, **options))
        quick += assert_same_residuals(tree_of(graph._flat(), {}, None), rng)
    assert quick > 12


@pytest.mark.parametrize(("dim", "noise"), [(2, 1.0), (11, 1.0), (2, 0.0), (5, 0.0)])
def test_the_same_on_wide_and_noise_free_chains(dim, noise):
    rng, y = np.random.default_rng(dim), np.random.default_rng(0).normal(size=20)
    F, shocks = 0.8 * np.linalg.qr(rng.normal(size=(dim, dim)))[0], rng.normal(size=(dim, 2))
    graph = gbp.state_space(y, F, shocks @ shocks.T, rng.normal(size=dim), noise)
    assert assert_same_residuals(tree_of(graph._flat(), {}, None), rng)


@pytest.mark.parametrize("seed", range(8))
def test_an_exact_row_of_which_only_rounding_is_left_is_redundant(seed):
    """The mean and the noise span the same plane, so one combination of y holds by necessity."""
    rng, g = np.random.default_rng(seed), gbp.FactorGraph()
    x, root = g.add_variable("x", size=2), rng.normal(size=(3, 2))
    g.add_factor(x[1], mean=x[0], var=1)
    y = g.add_variable("y", dim=3, observed=np.zeros(3))
    g.add_factor(y, mean=root @ rng.normal(size=(2, 1)) @ x[1], cov=root @ root.T)
    with pytest.raises(gbp.DegenerateEvidenceError):
        _ = gbp.infer(g, engine="compiled").log_evidence
