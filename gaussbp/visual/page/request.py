"""What both kinds of page are asked for, and their menu of schedules."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gaussbp.inference.passing import TwoPass
from gaussbp.inference.schedules import BackwardSampling, Flooding, Random, Residual
from gaussbp.visual.figure.layout import Direction
from gaussbp.visual.labels import Labeller
from gaussbp.visual.markup import element

OWN, BY_HAND = "Your schedule", "Do it yourself"
_NAMES: dict[type, str] = {
    type(None): "Two passes",
    TwoPass: "Two passes",
    Flooding: "Flooding",
    Random: "Random",
    Residual: "Residual",
    BackwardSampling: "Backward sampling",
}


class Request(NamedTuple):
    schedule: Any
    root: str | None
    generator: np.random.Generator
    labels: Labeller
    direction: Direction
    positions: Mapping[str, complex]

    @property
    def first(self) -> str:
        """The name of the schedule to open on."""
        return _NAMES.get(type(self.schedule), OWN)

    @property
    def is_own(self) -> bool:
        """Whether it differs from the standard one of that name."""
        is_seeded = isinstance(self.schedule, Random) and self.schedule.rng is not None
        return self.first == OWN or is_seeded

    def options(self, names: Iterable[str]) -> str:
        return "".join(
            element("option", name, selected="" if name == self.first else None) for name in names
        )
