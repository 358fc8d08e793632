"""Large tables in pieces that fit a core's cache. The cuts depend on the table's size alone."""

import math
from collections.abc import Callable, Iterable

from gaussbp._util.threads import Item, Result, in_parallel

_PIECE = 2**17  # numbers
_LEAST = 2**11  # entries along the cut axis, below which NumPy's overhead would dominate
_WORTH_THREADS = 2**19  # numbers


def for_each(function: Callable[[Item], Result], items: Iterable[Item], size: int) -> list[Result]:
    """On threads if all the items together cover `size` numbers, and that is many."""
    return in_parallel(function, items) if size >= _WORTH_THREADS else list(map(function, items))


def in_pieces(function: Callable[[slice], Result], shape: tuple[int, ...]) -> list[Result]:
    """For consecutive stretches of a table's last axis."""
    size, length = math.prod(shape), shape[-1]
    # A piece may leave a square of products, and together those must stay smaller than the table.
    most = max(length**2 // (4 * size + 1), 2)
    # An even number of them keeps two cores busy to the end.
    if not (count := min(size // _PIECE + 1, length // _LEAST, most) // 2 * 2):
        return [function(slice(0, length))]
    cuts = [slice(length * k // count, length * (k + 1) // count) for k in range(count)]
    return for_each(function, cuts, size)
