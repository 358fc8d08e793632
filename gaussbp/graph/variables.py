"""Variable nodes, and plates of them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gaussbp._util.arrays import Floats, Ints, as_count, as_floats, some
from gaussbp.errors import ModelError
from gaussbp.graph.expressions import Affine, Expression, identity
from gaussbp.graph.interop import claim_operators
from gaussbp.graph.plates import Labels, pick
from gaussbp.graph.snapshots import snapshots


class Members(Affine):
    """Some members of a variable, as `x[3]` or `x[parent]` gives them."""

    def __init__(self, variable: Variable, members: Ints, size: int | None) -> None:
        self._variable, self._picked, self.size, self.dim = variable, members, size, variable.dim

    @property
    def _members(self) -> Ints:
        return self._picked

    def _expression(self) -> Expression:
        return identity(self._variable, self._members, self.size)

    def _about(self) -> str:
        return repr(self._variable.name)

    def __getitem__(self, key: int | slice | ArrayLike) -> Members:
        chosen, size = pick(key, self.size, repr(self._describe()))
        return Members(self._variable, self._members[chosen], size)

    def __iter__(self) -> Iterator[Members]:
        return (self[i] for i in range(len(self)))

    def _of(self, variable: Variable) -> Members:
        """The same members of its twin."""
        return variable if self is self._variable else Members(variable, self._picked, self.size)

    def _describe(self) -> str:
        if self.size is None:
            return self._variable._node_name(int(self._members[0]))
        shown = str(self._members[:3].tolist())[1:-1] + ", ..." * (self.size > 3)
        return f"{self._variable.name}[[{shown}]]"

    def __repr__(self) -> str:
        return f"<{self._describe()}, shape {self.shape}>"


class Variable(Members):
    """A variable node, or a plate of `size` nodes. Made by `FactorGraph.add_variable`.

    Attributes
    ----------
    name : str
    dim, size : int or None
    shape : tuple
    observed : read-only array or None
        Assigning to it changes the graph, but no result that was computed before.
    labels : read-only array or None
    """

    _is_hidden = False

    def __init__(
        self, name: str, dim: object, size: object, observed: ArrayLike | None, labels: object
    ) -> None:
        self.name, self._variable = name, self
        self.dim = None if dim is None else as_count(dim, f"The dim of {name!r}", 1)
        self.size = None if size is None else as_count(size, f"The size of {name!r}")
        self._labels = labels if isinstance(labels, Labels | None) else Labels(labels, name)
        if self._labels is not None:
            count = len(self._labels)
            if self.size not in (None, count):
                raise ModelError(f"{name!r} has size {self.size}, but {count} labels.")
            self.size = count
        self._count = 1 if self.size is None else self.size
        self._width = self.dim or 1
        self._observed = None if observed is None else self._checked(observed)
        self._origin = object()
        claim_operators(Affine)

    def _twin(self) -> Self:
        """The variable in a copy of the graph. The two are equal, so either asks for the other."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _variable=twin)
        return twin

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Variable) and other._origin is self._origin

    def __hash__(self) -> int:
        return hash(self.name)

    @property
    def observed(self) -> Floats | None:
        return self._observed

    @observed.setter
    def observed(self, values: ArrayLike | None) -> None:
        checked, before = None if values is None else self._checked(values), self._twin()
        for snapshot in snapshots():
            snapshot.let_go(self, before)
        self._observed = checked

    def _checked(self, observed: ArrayLike) -> Floats:
        values = as_floats(observed, f"The observed value of {self.name!r}", missing=True)
        if values.shape != self.shape:
            raise ModelError(
                f"{self.name!r} has shape {self.shape}, but its observed value has shape "
                f"{values.shape}. Give size= for the members of a plate, and dim= for the "
                "coordinates of a vector."
            )
        return values

    @property
    def labels(self) -> NDArray[Any] | None:
        return None if self._labels is None else self._labels.values

    @property
    def loc(self) -> _ByLabel:
        """Pick members by label: `theta.loc["B"]` or `theta.loc[["B", "A", "B"]]`."""
        if self._labels is None:
            raise ModelError(f"{self.name!r} has no labels. Pass labels= to add_variable.")
        return _ByLabel(self, self._labels)

    @property
    def _members(self) -> Ints:
        return np.arange(self._count)

    def __getitem__(self, key: int | slice | ArrayLike) -> Members:
        return Members(self, *pick(key, self.size, repr(self.name)))

    @property
    def _is_latent(self) -> bool:
        return self.observed is None or some(np.isnan(self.observed))

    def _describe(self) -> str:
        return self.name

    def _node_name(self, member: int) -> str:
        if self.size is None:
            return self.name
        if self._labels is not None and self._labels.by_text:
            return f"{self.name}[{self._labels.values[member]}]"
        return f"{self.name}[{member}]"

    def _summary(self) -> str:
        kind = "scalar" if self.dim is None else f"dim {self.dim}"
        if self.size is not None:
            kind = f"plate of {self.size:,}, {kind}"
        if self.observed is None:
            return kind
        missing = int(np.isnan(self.observed).sum())
        return f"{kind}, observed" + (f" ({missing:,} missing)" if missing else "")

    def __repr__(self) -> str:
        return f"<Variable {self.name!r}: {self._summary()}>"


class Hidden(Variable):
    """A variable that only the engines see, such as the value of an `observe` factor.

    Its nodes go by the names of its factor's. `numbers` are their places in that, if some are gone.
    """

    _is_hidden = True
    _numbers: Ints | None = None

    def _node_name(self, member: int) -> str:
        return super()._node_name(member if self._numbers is None else int(self._numbers[member]))


class _ByLabel:
    def __init__(self, variable: Variable, labels: Labels) -> None:
        self._variable, self._labels = variable, labels

    def __getitem__(self, key: object) -> Members:
        return self._variable[self._labels.find(key)]
