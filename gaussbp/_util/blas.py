"""Holds BLAS to one thread.

Its idle threads spin, and take the cores from ours. The order of its sums also depends on their
number.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

_in_charge = threading.Lock()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    # The setting may be the whole process's. A second caller would note the 1, and restore that.
    if not _in_charge.acquire(blocking=False):
        yield
        return
    try:
        with _libraries(len(sys.modules)).limit(limits=1, user_api="blas"):
            yield
    finally:
        _in_charge.release()


@lru_cache(maxsize=1)
def _libraries(modules: int) -> Any:
    """The search takes milliseconds, so it is repeated only after an import."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
