"""Refuse a request that cannot fit, before the operating system ends the process."""

from contextlib import suppress
from decimal import Decimal
from functools import cache
from pathlib import Path

from gaussbp.errors import TooLargeError

_ALWAYS_FITS = 2**26
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def memory_limit() -> int:
    """Bytes of physical memory, or the limit on this container or process where that is lower."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    with suppress(AttributeError):  # not every system has address-space limits
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def fits(numbers: float) -> bool:
    """Whether there is room for so many eight-byte numbers."""
    return 8 * numbers <= _ALWAYS_FITS or 8 * numbers <= memory_limit()


def require_memory(numbers: float, what: str, remedy: str = "") -> None:
    """Raise `TooLargeError` unless `what`, which takes so many eight-byte numbers, fits."""
    if not fits(numbers):
        raise TooLargeError(
            f"{what} would take about {in_units(8 * numbers)} of memory, "
            f"and this machine has {in_units(memory_limit())}. {remedy}".rstrip()
        )


def in_units(count: float) -> str:
    amount = Decimal(int(count))  # a declared size may be beyond the range of a float
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if amount < 999:
            return f"{amount:.3g} {unit}"
        amount /= 1000
    return f"{amount:.3g} PB"
