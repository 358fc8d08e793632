"""How often `fit` misses the highest maximum: python examples/benchmarks/maxima.py.

Each simulated model is small, and is fitted by REML for an even seed and by ML for an odd one. The
reference is the best of many random starts of SciPy's L-BFGS-B on the dense likelihood, which uses
nothing of gaussbp. A miss is a log-likelihood more than 1e-4 below the reference, a fit that has
not converged, or an error.

One error is counted apart. Under ML the flat start of a chain fits its first datum exactly, so the
likelihood is unbounded, and `fit` may refuse the model. There may still be a local maximum.

The search was tuned on seeds below 500,000. After more tuning, measure it with another --seed.
"""

import argparse
import json
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

import gaussbp as gbp

TOLERANCE = 1e-4
COLUMNS = "refused", "with a local maximum", "fitted", "several maxima", "fit is higher", "misses"


class Model(NamedTuple):
    """y = X β + known noise + Σ Z u over the `effects`, and a function from y to its graph.

    Each Z has shape (rows, members, dim), and its members share one unknown covariance.
    """

    X: np.ndarray
    effects: list[np.ndarray]
    graph: Callable
    known: np.ndarray | float = 0.0
    is_chain: bool = False


def chain(F, design, shocks, full=False):
    """A state-space model with a flat start, and noise on the first coordinates of its state."""
    steps, series, dim = design.shape
    powers = np.array([np.linalg.matrix_power(F, k) for k in range(steps)])
    lag = np.subtract.outer(np.arange(steps), np.arange(steps))
    Z = np.einsum("tij,tsjk->tisk", design, powers[lag] * (lag >= 0)[..., None, None])
    Z, noise = Z.reshape(-1, steps, dim), np.eye(steps * series).reshape(-1, steps, series)
    moves = [Z[:, 1:]] if full else [Z[:, 1:, [k]] for k in range(shocks)]

    def graph(y):
        Q = gbp.Covariance("Q", dim, "full" if full else np.diag(np.arange(dim) < shocks))
        return gbp.state_space(y.reshape(steps, series), F, Q, design, gbp.Covariance("H", series))

    return Model(Z[:, 0], [*moves, noise], graph, is_chain=True)


def drifting(rng):
    steps, dim = rng.integers(25, 61), rng.integers(2, 5)
    X = np.c_[np.ones(steps), rng.choice([0, 2]) + rng.normal(size=(steps, dim - 1))]
    return chain(np.eye(dim), X[:, None], dim)


def structural(rng):
    """A level; or a level and a slope; or those and a season of four."""
    steps, dim = rng.integers(20, 61), rng.choice([1, 2, 5])
    F = linalg.block_diag([[1, 1], [0, 1]], [[-1, -1, -1], [1, 0, 0], [0, 1, 0]])[:dim, :dim]
    return chain(F, np.tile([1.0, 0, 1, 0, 0][:dim], (steps, 1, 1)), min(dim, 3))


def levels(rng):
    steps, dim = rng.integers(12, 26), rng.integers(2, 4)
    return chain(np.eye(dim), np.tile(np.eye(dim), (steps, 1, 1)), dim, full=True)


def mixed(rng):
    """Four to twelve uneven groups, with up to two random slopes."""
    groups, dim = rng.integers(4, 13), rng.integers(1, 4)
    group = np.repeat(np.arange(groups), rng.integers(1, 8, groups) + 4 * (np.arange(groups) < 2))
    X = np.c_[np.ones(len(group)), rng.choice([0, 2]) + rng.normal(size=(len(group), 2))]
    Z = np.eye(groups)[group, :, None] * X[:, None, :dim]

    def graph(y):
        table = {"y": y, "a": X[:, 1], "b": X[:, 2], "g": group}
        return gbp.multilevel(f"y ~ a + b + ({'+'.join('1ab'[:dim])} | g)", table).graph

    return Model(X, [Z, np.eye(len(group))[..., None]], graph)


def meta(rng):
    """Studies with known sds that differ up to a hundredfold. In half, they share laboratories."""
    n, is_nested = rng.integers(6, 26), rng.random() < 0.5
    known, lab = 10 ** rng.uniform(-3, 1, n), np.r_[0, 0, 1, 2, rng.integers(n // 2, size=n - 4)]

    def graph(y):
        g = gbp.FactorGraph()
        mean, study = g.add_variable("mean"), g.add_variable("study", size=n)
        if is_nested:
            labs = g.add_variable("lab", size=n // 2)
            g.add_factor(labs, mean=mean, var=gbp.Covariance("labs"))
        g.add_factor(study, mean=labs[lab] if is_nested else mean, var=gbp.Covariance("studies"))
        g.observe(study, y, var=known)
        return g

    effects = [np.eye(n)[..., None], np.eye(n // 2)[lab, :, None]]
    return Model(np.ones((n, 1)), effects[: 1 + is_nested], graph, known)


FAMILIES = {
    "drifting coefficients": drifting,
    "structural time series": structural,
    "multivariate local levels": levels,
    "mixed models": mixed,
    "meta-analyses": meta,
}


def simulate(family, seed):
    """The model, its data and its method. The last effect has sds near 1, the others 0.03 to 2."""
    rng = np.random.default_rng([list(FAMILIES).index(family), seed])
    model = FAMILIES[family](rng)
    y = np.sqrt(model.known) * rng.normal(size=len(model.X))
    for Z in model.effects:
        members, dim = Z.shape[1:]
        is_noise = Z is model.effects[-1] and family != "meta-analyses"
        sd = 1.0 if is_noise else 10 ** rng.uniform(-1.5, 0.3, dim)
        root = np.eye(dim) + 0.5 * np.tril(rng.normal(size=(dim, dim)), -1)
        y = y + np.tensordot(Z, rng.normal(size=(members, dim)) @ root.T * sd, 2)
    return model, y, ("reml", "ml")[seed % 2]


class Dense:
    """The likelihood of y ~ N(X β, V), in the entries of a triangular root for each effect."""

    def __init__(self, model, y, method):
        X, effects, known = model.X, model.effects, np.eye(len(y)) * model.known
        self.constant = 0.0
        if method == "reml":  # the likelihood of the contrasts that β leaves alone
            K, self.constant = linalg.null_space(X.T).T, np.linalg.slogdet(X.T @ X)[1]
            X, y, known = K[:, :0], K @ y, K @ known @ K.T
            effects = [np.tensordot(K, Z, 1) for Z in effects]
        self.constant += len(y) * np.log(2 * np.pi)
        self.X, self.y, self.known = X, y, known
        self.mask = linalg.block_diag(*(np.ones((Z.shape[2],) * 2) for Z in effects)) > 0
        self.lower, self.last = np.tril(self.mask), slice(-effects[-1].shape[2], None)
        parts = [np.einsum("ima,jmb->abij", Z, Z).reshape(-1, len(y) ** 2) for Z in effects]
        self.parts = np.concatenate(parts)

    def loss(self, entries):
        """Minus the log-likelihood, and its gradient."""
        root, slope = np.zeros((2, *self.mask.shape))
        root[self.lower] = entries
        V = self.known + ((root @ root.T)[self.mask] @ self.parts).reshape(self.known.shape)
        L, failed = linalg.lapack.dpotrf(V, lower=True)
        if failed:
            return 1e10, np.zeros_like(entries)
        W = linalg.lapack.dtrtri(L, lower=True)[0]
        X, r = W @ self.X, W @ self.y
        if X.size:
            r = r - X @ np.linalg.lstsq(X, r)[0]
        slope[self.mask] = self.parts @ (W.T @ W - np.outer(r @ W, r @ W)).ravel()
        value = np.log(L.diagonal()).sum() + (r @ r + self.constant) / 2
        return value, (slope @ root)[self.lower]

    def start(self, rng):
        """Sds of about 0.01 to 10. In half the noise is ample, which avoids ML's spike at zero."""
        root = rng.normal(size=self.mask.shape) * 10 ** rng.uniform(-2, 1, (len(self.mask), 1))
        if rng.random() < 0.5:
            root[self.last] = np.eye(len(root))[self.last] * rng.uniform(1, 3)
        return root[self.lower]

    def maxima(self, starts):
        """The log-likelihood at the end of each climb that converges."""
        rng, options = np.random.default_rng(0), {"ftol": 1e-12, "maxcor": 20, "maxfun": 300}
        ends = (
            optimize.minimize(self.loss, x, jac=True, method="L-BFGS-B", options=options)
            for x in (self.start(rng) for _ in range(starts))
        )
        return [-end.fun for end in ends if abs(end.jac).max() < 0.01 and end.fun < 1e10]


def outcome(model, y, method, ends):
    """The columns of the table that this model counts in, and how far `fit` falls short."""
    best = max(ends, default=-np.inf)
    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            fit = gbp.fit(model.graph(y), method, progress=False)
    except gbp.ModelError as error:
        if model.is_chain and method == "ml" and "no maximum" in str(error):
            return {"refused": True, "with a local maximum": bool(ends)}, 0.0
        fit = None
    gap = best - fit.log_likelihood if fit and fit.converged else np.inf
    return {
        "fitted": True,
        "several maxima": min(ends, default=best) < best - 0.01,
        "fit is higher": gap < -TOLERANCE,
        "misses": gap > TOLERANCE,
    }, gap


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=250, help="of each family")
    parser.add_argument("--seed", type=int, default=500_000, help="of the first model")
    parser.add_argument("--starts", type=int, default=30, help="of the reference")
    parser.add_argument("--cache", type=Path, help="a JSON file that keeps the references")
    args = parser.parse_args()
    cache = json.loads(args.cache.read_text()) if args.cache and args.cache.exists() else {}
    print(f"{'':26}", *COLUMNS, "miss rate", sep="  ")
    total = Counter()
    for family in FAMILIES:
        counts, misses = Counter(), []
        for seed in range(args.seed, args.seed + args.models):
            case = simulate(family, seed)
            if (key := f"{family}, {seed}, {args.starts}") not in cache:
                cache[key] = Dense(*case).maxima(args.starts)
            flags, gap = outcome(*case, cache[key])
            counts.update(name for name, flag in flags.items() if flag)
            if gap > TOLERANCE:
                misses.append(f"seed {seed} by {gap:.2g}")
        total += counts
        print(row(family, counts), *misses, sep="  ", flush=True)
        if args.cache:
            args.cache.write_text(json.dumps(cache))
    print(row("all", total))


def row(label, counts):
    cells = "  ".join(f"{counts[name]:{len(name)}}" for name in COLUMNS)
    return f"{label:26}  {cells}  {counts['misses'] / max(counts['fitted'], 1):9.1%}"


if __name__ == "__main__":
    main()
