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


def profile_of_entry(y, X, terms, entry, value, method="reml", starts=3):
    """The highest log-likelihood with one (name, row, column) of the covariances at `value`.

    `terms` has, by name, a term's columns Z and the matrix that says which rows share a group.
    """
    name, i, j = entry
    lower = {key: np.tril_indices(Z.shape[1]) for key, (Z, _) in terms.items()}
    cuts = np.cumsum([len(rows) for rows, _ in lower.values()])

    def loss(numbers):
        V = 0
        for (key, (Z, shared)), own in zip(terms.items(), np.split(numbers, cuts), strict=False):
            L = np.zeros((Z.shape[1],) * 2)
            L[lower[key]] = own
            if key == name:
                Z = Z[:, list(dict.fromkeys([i, j, *range(len(L))]))]
                L[int(i != j), 0] = np.sqrt(value) if i == j else value / L[0, 0]
            V = V + Z @ L @ (Z @ L).T * shared
        return -gls(y, X, V, method)[0]

    first = np.random.default_rng(0).normal(size=(starts, cuts[-1]))
    return max(-minimize(loss, numbers).fun for numbers in first)
