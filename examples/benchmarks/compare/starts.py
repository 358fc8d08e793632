"""Whole processes, from Python's start to its exit: with an empty cache of kernels, and after."""

import os
import statistics
import subprocess
import sys
import tempfile
import time

_START = """
import gaussbp as gbp
def series(step=1, noise=1):
    return gbp.state_space([1, 3, 2, 7, 5], 1, step, 1, noise)
"""
PROGRAMS = {
    "means of a regular tree": "gbp.infer(series(), engine='compiled').mean('state')",
    "means of any other tree": "gbp.infer(series(), None, 'state[2]', 'compiled').mean('state')",
    "fit": "gbp.fit(series(gbp.Covariance('step')), engine='compiled')",
    "loopy": "gbp.loopy(series())",
    "the reference engine": "gbp.infer(series()).mean('state')",
}


def seconds_of(program, cache):
    began, env = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": cache}
    command = [sys.executable, "-c", _START + program]
    subprocess.run(command, env=env, check=True, capture_output=True)
    return time.perf_counter() - began


def report(repeats):
    print("a whole process: the first after installation, and later ones")
    for name, program in PROGRAMS.items():
        with tempfile.TemporaryDirectory() as cache:
            first, *later = (seconds_of(program, cache) for _ in range(1 + repeats))
        print(f"  {name:26} {first:6.1f} s {statistics.median(later):6.2f} s", flush=True)
