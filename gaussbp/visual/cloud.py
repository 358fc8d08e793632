"""Where a message puts its mass, whether it is proper, flat or exact in some directions."""

from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp._util.text import number, plus_minus
from gaussbp.messages.elimination import integrate
from gaussbp.messages.message import Message
from gaussbp.messages.rows import Rows


class Cloud(NamedTuple):
    """The points centre + root·ε + flat·φ, with ε standard normal and φ anything at all."""

    centre: Floats
    root: Floats
    flat: Floats

    @classmethod
    def of(cls, message: Message) -> "Cloud":
        return cls.of_rows(message._rows)

    @classmethod
    def of_rows(cls, rows: Rows) -> "Cloud":
        conditional = integrate(rows, rows.dim)[1]
        return cls(conditional.offset[:, 0], conditional.root, conditional.flat)

    @classmethod
    def normal(cls, mean: Floats, cov: Floats) -> "Cloud":
        sd = np.sqrt(cov.diagonal())
        unit = np.where(sd > 0, sd, 1.0)
        squares, axes = np.linalg.eigh(cov / unit / unit[:, None])
        return cls(mean, sd[:, None] * axes * np.sqrt(squares.clip(0)), np.zeros((len(mean), 0)))

    def take(self, coordinates: list[int]) -> "Cloud":
        """The marginal of some coordinates."""
        return Cloud(*(array[coordinates] for array in self))

    @property
    def sd(self) -> Floats:
        """Of each coordinate; infinite where it is flat."""
        return np.where(self.flat.any(axis=1), np.inf, np.hypot.reduce(self.root, axis=1))

    def readings(self) -> list[str]:
        """Each coordinate in words."""
        return list(map(reading, self.centre.tolist(), self.sd.tolist()))


def reading(mean: float, sd: float) -> str:
    if sd == np.inf:
        return "flat"
    return plus_minus(mean, sd) if sd else f"exactly {number(mean)}".replace("-", "−")
