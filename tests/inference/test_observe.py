"""A factor from `observe` acts as an observed child would, in every call."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gaussbp as gbp
from tests.dense import Dense, random_tree
from tests.models import seeds
from tests.paper import rewritten


@pytest.mark.parametrize("cycles", [False, True])
@given(seed=seeds, singular=st.sampled_from([0.0, 0.7]))
def test_random_graphs_match_the_dense_answer(tmp_path_factory, cycles, seed, singular):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("observe") / "g.json"
    nodes = random_tree(rng, 4, singular=singular, cycles=cycles, polytree=0.5, flat=0.1)
    dense = Dense(nodes)
    assume(not dense.improper)
    graph, _ = rewritten(nodes, rng)
    gbp.save(graph := gbp.clump(graph) if cycles else graph, path)
    for g, engine in ((graph, "reference"), (gbp.load(path), "compiled")):
        post = gbp.infer(g, engine=engine)
        assert list(post.sample(1, rng=0)) == list(g.variables)
        for i in (int(name[1:]) for name in g.variables):
            scale = 1 + dense.sd(i) + abs(dense.mean(i))
            assert np.all(abs(post.mean(f"v{i}") - dense.mean(i)) < 1e-9 * scale)
            assert np.all(abs(post.cov(f"v{i}") - dense.cov(i)) < 1e-9 * np.outer(scale, scale))
        if not dense.redundant:
            assert post.log_evidence == pytest.approx(dense.log_evidence, rel=1e-9, abs=1e-9)


DATA = np.random.default_rng(1).normal(size=(12, 2)).cumsum(axis=0)
DATA[3], DATA[5, 0] = np.nan, np.nan


def pair(cov=((1.0, 0.4), (0.4, 2.0)), step=1.0):
    """One model, with `observe` and with an observed child."""
    graphs = gbp.FactorGraph(), gbp.FactorGraph()
    for g in graphs:
        x = g.add_variable("x", dim=2, size=12)
        g.add_factor(x[1:], mean=x[:-1], var=step)
    graphs[0].observe(graphs[0]["x"] + 1, DATA, cov=cov, name="y")
    y = graphs[1].add_variable("y", dim=2, size=12, observed=DATA)
    graphs[1].add_factor(y, mean=graphs[1]["x"] + 1, cov=cov)
    return graphs


def test_message_passing_loopy_and_the_sparse_form():
    g, plain = pair()
    post, passing, form = gbp.infer(plain), gbp.MessagePassing(g).run(), gbp.sparse_form(g)
    assert_allclose(passing.belief("x[5]").cov, post.cov("x[5]"))
    assert passing.belief("x[5]").log_integral == pytest.approx(post.log_evidence)
    assert {end for edge in passing.edges for end in edge} == set(g.to_networkx())
    assert_allclose(gbp.infer(g).message("y[5]", "x[5]").C, post.message("f_y[5]", "x[5]").C)
    assert_allclose(gbp.loopy(g).var("x"), post.var("x"))
    assert_allclose(gbp.infer(g).filtered("x").mean, post.filtered("x").mean)
    assert list(form.index) == ["x"]
    assert form.precision.shape == (24, 24)
    cov = np.linalg.inv(form.precision.toarray())
    assert_allclose(cov.diagonal()[form.index["x"]], post.var("x"))


def test_networkx_has_a_factor_and_no_variable():
    nodes = pair()[0].to_networkx().nodes
    assert nodes["y[0]"]["kind"] == "factor"
    assert "y[3]" not in nodes
    assert sum(node["kind"] == "variable" for node in nodes.values()) == 12


def test_fit_and_mcmc():
    g, plain = pair(gbp.Covariance("r"), gbp.Covariance("q"))
    found, expected = gbp.fit(g), gbp.fit(plain)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-9)
    assert found.covariances["q"] == pytest.approx(expected.covariances["q"], rel=1e-4)
    draws, other = (gbp.mcmc(h, draws=1000, chains=2, rng=0, workers=1) for h in (g, plain))
    assert set(draws) == {"x", "q", "r"}
    a, b = draws.table("q").iloc[0], other.table("q").iloc[0]
    assert abs(a["mean"] - b["mean"]) < 5 * np.hypot(a["mcse_mean"], b["mcse_mean"])
    new = draws.posterior_predictive(rng=1)["y"]
    assert new.shape == (2, 1000, 12, 2)
    assert np.isnan(new[:, :, 3]).all()


def test_a_constraint_on_a_sum(engine):
    g, variances = gbp.FactorGraph(), np.arange(1.0, 6)
    x = g.add_variable("x", size=5)
    g.add_factor(x, var=variances)
    g.observe(x.sum(), 30.0, var=0)
    post = gbp.infer(g, engine=engine)
    assert_allclose(post.mean(x), 2 * variances)
    assert_allclose(post.var(x), variances - variances**2 / 15)
    assert post.log_evidence == pytest.approx(-(np.log(2 * np.pi * 15) + 60) / 2)


def test_a_message_brings_its_scale(engine):
    message, g = gbp.Message(0.7, [[2, 1], [1, 3]], [1, -1]), gbp.FactorGraph()
    x = g.add_variable("x", size=2)
    g.observe(x, message)
    post = gbp.infer(g, engine=engine)
    assert post.log_evidence == pytest.approx(message.log_integral)
    assert_allclose(post.mean(x), np.linalg.solve([[2, 1], [1, 3]], [1, -1]))
    assert gbp.MessagePassing(g).run().belief(x[1]).log_integral == pytest.approx(post.log_evidence)


def test_a_cycle_is_named_by_its_factors():
    g = gbp.FactorGraph()
    x = g.add_variable("x", size=3)
    g.observe(x[[1, 2, 0]] - x, var=1.0, name="ring")
    with pytest.raises(gbp.NotATreeError) as error:
        gbp.check_tree(g)
    assert set(error.value.cycle) == {f"{name}[{i}]" for name in ("x", "ring") for i in range(3)}


def test_simulate_says_why_it_cannot():
    with pytest.raises(gbp.ModelError, match=r"g.without\('y'\)"):
        gbp.simulate(pair()[0], 1)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda g, x: g.observe(3.0, x, var=1), "value comes second"),
        (lambda g, x: g.observe(x, [1, 2, 3], var=1), "Cannot match 'x'"),
        (lambda g, x: g.observe(x), "cov"),
        (lambda g, x: g.observe(x, var=-1), "negative"),
        (lambda g, x: g.observe(x, var=1, name="x"), "taken"),
        (lambda g, x: g.observe(x, gbp.Message.flat(5)), "dim 5 fits neither"),
        (lambda g, x: g.observe(x, gbp.Message.flat(2), var=1), "needs neither"),
        (lambda g, x: g.observe(pair()[0]["x"], var=1), "another graph"),
    ],
)
def test_a_bad_call_is_explained_and_changes_nothing(call, words):
    g, _ = pair()
    before = repr(g)
    with pytest.raises(gbp.ModelError, match=words):
        call(g, g["x"])
    assert repr(g) == before


def test_an_unknown_through_a_known_matrix(tmp_path):
    R, F, rng = np.array([[0.5], [1.0]]), np.array([[1, 1], [0, 1]]), np.random.default_rng(0)
    data = rng.normal(size=40).cumsum().cumsum() + rng.normal(size=40)

    def track(cov):
        g = gbp.FactorGraph()
        x = g.add_variable("x", dim=2, size=40)
        g.add_factor(x[1:], mean=F @ x[:-1], cov=cov)
        g.observe(x.coords[0], data, var=1.0)
        return g

    gbp.save(track(R @ gbp.Covariance("q", dim=1) @ R.T), tmp_path / "g.json")
    found = gbp.fit(gbp.load(tmp_path / "g.json"))
    expected = gbp.fit(track(R @ R.T * gbp.Covariance("q")))
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-9)
    assert_allclose(found.covariances["q"], [[expected.covariances["q"]]], rtol=1e-4)
    assert_allclose(found.posterior.mean("x"), expected.posterior.mean("x"), rtol=1e-3)


@pytest.mark.parametrize("shape", ["chain", "random tree"])
@pytest.mark.parametrize("total", [np.sum, sum])
def test_a_long_sum_on_cycles_becomes_a_running_sum(shape, total, tmp_path):
    rng, g, n = np.random.default_rng(0), gbp.FactorGraph(), 150
    later, label, y = np.arange(1, n), rng.permutation(n), rng.normal(size=n)
    child, parent = label[later], label[later - 1 if shape == "chain" else rng.integers(later)]
    x, B = g.add_variable("x", size=n), np.kron(np.eye(3), np.ones(n // 3))
    g.observe(x[child] - x[parent], var=0.5)
    g.observe(x, y, var=2.0)
    g.observe(total(x), var=0, name="zero")
    thirds = g.observe(B @ x, [5, np.nan, 1], var=1.0)
    gbp.save(tree := gbp.clump(g, max_dim=40), tmp_path / "g.json")

    D = np.eye(n)[child] - np.eye(n)[parent]
    P = np.linalg.inv(2 * D.T @ D + np.eye(n) / 2 + B[::2].T @ B[::2])
    P -= np.outer(P.sum(0), P.sum(0)) / P.sum()
    for graph in (tree, gbp.load(tmp_path / "g.json")):
        assert_allclose(gbp.infer(graph).var("x"), P.diagonal())
        assert_allclose(gbp.infer(graph).mean("x"), P @ (y / 2 + [5, 1] @ B[::2]), atol=1e-12)
    post, plain = (gbp.infer(h.given({thirds: [5, 2, 1]})) for h in (tree, gbp.clump(g)))
    assert post.log_evidence == pytest.approx(plain.log_evidence)
    assert_allclose(post.leave_one_out(thirds).z, plain.leave_one_out(thirds).z)
    assert list(g) == ["x"]
