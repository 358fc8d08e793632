"""Independent answers for fits: the marginal distribution of the data, as one dense Gaussian."""

import numpy as np
from scipy.optimize import minimize


def gls(y, X, V, method="reml"):
    """The log-likelihood of y ~ N(X·beta, V), and the mean and covariance of beta."""
    cov = np.linalg.inv(X.T @ np.linalg.solve(V, X))
    beta = cov @ X.T @ np.linalg.solve(V, y)
    residual = y - X @ beta
    value = -(np.linalg.slogdet(2 * np.pi * V)[1] + residual @ np.linalg.solve(V, residual)) / 2
    if method == "reml":
        value += np.linalg.slogdet(2 * np.pi * cov)[1] / 2
    return value, beta, cov


def best_variances(y, X, parts, method="reml", known=0):
    """The maximum over V = known + Σ vₖ·parts[k], without derivatives."""

    def loss(sd):
        return -gls(y, X, known + np.tensordot(sd**2, parts, 1), method)[0]

    options = {"xatol": 1e-8, "fatol": 1e-12, "maxfev": 5000}
    found = minimize(loss, np.ones(len(parts)), method="Nelder-Mead", options=options)
    return -found.fun, found.x**2


def one_way(y, method):
    """The variances between and within the rows of y, by analysis of variance."""
    size = y.shape[1]
    lost = method == "reml"
    within, between = y.var(axis=1, ddof=1).mean(), size * y.mean(axis=1).var(ddof=lost)
    return ((between - within) / size, within) if between > within else (0.0, y.var(ddof=lost))
