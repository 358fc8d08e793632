"""Unknown covariances on a clumped graph, against the dense marginal distribution."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gaussbp as gbp
from gaussbp.priors import HalfNormal, Normal
from tests.learning.dense import best_variances
from tests.learning.sampling.reference import Dense, features, from_prior

ROW, COLUMN = np.divmod(np.arange(12), 3)
Y = np.array([1.2, 2.9, 0.1, 3.5, 4.1, 2.2, -0.4, 1.6, -1.5, 1.1, 3.9, 0.6])
PARTS = np.array([ROW[:, None] == ROW, COLUMN[:, None] == COLUMN, np.eye(12)])
NAMES = "rows", "columns", "noise"


def two_way():
    """The mean is a parent of the rows, so that a latent node's own factor lies on a cycle."""
    g = gbp.FactorGraph()
    mu, a, b = g.add_variable("mu"), g.add_variable("a", size=4), g.add_variable("b", size=3)
    rows, columns, noise = map(gbp.Covariance, NAMES)
    g.add_factor(a, mean=mu, var=rows)
    g.add_factor(b, var=columns)
    g.add_factor(g.add_variable("y", size=12, observed=Y), mean=a[ROW] + b[COLUMN], var=noise)
    return gbp.clump(g)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_fit(method):
    result = gbp.fit(two_way(), method)
    value, variances = best_variances(Y, np.ones((12, 1)), PARTS, method)
    assert result.log_likelihood == pytest.approx(value, abs=1e-9)
    assert_allclose([result.covariances[name] for name in NAMES], variances, rtol=1e-5)
    assert result.posterior.mean("mu") == pytest.approx(Y.mean())


@pytest.mark.parametrize(
    "options", [{"method": "marginal"}, {"subsets": [{"a": [0], "mu": [0]}]}], ids=str
)
def test_mcmc(options):
    rng, prior = np.random.default_rng(0), HalfNormal(1)
    drawn = [from_prior(prior, 30_000, rng) for _ in NAMES]
    dense = Dense(Y - 1, 0.25 + sum(v * part for v, part in zip(drawn, PARTS, strict=True)))
    priors = dict.fromkeys(NAMES, prior) | {"mu": Normal(1, 0.5)}
    result = gbp.mcmc(
        two_way(), priors, draws=800, chains=2, rng=0, warmup=100, workers=1, **options
    )
    for name, values in zip(NAMES, drawn, strict=True):
        dense.check(features(result[name][..., None, None]), features(values))
    dense.check_variable(result["b"], drawn[1] * np.eye(3)[:, COLUMN], drawn[1] * np.eye(3))
