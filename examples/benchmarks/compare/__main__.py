"""gaussbp beside its peers, on one and two threads, as a tree grows, on first use, and on Dask.

Run it as `python examples/benchmarks/compare`, with the dependency group `peers` and R's lme4.
A peer that is not installed is named and left out.
"""

import argparse
import multiprocessing
import shutil
import subprocess
import sys
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import chains
import everyday
import growth
import mixed
import starts
import trees
from harness import Side, compare

PARTS = "everyday", "trees", "chains", "mixed", "threads", "growth", "starts", "beyond"


def is_installed(module):
    if module != "lme4":
        return find_spec(module) is not None
    probe = ["Rscript", "-e", "library(lme4)"]
    return shutil.which("Rscript") and not subprocess.run(probe, capture_output=True).returncode


def peer(name, module, prepare, **options):
    if is_installed(module):
        return [Side(name, prepare, **options)]
    print(f"({name} is not installed)")
    return []


def us(prepare):
    return [Side("gaussbp", prepare), Side("gaussbp, one thread", prepare, threads=1)]


def on_trees(nodes, repeats):
    sides = us(partial(trees.our_means, nodes))
    sides += peer("GTSAM", "gtsam", partial(trees.gtsam_means, nodes))
    compare(f"a random tree of {nodes:,} nodes: build, check, all means", sides, repeats, 1e-9)
    sides = us(partial(trees.our_evidence, nodes))
    sides += peer("CHOLMOD", "sksparse", partial(trees.cholmod_evidence, nodes))
    compare("the same tree: the evidence, for new covariances", sides, 3 * repeats, 1e-9)


def on_chains(steps, repeats):
    for task in ("evidence", "smoothing", "one draw", "from arrays"):
        sides = [Side("gaussbp", partial(chains.ours, steps, task))]
        sides += peer("statsmodels", "statsmodels", partial(chains.statsmodels, steps, task))
        tolerance = 10 / steps**0.5 if task == "one draw" else 1e-8
        compare(f"a chain of {steps:,} steps: {task}", sides, 3 * repeats, tolerance)


def on_tables(rows, repeats):
    for others, groups in (([], "g"), ([], "ag"), (mixed.OTHERS, "g")):
        model = rows, others, groups
        sides = us(partial(mixed.ours, *model))
        if len(groups) == 1:
            sides += peer("mixedlm-rs", "mixedlm_rs", partial(mixed.mixedlm_rs, *model))
        sides += peer(
            "lme4", "lme4", partial(mixed.lme4, *model), timed_itself=True, most_repeats=3
        )
        title = mixed.formula(["(28 more)"] * bool(others), groups)
        compare(f"{title}, on {rows:,} rows", sides, repeats, 1e-4)


def on_threads(nodes, repeats):
    for step in ("evidence", "means", "draws"):
        prepare = partial(trees.our_step, nodes, step)
        sides = [Side("two threads", prepare, 2), Side("one thread", prepare, 1)]
        compare(f"a random tree of {nodes:,} nodes, built: {step}", sides, repeats, 0)


def beyond_memory(rows, groups):
    script = Path(__file__).parent.with_name("beyond_memory.py")
    sys.stdout.flush()
    subprocess.run([sys.executable, script, f"--rows={rows}", f"--groups={groups}"], check=True)


def main():
    parser = argparse.ArgumentParser(prog="compare", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--nodes", type=int, default=10**5, help="other sizes are multiples of it")
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--plot", metavar="FILE", help="where to draw the growth with size")
    args = parser.parse_args()
    nodes, repeats = args.nodes, args.repeats
    print(f"{multiprocessing.cpu_count()} cores. Warm medians, and each process's peak memory.")
    parts = {
        "everyday": lambda: everyday.report(nodes, repeats),
        "trees": lambda: on_trees(nodes, repeats),
        "chains": lambda: on_chains(nodes, repeats),
        "mixed": lambda: on_tables(10 * nodes, repeats),
        "threads": lambda: on_threads(10 * nodes, repeats),
        "growth": lambda: growth.report(nodes, repeats, args.plot),
        "starts": lambda: starts.report(repeats),
        "beyond": lambda: beyond_memory(500 * nodes, nodes),
    }
    for name in args.only:
        parts[name]()


if __name__ == "__main__":
    main()
