"""Wide trees in pieces: the same answer, whatever the threads, callers and forks."""

import multiprocessing
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import splu

import gaussbp as gbp
from gaussbp.planning import tree
from tests.models import assert_draws_match

KINDS = "random", "star", "forest", "shuffled", "noise-free", "two parents"


@pytest.fixture(autouse=True)
def small_trees_count_as_large(monkeypatch):
    monkeypatch.setattr(tree, "LARGE", 100)


def wide(kind, n=1500):
    rng, g = np.random.default_rng(0), gbp.FactorGraph()
    x = g.add_variable("x", dim=2, size=n)
    child, parent = np.arange(1, n), rng.integers(0, np.arange(1, n)) * (kind != "star")
    if kind == "forest":
        child, parent = np.arange(50, n), np.arange(n - 50)
    if kind == "shuffled":
        name = rng.permutation(n)
        child, parent = name[child], name[parent]
    mean = np.array([[0.8, 0.3], [-0.2, 0.7]]) @ x[parent] + 0.5
    if kind == "two parents":
        mean += (other := g.add_variable("other", dim=2, size=len(child)))
        g.add_factor(other, var=0.5)
    g.add_factor(x[child], mean=mean, cov=[[1, 0.4], [0.4, 2]])
    data = np.where(rng.random(n) < 0.1, np.nan, rng.normal(size=n))
    y = g.add_variable("y", size=n, observed=data)
    g.add_factor(y, mean=gbp.dot(rng.normal(size=(n, 2)), x), var=float(kind != "noise-free"))
    return g


def results(g):
    post = gbp.infer(g, engine="compiled")
    assert len(post._on_tree.tree.pieces) > 8
    moments = post.log_evidence, post.mean("x"), post.cov("x"), post.cov("x[7]", "x")
    return *moments, post.sample(60, rng=1)["x"]


def assert_identical(a, b):
    for one, other in zip(a, b, strict=True):
        assert_array_equal(one, other)


@pytest.mark.parametrize("kind", KINDS)
def test_pieces_give_the_answer_of_one_sweep(kind, monkeypatch):
    cut = results(wide(kind))
    monkeypatch.setattr(tree, "LARGE", 10**9)
    whole = gbp.infer(wide(kind), engine="compiled")
    assert cut[0] == pytest.approx(whole.log_evidence, rel=1e-12)
    assert_allclose(cut[1], whole.mean("x"), atol=1e-10)
    assert_allclose(cut[2], whole.cov("x"), atol=1e-10)
    assert_allclose(cut[3], whole.cov("x[7]", "x"), atol=1e-10)


def test_pieces_match_a_sparse_solver():
    form = gbp.sparse_form(g := wide("random"))
    mean = splu(form.precision.tocsc()).solve(form.information.toarray())
    assert_allclose(results(g)[1], mean[form.index["x"]], atol=1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_the_number_of_threads_changes_no_bit(kind, monkeypatch):
    found = []
    for count in "125":
        monkeypatch.setenv("GAUSSBP_NUM_THREADS", count)
        found.append(results(wide(kind)))
        assert_identical(found[0], found[-1])


def test_batches_of_draws_are_exact_and_independent():
    post = gbp.infer(g := wide("random", 400), engine="compiled")
    draws, step = post.sample(4000, rng=0)["x"], post._solution.batch
    assert step < 100
    pair = np.hstack([draws[:, 1], draws[:, 0]]), post.mean(g["x"][[1, 0]]).ravel()
    cov = np.block([[post.cov(f"x[{a}]", f"x[{b}]") for b in (1, 0)] for a in (1, 0)])
    assert_draws_match(*pair, cov)
    assert abs(np.corrcoef(draws[step:, 0, 0], draws[:-step, 0, 0])[0, 1]) < 0.1


def test_faults_deep_in_a_piece_are_named():
    g = wide("random")
    g.add_factor(g.add_variable("z", size=2, observed=[0, 1]), [1, 0] @ g["x"][900], var=0)
    with pytest.raises(gbp.InconsistentObservationsError, match=r"'z\[0\]'"):
        gbp.infer(g, engine="compiled")
    g = wide("random")
    g.add_variable("idle")
    with pytest.raises(gbp.ImproperPosteriorError, match="'idle'"):
        gbp.infer(g, engine="compiled")


def test_python_threads_may_share_a_graph_and_a_posterior():
    expected = results(wide("random"))
    g, post = wide("random"), gbp.infer(wide("random"), engine="compiled")
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(results, [g] * 8):
            assert_identical(found, expected)
        for found in pool.map(post.cov, ["x"] * 8):
            assert_array_equal(found, expected[2])


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_process_that_is_forked_beside_a_running_sweep_gets_the_same_answer():
    expected = results(g := wide("random"))
    with ThreadPoolExecutor(1) as threads:
        running = threads.map(results, [g] * 10)
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert_identical(pool.apply_async(results, [g]).get(timeout=120), expected)
        assert_identical(list(running)[-1], expected)
