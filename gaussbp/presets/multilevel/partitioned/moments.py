"""The state of `scale`, `poly`, `mean` and the like, from all partitions in one pass.

Each depends on a column only through its first few moments. Gauss's quadrature rule with m points
has the same moments below degree 2m, so a column shrinks to m weighted points, as do two such
rules together. No power sums are formed, as those would cancel.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gaussbp._util.arrays import Floats
from gaussbp.errors import ModelError
from gaussbp.messages.rows import ROUNDING
from gaussbp.presets.multilevel.design import Design
from gaussbp.presets.multilevel.formulas.dependence import is_python
from gaussbp.presets.multilevel.formulas.evaluation import explained
from gaussbp.presets.multilevel.formulas.functions import pooled
from gaussbp.presets.multilevel.formulas.syntax import Node
from gaussbp.presets.multilevel.formulas.values import as_count, as_number

_STATISTICS = ("mean", "sd", "var")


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

    def __init__(self, design: Design, call: Node, rows: pd.DataFrame) -> None:
        self._evaluator, self._call = design.evaluator, call
        self._options = design.evaluator.arguments(call, rows)
        del self._options["x"]
        with explained(call):
            self._points = as_count(self._options.get("degree", 1), "The degree", 1) + 1
        self.needs_state = not self._options.get("raw")

    def rule(self, table: pd.DataFrame, used: pd.DataFrame) -> Rule | None:
        """Of the rows that a table in memory would learn from; None if there are none."""
        call, evaluator = self._call, self._evaluator
        if not len(rows := used if is_python(call) else table):
            return None
        values = evaluator.value(call.parts[0], rows)
        with explained(call):
            x = np.asarray(as_number(values))
        if x.shape != (len(rows),):
            raise ModelError(f"On a table in partitions, {call.text!r} must take a single column.")
        if call.value in _STATISTICS:
            with explained(call):
                if np.isinf(pooled((x,), self._options["na_rm"])).any():
                    raise ValueError("some values are infinite.")
        if not len(x := x[np.isfinite(x)]):
            return None
        centre = float(x.mean())
        return Rule(centre, x - centre, np.ones(len(x))).shrunk(self._points)

    def merge(self, a: Rule | None, b: Rule | None) -> Rule | None:
        return a.merged(b, self._points) if a and b else a or b

    def learn(self, rule: Rule | None) -> None:
        """Leave in the design what it would have learnt from the whole column."""
        call, options, state = self._call, self._options, dict[str, Any]()
        if rule is None:
            raise ModelError(f"Cannot evaluate {call.text!r}: no row has a finite value.")
        (diagonal, beside), count = rule.recurrence(self._points), np.round(rule.weights.sum())
        mean = rule.centre + diagonal[0]

        def sd(centre: float, ddof: float) -> Any:
            with explained(call):
                return np.hypot(beside.sum(), mean - centre) * np.sqrt(count / (count - ddof))

        if call.value in _STATISTICS:
            found = {"mean": mean, "sd": sd(mean, 1), "var": sd(mean, 1) ** 2}
            self._evaluator.held[call] = float(found[call.value])
            return
        if call.value == "poly":
            if len(diagonal) < self._points:
                raise ModelError(f"{call.text!r} needs more distinct values than its degree.")
            state["alpha"] = dict(enumerate(rule.centre + diagonal[:-1]))
            state["norms2"] = dict(enumerate(count * np.cumprod(np.append(1.0, beside**2))))
        else:
            if (centre := options.get("center", True)) is True:
                state["center"] = centre = mean
            if options.get("scale", options.get("rescale")) is True:
                state["scale"] = sd(centre, options["ddof"])
        self._evaluator.states[call] = state
