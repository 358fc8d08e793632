"""The factors of `observe`. To the engines, each is a factor whose child is hidden and observed."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from gaussbp._util.arrays import Bools, Floats, Ints, some
from gaussbp._util.labels import Labelled, as_labelled
from gaussbp.errors import ModelError
from gaussbp.graph.alignment import Alignment
from gaussbp.graph.axes import COLUMNS, ROWS, Learnt
from gaussbp.graph.covariances import Unknown
from gaussbp.graph.expressions import Affine, broadcast
from gaussbp.graph.factors import Factor
from gaussbp.graph.stacking import flattened
from gaussbp.graph.undefined import finite_factor
from gaussbp.graph.variables import Hidden
from gaussbp.messages.message import Message


class Observation(Factor):
    """value ~ N(expression, cov). A member whose whole value is NaN has no node."""

    _removed: Ints = np.zeros(0, np.int64)  # by `without`; new values do not bring them back
    _has_value = True  # unless it holds the rows of a message

    @property
    def _values(self) -> Floats:
        """Of all members, as it was written."""
        return np.asarray(self._written.child._variable.observed)

    def _with(self, values: Floats, removed: Ints) -> Factor:
        whole = self._written._copy()
        whole.child = variable = whole.child._variable._twin()
        variable._observed, vars(whole)["_removed"] = values, removed
        is_kept: Bools = np.ones(whole._count, bool)
        if some(missing := np.isnan(values)):
            is_kept = np.asarray(~missing.reshape(whole._count, variable._width).all(axis=1))
        is_kept[removed] = False
        return whole._keeping(np.flatnonzero(is_kept))

    def _some_children(self, numbers: Ints) -> Hidden:
        whole = self.child._variable
        values = self._values[None] if whole.size is None else self._values
        child = Hidden(whole.name, whole.dim, len(numbers), values[numbers], None)
        child._numbers = numbers
        return child

    def _without(self, numbers: Ints) -> Factor:
        return self._with(self._values, np.union1d(self._removed, numbers))

    def _subject(self) -> str:
        is_one = self._values.size == 1 and self._has_value
        return f"{self._values.item():g}" if is_one else "values"


def observation(
    expression: Affine,
    value: ArrayLike | Message,
    cov: Unknown | ArrayLike | None,
    var: Unknown | ArrayLike | None,
    name: str,
    alignment: Alignment,
) -> Factor:
    if not isinstance(expression, Affine):
        raise ModelError(
            f"observe takes a variable or an expression first, not {expression!r:.60}. "
            "The value comes second: g.observe(x, 3.0, var=1)."
        )
    if isinstance(value, Message):
        if cov is not None or var is not None:
            raise ModelError(f"A message on {expression._about()} needs neither cov= nor var=.")
        if value._labels is not None and value.dim == (expression.dim or expression.size):
            expression = expression.__rmatmul__(Labelled(np.eye(value.dim), (None, value._labels)))
        return _of_message(alignment.expression(expression), value, name)
    given = as_labelled(value, f"The observed value of {expression._about()}", missing=True)
    given = given.squeezed(2)
    size, dim = _shape(expression, given.values.shape)
    child = Hidden(name, dim, size, None, None)
    expression, cov, var, values = alignment.factor(child, expression, cov, var, given)
    child._observed = np.array(np.broadcast_to(values, child.shape), order="C")
    child._observed.flags.writeable = False
    alignment.keep(child)
    learnt = list(child._learnt)
    for axis, labels in zip(child._axes[::-1], given.labels[::-1], strict=False):
        if labels is not None and (own := child._axis(axis)).fits(labels):
            learnt[axis] = Learnt(own.labels, "data")  # new values must match all of these
    child._learnt = learnt[ROWS], learnt[COLUMNS]
    return shaped_observation(child, expression, cov, var)


def shaped_observation(
    child: Hidden,
    mean: Affine,
    cov: Unknown | ArrayLike | None,
    var: Unknown | ArrayLike | None,
    log_scale: float | None = None,
) -> Factor:
    """`log_scale` is given for the rows of a message."""
    make = partial(Observation, child, name=child.name)
    factor, marks = finite_factor(make, child, (mean, cov, var))
    child._mark(marks)
    assert isinstance(factor, Observation)
    if log_scale is not None:
        factor._has_value, factor._log_scale = False, log_scale
    return factor._with(factor._values, factor._removed) if child._is_latent else factor


def _shape(expression: Affine, given: tuple[int, ...]) -> tuple[int | None, int | None]:
    """The size and dim of the factor. Several values for one node make a plate."""

    def what() -> str:
        return f"{expression._about()}, of shape {expression.shape}, to a value of shape {given}"

    if len(given) > 2 or (len(given) == 2 and expression.size and expression.dim is None):
        raise ModelError(f"Cannot match {what()}.")
    size, dim = (None, None, *given)[-2:]
    if len(given) == 1 and (expression.dim is None or (expression.dim == 1 and dim != 1)):
        if expression.dim == 1:
            raise ModelError(f"Cannot match {what()}. For one per member, add an axis: [:, None].")
        size, dim = dim, None
    size = broadcast(expression.size, size, what, "match")
    return size, broadcast(expression.dim, dim, what, "match")


def _of_message(expression: Affine, message: Message, name: str) -> Factor:
    """A message is a scale times independent rows, R x ≈ z, so z is a value of R x."""
    about, width = expression._about(), expression.dim or 1
    if message.dim not in (width, (expression.size or 1) * width):
        raise ModelError(
            f"A message of dim {message.dim} fits neither {about}, of shape {expression.shape}, "
            "nor each of its members."
        )
    if not math.isfinite(log_scale := message._log_scale):
        raise ModelError(f"The message on {about} holds a constraint twice, so it has no scale.")
    whole = expression._expression() if message.dim == width else flattened(expression)
    rows = message._rows
    coef, values, variance = rows.coef, rows.target[:, 0], rows.variance
    if not len(coef):  # a factor needs a row, and the density of this one is 1
        coef, values, variance = np.zeros((1, message.dim)), np.zeros(1), np.full(1, 1 / math.tau)
    mean = whole.mapped(coef.copy()[None], None, len(coef))
    child = Hidden(name, mean.dim, mean.size, np.broadcast_to(values, mean.shape), None)
    return shaped_observation(child, mean, None, variance, float(log_scale))
