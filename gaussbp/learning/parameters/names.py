"""The user's parameters as one vector, with its bounds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gaussbp._util.arrays import Bools, Floats, as_floats, as_name, suggest
from gaussbp._util.text import one_line
from gaussbp.errors import ModelError

Values = dict[str, Floats | float]


class Parameters:
    """
    Attributes
    ----------
    start, low, high : flat; the bounds are open, and may be infinite
    spans, shapes : by name
    """

    def __init__(self, start: object, bounds: object) -> None:
        if not isinstance(start, Mapping) or not start:
            raise ModelError(
                'To fit a function, give a starting value for each parameter: start={"phi": 0.5}.'
            )
        if not isinstance(bounds := {} if bounds is None else bounds, Mapping):
            raise ModelError(f'bounds must look like {{"phi": (-1, 1)}}, not {bounds!r:.60}.')
        for name in bounds.keys() - start.keys():
            raise ModelError(f"bounds has {name!r}, but start does not.{suggest(name, start)}")
        self.spans, self.shapes, parts, at = dict[str, slice](), dict[str, Any](), [], 0
        for name, given in start.items():
            value = as_floats(given, f"The start of {as_name(name, 'a parameter')!r}")
            low, high = _bounds(name, bounds.get(name), value.shape)
            if not ((low < value) & (value < high)).all():
                raise ModelError(
                    f"The start of {name!r}, {one_line(value)}, must lie strictly between its "
                    f"bounds, {bounds[name]!r:.80}."
                )
            self.spans[name], self.shapes[name] = slice(at, at := at + value.size), value.shape
            parts.append(np.reshape([value, low, high], (3, -1)))
        self.start, self.low, self.high = np.hstack(parts)

    def values(self, vector: Floats) -> Values:
        """Floats, and arrays of their own."""
        arrays = {n: vector[at].reshape(self.shapes[n]).copy() for n, at in self.spans.items()}
        return {name: array if array.ndim else float(array) for name, array in arrays.items()}

    def names(self, flagged: Bools) -> list[str]:
        return [name for name, at in self.spans.items() if flagged[at].any()]

    def entries(self, flagged: Bools) -> list[str]:
        """The same, but a lone entry of an array goes by its index."""
        found = []
        for name in self.names(flagged):
            where = np.argwhere(flagged[self.spans[name]].reshape(self.shapes[name]))
            found.append(
                f"{name}{where[0].tolist()}" if where.shape[0] == 1 <= where.size else name
            )
        return found

    def describe(self, vector: Floats) -> str:
        pairs = self.values(vector).items()
        return ", ".join(f"{n}={f'{v:.6g}' if type(v) is float else one_line(v)}" for n, v in pairs)  # type: ignore[arg-type]


def _bounds(name: str, given: Any, shape: tuple[int, ...]) -> list[Floats]:
    try:
        low, high = (None, None) if given is None else given
    except (TypeError, ValueError):
        raise ModelError(
            f"The bounds of {name!r} must be (low, high), not {given!r:.60}."
        ) from None
    ends = []
    for end, default in ((low, -np.inf), (high, np.inf)):
        what = f"A bound of {name!r}"
        array = as_floats(default if end is None else end, what, missing=True, infinite=True)
        try:
            ends.append(np.broadcast_to(np.where(np.isnan(array), default, array), shape))
        except ValueError:
            raise ModelError(f"{what} has shape {array.shape}, but its start {shape}.") from None
    return ends
