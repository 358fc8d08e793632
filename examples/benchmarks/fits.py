"""Time to estimate covariances: python examples/benchmarks/fits.py.

The clock runs from a data frame to the REML fit, or covers `gbp.fit` on a graph that is built.
"""

import argparse
import statistics
import time

import numpy as np
import pandas as pd

import gaussbp as gbp


def table(rows):
    """Ten rows to a group on average, and fifty groups to each one above."""
    rng = np.random.default_rng(0)
    g, x = rng.integers(rows // 10, size=rows), rng.normal(size=rows)
    a, y = g // 50, x + rng.normal(size=rows)
    for group in (g, a):
        intercept, slope = rng.normal(size=(2, group.max() + 1))
        y += intercept[group] + slope[group] * x / 2
    others = {f"w{k}": rng.normal(size=rows) for k in range(28)}
    return pd.DataFrame({"y": y, "x": x, "g": g, "a": a, **others})


def random_walk(steps):
    rng, g = np.random.default_rng(0), gbp.FactorGraph()
    x = g.add_variable("x", size=steps)
    seen = rng.normal(size=steps).cumsum() + 3 * rng.normal(size=steps)
    g.add_factor(x[1:], mean=x[:-1], var=gbp.Covariance("step"))
    g.add_factor(g.add_variable("y", size=steps, observed=seen), x, var=gbp.Covariance("noise"))
    return g


def report(name, fit, repeats):
    seconds = []
    for _ in range(repeats + 1):  # the first call loads libraries
        began = time.perf_counter()
        converged = fit().converged
        seconds.append(time.perf_counter() - began)
    print(f"{name:40} {statistics.median(seconds[1:]):6.2f} s  converged: {converged}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**6)
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    data, chain = table(args.rows), random_walk(args.rows // 10)
    formulas = {
        "two levels": "y ~ x + (x | g)",
        "three levels": "y ~ x + (x | a) + (x | g)",
        "two levels, 30 fixed effects": f"y ~ x + {' + '.join(data.columns[4:])} + (x | g)",
    }
    for name, formula in formulas.items():
        report(name, lambda formula=formula: gbp.multilevel(formula, data).fit(), args.repeats)
    report("a random walk in noise", lambda: gbp.fit(chain), args.repeats)


if __name__ == "__main__":
    main()
