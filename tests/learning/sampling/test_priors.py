import threading

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy import stats

import gaussbp as gbp
from gaussbp.learning.priors.joint import JointPrior
from gaussbp.learning.priors.variates import inverse_wishart, log_gig
from gaussbp.learning.sampling.model import Model
from gaussbp.learning.sampling.target import Target
from gaussbp.priors import (
    LKJ,
    HalfNormal,
    HalfT,
    HuangWand,
    InverseGamma,
    InverseWishart,
    LogDensity,
    Normal,
)
from tests.learning.sampling.reference import eight_schools
from tests.models import seeds

DATA = np.random.default_rng(0).normal(size=(6, 3)) * [1, 10, 100]


def vectors(structure="full", data=DATA):
    g = gbp.FactorGraph()
    y, mu = g.add_variable("y", data.shape[1], len(data), data), g.add_variable("mu", data.shape[1])
    g.add_factor(y, mean=mu, cov=gbp.Covariance("S", data.shape[1], structure))
    return g


def brief(g, priors=None, method="auto", **options):
    return gbp.mcmc(g, priors, method, 5, 1, 0, warmup=0, **options)


def of_sds(distribution):
    return lambda S: (distribution.logpdf(S.diagonal() ** 0.5) - np.log(S.diagonal()) / 2).sum()


def lkj(S):
    sd = np.sqrt(S.diagonal())
    own = (
        1.5 * np.linalg.slogdet(S / np.outer(sd, sd))[1] + stats.halfnorm.logpdf(sd, scale=4).sum()
    )
    return own - 3 * np.log(sd).sum()


@pytest.mark.parametrize(
    ("prior", "structure", "log_density"),
    [
        (HalfT(4, [1, 2, 3]), "diagonal", of_sds(stats.t(4, scale=[1, 2, 3]))),
        (HuangWand(4, [1, 2, 3]), "diagonal", of_sds(stats.t(4, scale=[1, 2, 3]))),
        (HalfNormal(2), "diagonal", of_sds(stats.halfnorm(scale=2))),
        (LKJ(sd=HalfNormal(2)), "diagonal", of_sds(stats.halfnorm(scale=2))),
        (
            InverseGamma(2, 3),
            "diagonal",
            lambda S: stats.invgamma(2, 0, 3).logpdf(S.diagonal()).sum(),
        ),
        (InverseWishart(5, np.eye(3) + 1), "full", stats.invwishart(5, np.eye(3) + 1).logpdf),
        (LKJ(2.5, HalfNormal(4)), "full", lkj),
    ],
)
def test_densities_and_gradients(prior, structure, log_density):
    model, rng = Model(vectors(structure)._flat()), np.random.default_rng(0)
    view = np.triu(np.ones((3, 3))).ravel() if structure == "full" else None
    joint = JointPrior(model.blocks, None, {"S": prior})
    target, gaps = Target(model, joint, view), []
    for x in rng.normal(size=(3, model.blocks.free)) + 2 * target._is_sd:
        roots = target.roots(x)
        assert_allclose(target.coordinates(roots), x)
        S = model.blocks.values(model.blocks.squared(roots))["S"]
        gaps.append(joint.log_densities(roots).sum() - log_density(S))
        slopes = [(target.value(x + h) - target.value(x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))]
        assert_allclose(target.with_gradient(x)[1], slopes, rtol=1e-5, atol=1e-4)
    assert np.ptp(gaps) < 1e-9


@given(seeds)
def test_the_jacobian_is_that_of_the_map(seed):
    model = Model(vectors()._flat())
    target = Target(model, JointPrior(model.blocks, None, {"S": HuangWand(2, 1)}))

    def gap(x):
        ahead, behind = model.blocks.squared(target.roots(x + 1e-6 * np.eye(6) * [[[1]], [[-1]]]))
        return np.linalg.slogdet((ahead - behind)[:, target.places])[1] - target.log_jacobian(x)[0]

    assert abs(np.subtract(*map(gap, np.random.default_rng(seed).normal(size=(2, 6))))) < 1e-5


@pytest.mark.parametrize(("power", "b"), [(0.5, 0), (0, 1e-8), (0, 50), (-1, 1e-4), (-500, 900)])
def test_generalised_inverse_gaussian_variates(power, b):
    x = log_gig(np.full(20_000, power), np.full(20_000, float(b)), np.random.default_rng(0))
    grid = np.linspace(x.min() - 2, x.max() + 2, 100_000)
    log_density = power * grid - (np.exp(grid) + b * np.exp(-grid)) / 2
    mass = np.cumsum(np.exp(log_density - log_density.max()))
    assert stats.kstest(np.interp(x, grid, mass / mass[-1]), "uniform").pvalue > 0.001


def test_inverse_wishart_variates():
    scale, rng = np.array([[2, 1, 0], [1, 3, -1], [0, -1, 1.0]]), np.random.default_rng(0)
    L = inverse_wishart(np.full(5000, 4.5), np.tile(scale, (5000, 1, 1)), rng)
    theirs = stats.invwishart.rvs(4.5, scale, 5000, rng)
    assert stats.ks_2samp(L @ L.mT, theirs).pvalue.min() > 0.001


def test_defaults_print_as_what_they_are_and_can_be_passed_back():
    g = vectors(np.array([[1, 0, 1], [0, 1, 0], [1, 0, 1]]) == 1)
    result = brief(g)
    prior = result.priors["S"]
    assert f"{prior!r}, by default" in repr(result)
    assert eval(repr(prior)) == prior == HuangWand(2, prior.scale)
    # The spread of a row around the mean of the others, at its upper confidence limit.
    upper = np.sqrt(DATA.var(axis=0, ddof=1) * 6 / stats.chi2.ppf(0.05, 5))
    assert prior.scale == tuple(float(f"{sd:.2g}") for sd in upper)
    assert (brief(g, result.priors)["S"] == result["S"]).all()
    assert brief(g, LKJ(2)).priors["S"] == LKJ(2, HalfT(3, prior.scale))


def idle(scale=1):
    g = eight_schools()
    g.add_factor(g.add_variable("next"), mean=g["theta"][0], var=scale * gbp.Covariance("idle"))
    return g


@pytest.mark.parametrize("method", ["gibbs", "marginal"])
def test_a_covariance_that_the_data_ignore_keeps_its_prior(method):
    priors = {idle().covariances["idle"]: HalfNormal(1e-7)}
    result = gbp.mcmc(idle(), priors, method, 1000, 1, 0, warmup=100)
    assert stats.kstest(result.sd("idle")[0, ::4] * 1e7, "halfnorm").pvalue > 0.001


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: HalfT(0, 1), "df of HalfT must be positive"),
        (lambda: HalfT(3, [1, -1]), r"scale of HalfT must be positive, but holds -1.0 at \[1\]"),
        (lambda: HalfNormal(np.inf), "must be finite"),
        (lambda: InverseGamma([1, 2], 1), "shape of InverseGamma must be a number"),
        (lambda: HalfT(1e17, 1), "must lie between"),
        (
            lambda: Normal(pd.Series({"b": 1, "a": 2}), 1),
            "has labels, but a prior goes by position",
        ),
        (lambda: brief(vectors(), Normal(0, 1)), "Normal needs the name"),
        (lambda: LKJ(1, 2.5), "sd of LKJ must be a HalfT"),
        (lambda: LogDensity(3), "takes a function"),
        (lambda: Normal(0), "exactly one of sd= and cov="),
        (lambda: Normal(0, [1, 0]), "must be positive"),
        (lambda: brief(vectors(), HalfT(3, 1)), "'S' has correlations. Use HuangWand"),
        (lambda: brief(vectors(), HuangWand(2, [1, 2])), "2 entries for 3 coordinates"),
        (lambda: brief(vectors(), HuangWand(2, [1, 0, 1])), "except where the variance is held"),
        (lambda: brief(vectors(), HuangWand(2, 1, [1])), "must be a full matrix of dim 2"),
        (lambda: brief(vectors(), InverseWishart(2, 1)), "must exceed 2 for a 3 × 3"),
        (lambda: brief(vectors(), InverseWishart(4, np.ones((3, 3)))), "is singular"),
        (lambda: brief(vectors("diagonal"), InverseWishart(4, np.eye(3) + 1)), "be zero wherever"),
        (lambda: brief(vectors(), LKJ(), "gibbs"), "the LKJ of 'S' is not one"),
        (lambda: brief(vectors(), LogDensity(np.trace), subsets=[[0]]), "the LogDensity of 'S'"),
        (lambda: brief(vectors(), LogDensity(abs)), "of 'S' must return one number"),
        (lambda: brief(vectors(), LogDensity(lambda S: np.nan)), "returned nan"),
        (lambda: brief(vectors(), LogDensity(lambda S: -np.inf)), "No covariances were found"),
        (lambda: brief(vectors(), {"S": np.trace}), "Wrap your own log density"),
        (lambda: brief(vectors(), {"S": Normal(0, 1)}), "Normal is no prior for the covariance"),
        (lambda: brief(vectors(), [HalfT(3, 1)]), "must be a dictionary"),
        (lambda: brief(eight_schools(), {"betwen": HalfT(3, 1)}), "Did you mean 'between'"),
        (lambda: brief(eight_schools(), {"mu": HalfT(3, 1)}), "can take Normal"),
        (lambda: brief(eight_schools(), {"theta": Normal(0, 1)}), "'theta' is observed, or has"),
        (lambda: brief(idle()), "say nothing about 'idle'"),
        (lambda: brief(idle(0), InverseGamma(1e-4, 1), "gibbs"), "'idle' is beyond the floating"),
    ],
)
def test_a_prior_that_cannot_be_used_is_named(make, words):
    with pytest.raises(gbp.ModelError, match=words):
        make()


@pytest.mark.parametrize("method", ["gibbs", "marginal"])
@pytest.mark.parametrize(
    ("structure", "column"), [("diagonal", 0 * DATA[:, 0] + 0.3), ("full", DATA[:, 0] * 0.7)]
)
def test_an_exact_fit_needs_a_prior_that_keeps_away_from_zero(method, structure, column):
    g = vectors(structure, np.column_stack([DATA[:, 0], column]))
    with pytest.raises(gbp.ImproperPosteriorError, match="on shrinking 'S'"):
        gbp.mcmc(g, method=method, chains=1, rng=0)
    result = gbp.mcmc(g, InverseWishart(6, 1), method, 600, 1, 0, warmup=50)
    squares = 6 * np.var(column)
    mean = (1 + squares) / (6 + 5 - (3 if structure == "full" else 2))
    assert_allclose(result["S"][..., 1, 1].mean(), mean, rtol=0.15)


@pytest.mark.parametrize("power", [-1, 3])
def test_an_improper_posterior_from_a_users_density_is_an_error(power):
    with pytest.raises(gbp.ImproperPosteriorError, match="'between' run off"):
        gbp.mcmc(eight_schools(), LogDensity(lambda v: power * np.log(v)), chains=1, rng=0)


def test_a_log_density_that_cannot_travel_stays_in_this_process():
    lock = threading.Lock()
    prior = LogDensity(lambda v: lock.locked() - v / 100)
    one, two = (gbp.mcmc(eight_schools(), prior, draws=9, rng=0, workers=n)["mu"] for n in (1, 2))
    assert (one == two).all()
