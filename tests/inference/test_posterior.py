import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import gaussbp as gbp
from gaussbp._util import memory
from gaussbp.engines import tree
from tests.models import schools


def test_pooling_has_its_closed_form(engine):
    y, noise = np.array([28.0, 8.0, -3.0]), np.array([225.0, 100.0, 256.0])
    weight, shrink = 1 / (noise + 25), noise / (noise + 25)
    mu, V = weight @ y / weight.sum(), 1 / weight.sum()
    g = schools()
    post, theta = gbp.infer(g, engine=engine), g["theta"]
    assert (post.mean("mu"), post.var("mu"), post.cov("mu")) == pytest.approx((mu, V, V))
    assert_allclose(post.mean(theta), y + shrink * (mu - y))
    assert_allclose(post.var(theta[::-1]), (25 * shrink + shrink**2 * V)[::-1])
    assert_allclose(post.cov(theta, "mu"), shrink * V)
    assert post.cov("theta[0]", theta[2]) == pytest.approx(shrink[0] * shrink[2] * V)
    expected = norm(mu, weight**-0.5).logpdf(y).sum() + np.log(2 * np.pi * V) / 2
    assert post.log_evidence == pytest.approx(expected)
    assert (
        repr(post) == f"<Posterior of 4 latent nodes, log evidence {expected:.6g}, {engine} engine>"
    )


def test_shapes(engine):
    g = gbp.FactorGraph()
    variables = [
        g.add_variable(*a) for a in [("s",), ("v", 2), ("p", None, 5), ("m", 3, 5), ("e", 2, 0)]
    ]
    for variable in variables:
        g.add_factor(variable, var=1.0)
    s, v, p, m, e = variables
    post = gbp.infer(g, engine=engine)
    for x in variables:
        assert post.mean(x).shape == post.var(x).shape == x.shape
        assert [post.sample(n)[x.name].shape for n in (0, 7)] == [(0, *x.shape), (7, *x.shape)]
    assert isinstance(post.mean(s), float)
    assert [post.cov(x).shape for x in variables] == [(), (2, 2), (5,), (5, 3, 3), (0, 2, 2)]
    pairs = (s, v), (v, m), (m, p), (m[0], v), (m[:1], p), (e, s)
    assert [post.cov(*ab).shape for ab in pairs] == [
        (2,),
        (5, 2, 3),
        (5, 3),
        (3, 2),
        (5, 3),
        (0, 2),
    ]


def test_graphs_without_latent_nodes(engine):
    g = gbp.FactorGraph()
    assert gbp.infer(g, engine=engine).log_evidence == 0
    assert gbp.infer(g, engine=engine).sample(3) == {}
    x, y = g.add_variable("x", observed=1.0), g.add_variable("y", dim=2, observed=[3.0, 4.0])
    g.add_factor(y, mean=x, var=4.0)
    post = gbp.infer(g, root=x, engine=engine)
    assert post.log_evidence == pytest.approx(norm(1, 2).logpdf([3, 4]).sum())
    assert (post.mean(y).tolist(), post.cov(y).tolist()) == ([3, 4], [[0, 0], [0, 0]])
    assert post.sample(2)["y"].tolist() == [[3, 4], [3, 4]]


def test_draws_follow_the_seed_whatever_the_batches(engine, monkeypatch):
    post = gbp.infer(schools(), engine=engine)
    whole, generator = post.sample(10, rng=3)["theta"], np.random.default_rng(3)
    assert_allclose(
        np.vstack([post.sample(n, generator)["theta"] for n in (4, 6)]), whole, rtol=1e-14
    )
    assert_array_equal(post.sample(10, rng=3)["theta"], whole)
    assert (post.sample(10, rng=4)["theta"] != whole).all()
    monkeypatch.setattr(tree, "_BATCH", 12)
    assert_allclose(post.sample(10, rng=3)["theta"], whole, rtol=1e-14)


def test_a_posterior_is_a_snapshot(engine):
    g = schools()
    post = gbp.infer(g, engine=engine)
    prior = g.add_factor(g["mu"], var=0)
    late = g.add_variable("late", observed=1.0)
    post.mean("theta")[:] = 0
    for same in (post, pickle.loads(pickle.dumps(post))):
        assert_allclose(same.mean("theta"), gbp.infer(schools()).mean("theta"))
    assert gbp.infer(g).var("mu") == 0
    for action in (lambda: post.mean(late), lambda: post.message(prior, "mu")):
        with pytest.raises(gbp.ModelError, match="later"):
            action()


@pytest.mark.parametrize("root", ["mu", "x", "z"])
def test_an_improper_posterior_names_the_flat_variable_and_direction(engine, root):
    g = gbp.FactorGraph()
    z, x, mu = (g.add_variable(name, dim=2) for name in ("z", "x", "mu"))
    g.add_factor(x, mean=[[2, 0], [0, 1]] @ mu, var=1.0)
    g.add_factor(z, mean=x, var=1.0)
    g.add_factor(g.add_variable("y", observed=1.0), mean=[1, 1] @ z, var=1.0)
    with pytest.raises(gbp.ImproperPosteriorError, match=r"'mu' has a flat.*'mu' by \[-0.5, 1\]\."):
        gbp.infer(g, root=root, engine=engine)


def test_confounded_flat_variables_are_named_together(engine):
    g = gbp.FactorGraph()
    a, b = g.add_variable("a"), g.add_variable("b")
    g.add_factor(g.add_variable("y", observed=1.0), mean=a + 2 * b, var=1.0)
    with pytest.raises(gbp.ImproperPosteriorError, match=r"'a' by 1 and 'b' by -0\.5"):
        gbp.infer(g, engine=engine)


def test_a_missing_value_without_a_factor_is_improper(engine):
    g = gbp.FactorGraph()
    g.add_variable(
        "x", dim=40, size=2, observed=np.where(np.arange(80).reshape(2, 40) == 45, np.nan, 1)
    )
    with pytest.raises(gbp.ImproperPosteriorError, match=r"'x\[1\]' by \[coordinate 5: 1\]"):
        gbp.infer(g, engine=engine)


def measured_twice(last):
    g = gbp.FactorGraph()
    x = g.add_variable("x", size=3)
    g.add_factor(x[1:], mean=x[:-1] + [1e8, 0.1 - 1e8], var=0)
    y = g.add_variable("y", size=4, observed=[5.0, 0.2, 9.0, last])
    g.add_factor(y, mean=x[[0, 0, 2, 2]], var=[1, 0, 1, 0])
    return g


def test_clashing_observations_are_named(engine):
    with pytest.raises(gbp.InconsistentObservationsError, match=r"'y\[1\]' and 'y\[3\]'"):
        gbp.infer(measured_twice(0.4), engine=engine)
    post = gbp.infer(measured_twice(0.3), engine=engine)
    assert post.sample(2)["x"][:, 0] == pytest.approx(0.2)
    with pytest.raises(gbp.DegenerateEvidenceError, match=r"'y\[1\]' and 'y\[3\]'"):
        _ = post.log_evidence


def test_too_many_nodes_are_refused_before_any_work(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 10**9)
    g = gbp.FactorGraph()
    g.add_variable("x", dim=10, size=10**6)
    with pytest.raises(gbp.TooLargeError, match=r"1,000,000 nodes .* 2\.9\d* GB .* has 1 GB"):
        gbp.infer(g)
    assert "dim" not in vars(g._snapshot)


def test_a_dense_node_that_cannot_fit_is_refused(engine):
    g = gbp.FactorGraph()
    field = g.add_variable("field", dim=10**6)
    g.add_factor(g.add_variable("y", dim=10**6, observed=np.ones(10**6)), mean=field, var=1.0)
    with pytest.raises(gbp.TooLargeError, match=r"'field' of dim 1,000,000.* TB.*size="):
        gbp.infer(g, engine=engine)
    with pytest.raises(gbp.TooLargeError, match="TB"):
        gbp.MessagePassing(g)


@pytest.mark.parametrize(
    ("action", "words"),
    [
        (lambda g, post: post.mean("thta"), "Did you mean 'theta'"),
        (lambda g, post: post.mean(3), "Expected a variable"),
        (lambda g, post: post.mean(schools()["mu"]), "another graph"),
        (lambda g, post: post.cov("theta", g["theta"][:2]), "has 3 and .* has 2"),
        (lambda g, post: post.sample(-1), "number of draws"),
        (lambda g, post: post.sample(1, rng="seed"), "rng must be"),
        (lambda g, post: post.sample(10**12), "1,000,000,000,000 draws of 4 coordinates.*32 TB"),
        (lambda g, post: post.message("mu", "data[0]"), "No edge joins"),
        (lambda g, post: post.message("theta", "mu"), "plate of 3"),
        (lambda g, post: post.message("data[0]", "y[0]"), "is observed"),
        (lambda g, post: post.message("f_mu", "mu"), "no node 'f_mu'"),
        (lambda g, post: gbp.infer(g, engine="numba"), "engine must be"),
        (lambda g, post: gbp.infer(g, root="theta"), "plate of 3"),
        (lambda g, post: gbp.infer("model.json"), "Expected a FactorGraph"),
    ],
)
def test_bad_requests(action, words):
    g = schools()
    with pytest.raises(gbp.ModelError, match=words):
        action(g, gbp.infer(g))
