"""Geweke's test of the joint distribution, in the exact form of Gandy and Scott (2020).

Draw covariances, variables and data from the model. A few steps of a correct sampler leave that
joint distribution alone, so no function of it changes on average. Replicates are independent.
"""

from functools import cache

import numpy as np
import pytest

import gaussbp as gbp
from gaussbp.learning.priors.joint import JointPrior
from gaussbp.learning.sampling.approximate import Approximate
from gaussbp.learning.sampling.gibbs import Gibbs, GibbsState
from gaussbp.learning.sampling.hamiltonian import Hamiltonian
from gaussbp.learning.sampling.model import Model
from gaussbp.learning.sampling.shape import Shape
from gaussbp.learning.sampling.start import Start
from gaussbp.learning.sampling.target import Target
from gaussbp.learning.sampling.warp import _SCORES, Warp
from gaussbp.priors import LKJ, HalfNormal, HalfT, HuangWand, InverseGamma, InverseWishart
from tests.learning.sampling.reference import features, from_prior

GROUPS, LIMIT = 3, 4.0  # LIMIT is in standard errors


class Replicates:
    """Copies of: mu ~ N(0, I), theta[g] ~ N(mu, Sigma), y[g] ~ N(theta[g], noise·I)."""

    def __init__(self, count, dim, matrix_prior, noise_prior, rng, subsets=None):
        self.count, self.dim, g, priors = count, dim, gbp.FactorGraph(), {}
        Sigma, noise = (
            from_prior(matrix_prior, count, rng, dim),
            from_prior(noise_prior, count, rng),
        )
        mu, e, f = rng.normal(size=(count, dim)), *rng.normal(size=(2, count, GROUPS, dim))
        theta = mu[:, None] + e @ np.linalg.cholesky(Sigma).mT
        y = theta + f * np.sqrt(noise)
        root = g.add_variable("mu", dim, count)
        effects = g.add_variable("theta", dim, count * GROUPS)
        data = g.add_variable("y", dim, count * GROUPS, y.reshape(-1, dim))
        g.add_factor(root, var=1)
        for i in range(count):
            own = slice(i * GROUPS, (i + 1) * GROUPS)
            g.add_factor(effects[own], root[i], cov=gbp.Covariance(f"Sigma{i}", dim))
            g.add_factor(data[own], effects[own], var=gbp.Covariance(f"noise{i}"))
            priors |= {f"Sigma{i}": matrix_prior, f"noise{i}": noise_prior}
        self.model = Model(g._flat(), subsets)
        self.prior = JointPrior(self.model.blocks, None, priors)
        self.roots = np.append(np.sqrt(noise), np.linalg.cholesky(Sigma))
        self.x = np.concatenate([mu.ravel(), theta.ravel(), y.ravel()])

    def statistics(self, roots, x):
        sd, L = self.model.blocks.stacks(roots)
        mu, rest = np.split(x, [self.count * self.dim])
        mu, (theta, y) = mu.reshape(self.count, 1, -1), rest.reshape(2, self.count, GROUPS, -1)
        noises = mu, np.linalg.solve(L, (theta - mu).mT), (y - theta) / sd
        squares = [np.log((own**2).sum(axis=(1, 2))) for own in noises]
        return np.column_stack([features(L @ L.mT), features(sd**2), *squares])


def worst_change(before, after):
    change = after - before
    assert (change.std(axis=0) > before.std(axis=0) / 3).all()  # standing still would pass
    return abs(change.mean(axis=0) / change.std(axis=0) * np.sqrt(len(change))).max()


def gibbs_change(dim, matrix_prior, noise_prior, subsets=None, spoil=None, count=600):
    rng = np.random.default_rng(0)
    case = Replicates(count, dim, matrix_prior, noise_prior, rng, subsets)
    start = Start([case.roots], np.ones(len(case.model.blocks.diagonal)))
    sampler, state = (
        Gibbs(case.model, case.prior, start),
        GibbsState(rng, case.roots, case.x.copy()),
    )
    moves = sampler._interweaver._moves
    assert len(moves) == dim * (dim + 1) // 2 + dim - 1
    moves[:] = map(spoil, moves) if spoil else moves
    for _ in range(20):
        roots, x = sampler.step(state, 0)
    return worst_change(case.statistics(case.roots, case.x), case.statistics(roots, x))


@pytest.mark.parametrize(
    "case",
    [
        (3, HuangWand(2, [1, 0.3, 2]), HalfNormal(1.5)),
        (2, InverseWishart(3, [[2, 0.5], [0.5, 1]]), HalfT(3, 1)),
        (3, HuangWand(4, 1, centre=[2, -1]), InverseGamma(2, 3), [[0, 2]]),
    ],
    ids=["Huang-Wand", "inverse-Wishart", "subsets"],
)
def test_gibbs(case):
    assert gibbs_change(*case) < LIMIT


def test_gibbs_fails_without_the_jacobian_of_stretching_a_row():
    def spoil(move):
        return move._replace(power=move.power - (move.places.shape[1] - 1))

    assert gibbs_change(2, HuangWand(2, 1), HalfNormal(1), spoil=spoil, count=400) > 1.5 * LIMIT


@cache
def separate_cases():
    rng = np.random.default_rng(1)
    return [Replicates(1, 2, LKJ(1.5, HalfT(4, [1, 2])), HalfNormal(1), rng) for _ in range(200)]


@np.errstate(all="ignore")
def marginal_change(kind, spoil=None, count=None):
    """Any approximation gives a valid sampler, so these have one that is fixed, and skewed."""
    rng, before, after = np.random.default_rng(2), [], []
    quantiles = np.tile(_SCORES - np.logaddexp(0, -2 * _SCORES) / 2, (4, 1))
    warp = Warp.through(quantiles)
    knots = np.concatenate([[-50], _SCORES, [50]])
    table = [warp.point(np.full(4, z))[0][0] for z in knots]
    shape = Shape(np.zeros(4), 0.8 * np.eye(4) + 0.05)
    for case in separate_cases()[:count]:
        target = Target(case.model, case.prior)
        if spoil:
            spoil(target)
        x = target.coordinates(case.roots)
        if kind is Approximate:
            u = np.linalg.solve(shape.root, np.interp(x, table, knots))
            walker = Approximate(warp, shape, u, target)
        else:
            walker = Hamiltonian(shape, np.linalg.solve(shape.root, x), target)
        for _ in range(10 if kind is Approximate else 4):
            roots = target.roots(walker.move(target, rng, tuning=False))
        before.append(case.statistics(case.roots, case.x))
        after.append(case.statistics(roots, case.model.update(None, roots, rng)))
    return worst_change(np.vstack(before), np.vstack(after))


@pytest.mark.parametrize("kind", [Approximate, Hamiltonian])
def test_marginal(kind):
    assert marginal_change(kind) < LIMIT


@pytest.mark.parametrize(
    ("kind", "place"),
    [(Approximate, 0), (Approximate, 2), (Hamiltonian, 3)],
    ids=["the noise's sd", "the correlation", "an sd in the matrix"],
)
def test_marginal_fails_without_the_jacobian_of(kind, place):
    def spoil(target):
        target._powers[place] = 0

    assert marginal_change(kind, spoil, count=100) > 1.5 * LIMIT
