"""Random forests against the exact dense answer, and what must not change it."""

import copy
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gaussbp as gbp
from gaussbp.engines.compiled import backward
from gaussbp.engines.conditionals import Conditionals
from tests.dense import Dense, build, distance, random_tree, rescaled
from tests.models import assert_draws_match, proper_tree, seeds

ENGINES = "reference", "compiled"
FAMILIES = {
    "regular": {"singular": 0.0},
    "singular": {"singular": 0.8},
    "polytree": {"polytree": 0.6, "flat": 0.1},
    "missing": {"missing": 0.5},
    "rounded": {"rounded": True},
    "units": {"units": 20},
    "stiff": {"stiffness": 8},
}


@pytest.mark.parametrize("family", FAMILIES)
@given(seed=seeds)
def test_both_engines_match_the_dense_answer_or_raise_as_it_says(family, seed):
    nodes = random_tree(np.random.default_rng(seed), 4, **FAMILIES[family])
    dense, graph = Dense(nodes), build(nodes)
    for engine in ENGINES:
        if dense.improper:
            with pytest.raises(gbp.ImproperPosteriorError):
                gbp.infer(graph, engine=engine)
            continue
        post = gbp.infer(graph, engine=engine)
        assert post.engine == engine
        assert distance(post, dense, nodes) < 1e-9
        if dense.redundant:
            with pytest.raises(gbp.DegenerateEvidenceError):
                _ = post.log_evidence


@given(seed=seeds)
def test_disturbed_noise_free_data_are_inconsistent_just_when_the_dense_answer_is(seed):
    nodes, _ = proper_tree(seed, 3, singular=0.9)
    nodes[-1].observed = nodes[-1].observed + 2.0**-16
    dense = Dense(nodes)
    for engine in ENGINES:
        if dense.inconsistent:
            with pytest.raises(gbp.InconsistentObservationsError):
                gbp.infer(build(nodes), engine=engine)
        else:
            assert distance(gbp.infer(build(nodes), engine=engine), dense, nodes) < 1e-9


@given(seed=seeds, root=st.integers(0, 7), order=st.permutations(range(8)))
def test_root_and_order_of_construction_do_not_matter(seed, root, order):
    nodes, dense = proper_tree(seed, 4)
    for engine in ENGINES:
        post = gbp.infer(build(nodes, order), root=f"v{root}", engine=engine)
        assert distance(post, dense, nodes) < 1e-9


@given(seed=seeds, decades=st.sampled_from([3, 12, 40]))
def test_units_do_not_matter(seed, decades):
    nodes, dense = proper_tree(seed, 4)
    rng = np.random.default_rng(seed)
    factors = [10.0 ** rng.uniform(-decades, decades, node.dim) for node in nodes]
    jacobian = 0.0
    for node, factor in zip(nodes, factors, strict=True):
        seen = np.zeros(node.dim, bool) if node.observed is None else ~np.isnan(node.observed)
        jacobian += np.log(factor) @ (int(node.root is None) - seen)
    for engine in ENGINES:
        post = gbp.infer(build(rescaled(nodes, factors)), engine=engine)
        for i, factor in enumerate(factors):
            assert_allclose(post.mean(f"v{i}") / factor, dense.mean(i), rtol=1e-8, atol=1e-8)
            cov = post.cov(f"v{i}") / np.outer(factor, factor)
            assert_allclose(cov, dense.cov(i), rtol=1e-8, atol=1e-8)
        if not dense.redundant:
            assert post.log_evidence - jacobian == pytest.approx(dense.log_evidence, abs=1e-8)


@given(seed=seeds)
def test_shifting_every_variable_moves_only_the_means(seed):
    nodes, dense = proper_tree(seed, 4, singular=0.2)
    assume(not dense.redundant)
    rng = np.random.default_rng(seed)
    shifts = [rng.integers(-9, 10, node.dim) * 2.0**23 for node in nodes]
    moved = copy.deepcopy(nodes)
    for node, shift in zip(moved, shifts, strict=True):
        if node.root is not None:
            node.offset += shift - sum(A @ shifts[j] for j, A in node.parents.items())
        if node.observed is not None:
            node.observed += shift
    for engine in ENGINES:
        post = gbp.infer(build(moved), engine=engine)
        # Values near 1e8 carry about eight digits after the point.
        assert post.log_evidence == pytest.approx(dense.log_evidence, abs=1e-5)
        for i, shift in enumerate(shifts):
            error = abs(post.mean(f"v{i}") - shift - dense.mean(i))
            assert (error < 1e-5 * (1 + dense.sd(i))).all()
            assert_allclose(post.cov(f"v{i}"), dense.cov(i), rtol=1e-9, atol=1e-9)


@given(seed=seeds, root=st.integers(0, 7))
def test_draws_have_the_whole_joint_covariance(seed, root):
    nodes, dense = proper_tree(seed, 4, polytree=0.5)
    for engine in ENGINES:
        draws = gbp.infer(build(nodes), root=f"v{root}", engine=engine).sample(4000, rng=seed)
        assert_draws_match(np.hstack(list(draws.values())), dense._mean, dense._cov)


@settings(max_examples=20)
@given(seed=seeds, root=st.integers(0, 9))
@patch.object(backward, "substitute", lambda *_: True)
@patch.object(Conditionals, "amplify", lambda *_: True)
def test_the_route_without_substitution_is_exact_on_any_tree(seed, root):
    nodes, dense = proper_tree(seed, 5, polytree=0.4)
    for engine in ENGINES:
        post = gbp.infer(build(nodes), root=f"v{root}", engine=engine)
        assert post._on_tree.moments.amplifies
        assert distance(post, dense, nodes) < 1e-9
        draws = np.hstack(list(post.sample(2000, rng=seed).values()))
        assert_draws_match(draws, dense._mean, dense._cov)
