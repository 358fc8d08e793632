"""What the page sends: plain data, each field checked as it is read."""

from collections.abc import Collection
from typing import Any

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.errors import ModelError

LARGEST = 1e50


class Request(dict[str, Any]):
    @classmethod
    def of(cls, value: object) -> "Request":
        if not isinstance(value, dict):
            raise ModelError("A request, and its terms, must be JSON objects.")
        return cls(value)

    def part(self, key: str) -> "Request":
        return Request.of(self.get(key))

    def choice(self, key: str, choices: Collection[str]) -> Any:
        if not isinstance(value := self.get(key), str) or value not in choices:
            raise ModelError(f"{key} must be one of {', '.join(choices)}; not {value!r:.60}.")
        return value

    def whole(self, key: str, most: int) -> int:
        if type(value := self.get(key)) is not int or not 0 <= value <= most:
            raise ModelError(f"{key} must be a whole number from 0 to {most:,}.")
        return value

    def array(self, key: str, shape: tuple[int, ...], *, missing: bool = False) -> Floats:
        """With `missing`, null stands for NaN."""
        entries = [self.get(key, "")]
        for length in shape:
            if not all(isinstance(entry, list) and len(entry) == length for entry in entries):
                raise ModelError(f"{key!r:.60} must have shape {shape}.")
            entries = [inner for entry in entries for inner in entry]
        for entry in entries:
            if not (missing and entry is None) and not (
                type(entry) in (int, float) and abs(entry) <= LARGEST
            ):
                raise ModelError(f"Give a number between −{LARGEST:g} and {LARGEST:g}.")
        return np.array(entries, float).reshape(shape)

    def point(self, key: str) -> complex:
        return complex(*self.array(key, (2,)))
