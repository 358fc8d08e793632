"""Runs the chains in short stretches, here or in worker processes.

A chain's state holds its random stream, so its draws depend neither on where a stretch runs nor
on how long it is.
"""

import multiprocessing
import pickle
import signal
import time
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

import cloudpickle
import loky
import numpy as np
from threadpoolctl import threadpool_limits

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.memory import fits
from gaussbp._util.progress import Progress
from gaussbp.errors import GaussBPError

_STRETCH = 0.25  # seconds
_WORTH_WORKERS = 6.0  # seconds of work left; starting them takes about two


class Sampler(Protocol):
    def start(self, chain: int, rng: np.random.Generator) -> Any:
        """A chain's state."""

    def step(self, state: Any, warmup_left: int) -> tuple[Floats, Floats | None]:
        """Advance the state. Returns the roots, and x if it was drawn."""


class Stretch(NamedTuple):
    state: Any
    steps: int
    seconds: float
    roots: Floats
    values: Floats


class Job(NamedTuple):
    """What all chains share. `kept` lists the coordinates of x to store."""

    sampler: Sampler
    warmup: int
    draws: int
    places: int
    kept: Ints

    @np.errstate(all="ignore")
    def advance(self, state: Any, done: int, steps: int) -> Stretch:
        began, end = time.perf_counter(), min(done + steps, self.warmup + self.draws)
        first = max(done, self.warmup)
        roots, values = (np.empty((max(end - first, 0), n)) for n in (self.places, len(self.kept)))
        for step in range(done, end):
            root, x = self.sampler.step(state, max(self.warmup - step, 0))
            if step >= first:
                roots[step - first] = root
                if x is not None:
                    values[step - first] = x[self.kept]
        return Stretch(state, end - done, time.perf_counter() - began, roots, values)


class Chains:
    """
    Attributes
    ----------
    roots, values : (chains, draws, ...), filled as far as `finished`
    """

    def __init__(self, job: Job, streams: list[np.random.Generator]) -> None:
        self._job, self._streams, self._length = job, streams, job.warmup + job.draws
        self.roots = np.empty((len(streams), job.draws, job.places))
        self.values = np.empty((len(streams), job.draws, len(job.kept)))
        self._done, self._steps, self._each = [0] * len(streams), 1, 0.0

    @property
    def finished(self) -> int:
        """The number of draws that every chain has."""
        return max(min(self._done) - self._job.warmup, 0)

    def run(self, workers: int | None, progress: bool | None) -> None:
        total = self._length * len(self._streams)
        with Progress(progress, "sampling", "steps", total) as self._bar:
            self._states = [self._job.sampler.start(*own) for own in enumerate(self._streams)]
            # The first steps run here, so that the workers find the kernels compiled. The pace
            # of a few steps says little, so workers that were not asked for wait for more.
            self._run_here(stretches=2 if workers else 6)
            left = (total - sum(self._done)) * self._each
            count = min(workers or loky.cpu_count(), len(self._streams))
            if count > 1 and left > (0 if workers else _WORTH_WORKERS):
                with suppress(_NoWorkersError):
                    self._run_in_workers(count)
            self._run_here(stretches=total)

    def _waiting(self) -> list[int]:
        """The unfinished chains, least advanced first, so that an interruption loses little."""
        chains = sorted(range(len(self._done)), key=self._done.__getitem__)
        return [chain for chain in chains if self._done[chain] < self._length]

    def _run_here(self, stretches: int) -> None:
        while stretches and (waiting := self._waiting()):
            chain, stretches = waiting[0], stretches - 1
            self._take(
                chain, self._job.advance(self._states[chain], self._done[chain], self._steps)
            )

    def _run_in_workers(self, count: int) -> None:
        pool = _pool(self._job, count)
        running: dict[Future[Stretch], int] = {}
        try:
            while self._waiting():
                # One more than the workers, so that none idles while a result travels.
                idle = [chain for chain in self._waiting() if chain not in running.values()]
                for chain in idle[: count + 1 - len(running)]:
                    task = self._states[chain], self._done[chain], self._steps
                    running[pool.submit(_advance, *task)] = chain
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    self._take(running.pop(future), future.result())
        except BrokenExecutor as error:
            raise GaussBPError(
                "A worker process ended unexpectedly, perhaps for want of memory. Try workers=1."
            ) from error
        finally:
            pool.shutdown()

    def _take(self, chain: int, stretch: Stretch) -> None:
        first = max(self._done[chain] - self._job.warmup, 0)
        own = chain, slice(first, first + len(stretch.roots))
        self.roots[own], self.values[own] = stretch.roots, stretch.values
        self._states[chain], self._each = stretch.state, stretch.seconds / stretch.steps
        self._done[chain] += stretch.steps
        self._steps = max(1, min(8 * self._steps, int(_STRETCH / max(self._each, 1e-6))))
        self._bar.update(stretch.steps)


class _NoWorkersError(Exception):
    """The chains must stay in this process, which gives the same draws."""


def _pool(job: Job, count: int) -> Any:
    if multiprocessing.current_process().daemon:
        raise _NoWorkersError
    try:
        data = cloudpickle.dumps(job)
    except Exception:  # a user's log density may hold anything
        raise _NoWorkersError from None
    if not fits(len(data) / 2 * (count + 1)):
        raise _NoWorkersError
    return loky.ProcessPoolExecutor(count, initializer=_settle, initargs=(data,))


_job: Job


def _settle(data: bytes) -> None:
    global _job
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to answer
    _job = pickle.loads(data)
    threadpool_limits(1)


def _advance(state: Any, done: int, steps: int) -> Stretch:
    return _job.advance(state, done, steps)
