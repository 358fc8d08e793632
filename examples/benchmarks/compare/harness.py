"""Each side of a comparison runs in its own process, and the sides take turns."""

import multiprocessing
import os
import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Side(NamedTuple):
    """`prepare()` gives `run` and `answer`. Only `run()` is timed; `answer` reads its result.

    With `timed_itself`, `run` is another program, and returns (seconds, peak bytes, result).
    """

    name: str
    prepare: Callable
    threads: int | None = None
    timed_itself: bool = False
    most_repeats: int = 1000


class Measured(NamedTuple):
    seconds: float
    peak: float
    added: float
    answer: np.ndarray


_state = {}


def peak_bytes(who=resource.RUSAGE_SELF):
    if who == resource.RUSAGE_SELF and (status := Path("/proc/self/status")).exists():
        # Linux's other figure counts the parent's memory at the fork.
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(who).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _prepare(side):
    if side.threads:
        os.environ["GAUSSBP_NUM_THREADS"] = str(side.threads)
    _state["run"], _state["answer"] = side.prepare()
    _state["before"] = peak_bytes()
    if not side.timed_itself:
        _state["run"]()


def _time(side):
    _state.pop("result", None)
    began = time.perf_counter()
    result = _state["run"]()
    seconds, peak = time.perf_counter() - began, peak_bytes()
    if side.timed_itself:
        seconds, peak, result = result
    _state["result"] = result
    return seconds, peak


def _answer():
    return np.asarray(_state["answer"](_state["result"]), float), _state["before"]


def measure(sides, repeats):
    """Warm medians. Taking turns spreads a shared machine's slow spells over all sides."""
    with ExitStack() as stack:
        context = multiprocessing.get_context("spawn")
        workers = [stack.enter_context(ProcessPoolExecutor(1, context)) for _ in sides]
        runs, measured = [[] for _ in sides], []
        for side, worker in zip(sides, workers, strict=True):
            worker.submit(_prepare, side).result()
        for turn in range(repeats):
            for side, worker, own in zip(sides, workers, runs, strict=True):
                if turn < side.most_repeats:
                    own.append(worker.submit(_time, side).result())
        for worker, own in zip(workers, runs, strict=True):
            (answer, before), (seconds, peaks) = (
                worker.submit(_answer).result(),
                zip(*own, strict=True),
            )
            measured.append(
                Measured(statistics.median(seconds), max(peaks), max(peaks) - before, answer)
            )
    return measured


def compare(title, sides, repeats, tolerance):
    """Print each side's time as a multiple of the first's. Stop if their answers differ."""
    print(title, flush=True)
    results = measure(sides, repeats)
    ours = results[0]
    for side, own in zip(sides, results, strict=True):
        gap = np.max(abs(own.answer - ours.answer) / (1 + abs(ours.answer)))
        line = f"  {side.name:26} {own.seconds:9.4f} s {own.peak / 1e9:6.2f} GB"
        if own is not ours:
            line += f" {own.seconds / ours.seconds:8.2f}x   differs by {gap:.0e}"
        print(line, flush=True)
        if not gap <= tolerance:
            raise SystemExit(f"{side.name} disagrees, by more than {tolerance:g}.")
