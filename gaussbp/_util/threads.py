"""Independent pieces of work on several cores.

Callers cut their work by its size alone, and combine the results in order, so no result depends
on the number of threads. Threads last for one call, which leaves a forked process none to miss.
"""

import contextvars
import os
import threading
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, TypeVar

from gaussbp.errors import ModelError

Item = TypeVar("Item")
Result = TypeVar("Result")

_SETTING = "GAUSSBP_NUM_THREADS"
_MOST = 8  # by default: a sweep soon waits for memory, not for cores

_errors = contextvars.ContextVar[dict[int, BaseException] | None]("errors", default=None)
"""Within `in_parallel`, what its items have raised so far."""


def thread_count() -> int:
    if not (given := os.environ.get(_SETTING, "").strip()):
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return min(cores or 1, _MOST)
    if not given.isdecimal() or int(given) < 1:
        raise ModelError(f"{_SETTING} must be a whole number of at least 1, not {given!r}.")
    return int(given)


def stop_if_cancelled() -> None:
    """Only the main thread hears Ctrl-C, so long work on the others asks now and then."""
    errors = _errors.get()
    if errors and any(isinstance(error, KeyboardInterrupt) for error in list(errors.values())):
        raise KeyboardInterrupt


def in_parallel(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`[function(item) for item in items]`, and the same error if there is one."""
    items = list(items)
    count = 1 if len(items) < 2 or _errors.get() is not None else min(thread_count(), len(items))
    if count == 1:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    errors: dict[int, BaseException] = {}
    waiting, lock = iter(range(len(items))), threading.Lock()

    def work() -> None:
        _errors.set(errors)
        at: int | None = -1
        try:
            while not errors:
                with lock:
                    if (at := next(waiting, None)) is None:
                        return
                results[at] = function(items[at])
        except BaseException as error:
            errors[at or 0] = error

    # A copy of the context carries NumPy's error state into each thread.
    others = [
        threading.Thread(target=contextvars.copy_context().run, args=(work,))
        for _ in range(count - 1)
    ]
    for thread in others:
        thread.start()
    contextvars.copy_context().run(work)
    for thread in others:
        try:
            thread.join()
        except KeyboardInterrupt as error:
            errors[-1] = error
            thread.join()
    if errors:
        raise errors[min(errors)]
    return results


if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property:
        """Without the lock that Python 3.11 shares among all instances, and a fork may inherit."""

        def __init__(self, function):
            self._function, self.__doc__ = function, function.__doc__

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            return vars(instance).setdefault(self._function.__name__, self._function(instance))
