"""A fit to more rows than any process holds: python examples/benchmarks/beyond_memory.py.

It writes Parquet files to a temporary folder, with the groups scattered over all of them. Then it
fits them in four ways, each in a fresh process. The clock includes imports, but not the start of a
cluster. Peak memory is the kernel's high-water mark of each process's resident size, so Unix only.
"""

import argparse
import contextlib
import io
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

FORMULA = "y ~ x + (x | g)"
LIMIT = 2e9  # bytes in any process
WAYS = ("command, threads", "command, cluster", "Python, threads", "Python, cluster")


def write(folder, rows, groups, files):
    """The truth: slope 1, sds of 1 and 0.5 between groups, and 1 within."""
    import numpy as np
    import pandas as pd

    rng = np.random.default_rng(0)
    intercept, slope = rng.normal(size=(2, groups))
    for k in range(files):
        count = rows * (k + 1) // files - rows * k // files
        g, (x, noise) = rng.integers(groups, size=count), rng.normal(size=(2, count))
        y = x + intercept[g] + slope[g] * x / 2 + noise
        pd.DataFrame({"y": y, "x": x, "g": g}).to_parquet(Path(folder, f"{k:04}.parquet"))


def peak():
    """On Linux, `getrusage` would count the parent's memory at the fork."""
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def by_command(folder, address):
    from gaussbp.cli.main import main

    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert not main(
            ["fit", folder, FORMULA, "--json", *["--scheduler", address] * bool(address)]
        )
    return json.loads(out.getvalue())["log_likelihood"]


def in_python(folder, _):
    import dask.dataframe as dd

    import gaussbp as gbp

    return gbp.multilevel(FORMULA, dd.read_parquet(folder)).fit().log_likelihood


def measure(way, folder):
    with contextlib.ExitStack() as stack:
        client = None
        if way.endswith("cluster"):
            from distributed import Client, LocalCluster

            quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
            options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": quiet}
            cluster = LocalCluster(n_workers=2, threads_per_worker=1, memory_limit=0, **options)
            client = stack.enter_context(Client(stack.enter_context(cluster)))
        fit, began = by_command if way.startswith("command") else in_python, time.perf_counter()
        value = fit(folder, client and client.scheduler.address)
        seconds = time.perf_counter() - began
        workers = list(client.run(peak).values()) if client else []
        print(json.dumps([seconds, value, [peak(), *workers]]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=5 * 10**7)
    parser.add_argument("--groups", type=int, default=10**5)
    parser.add_argument("--files", type=int, default=50)
    parser.add_argument("--way", choices=WAYS, action="append", help="only this; may be repeated")
    parser.add_argument("--measure", metavar="FOLDER", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        return measure(args.way[0], args.measure)
    with tempfile.TemporaryDirectory() as folder:
        write(folder, args.rows, args.groups, args.files)
        size = sum(path.stat().st_size for path in Path(folder).iterdir())
        print(
            f"{FORMULA}: {args.rows:,} rows, {args.groups:,} groups, {size / 1e6:,.0f} MB of files"
        )
        values, largest = [], 0
        for way in args.way or WAYS:
            command = [sys.executable, __file__, "--way", way, "--measure", folder]
            seconds, value, peaks = json.loads(subprocess.check_output(command))
            memory = ", ".join(f"{own / 1e6:,.0f}" for own in peaks)
            print(f"{way:17} {seconds:6.1f} s  log-likelihood {value:.4f}  peak MB: {memory}")
            values, largest = [*values, value], max(largest, *peaks)
    print("The first process is the caller, with any scheduler; the others are workers.")
    if max(values) - min(values) > 1e-11 * abs(values[0]):
        sys.exit("The fits differ.")
    if largest > LIMIT:
        sys.exit("A process took more than 2 GB.")


if __name__ == "__main__":
    main()
