"""Time of questions, new data and streams: python examples/benchmarks/questions.py.

Each figure is a median of warm calls. Questions are timed from a graph that is already built,
so each includes `infer`. Memory is the peak of NumPy's arrays.
"""

import argparse
import statistics
import time
import tracemalloc

import numpy as np

import gaussbp as gbp

F, Q = np.array([[1.0, 1], [0, 1]]), np.diag([0.0, 0.1])


def tree(nodes, dim, shape):
    rng, g, later = np.random.default_rng(0), gbp.FactorGraph(), np.arange(1, nodes)
    parent = {"chain": later - 1, "star": 0 * later, "random tree": rng.integers(later)}[shape]
    x = g.add_variable("x", dim=dim, size=nodes)
    g.add_factor(x[1:], mean=0.9 * x[parent], cov=np.eye(dim) + 0.3)
    g.observe(x, rng.normal(size=(nodes, dim)), var=2.0, name="y")
    return g


QUESTIONS = {
    "evidence and marginals": lambda post, x: (post.log_evidence, post.mean(x), post.var(x)),
    "leave_one_out": lambda post, x: post.leave_one_out("y"),
    "the sum": lambda post, x: (post.mean(x.sum()), post.var(x.sum())),
}


def seconds(run, repeats):
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        run()
        times.append(time.perf_counter() - began)
    return statistics.median(times[1:])


def questions(nodes, dim, shape, repeats):
    graph, base = tree(nodes, dim, shape), None
    for name, ask in QUESTIONS.items():

        def run(ask=ask):
            return ask(gbp.infer(graph.without()), graph["x"])  # a new graph has no plan yet

        taken = seconds(run, repeats)
        base = base or taken
        tracemalloc.start()
        run()
        peak = tracemalloc.get_traced_memory()[1] / nodes
        tracemalloc.stop()
        what = f"{shape} of {nodes:,}, dim {dim}: {name}"
        print(f"{what:58} {taken:6.3f} s {taken / base:5.2f}× {peak:6.0f} bytes a node", flush=True)


def data_sets(count):
    graph, rng = tree(8, 2, "star"), np.random.default_rng(0)
    return [gbp.infer(graph.given({"y": y})).mean("x") for y in rng.normal(size=(count, 8, 2))]


def window(belief, values):
    g = gbp.FactorGraph()
    x = g.add_variable("x", dim=2, size=len(values) + 1)
    g.observe(x[0], belief)
    g.add_factor(x[1:], mean=F @ x[:-1], cov=Q)
    g.observe(x[:-1].coords[0], values, var=1.0)
    return gbp.infer(g), x


def stream(steps, lag):
    """The filter of docs/questions.md, or with a lag its smoother."""
    belief, y = gbp.Message.gaussian([0, 0], np.eye(2)), np.random.default_rng(0).normal(size=steps)
    for t in range(steps - lag):
        if lag:
            post, x = window(belief, y[t : t + lag + 1])
            post.mean(x[0])
        post, x = window(belief, y[t : t + 1])
        belief = post.joint(x[1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=10**6)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    taken = seconds(lambda: data_sets(args.steps), args.repeats)
    print(f"{args.steps:,} data sets on 8 nodes of dim 2: {taken:.2f} s")
    for lag in (0, 5):
        taken = seconds(lambda lag=lag: stream(args.steps + lag, lag), args.repeats) / args.steps
        print(f"a stream with a lag of {lag}: {1000 * taken:.2f} ms a step", flush=True)
    for shape, dim in (("chain", 1), ("chain", 3), ("random tree", 2), ("star", 1)):
        questions(args.nodes, dim, shape, args.repeats)
    questions(args.nodes // 10, 3, "chain", args.repeats)


if __name__ == "__main__":
    main()
