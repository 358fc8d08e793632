"""Time and peak memory on large graphs: python examples/benchmarks/scale.py [--nodes N].

Each run is a fresh process, so its peak includes Python, the libraries and the input data.
The clock starts once the compiled code is loaded and the data are made. It covers building,
`check_tree`, `infer`, and the mean and covariance of every latent node.
"""

import argparse
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial

import numpy as np

import gaussbp as gbp

A = np.array([[0.8, 0.2, 0.0], [-0.1, 0.7, 0.3], [0.1, 0.0, 0.9]])
Q = np.array([[1.0, 0.3, 0.1], [0.3, 0.8, 0.2], [0.1, 0.2, 0.5]])
R = np.array([[0.5, 0.1, 0.0], [0.1, 0.6, 0.1], [0.0, 0.1, 0.7]])


def tree(shape, n, rng, varying=False):
    data = rng.normal(size=(n, 3))
    A_x, Q_x = (m * rng.uniform(0.5, 1, (n - 1, 1, 1)) if varying else m for m in (A, Q))
    parent = {
        "chain": np.arange(n - 1),
        "star": np.zeros(n - 1, int),
        "random": rng.integers(0, np.arange(1, n)),
    }[shape]

    def build():
        g = gbp.FactorGraph()
        x = g.add_variable("x", dim=3, size=n)
        y = g.add_variable("y", dim=3, size=n, observed=data)
        g.add_factor(x[0], cov=Q)
        g.add_factor(x[1:], mean=A_x @ x[parent], cov=Q_x)
        g.add_factor(y, mean=x, cov=R)
        return g, [x]

    return build


def one_call_at_a_time(n, rng):
    data = rng.normal(size=(n // 10, 3))

    def build():
        g, xs = gbp.FactorGraph(), []
        for t, value in enumerate(data):
            x = g.add_variable(f"x{t}", dim=3)
            g.add_factor(x, mean=A @ xs[-1] if xs else 0, cov=Q)
            g.add_factor(g.add_variable(f"y{t}", dim=3, observed=value), mean=x, cov=R)
            xs.append(x)
        return g, xs

    return build


def long_vector(n, rng):
    X, data = rng.normal(size=(n, 3)), rng.normal(size=n)

    def build():
        g = gbp.FactorGraph()
        beta = g.add_variable("beta", dim=3)
        g.add_factor(g.add_variable("y", dim=n, observed=data), mean=X @ beta, var=2.0)
        return g, [beta]

    return build


def random_walk(n, rng):
    """Its two variances are fitted first."""
    y = rng.normal(size=n // 10).cumsum() + 3 * rng.normal(size=n // 10)

    def build():
        step, noise = gbp.Covariance("step"), gbp.Covariance("noise")
        found = gbp.fit(gbp.state_space(y, 1, step, 1, noise), engine="compiled").covariances
        return gbp.state_space(y, 1, found["step"], 1, found["noise"]), ["state"]

    return build


def arma(theta, n, rng):
    """An ARMA(2, 1) series without observation noise."""
    from scipy.signal import lfilter

    y, shock = lfilter([1, theta], [1, -0.7, 0.1], rng.normal(size=n)), np.array([1, theta])

    def build():
        g = gbp.state_space(
            y, [[0.7, 1], [-0.1, 0]], np.outer(shock, shock), [1, 0], 0, "stationary"
        )
        return g, ["state"]

    return build


def phylogeny(shape, n, rng, pull=0):
    """Three traits on a binary tree, from its Newick text."""
    lengths = rng.uniform(0.1, 1, 2 * n).round(6).tolist()
    clades = [f"t{i}:{lengths.pop()}" for i in range(n)]
    if shape == "ladder":
        clades = ["(" * (n - 1) + clades[0] + "".join(f",{c}):{lengths.pop()}" for c in clades[1:])]
    while len(clades) > 1:
        i = rng.integers(len(clades) - 1)
        last = clades.pop()
        clades[i] = f"({clades[i]},{last}):{lengths.pop()}"
        j = rng.integers(len(clades))
        clades[j], clades[-1] = clades[-1], clades[j]
    traits = {f"t{i}": row for i, row in enumerate(rng.normal(size=(n, 3)))}

    def build():
        return gbp.phylogeny(clades[0] + ";", traits, rate=Q, pull=pull), ["ancestor"]

    return build


WORKLOADS = {
    "chain": partial(tree, "chain"),
    "star": partial(tree, "star"),
    "random tree": partial(tree, "random"),
    "random tree, own A and Q": partial(tree, "random", varying=True),
    "one observed vector": long_vector,
    "a tenth as many, one call each": one_call_at_a_time,
    "a tenth as many, fitted": random_walk,
    "preset: ARMA, invertible": partial(arma, 0.4),
    "preset: ARMA, not invertible": partial(arma, 2.5),
    "preset: random phylogeny": partial(phylogeny, "random"),
    "preset: ladder phylogeny": partial(phylogeny, "ladder"),
    "preset: phylogeny with a pull": partial(phylogeny, "random", pull=0.1),
}


def solve(build):
    g, latent = build()
    gbp.check_tree(g)
    post = gbp.infer(g, engine="compiled")
    return [(post.mean(x), post.cov(x)) for x in latent]


def measure(name, nodes):
    rng = np.random.default_rng(0)
    solve(WORKLOADS[name](min(nodes, 20_000), rng))
    build = WORKLOADS[name](nodes, rng)
    began = time.perf_counter()
    solve(build)
    seconds = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(seconds, peak * (1 if sys.platform == "darwin" else 1024))


def seconds_of(*arguments):
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "gaussbp", *arguments], check=True, capture_output=True)
    return time.perf_counter() - began


def start_up(repeats):
    """Whole processes, from Python's start to its exit, on the eight schools."""
    with tempfile.TemporaryDirectory() as folder:
        model = os.path.join(folder, "schools.json")
        for command in (("demo", "--save", model, "--output", folder), ("infer", model)):
            seconds = statistics.median(seconds_of(*command) for _ in range(repeats))
            print(f"{'gaussbp ' + command[0]:32} {seconds:6.2f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=10**6)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", default="", help="run the workloads whose names begin so")
    parser.add_argument("--worker", choices=WORKLOADS, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.worker:
        return measure(args.worker, args.nodes)
    print(f"{args.nodes:,} nodes; median time and highest peak of {args.repeats} runs")
    for name in (name for name in WORKLOADS if name.startswith(args.only)):
        command = [sys.executable, __file__, "--nodes", str(args.nodes), "--worker", name]
        runs = [subprocess.check_output(command).split() for _ in range(args.repeats)]
        seconds = statistics.median(float(run[0]) for run in runs)
        print(f"{name:32} {seconds:6.2f} s {max(int(run[1]) for run in runs) / 1e9:6.2f} GB")
    if not args.only:
        start_up(args.repeats)


if __name__ == "__main__":
    main()
