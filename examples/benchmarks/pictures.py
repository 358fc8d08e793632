"""Time to draw large graphs and to explain small ones: python examples/benchmarks/pictures.py.

The clock covers `draw(g).to_svg()` or `explain(g)` on a graph that is built but not yet used.
"""

import argparse
import statistics
import time

import numpy as np

import gaussbp as gbp


def tree(parent):
    g, n = gbp.FactorGraph(), len(parent) + 1
    x, y = g.add_variable("x", size=n), g.add_variable("y", size=n, observed=np.arange(n) % 7)
    g.add_factor(x[1:], mean=x[parent], var=1)
    g.add_factor(y, mean=x, var=1)
    return g


def report(name, parent, make, repeats):
    seconds = []
    for _ in range(repeats):
        g = tree(parent)
        began = time.perf_counter()
        size = len(make(g).encode())
        seconds.append(time.perf_counter() - began)
    print(f"{name:36} {statistics.median(seconds):6.2f} s {size / 1e3:8,.0f} kB")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=10**6)
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args()
    before = np.arange(args.nodes - 1)
    shapes = {
        "chain": before,
        "star": 0 * before,
        "random tree": np.random.default_rng(0).integers(0, before + 1),
    }
    for name, parent in shapes.items():
        for view in ("factor", "directed"):
            make = lambda g, view=view: gbp.draw(g, view).to_svg()  # noqa: E731
            report(f"draw a {name}, {view} view", parent, make, args.repeats)
    for name, parent in shapes.items():
        report(f"explain a {name}", parent[:24], lambda g: gbp.explain(g).to_html(), args.repeats)


if __name__ == "__main__":
    main()
