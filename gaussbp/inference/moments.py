"""Moments of a posterior's variables and expressions, in the user's shapes."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp._util.memory import require_memory
from gaussbp.engines.choice import for_expressions
from gaussbp.engines.interface import Solution
from gaussbp.engines.questions.covariances import Covariances
from gaussbp.engines.tree import TreeSolution
from gaussbp.errors import ModelError
from gaussbp.graph.expressions import Affine
from gaussbp.graph.stacking import joined
from gaussbp.graph.terms import Term, applied, run_sums
from gaussbp.graph.undefined import require_no_marks
from gaussbp.graph.variables import Members
from gaussbp.messages.message import Message
from gaussbp.messages.roots import rows_of_root


class Moments(NamedTuple):
    """The tree's solution and its `Covariances` are made when a quicker solution has no answer."""

    solution: Solution
    on_tree: Callable[[], TreeSolution]
    covariances: Callable[[], Covariances]

    def mean(self, value: Affine) -> Floats:
        if isinstance(value, Members):
            return value._with_marks(_shaped(self._mean(value), value), "mean")
        expression = value._expression()
        result = np.zeros((1 if value.size is None else value.size, value.dim or 1))
        with np.errstate(over="ignore", invalid="ignore"):
            for part in (expression.offset, *map(self._term, expression.terms)):
                result += part
        return _shaped(result, value)

    def variance(self, value: Affine) -> Floats:
        if value.size == 0:
            return np.zeros(value.shape)
        if isinstance(value, Members):
            variance = _seen(value, self.solution.variance(value), 0.0)
            return value._with_marks(_shaped(variance, value), "var")
        if quick := for_expressions(self.solution, value):
            return _shaped(quick.variance(value), value)
        return _shaped(self.covariances().of(value._expression(), full=False), value)

    def covariance(self, left: Affine, right: Affine) -> Floats:
        sizes = {left.size, right.size} - {None}
        if len(sizes - {1}) > 1:
            raise ModelError(
                f"cov pairs members one by one, but {_about(left)} has {left.size} and "
                f"{_about(right)} has {right.size}. Pick one node on either side."
            )
        size = next(iter(sizes - {1} or sizes or {None}))
        full = [1 if length is None else length for length in (size, left.dim, right.dim)]
        shape = tuple(length for length in (size, left.dim, right.dim) if length is not None)
        require_memory(
            3 * math.prod(full),
            f"The covariance of {_about(left)} and {_about(right)}, of shape {shape},",
            "Use .var for the variances alone.",
        )
        if size == 0:
            return np.zeros(shape)
        if isinstance(left, Members) and isinstance(right, Members):
            result = self._between_members(left, right)
        elif quick := for_expressions(self.solution, left, right):
            result = quick.covariance(left, right)
        elif left is right:
            result = self.covariances().of(left._expression(), full=True)
        else:
            require_memory(4 * full[0] * sum(full[1:]) ** 2, f"The covariance of {_about(left)}")
            both = joined([left._expression(), right._expression()])
            result = self.covariances().of(both, full=True)[:, : full[1], full[1] :].copy()
        finite(result, left)
        for value, view in ((left, result), (right, result.transpose(0, 2, 1))):
            if isinstance(value, Members) and (marks := value._variable._marks) is not None:
                np.copyto(view, np.nan, where=value._table(marks)[:, :, None] > 0)
        return result.reshape(shape)[()]

    def joint(self, values: list[Affine]) -> Message:
        values = [value for value in values if value.size != 0]
        if not (dim := sum(math.prod(value.shape) for value in values)):
            raise ModelError("joint takes some variables or expressions, as in post.joint(a, b).")
        require_memory(
            12 * dim**2,
            f"The joint distribution of {dim:,} coordinates",
            "Use .var, or .cov for pairs, or .sample.",
        )
        for value in values:
            require_no_marks(value._expression(), "be part of a joint distribution")
        mean = np.concatenate([np.ravel(self.mean(value)) for value in values])
        spread, is_root = self.covariances().joint([value._expression() for value in values])
        finite(spread, values[0])
        return (
            Message._of(rows_of_root(mean, spread)) if is_root else Message.gaussian(mean, spread)
        )

    def _mean(self, members: Members) -> Floats:
        return _seen(members, self.solution.mean(members), None)

    def _term(self, term: Term) -> Floats:
        if term.is_sum:
            values = run_sums(self._term(term.variable.term), term.variable.bounds)[term.members]
        else:
            values = self._mean(Members(term.variable, term.members, len(term.members)))
        return applied(term.coef, values)

    def _between_members(self, left: Members, right: Members) -> Floats:
        if (result := self.solution.covariance(left, right)) is None:
            result = self.on_tree().covariance(left, right)
        for members, view in ((left, result), (right, result.transpose(0, 2, 1))):
            if members._variable.observed is not None:
                np.copyto(view, 0.0, where=~np.isnan(_observed(members))[:, :, None])
        return result


def _observed(members: Members) -> Floats:
    variable = members._variable
    values = np.reshape(variable.observed, (-1, variable._width))  # type: ignore[arg-type]
    return values if members is variable else values[members._members]


def _seen(members: Members, moment: Floats, known: float | None) -> Floats:
    """The moment, with `known` where data were observed, or else the data."""
    if members._variable.observed is None:
        return moment
    observed = _observed(members)
    return np.where(np.isnan(observed), moment, observed if known is None else known)


def _about(value: Affine) -> str:
    return repr(value._describe()) if isinstance(value, Members) else value._about()


def _shaped(result: Floats, value: Affine) -> Floats:
    return finite(result, value).reshape(value.shape)[()]


def finite(result: Floats, value: Affine) -> Floats:
    if np.count_nonzero(np.isfinite(result)) < result.size:
        raise ModelError(
            f"The posterior of {_about(value)} is beyond the floating-point range, as "
            "far along an explosive chain. Rescale the model, or ask for fewer members."
        )
    return result
