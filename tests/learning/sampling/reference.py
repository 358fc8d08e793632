"""Independent answers for the samplers: draws from each prior by SciPy, weighed by a dense
Gaussian likelihood."""

import numpy as np
from arviz_stats.base import array_stats
from scipy import stats

import gaussbp as gbp
from gaussbp import priors

EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
SE = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def eight_schools(unit=1.0, shift=0.0):
    g = gbp.FactorGraph()
    mu = g.add_variable("mu")
    theta = g.add_variable("theta", labels=list("ABCDEFGH"))
    y = g.add_variable("y", labels=list("ABCDEFGH"), observed=EFFECTS * unit + shift)
    g.add_factor(theta, mean=mu, var=gbp.Covariance("between"))
    g.add_factor(y, mean=theta, var=(SE * unit) ** 2)
    return g


def from_prior(prior, n, rng, dim=1):
    """(n, dim, dim) covariances, each by the prior's definition. LKJ takes dim 2 or 3."""
    if isinstance(prior, priors.InverseWishart):
        return stats.invwishart.rvs(prior.df, prior.scale, n, rng).reshape(n, dim, dim)
    if isinstance(prior, priors.HuangWand):
        a = stats.invgamma.rvs(
            0.5, scale=np.power(prior.scale, -2), size=(n, dim), random_state=rng
        )
        unit = stats.invwishart.rvs(prior.df + dim - 1, np.eye(dim), n, rng).reshape(n, dim, dim)
        sd, back = np.sqrt(2 * prior.df / a), np.eye(dim)
        back[0, 1:] = 0 if prior.centre is None else np.negative(prior.centre)
        return back @ (unit * sd[:, :, None] * sd[:, None, :]) @ back.T
    if isinstance(prior, priors.LKJ):
        # The correlations of a Wishart matrix are LKJ.
        W = stats.wishart.rvs(2 * prior.eta + dim - 1, np.eye(dim), n, rng).reshape(n, dim, dim)
        sd = np.sqrt(from_prior(prior.sd, n, rng, dim).diagonal(0, 1, 2) / W.diagonal(0, 1, 2))
        return W * sd[:, :, None] * sd[:, None, :]
    if isinstance(prior, priors.InverseGamma):
        variance = stats.invgamma.rvs(
            prior.shape, scale=prior.scale, size=(n, dim), random_state=rng
        )
    elif isinstance(prior, priors.HalfT):
        variance = (rng.standard_t(prior.df, (n, dim)) * prior.scale) ** 2
    else:
        variance = (rng.standard_normal((n, dim)) * prior.scale) ** 2
    return variance[:, :, None] * np.eye(dim)


def features(cov):
    """Bounded or light-tailed functions of (..., d, d) covariances, along a new last axis."""
    sd = np.sqrt(cov.diagonal(0, -2, -1))
    rows, columns = np.triu_indices(sd.shape[-1], 1)
    correlation = cov[..., rows, columns] / sd[..., rows] / sd[..., columns]
    return np.concatenate([np.log(sd), np.log1p(sd) ** 2, correlation, correlation**2], axis=-1)


class Weighted:
    """Points of the prior, weighed by their likelihood."""

    def __init__(self, log_weights):
        weights = np.exp(log_weights - log_weights.max())
        self._weights = weights / weights.sum()
        assert 1 / (self._weights**2).sum() > 500

    def check(self, draws, values):
        """(chains, draws, k) draws agree in mean with these (n, k) values."""
        mean = self._weights @ values
        error = np.sqrt(self._weights**2 @ (values - mean) ** 2)
        own = np.moveaxis(draws, 2, 0)
        assert array_stats.ess(own).min() > 100
        z = (own.mean(axis=(1, 2)) - mean) / np.hypot(error, array_stats.mcse(own))
        assert abs(z).max() < 4.5


class Dense(Weighted):
    """The posterior of y ~ N(0, V), for V drawn from the prior."""

    def __init__(self, y, V):
        self._V, self._solved = V, np.linalg.solve(V, y)
        super().__init__(-(np.linalg.slogdet(V)[1] + self._solved @ y) / 2)

    def check_variable(self, draws, cross, own):
        """The means and products of a vector with the covariance `own`, and `cross` with y."""
        mean = (cross @ self._solved[:, :, None])[:, :, 0]
        cov = own - cross @ np.linalg.solve(self._V, np.swapaxes(cross, -1, -2))
        self.check(draws, mean)
        products = cov + mean[:, :, None] * mean[:, None, :]
        squares = draws[:, :, :, None] * draws[:, :, None, :]
        self.check(squares.reshape(*draws.shape[:2], -1), products.reshape(len(mean), -1))
