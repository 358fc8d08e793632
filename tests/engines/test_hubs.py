"""A chain with shared coefficients, against the reference engine on its clumps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gaussbp as gbp
from gaussbp.engines.choice import Solver
from gaussbp.engines.hubs import HubSweep
from tests.models import assert_draws_match


def model(seed, noise="h", prior=False, steps=12):
    """A singular state that inputs drive, seen with regressors, some of it not at all."""
    rng, g = np.random.default_rng(seed), gbp.FactorGraph()
    beta, push = g.add_variable("beta", dim=2), g.add_variable("push")
    x = g.add_variable("x", dim=3, size=steps)
    if prior:
        g.add_factor(beta, mean=[1, 2], cov=gbp.Covariance("B", 2))
    F, mask = 0.9 * np.linalg.qr(rng.normal(size=(3, 3)))[0], np.diag([1, 1, 0]) @ np.ones((3, 3))
    mean = F @ x[:-1] + rng.normal(size=(steps - 1, 3, 1)) @ push + 0.5
    g.add_factor(x[1:], mean=mean, cov=gbp.Covariance("Q", 3, mask * mask.T))
    data = np.where(np.arange(steps) % 5 == 3, np.nan, rng.normal(size=steps))
    mean = rng.normal(size=3) @ x + gbp.dot(rng.normal(size=(steps, 2)), beta)
    variance = gbp.Covariance(noise) if noise else 0
    g.add_factor(g.add_variable("y", size=steps, observed=data), mean=mean, var=variance)
    values = {"B": [[2, 1], [1, 3]], "Q": [[1, 0.3, 0], [0.3, 2, 0], [0, 0, 0]], "h": 0.4}
    return gbp.clump(g), {name: values[name] for name in g.covariances}


@pytest.mark.parametrize(("noise", "prior"), [("h", False), ("h", True), (None, False)])
def test_the_posterior(noise, prior):
    g, values = model(0, noise, prior)
    post, reference = gbp.infer(g, values), gbp.infer(g, values, engine="reference")
    gbp.infer(g, {name: 2 * np.array(value) for name, value in values.items()})
    assert isinstance(post._solution, HubSweep)
    assert post.log_evidence == pytest.approx(reference.log_evidence, rel=1e-10)
    nodes = [g["beta"], g["push"], g["x"][0], g["x"][7], g["y"][3]]
    for name in g:
        assert_allclose(post.mean(name), reference.mean(name), atol=1e-9)
        assert_allclose(post.var(name), reference.var(name), atol=1e-9)
        assert_allclose(post.cov(name, "beta"), reference.cov(name, "beta"), atol=1e-9)
    draws = post.sample(20_000, rng=0)
    joint = np.c_[
        draws["beta"], draws["push"], draws["x"][:, 0], draws["x"][:, 7], draws["y"][:, 3]
    ]
    shapes = [[(a.dim or 1, b.dim or 1) for b in nodes] for a in nodes]
    cov = [
        [np.reshape(reference.cov(a, b), shape) for b, shape in zip(nodes, row, strict=True)]
        for a, row in zip(nodes, shapes, strict=True)
    ]
    assert_draws_match(joint, np.hstack([reference.mean(node) for node in nodes]), np.block(cov))


@pytest.mark.parametrize(("prior", "restricted"), [(False, True), (True, True), (False, False)])
def test_the_score(prior, restricted):
    flat, rng = model(1, prior=prior)[0]._flat(), np.random.default_rng(0)
    solver, reference = Solver(flat), Solver(flat, "reference")
    for _ in range(2):
        roots = solver.blocks.identity() + 0.3 * rng.normal(size=len(solver.blocks.block))
        changes = solver.blocks.squared(rng.normal(size=(2, len(roots))))
        sweep = solver.sweep(roots)
        assert isinstance(sweep, HubSweep)
        with np.errstate(all="ignore"):
            ours, theirs = sweep.score(restricted), reference.score(roots, restricted)
        assert ours.value == pytest.approx(theirs.value, rel=1e-10)
        assert_allclose(ours.gradient, theirs.gradient, rtol=1e-7)
        assert_allclose(ours.information(changes), theirs.information(changes), rtol=1e-7)


@pytest.mark.parametrize("steps", [25, 400])
def test_an_intercept_beside_a_flat_level_is_improper(steps):
    rng, g = np.random.default_rng(0), gbp.FactorGraph()
    beta, x = g.add_variable("beta", dim=2), g.add_variable("x", size=steps)
    g.add_factor(x[1:], mean=x[:-1], var=1)
    X = np.c_[np.full(steps, 0.5), rng.normal(size=steps)]
    g.add_factor(
        g.add_variable("y", size=steps, observed=rng.normal(size=steps)), x + X @ beta, var=1
    )
    with pytest.raises(gbp.ImproperPosteriorError):
        gbp.infer(gbp.clump(g))
