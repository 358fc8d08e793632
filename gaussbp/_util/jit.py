"""How kernels are compiled. Numba cannot type `:=` in them, and does not say so."""

import hashlib
import logging
import math
import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable

from gaussbp._util.cache import KernelCache

F = TypeVar("F", bound=Callable[..., Any])

# Kernels never allocate, so they can do without reference counts, which would dominate a sweep.
_OPTIONS = {"error_model": "numpy", "_nrt": False}

_PAUSE = 10  # seconds without compiling, after which a further wait is news

wide = cast(Callable[[Any], int], np.int64)
"""An integer in 64 bits, so that a step is not compiled again for 32."""


class _Announcer(event.Listener):  # type: ignore[misc]
    """Explains the wait, once for each run of kernels that are not in the cache."""

    _last = -math.inf

    def on_start(self, started: Any) -> None:
        if self._is_kernel(started) and time.monotonic() > self._last + _PAUSE:
            logging.getLogger("gaussbp").warning(
                "gaussbp is compiling its kernels for this machine, which takes up to about 15 "
                "seconds for each kind of sweep. Later runs load them from a cache."
            )
            self._last = math.inf

    def on_end(self, ended: Any) -> None:
        if self._is_kernel(ended) and ended.data["dispatcher"].targetoptions.get("nogil"):
            self._last = time.monotonic()

    @staticmethod
    def _is_kernel(news: Any) -> bool:
        return bool(news.data["dispatcher"].py_func.__module__.startswith("gaussbp."))


event.register("numba:compile", _Announcer())

# A child would otherwise inherit the lock of a thread that is compiling, but not the thread.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


def _fingerprint(module: str) -> str:
    """Numba notices a change in a kernel's own file, but not in the steps and constants it uses."""
    names = vars(sys.modules[module])
    files = Path(names["__file__"]), Path(__file__).with_name("lanes.py")
    parts, others = [path.read_text("utf-8") for path in files], set()
    for name, value in list(names.items()):
        if name.isupper() and isinstance(value, int | float | tuple):
            parts.append(repr(value))
        elif hasattr(value, "is_step") and value.__module__ != module:
            others.add(value.__module__)
    parts += map(_fingerprint, sorted(others))
    return hashlib.sha256("".join(parts).encode()).hexdigest()[:12]


def kernel(function: F) -> F:
    """An entry point from Python, cached beside the source or else in the user's cache folder."""
    function.__qualname__ += f"_{_fingerprint(function.__module__)}"
    entry = numba.njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # no folder is writable: compile once in each process
        entry._cache = KernelCache(function)
    return cast(F, entry)


def is_compiled(entry: Any) -> bool:
    """Whether a kernel is in memory, or in the cache."""
    return bool(entry.overloads) or _is_cached(entry)


@cache
def _is_cached(entry: Any) -> bool:
    folder = entry.stats.cache_path
    return bool(folder) and any(Path(folder).glob(f"*.{entry.py_func.__qualname__}-*.nbi"))


def step(function: F) -> F:
    """A function that only kernels call."""
    vars(function)["is_step"] = True
    return cast(F, register_jitable(forceinline=True, **_OPTIONS)(function))


def routine(function: F) -> F:
    """The same, compiled once rather than into each place that calls it."""
    vars(function)["is_step"] = True
    return cast(F, register_jitable(**_OPTIONS)(function))
