"""Putting the labelled parts of a factor in one order. docs/labels.md has the rules.

A *frame* is one axis of the calculation, such as the child's members or the inner axis of a matrix
product, with everything that runs along it.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from gaussbp._util.arrays import Ints, some
from gaussbp._util.labels import (
    Axis,
    Index,
    Labelled,
    as_labelled,
    has_labels,
    is_default,
    reordering,
    warn,
)
from gaussbp.errors import ModelError
from gaussbp.graph.axes import COLUMNS, ROWS, Learnt, Span, axis_over
from gaussbp.graph.covariances import Covariance, Unknown
from gaussbp.graph.expressions import Affine, Expression, as_expression
from gaussbp.graph.recipes import INNER, Roles, Step, bare, own_copy, roles_beside, waits
from gaussbp.graph.spreads import noise_axes
from gaussbp.graph.terms import Term
from gaussbp.graph.variables import Members, Variable

Given = TypeVar("Given")


@dataclass(eq=False)
class _Cell:
    """An operand, which each of its frames may reorder in turn."""

    value: Any
    what: str = ""
    is_data: bool = False


@dataclass(eq=False)
class _Frame:
    """`child` is the axis of the child that it runs over, if any."""

    length: int
    is_columns: bool
    child: int | None = None
    expressions: list[tuple[_Cell, int]] = field(default_factory=list)
    tables: list[tuple[_Cell, int]] = field(default_factory=list)
    axis: Axis | None = None


class Alignment:
    """One factor, or one expression, in a graph that has these variables and unknowns.

    Variables without labels take those that they meet. `keep` writes that down, once the graph has
    accepted the factor. Nothing else happens without `may_move`, as for a factor from a file.
    """

    def __init__(
        self,
        variables: Mapping[str, Variable],
        unknowns: Mapping[str, Covariance] | None = None,
        *,
        may_move: bool = True,
    ) -> None:
        self._variables, self._unknowns = variables, unknowns or {}
        self._learnt: dict[tuple[Variable, int], Learnt] = {}
        self._frames: list[_Frame] = []
        self._child: Members | None = None
        self._is_moved, self._may_move = False, may_move

    def expression(self, value: Affine) -> Affine:
        if not value._waits and not value._mixes_labels:
            return value
        tape = self._unfold(value, self._outer(value), (ROWS, COLUMNS), "")
        self._align()
        return self._replay(tape, value)

    def factor(
        self, child: Members, mean: Any, cov: Any, var: Any, data: Labelled | None = None
    ) -> tuple[Any, Any, Any, Any]:
        """The same arguments in the child's order, without labels. `data` is for `observe`."""
        noise = var if cov is None else cov
        has_tables = waits(mean) or waits(noise) or (data is not None and bool(data.labels))
        if not has_tables and not _may_differ(child, mean, noise):
            return mean, cov, var, bare(data)
        self._child, name = child, child._describe()
        outer = self._outer(child)
        seen = _Cell(data, f"The observed value of {name!r}", is_data=True)
        self._place(seen, outer, roles_beside(data, child))
        mean = own_copy(mean, what := f"The mean of {name!r}")
        as_expression(bare(mean), child, what)
        tape = self._unfold(mean, outer, roles_beside(mean, child), name)
        what = f"The {'var' if cov is None else 'cov'} of {name!r}"
        if has_labels(noise):
            noise = as_labelled(noise, what, missing=True, infinite=True)
        scale, side = _Cell(noise, what), _Cell(None, what)
        if isinstance(noise, Unknown):
            scale.value, side.value = Labelled(noise._scale, noise._labels), noise._left
            self._place(side, outer, (ROWS, COLUMNS, None))
        if isinstance(scale.value, Labelled):
            axes = noise_axes(child, noise, scale.value.values.ndim, is_var=cov is None)
            self._place(scale, outer, axes)
        self._align()
        if has_tables and child.size == child.dim is not None:
            self._check_axes(child)
        noise = (
            self._unknown(noise, scale, side) if isinstance(noise, Unknown) else bare(scale.value)
        )
        cov, var = (None, noise) if cov is None else (noise, var)
        return self._replay(tape, mean), cov, var, bare(seen.value)

    def keep(self, only: Variable | None = None) -> None:
        for (variable, axis), learnt in self._learnt.items():
            if only is None or variable is only:
                variable._learn(axis, learnt)

    def _outer(self, whole: Affine) -> list[_Frame]:
        lengths = enumerate((whole.size, whole.dim))
        self._frames = [_Frame(n or 1, axis == COLUMNS, axis) for axis, n in lengths]
        return list(self._frames)

    def _unfold(self, value: Any, outer: list[_Frame], roles: Roles, name: str) -> list[Any]:
        """The steps and the cells, each step before its operands, and those from left to right."""
        what = f"A labelled value in {f'the mean of {name!r}' if name else value._about()}"
        tape: list[Step | _Cell] = []
        pending = [(getattr(value, "_step", None) or value, outer, roles)]
        while pending:
            operand, frames, roles = pending.pop()
            if not isinstance(operand, Step):
                tape.append(cell := _Cell(operand, what))
                self._place(cell, frames, roles)
                continue
            tape.append(operand)
            lengths = operand.size, operand.dim
            own = [
                frames[role] if n == 1 and role is not None else self._frame(frames, role, axis, n)
                for axis, (role, n) in enumerate(zip(roles, lengths, strict=True))
            ]
            own.append(self._inner(operand))
            for pair in reversed([*zip(operand.operands, operand.roles, strict=True)]):
                pending.append((pair[0], own, pair[1]))
        return tape

    def _inner(self, step: Step) -> _Frame:
        first, roles = step.operands[0], step.roles[0]
        axis = roles.index(INNER) if INNER in roles else ROWS
        length = getattr(first, ("size", "dim")[axis], None) if INNER in roles else None
        return self._frame([], None, axis, length)

    def _frame(self, frames: list[_Frame], role: int | None, axis: int, n: int | None) -> _Frame:
        """The frame that has this role; or a new one, for an axis that meets no other."""
        if role is not None and frames[role].length == n:
            return frames[role]
        frame = _Frame(n or 1, axis == COLUMNS)
        if frame.length > 1:
            self._frames.append(frame)
        return frame

    def _place(self, cell: _Cell, frames: list[_Frame], roles: Roles) -> None:
        value = cell.value
        if isinstance(value, Affine):
            for axis, length in enumerate((value.size, value.dim)):
                self._frame(frames, roles[axis], axis, length).expressions.append((cell, axis))
        elif isinstance(value, Labelled):
            for axis, (labels, role) in enumerate(zip(value.labels, roles, strict=False)):
                if labels is not None and role is not None:
                    frames[role].tables.append((cell, axis))

    def _align(self) -> None:
        for frame in self._frames:
            if frame.length > 1:
                self._settle(frame)

    def _settle(self, frame: _Frame) -> None:
        """Whole variables follow the child or the first of them; then indexes do; then tables."""
        child = self._child if frame.child is not None else None
        spans = [] if child is None else [self._span_of(child, frame.child or ROWS)]
        leaders = [span for span in spans if span.picks is None and span.has_labels]
        keyed, picked = [], list[Span]()
        for cell, axis in frame.expressions:
            if axis == ROWS and getattr(cell.value, "_key", None) is not None:
                keyed.append(cell)
                continue
            for span in self._follow(cell, axis, leaders):
                (spans if span.picks is None else picked).append(span)
        key = child._key if child is not None and frame.child == ROWS else None
        if keyed or frame.tables or key is not None:
            firm = [*spans[: child is not None and spans[0].picks is not None], *leaders]
            frame.axis = shared = axis_over(firm, key, columns=frame.is_columns)
            for cell in keyed:
                members = cell.value
                what = f"The index into {members._variable.name!r}"
                if (order := shared.order(members._key, what)) is not None:
                    cell.value, self._is_moved = bare(members)[order], True
                picked.append(self._span_of(cell.value, ROWS))
            shared.hints += [index for span in picked for index in span.indexes()]
            for cell, axis in frame.tables:
                self._reorder(cell, axis, shared)
        self._pass_on(frame, spans, leaders)

    def _reorder(self, cell: _Cell, axis: int, shared: Axis) -> None:
        values, labels = cell.value
        if len(labels[axis]) == 1 and not shared.has(labels[axis]):  # it is broadcast
            return
        is_first = shared.labels is None
        if (order := shared.order(labels[axis], cell.what)) is not None:
            labels = (*labels[:axis], labels[axis][order], *labels[axis + 1 :])
            cell.value, self._is_moved = Labelled(values.take(order, axis), labels), True
        if cell.is_data and is_first and shared.labels is not None:
            shared.whose, shared.lenient = "the observed value", False

    def _pass_on(self, frame: _Frame, spans: list[Span], leaders: list[Span]) -> None:
        labels = None if frame.axis is None else frame.axis.labels
        if leaders:
            learnt = Learnt(leaders[0].first, "neighbour")
        elif labels is not None and len(labels) == frame.length and not is_default(labels):
            learnt = Learnt(labels, "table")
        else:
            return
        for span in spans:
            if span.picks is None and not span.has_labels:
                self._learnt[span.variable, span.axis] = learnt

    def _follow(self, cell: _Cell, axis: int, leaders: list[Span]) -> Iterator[Span]:
        """The spans of an expression, once it has the order of any leader with its labels."""
        whole = cell.value._expression()
        terms = list(whole.terms)
        for at, term in enumerate(whole.terms):
            if (span := self._span_in(whole, term, axis)) is None:
                continue
            if span.picks is None and span.has_labels:
                for leader in leaders:
                    is_alike, order = span.match(leader)
                    if order is not None and self._may_move:
                        terms[at] = _reordered(whole, term, span, leader, order)
                        span, self._is_moved = span._replace(picks=order), True
                    if is_alike:
                        break
                else:
                    leaders.append(span)
            yield span
        if any(new is not old for new, old in zip(terms, whole.terms, strict=True)):
            cell.value = Expression(whole.size, whole.dim, tuple(terms), whole.offset)

    def _span(self, variable: Variable, axis: int, picks: Ints | None) -> Span:
        if (own := self._variables.get(variable.name)) is not None and own == variable:
            variable = own
        learnt = self._learnt.get((variable, axis)) or variable._learnt[axis]
        return Span(variable, axis, learnt, picks)

    def _span_of(self, members: Members, axis: int) -> Span:
        is_whole = axis == COLUMNS or members is members._variable
        return self._span(members._variable, axis, None if is_whole else members._members)

    def _span_in(self, whole: Expression, term: Term, axis: int) -> Span | None:
        variable, members, coef = term
        if term.is_sum:
            return None
        if axis == ROWS:
            picks = None if members is variable._all else members
            return self._span(variable, axis, picks) if len(members) == whole.size else None
        if coef.ndim == 2:
            return self._span(variable, axis, None) if variable.dim == whole.dim else None
        span = self._span(variable, axis, None)
        if span.has_labels and coef.shape[:2] == (1, whole.dim):  # as from `coords`
            rows, picks = coef[0].nonzero()
            if np.array_equal(rows, np.arange(coef.shape[1])):
                return span._replace(picks=picks)
        return None

    def _check_axes(self, child: Members) -> None:
        """Where the child has as many members as coordinates, a vector's shape may mislead."""
        axes, frames = [child._axis(ROWS), child._axis(COLUMNS)], self._frames[:2]
        for at, frame in enumerate(frames):
            for cell, axis in frame.tables:
                labels, across = cell.value.labels[axis], axes[1 - at]
                is_on_both = any(cell is other for other, _ in frames[1 - at].tables)
                if across.fits(labels) and not axes[at].fits(labels) and not is_on_both:
                    warn(
                        f"{cell.what} has the labels of {across.whose}, but by its shape it runs "
                        "over the other axis. Give it both axes, or pass .to_numpy()."
                    )

    def _unknown(self, unknown: Unknown, scale: _Cell, side: _Cell) -> Unknown:
        """In the child's order. Its coordinates take the child's labels, or R's columns."""
        covariance, left = unknown._covariance, side.value
        names = self._unknowns.get(covariance.name, covariance)._names
        names = covariance._names if names is None else names
        whose = f"the covariance {covariance.name!r}"
        axis = Axis(whose, names, columns=True, lenient=True)
        if left is not None:
            left = Labelled(left.along((None, None, axis), side.what))
        elif (covariance.dim or 1) > 1 and (own := self._columns()) is not None:
            if names is None:
                axis = Axis(whose, None if is_default(own) else own)
            elif (order := reordering(own, names)) is not None and some(np.diff(order) < 0):
                raise ModelError(
                    f"T{whose[1:]} has the coordinates {list(names)}, but t{scale.what[1:]} "
                    f"needs them as {list(own)}. Put their tables' columns in the same order."
                )
        return Unknown(covariance._named(axis.labels), bare(scale.value), (left, left))

    def _columns(self) -> Index:
        assert self._child is not None
        return next(iter(self._span_of(self._child, COLUMNS).indexes()), None)

    def _replay(self, tape: list[Any], value: Given) -> Given:
        if not self._is_moved:
            return bare(value)  # type: ignore[no-any-return]
        results: list[Any] = []
        for item in reversed(tape):
            if isinstance(item, Step):
                results.append(item.operator(*[results.pop() for _ in item.operands]))
            else:
                results.append(bare(item.value))
        return results[0]  # type: ignore[no-any-return]


def _may_differ(child: Members, mean: Any, noise: Any) -> bool:
    """Whether labels could meet in a factor that has no labelled argument."""
    if child.size is None and child.dim is None:
        return False
    if child._variable._has_labels:
        return True
    return isinstance(mean, Affine) and mean._has_labels


def _reordered(whole: Expression, term: Term, span: Span, leader: Span, order: Ints) -> Term:
    """Arrays without labels could be in either order, so the variable must stand without them."""
    coef, is_rows = term.coef, span.axis == ROWS
    varies = len(coef) > 1 if is_rows else some(coef != coef[:, :1])
    if varies or whole.offset.shape[span.axis] > 1:
        name, other = span.variable.name, leader.variable.name
        how = f"{name}.loc[...] or {name}[...]" if is_rows else f"{name}.coords[...]"
        raise ModelError(
            f"T{span.words[1:]} have the labels of {other!r} in another "
            "order, so an array without labels could follow either. Give the array labels, or "
            f"pick them in the order of {other!r} with {how}."
        )
    return term._replace(members=order) if is_rows else term._replace(coef=term.rows(order))
