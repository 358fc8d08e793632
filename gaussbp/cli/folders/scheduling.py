"""Where the passes over a folder run, and their progress on standard error."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from tqdm import tqdm

from gaussbp.errors import GaussBPError, ModelError
from gaussbp.presets.multilevel.partitioned.partitions import Run


@contextmanager
def scheduler(address: str | None) -> Iterator[Run]:
    """Dask's threads, or the cluster at an address."""
    try:
        import dask  # noqa: F401

        if address is not None:
            from distributed import Client
    except ImportError:
        raise ModelError(
            "A folder is read with Dask, which is not installed. Install gaussbp with its extra: "
            'pip install "gaussbp[dask]", or pip install ".[dask]" in a clone.'
        ) from None
    if address is None:
        yield _here
        return
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise ModelError(
            f"Cannot reach a Dask scheduler at {address!r}: {_reason(error)}."
        ) from None
    with client:
        if not client.nthreads():
            print(
                f"gaussbp: Waiting for a worker to join {client.scheduler.address}.",
                file=sys.stderr,
            )
        yield partial(_on_cluster, client)


def _here(result: Any, leaves: Sequence[Any], purpose: str) -> Any:
    from dask.callbacks import Callback

    keys = {leaf.key for leaf in leaves}
    with (
        _bar(purpose, len(keys)) as bar,
        Callback(posttask=lambda key, *_: bar.update(key in keys)),
    ):
        return result.compute(scheduler="threads", optimize_graph=False)


def _on_cluster(client: Any, result: Any, leaves: Sequence[Any], purpose: str) -> Any:
    from dask import delayed
    from distributed import as_completed

    try:
        with _bar(purpose, len(leaves)) as bar:
            # To wait on a partition's own result would hold all of them in memory.
            final, *marks = client.compute([result, *map(delayed(_forget), leaves)])
            waiting = as_completed(marks, loop=client.loop)
            del marks
            for mark in waiting:
                if mark.status != "finished":
                    mark.result()  # raises, unless the mark was only lost with its worker
                bar.update()
            return final.result()
    except (GaussBPError, MemoryError):
        raise
    except Exception as error:
        raise ModelError(
            f"The cluster failed: {_reason(error)}. Its scheduler and workers need this version "
            "of gaussbp, and the workers need the folder at the same path."
        ) from None


def _forget(_: object) -> None:
    return None


def _bar(purpose: str, total: int) -> "tqdm[Any]":
    pause = 0.1 if sys.stderr.isatty() else 10.0  # seconds; a log needs few lines
    return tqdm(total=total, desc=f"reading {purpose}", unit=" parts", mininterval=pause)


def _reason(error: Exception) -> str:
    return (str(error).partition("\n")[0] or type(error).__name__).rstrip(". ")[:200]
