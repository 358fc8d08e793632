"""The state of `center`, `scale` and `poly`, from all partitions in one pass.

Each depends on a column only through its first few moments. Gauss's quadrature rule with m points
has the same moments below degree 2m, so a column shrinks to m weighted points, as do two such
rules together. No power sums are formed, as those would cancel.
"""

import ast
import inspect
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gaussbp._util.arrays import Floats
from gaussbp.errors import ModelError
from gaussbp.messages.rows import ROUNDING
from gaussbp.presets.multilevel import tables
from gaussbp.presets.multilevel.design import Design
from gaussbp.presets.multilevel.functions import SCOPE


class Rule(NamedTuple):
    """Points at `centre + offsets`, each of which stands for `weights` rows."""

    centre: float
    offsets: Floats
    weights: Floats

    def recurrence(self, points: int) -> tuple[Floats, Floats]:
        """The diagonal and off-diagonal of the offsets' Jacobi matrix, by Lanczos's method.

        It is smaller than asked for if there are fewer distinct points.
        """
        size = abs(self.offsets).max() or 1.0
        x, basis = self.offsets / size, [np.sqrt(self.weights / self.weights.sum())]
        diagonal, beside = [], list[float]()
        while True:
            following = x * basis[-1]
            diagonal.append(following @ basis[-1])
            if len(basis) == points:
                break
            for earlier in basis * 2:  # twice is enough to stay orthogonal
                following -= (following @ earlier) * earlier
            if (length := float(np.linalg.norm(following))) <= ROUNDING:
                break
            beside.append(length)
            basis.append(following / length)
        return size * np.array(diagonal), size * np.array(beside)

    def shrunk(self, points: int) -> "Rule":
        diagonal, beside = self.recurrence(points)
        offsets, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
        return Rule(self.centre, offsets, self.weights.sum() * vectors[0] ** 2)

    def merged(self, other: "Rule", points: int) -> "Rule":
        weights = np.append(self.weights, other.weights)
        centre = self.centre + (other.centre - self.centre) * other.weights.sum() / weights.sum()
        offsets = np.concatenate([rule.offsets + (rule.centre - centre) for rule in (self, other)])
        return Rule(centre, offsets, weights).shrunk(points)


class Transform:
    """One call in a design. Its other arguments are constants, which any `rows` serve to find."""

    def __init__(self, design: Design, call: ast.Call, rows: pd.DataFrame) -> None:
        self._design, self._code = design, ast.unparse(call)
        self._data, self._name = ast.unparse(call.args[0]), ast.unparse(call.func)
        args = design.values([ast.unparse(arg) for arg in call.args[1:]], rows)
        values = design.values([ast.unparse(word.value) for word in call.keywords], rows)
        named = {str(word.arg): value for word, value in zip(call.keywords, values, strict=True)}
        with design.explained():
            bound = inspect.signature(SCOPE[self._name]).bind(None, *args, **named)
            bound.apply_defaults()
            self._options: dict[str, Any] = dict(bound.arguments)
            self._points = max(len(range(self._options.get("degree", 1))), 1) + 1
        self.needs_state = not self._options.get("raw")

    def rule(self, rows: pd.DataFrame) -> Rule:
        (values,), what = self._design.values([self._data], rows), self._typed
        with self._design.explained():
            x = np.asarray(values, float)
        if x.shape != (len(rows),):
            raise ModelError(f"On a table in partitions, {what} must take a single column.")
        tables.require_finite(x, rows.index, f"The argument of {what}")
        centre = float(x.mean())
        return Rule(centre, x - centre, np.ones(len(x))).shrunk(self._points)

    def merge(self, a: Rule, b: Rule) -> Rule:
        return a.merged(b, self._points)

    def learn(self, rule: Rule, count: int) -> None:
        """Leave in the design what formulaic would have learnt from the whole column."""
        diagonal, beside = rule.recurrence(self._points)
        options, state = self._options, dict[str, Any]()
        if self._name == "poly":
            if len(diagonal) < self._points:
                raise ModelError(f"{self._typed} needs more distinct values than its degree.")
            state["alpha"] = dict(enumerate(rule.centre + diagonal[:-1]))
            state["norms2"] = dict(enumerate(count * np.cumprod(np.append(1.0, beside**2))))
        else:
            mean, centre = rule.centre + diagonal[0], options.get("center", True)
            if centre is True:
                state["center"] = centre = mean
            if options.get("scale", options.get("rescale")) is True:
                with self._design.explained():
                    spread = np.hypot(beside.sum(), mean - centre)
                    state["scale"] = spread * np.sqrt(np.divide(count, count - options["ddof"]))
        self._design.state[self._code] = state

    @property
    def _typed(self) -> str:
        return repr(self._design.as_typed(self._code))
