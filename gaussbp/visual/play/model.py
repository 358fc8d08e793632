"""The model under edit, node by node. It is immutable, so undo only has to keep the old one."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from gaussbp._util.arrays import Floats, suggest
from gaussbp.errors import ModelError, TooLargeError

MOST_NODES, MOST_COORDINATES = 300, 100

View = Literal["curves", "intervals", "chain", "line", "map", "grid"]
Method = Literal["clump", "loopy"]


@dataclass(frozen=True, eq=False)
class VariableNode:
    """`value` is NaN where it is latent. `plate` and `label` say where it came from."""

    name: str
    dim: int | None
    value: Floats
    plate: str | None = None
    label: str | int | None = None
    cell: complex | None = None  # its column and row, in a grid

    @property
    def width(self) -> int:
        return len(self.value)

    @cached_property
    def latent(self) -> list[int]:
        return np.flatnonzero(np.isnan(self.value)).tolist()


@dataclass(frozen=True, eq=False)
class FactorNode:
    """child, or else value, ~ N(Σ terms[x] @ x + offset, scale · cov).

    At an infinite `scale` it is flat, and is left out. One slider moves a whole `group`.
    `log_scale` is the constant of a `Message` that was observed.
    """

    name: str
    group: str
    terms: Mapping[str, Floats]
    offset: Floats
    cov: Floats
    scale: float = 1.0
    child: str | None = None
    value: Floats | None = None
    log_scale: float = 0.0

    @property
    def is_flat(self) -> bool:
        return self.scale == math.inf

    @property
    def neighbours(self) -> list[str]:
        return [*self.terms, *filter(None, [self.child])]

    @cached_property
    def is_diagonal(self) -> bool:
        return bool(np.count_nonzero(self.cov) == np.count_nonzero(self.cov.diagonal()))


@dataclass(frozen=True, eq=False)
class Model:
    """`places` are those in the picture of the graph, with y upwards. `method` is for cycles."""

    variables: Mapping[str, VariableNode] = field(default_factory=dict)
    factors: Mapping[str, FactorNode] = field(default_factory=dict)
    places: Mapping[str, complex] = field(default_factory=dict)
    view: View = "intervals"
    method: Method | None = None
    scene: str = ""
    note: str = ""

    @cached_property
    def latent(self) -> list[VariableNode]:
        return [variable for variable in self.variables.values() if variable.latent]

    @cached_property
    def active(self) -> list[FactorNode]:
        return [factor for factor in self.factors.values() if not factor.is_flat]

    def variable(self, name: object) -> VariableNode:
        if not isinstance(name, str) or name not in self.variables:
            raise ModelError(f"There is no variable {name!r:.60}.{suggest(name, self.variables)}")
        return self.variables[name]

    def node(self, name: object) -> VariableNode | FactorNode:
        if not isinstance(name, str) or name not in self.places:
            raise ModelError(f"There is no node {name!r:.60}.")
        return self.factors.get(name) or self.variables[name]

    def seen(self, factor: FactorNode) -> Floats:
        """The value on the left of a factor's ~, with NaN where that is latent."""
        return self.variables[str(factor.child)].value if factor.value is None else factor.value

    def having(self, *nodes: VariableNode | FactorNode) -> Self:
        """With these nodes added, or in place of those of the same names."""
        variables = {node.name: node for node in nodes if isinstance(node, VariableNode)}
        factors = {node.name: node for node in nodes if isinstance(node, FactorNode)}
        return replace(
            self, variables={**self.variables, **variables}, factors={**self.factors, **factors}
        )

    def unused(self, stem: str) -> str:
        taken = {*self.variables, *self.factors, *(v.plate for v in self.variables.values())}
        taken |= {name[2:] for name in self.factors if name.startswith("f_")}
        return next(f"{stem}{k}" for k in range(1, len(taken) + 2) if f"{stem}{k}" not in taken)


def require_small(nodes: int, coordinates: int) -> None:
    if nodes > MOST_NODES or coordinates > MOST_COORDINATES:
        raise TooLargeError(
            f"The playground takes up to {MOST_NODES} nodes, variables and factors together, and "
            f"{MOST_COORDINATES} latent coordinates. This model has {nodes:,} and {coordinates:,}. "
            "Try it on a part of the data."
        )
