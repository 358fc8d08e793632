"""Array types, and the checks that turn a user's arguments into arrays."""

import difflib
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gaussbp._util.entries import entries
from gaussbp._util.memory import require_memory
from gaussbp.errors import ModelError

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.signedinteger[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

_FEW = 2**12


def as_floats(value: object, what: str, *, missing: bool = False, infinite: bool = False) -> Floats:
    """A private, read-only copy of real numbers. NaN needs `missing`, and inf `infinite` too."""
    # Models are built from many small arrays, for which the checks below cost too much.
    is_small = type(value) is np.ndarray and value.dtype.char == "d" and value.size < _FEW
    if is_small or type(value) is float or (type(value) is int and abs(value) < 2**53):
        array = np.array(value, np.float64, order="C")
        is_fine = ~np.isinf(array) if missing else np.isfinite(array)
        if b"\0" not in is_fine.tobytes():
            array.setflags(write=False)
            return array
    try:
        if value is None and not missing:
            raise TypeError("it is None")
        raw = entries(value, missing)
    except (TypeError, ValueError, OverflowError) as error:
        raise ModelError(f"{what} must be a number or an array of real numbers: {error}") from None
    require_memory(raw.size, f"{what}, of shape {raw.shape},")
    try:
        array = np.array(raw, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise ModelError(f"{what} must be a number or an array of real numbers: {error}") from None
    bad = np.isinf(array) if missing else ~np.isfinite(array)
    if not infinite and bad.any():
        hint = " Write NaN for a missing value." if missing else ""
        raise ModelError(f"{what} must be finite, but holds {first_entry(array, bad)}.{hint}")
    array.flags.writeable = False
    return array


def some(array: NDArray[Any] | np.bool_) -> bool:
    """`array.any()`, in a quarter of the time on a small array."""
    return bool(np.count_nonzero(array))


def first_entry(array: NDArray[Any], where: Bools) -> str:
    """The first flagged value and its place, for an error message."""
    place = np.argwhere(where)[0].tolist()
    return f"{array[tuple(place)]}" + (f" at {place}" if place else "")


def as_count(value: object, what: str, least: int = 0) -> int:
    """A whole number. `1e6` is one; `2.5` and `True` are not."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ModelError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def as_amount(value: object, what: str, below: float = np.inf) -> float:
    """One number that is not negative."""
    amount = as_floats(value, what)
    if amount.ndim or isinstance(value, bool) or not 0 <= amount < below:
        bound = "" if below == np.inf else f" and less than {below:g}"
        raise ModelError(f"{what} must be a number of at least 0{bound}, not {value!r}.")
    return float(amount)


def as_level(level: object) -> float:
    """The probability in an interval."""
    value = as_floats(level, "level")
    if value.ndim or not 0 < value < 1:
        raise ModelError(
            f"level must be a probability between 0 and 1, such as 0.95, not {level!r}."
        )
    return float(value)


def as_name(value: object, what: str) -> str:
    if not isinstance(value, str) or not value:
        raise ModelError(f"The name of {what} must be a non-empty string, not {value!r}.")
    return str(value)


def as_generator(rng: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ModelError(
            f"rng must be None, a non-negative integer or a NumPy Generator, not {rng!r}."
        ) from None


def suggest(word: object, known: Iterable[object]) -> str:
    """The sentence that follows "there is no such name"."""
    close = difflib.get_close_matches(str(word), [name for name in known if isinstance(name, str)])
    return f" Did you mean {close[0]!r}?" if close else ""


def counts(keys: Ints, size: int) -> Ints:
    """`np.bincount` in 32 bits, which spares a wide copy of the keys."""
    result = np.zeros(size, np.int32)
    np.add.at(result, keys, np.int32(1))
    return result


def starts(lengths: Ints) -> Ints:
    """Where each run begins when runs are laid end to end; the last entry is the total."""
    result = np.zeros(len(lengths) + 1, np.int64)
    np.add.accumulate(lengths, dtype=np.int64, out=result[1:])
    return result


def ranges(first: Ints | int, lengths: Ints) -> Ints:
    """`arange(first[i], first[i] + lengths[i])` for every i, laid end to end."""
    bounds = starts(lengths)
    result: Ints = (first - bounds[:-1]).repeat(lengths)
    result += np.arange(bounds[-1])
    return result
