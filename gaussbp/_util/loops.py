"""Plain loops over flat arrays, which Python runs for a small problem and Numba for a large one."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from gaussbp._util.threads import cached_property

SMALL = 100_000
"""Turns of an inner loop that Python finishes well before Numba would have started."""

TINY = 2_000
"""The same, once Numba has started and only a kernel is left to load."""


class Loops:
    """A function and the `steps` that it calls, which allocate nothing and write to their arrays.

    Both ways of running it give the same bits, so the choice is never seen in a result.
    """

    def __init__(self, function: Callable[..., Any], *steps: Callable[..., Any]) -> None:
        self._function, self._steps = function, steps

    def run(self, work: float, *arguments: Any) -> Any:
        """`work` is about how many turns the inner loops will take."""
        if work > (TINY if "gaussbp._util.jit" in sys.modules else SMALL):
            return self._compiled(*arguments)
        return self._function(*map(_viewed, arguments))

    @cached_property
    def _compiled(self) -> Callable[..., Any]:
        from gaussbp._util.jit import kernel, routine

        for function in self._steps:
            routine(function)
        return kernel(self._function)


def _viewed(argument: Any) -> Any:
    """A memoryview yields Python's own numbers, which are several times as quick as NumPy's."""
    if isinstance(argument, tuple):
        return type(argument)(*map(_viewed, argument))
    return argument.data if isinstance(argument, np.ndarray) else argument
