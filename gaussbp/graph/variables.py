"""Variable nodes, and plates of them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gaussbp._util.arrays import Floats, Ints, as_count, some
from gaussbp._util.gaps import INFINITE, NO_MEAN, NO_VARIANCE, Marks
from gaussbp._util.labels import Axis, Index, Labelled, as_labelled, is_numbering, labels_of
from gaussbp.errors import ModelError
from gaussbp.graph.axes import COLUMNS, ROWS, Both, Learnt, Span, axis_over, counts, learnt_from
from gaussbp.graph.expressions import Affine, Expression, identity
from gaussbp.graph.interop import claim_operators
from gaussbp.graph.plates import Labels, pick
from gaussbp.graph.snapshots import snapshots


class Members(Affine):
    """Some members of a variable, as `x[3]` or `x[parent]` gives them."""

    _key: Index = None  # the labels of the Series that picked them
    _mixes_labels = False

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
        labels = (*labels_of(key), None)[0]
        if labels is not None and (mask := np.asarray(key)).dtype == bool:
            what = f"The mask on {self._describe()!r}"
            key, labels = Labelled(mask, (labels,)).along([self._axis(ROWS)], what), None
        elif labels is None and self._key is not None:
            chosen, size = pick(key, self.size, repr(self._describe()))
            return self._pick(chosen)._keyed(self._key[chosen]) if size else self._pick(key)
        return self._pick(key)._keyed(labels)

    def _pick(self, key: object) -> Members:
        chosen, size = pick(key, self.size, repr(self._describe()))
        return Members(self._variable, self._members[chosen], size)

    def _keyed(self, labels: Index) -> Members:
        if labels is not None:
            self._key, self._waits = labels, True
        return self

    @property
    def _has_labels(self) -> bool:
        return self._variable._labels is not None or any(map(counts, self._variable._learnt))

    def _axis(self, axis: int) -> Axis:
        variable, is_all = self._variable, axis == COLUMNS or self is self._variable
        span = Span(variable, axis, variable._learnt[axis], None if is_all else self._members)
        return axis_over([span], None if is_all else self._key, columns=axis == COLUMNS)

    @property
    def _axes(self) -> list[int]:
        """What each axis of its value runs over."""
        return [axis for axis, n in enumerate((self.size, self.dim)) if n is not None]

    def _table(self, values: NDArray[Any]) -> NDArray[Any]:
        """Their rows of an array over the whole variable, as (members, coordinates)."""
        return values.reshape(-1, self._variable._width)[self._members]

    def _with_marks(self, result: Floats, kind: Literal["mean", "var", "draws"]) -> Floats:
        """A result in their shape, with NaN or inf where the model does not define it."""
        if self._variable._marks is None:
            return result
        marks = self._table(self._variable._marks).reshape(self.shape)
        if kind == "mean":
            return np.where(marks & NO_MEAN, np.nan, result)[()]
        result = np.where(marks & INFINITE, np.inf if kind == "var" else np.nan, result)
        return np.where(marks & (NO_MEAN | NO_VARIANCE), np.nan, result)[()]

    def _in_order(self, given: Labelled, what: str) -> Floats:
        if not given.labels or len(given.labels) != len(self.shape):
            return given.values
        return given.along([self._axis(axis) for axis in self._axes], what)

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
    _learnt: Both = (None, None)
    _marks: Marks | None = None
    _all: Ints | None = None  # the members in a term that takes it whole, without an index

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
        self._origin, self._observed = object(), None
        if self._labels is not None and (own := labels_of(labels)):
            self._learn(ROWS, learnt_from(own[0], "data"))  # for the same table's other columns
        if observed is not None:
            self._observed, self._learnt = self._checked(observed, "data")
        claim_operators()

    def _learn(self, axis: int, learnt: Learnt) -> None:
        rows, columns = self._learnt
        if not counts(self._learnt[axis]):
            self._learnt = (learnt, columns) if axis == ROWS else (rows, learnt)

    def _mark(self, marks: Marks, members: Ints | slice = slice(None)) -> None:
        """Note where its factor has no finite mean or variance. It has no value there."""
        if not some(marks):
            return
        shape = self._count, self._width
        table = np.zeros(shape, np.int8) if self._marks is None else self._marks.copy()
        table[members] |= marks
        values = np.where(table.reshape(self.shape), np.nan, np.asarray(self._observed))
        values.flags.writeable = False
        self._replace(values)
        self._marks = table

    def _allowed(self, values: Floats) -> Floats:
        """New values, without those that an infinite variance leaves out."""
        if self._marks is None:
            return values
        is_infinite = (self._marks & INFINITE).reshape(self.shape) > 0
        values = np.where(is_infinite, np.nan, values)
        if some(bad := (self._marks > 0) & ~np.isnan(values).reshape(self._marks.shape)):
            raise ModelError(
                f"{self._node_name(int(bad.any(axis=1).argmax()))!r} cannot have this value, as "
                "the mean or variance of its factor is NaN there. Build the model again with those."
            )
        values.flags.writeable = False
        return values

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_all"}

    def _expression(self) -> Expression:
        if self._all is None:
            self._all = self._members
        return identity(self, self._all, self.size)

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
        checked, learnt = (None, self._learnt) if values is None else self._checked(values)
        self._replace(checked)
        self._learnt = learnt

    def _replace(self, values: Floats | None) -> None:
        before = self._twin()
        for snapshot in snapshots():
            snapshot.let_go(self, before)
        self._observed = values

    def _checked(
        self, observed: ArrayLike | Labelled, source: Literal["data", "table"] = "table"
    ) -> tuple[Floats, Both]:
        """The values in its own order, and its labels once it has met theirs."""
        given = as_labelled(observed, what := f"The observed value of {self.name!r}", missing=True)
        values = self._in_order(given := given.squeezed(len(self.shape)), what)
        if values.shape != self.shape:
            raise ModelError(
                f"{self.name!r} has shape {self.shape}, but its observed value has shape "
                f"{values.shape}. Give size= for the members of a plate, and dim= for the "
                "coordinates of a vector."
            )
        learnt = list(self._learnt)
        for axis, labels in zip(self._axes, given.labels, strict=False):
            if labels is not None and not (counts(learnt[axis]) or self._axis(axis).fits(labels)):
                own = learnt_from(labels, source)
                # Shuffled row numbers went by position, and so are not its own.
                learnt[axis] = learnt[axis] if learnt[axis] and is_numbering(labels) else own
        return self._allowed(values), (learnt[ROWS], learnt[COLUMNS])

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

    def _pick(self, key: object) -> Members:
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
        return self._variable._pick(self._labels.find(key))._keyed((*labels_of(key), None)[0])
