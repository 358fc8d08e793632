"""Picking members of a plate, by position or by label."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gaussbp._util.arrays import Ints, some, suggest
from gaussbp._util.labels import Index, as_index
from gaussbp._util.threads import cached_property
from gaussbp.errors import ModelError


def pick(key: object, size: int | None, about: str) -> tuple[Ints, int | None]:
    """The members that a NumPy-style index picks, and their count (None for an integer)."""
    if size is None:
        raise ModelError(
            f"{about} is a single node, and an index picks members of a plate, not coordinates. "
            "To pick coordinates, use .coords[...]."
        )
    hint = " An index picks members, not coordinates: those go in .coords, and labels in .loc."
    return _positions(key, size, about, "size", hint)


def pick_coordinates(key: object, dim: int | None, about: str) -> tuple[Ints, int | None]:
    if dim is None:
        raise ModelError(f"There are no coordinates to pick from {about}, which is scalar.")
    coordinates, count = _positions(key, dim, about, "dim", "")
    if count == 0:
        raise ModelError(f"The index {key!r} picks none of the {dim} coordinates of {about}.")
    return coordinates, count


def _positions(key: object, size: int, about: str, axis: str, hint: str) -> tuple[Ints, int | None]:
    if isinstance(key, slice):
        try:
            members = np.arange(*key.indices(size))
        except (TypeError, ValueError):
            raise ModelError(
                f"A slice of {about} takes integers and a step other than zero, not {key}."
            ) from None
        return members, len(members)
    try:
        index = np.asarray(None if isinstance(key, tuple) else key)
    except (TypeError, ValueError):
        index = np.asarray(None)
    if hasattr(key, "recordmask") and np.ma.is_masked(key):
        raise ModelError(f"The index into {about} has masked entries.")
    if index.dtype == bool and index.shape == (size,):
        index = np.flatnonzero(index)
    if index.ndim > 1 or (index.dtype.kind not in "iu" and index.size):
        given = f"an array of {index.dtype} with shape {index.shape}" if index.ndim else repr(key)
        raise ModelError(
            f"Index {about} with an integer, a slice, an integer array or a mask of length "
            f"{size}, not {given}.{hint}"
        )
    members = index.astype(np.int64).reshape(-1)
    # As unsigned numbers, negative ones are large.
    if not some(members.view(np.uint64) >= size):
        return members, len(members) if index.ndim else None
    if some(outside := (index < -size) | (index >= size)):
        raise ModelError(
            f"Index {index[outside].flat[0]} is out of range for {about}, which has {axis} {size}."
        )
    members[members < 0] += size
    return members, len(members) if index.ndim else None


class Labels:
    """The distinct labels of a plate's members."""

    def __init__(self, labels: object, name: str) -> None:
        self.name = name
        try:
            if isinstance(labels, str | bytes | set | frozenset):
                raise TypeError
            items = plain(labels)
            distinct = len(set(items))
        except TypeError:
            raise ModelError(
                f"The labels of {name!r} must be an ordered sequence of hashable values."
            ) from None
        whole = all(type(item) is int and abs(item) < 2**63 for item in items)
        self.values: NDArray[Any] = np.fromiter(items, np.int64 if whole else object, len(items))
        self.values.flags.writeable = False
        if not whole and any((item == item) is not True for item in items):
            raise ModelError(f"The labels of {name!r} include a missing value.")
        if distinct < len(items):
            twice = next(item for i, item in enumerate(items) if self._positions[item] != i)
            raise ModelError(f"The labels of {name!r} must differ, but {twice!r} appears twice.")

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def _positions(self) -> dict[Hashable, int]:
        return {label: i for i, label in enumerate(self.values.tolist())}

    @cached_property
    def index(self) -> Index:
        """With a name, so that even 0, 1, 2, … are no default index."""
        index = as_index(self.values)
        return index.rename(self.name)

    @cached_property
    def by_text(self) -> dict[str, int]:
        """Positions by how the labels print. Empty if two print alike, such as 1 and "1"."""
        positions = {str(label): i for i, label in enumerate(self.values.tolist())}
        return positions if len(positions) == len(self.values) else {}

    def find(self, key: object) -> int | list[int]:
        """The position of a label, or the positions of a list or array of labels."""
        if isinstance(key, Iterable) and not isinstance(key, str | bytes | tuple):
            return [self._position(label) for label in plain(key)]
        return self._position(plain([key])[0])

    def _position(self, label: Any) -> int:
        try:
            return self._positions[label]
        except (KeyError, TypeError):
            raise ModelError(
                f"{self.name!r} has no member labelled {label!r}.{suggest(label, self._positions)}"
            ) from None


class LaterLabels(Labels):
    """So many labels that are known to be valid, and that are made when first needed."""

    def __init__(self, count: int, make: Callable[[], object], name: str) -> None:
        self.name, self._count, self._make = name, count, make

    def __len__(self) -> int:
        return self._count

    @cached_property
    def values(self) -> NDArray[Any]:  # type: ignore[override]
        return Labels(self._make(), self.name).values


def plain(values: Any) -> list[Any]:
    """A sequence's items as Python's own types, so that they hash and print as users expect."""
    if isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind not in "OM":
        return list(values.tolist())
    return [_plain_item(item) if isinstance(item, np.generic) else item for item in values]


def _plain_item(item: np.generic) -> object:
    if isinstance(item, np.datetime64) and isinstance(item.item(), int):
        return item.astype("datetime64[us]").item()  # finer units convert to a bare integer
    return item.item()
