"""How kernels are compiled."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

from gaussbp.inference.engine import GROWTH, SMALLEST_SD
from gaussbp.messages.pooling import FADED, FAINT, NARROWEST, WIDEST
from gaussbp.messages.rows import NO_ORIGIN, ROUNDING

F = TypeVar("F", bound=Callable[..., Any])

# Kernels never allocate, so they can do without reference counts, which would dominate a sweep.
_OPTIONS = {"error_model": "numpy", "_nrt": False}

# Numba notices a change in a kernel's own file, but not in the steps and constants it uses.
_SOURCES = hashlib.sha256(
    repr((GROWTH, SMALLEST_SD, FADED, FAINT, NARROWEST, WIDEST, NO_ORIGIN, ROUNDING)).encode()
    + b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
).hexdigest()[:12]

wide = cast(Callable[[Any], int], np.int64)
"""An integer in 64 bits, so that a step is not compiled again for 32."""


def kernel(function: F) -> F:
    """An entry point from Python, cached beside the source or else in the user's cache folder."""
    function.__qualname__ += f"_{_SOURCES}"
    try:
        return cast(F, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))
    except RuntimeError:  # no folder is writable: compile once in each process
        return cast(F, numba.njit(nogil=True, **_OPTIONS)(function))


def step(function: F) -> F:
    """A function that only kernels call."""
    return cast(F, register_jitable(forceinline=True, **_OPTIONS)(function))


def routine(function: F) -> F:
    """The same, compiled once rather than into each place that calls it."""
    return cast(F, register_jitable(**_OPTIONS)(function))
