"""The log-likelihood as a function of a builder's parameters θ, and of its unknown covariances."""

import math
import pickle
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp._util.progress import Progress
from gaussbp.engines.choice import Solver
from gaussbp.engines.interface import EngineName, Score
from gaussbp.errors import GaussBPError, ModelError, NotATreeError, TooLargeError
from gaussbp.graph.changes import Change, changes_to
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.likeness import difference, share_structure
from gaussbp.graph.model import FactorGraph, flatten
from gaussbp.graph.shocks import with_shocks
from gaussbp.learning.likelihood import Method, is_below
from gaussbp.learning.parameters.names import Parameters

_NUDGE, _STEP = 1e-5, 1e-3  # in units of `scale`: for differences of arrays, and of sweeps
_DIGITS = 2.0**-28  # of a parameter: a shorter step would leave too few digits in a difference


class Built(NamedTuple):
    """The graph at one θ. `is_alike` says that its arrays match the first graph's, one by one."""

    theta: Floats
    graph: FactorGraph
    solver: Solver
    is_alike: bool


class Surface:
    """
    Attributes
    ----------
    theta : the start, and in the end the estimates
    scale : about a standard error of each parameter, if the others were known
    first : the graph at the start
    """

    def __init__(
        self, build: Callable[..., Any], parameters: Parameters, method: Method, engine: EngineName
    ) -> None:
        self._build: Callable[..., Any] | None = build
        self.parameters, self.method, self._engine = parameters, method, engine
        self.theta, self.low, self.high = parameters.start, parameters.low, parameters.high
        self.spans, self.shapes = parameters.spans, parameters.shapes
        self.scale, self.bar = np.ones(len(self.theta)), Progress(False, "", "")
        try:
            graph = self._call(self.theta)
        except (TooLargeError, NotATreeError):
            raise
        except Exception as error:
            raise ModelError(
                f"The model cannot be built at the start, {parameters.describe(self.theta)}. "
                f"{'' if isinstance(error, GaussBPError) else f'{type(error).__name__}: '}{error}"
            ) from error
        self.first = Built(self.theta, graph, Solver(self._flat(graph), engine), True)
        self.blocks = self.first.solver.blocks
        if taken := parameters.spans.keys() & self.blocks.covariances.keys():
            raise ModelError(f"{min(taken)!r} is both a parameter and a Covariance. Rename one.")

    def built(self, theta: Floats) -> Built | None:
        """None where the model is impossible."""
        if not ((self.low < theta) & (theta < self.high)).all():
            return None
        try:
            graph = self._call(theta)
        except ModelError:
            return None
        except Exception as error:
            error.add_note(
                f"gbp.fit called the model with {self.parameters.describe(theta)}. To rule such "
                "values out, give bounds=, or raise gbp.ModelError."
            )
            raise
        flat, first = self._flat(graph), self.first.solver
        if fault := difference(first.graph, flat):
            raise ModelError(
                "Parameters may change a model's numbers, but not its structure. Between the start "
                f"and {self.parameters.describe(theta)}, {fault}."
            )
        is_alike = share_structure(first.graph, flat)
        return Built(theta, graph, first.for_graph(flat), is_alike)

    def require_same(self, built: Built, roots: Floats) -> None:
        """Before calling the function after the fit: what it closes over may have changed."""
        old, new = (self.value(own, roots) for own in (built, self.built(built.theta)))
        if is_below(old, new) or is_below(new, old):
            raise ModelError(
                "The fitted function now gives another model, so something that it uses has "
                "changed since the fit. In a loop, bind the data with functools.partial."
            )

    def value(self, built: Built | None, roots: Floats) -> float:
        """−∞ where the data have no density."""
        if built is None:
            return -math.inf
        self.bar.update(1)
        value = built.solver.value(roots, self.method == "reml") + built.solver.graph.log_scale
        return value if math.isfinite(value) else -math.inf

    def gradient(self, built: Built, roots: Floats) -> Floats:
        """In θ. It takes one sweep, and differences of the builder's arrays.

        Where the sweep lacks a derivative that a parameter needs, the likelihood is differenced.
        """
        gradient = np.full(len(built.theta), np.nan)
        if sensitivity := built.solver.sensitivity(roots, self.method == "reml"):
            for j, (changes, scale) in enumerate(self.changes(built, roots)):
                if changes is not None:
                    gradient[j] = sensitivity.slope(changes) + scale
        for j in np.flatnonzero(~np.isfinite(gradient)).tolist():
            gradient[j] = self._differenced(built, j, roots)
        return gradient

    def changes(self, built: Built, roots: Floats) -> Iterator[tuple[list[Change] | None, float]]:
        """Per unit of each parameter, in the graph's arrays and in the scale of its messages."""
        unknowns, old = self.matrices(self.blocks.squared(roots)), built.solver.graph
        for j in range(len(built.theta)):
            if built.is_alike and (near := self._beside(built, j)) and near.is_alike:
                new, length = near.solver.graph, near.theta[j] - built.theta[j]
                yield (
                    changes_to(old, new, unknowns, length),
                    (new.log_scale - old.log_scale) / length,
                )
            else:
                yield None, math.nan

    def matrices(self, entries: Floats) -> dict[str, Floats]:
        names = self.blocks.covariances
        return dict(zip(names, self.blocks.matrices(entries, names), strict=True))

    def at(
        self, theta: Floats, roots: Floats, gradient: bool = True
    ) -> tuple[float, Floats | None, Score] | None:
        """The log-likelihood, its gradient in θ, and the covariances' score. None if impossible."""
        built = self.built(theta)
        if built is None or (score := built.solver.score(roots, self.method == "reml")) is None:
            return None
        slopes = self.gradient(built, roots) if gradient else None
        return score.value + built.solver.graph.log_scale, slopes, score

    def _length(self, theta: Floats, j: int, share: float) -> float:
        """Short beside the distance to a bound too, where the likelihood may have a pole."""
        room = min(theta[j] - self.low[j], self.high[j] - theta[j])
        length = share * np.clip(room, self.scale[j] / 100, self.scale[j])
        return float(max(length, _DIGITS * abs(theta[j])))

    def _beside(self, built: Built, j: int) -> Built | None:
        step = self._length(built.theta, j, _NUDGE) * (np.arange(len(built.theta)) == j)
        return self.built(built.theta + step) or self.built(built.theta - step)

    def _differenced(self, built: Built, j: int, roots: Floats) -> float:
        """Central, or from two points on the one side that is possible."""
        length = self._length(built.theta, j, _STEP)
        step = length * (np.arange(len(built.theta)) == j)
        up, down = (self.value(self.built(built.theta + own), roots) for own in (step, -step))
        if math.isfinite(up - down):
            return (up - down) / (2 * length)
        sign = 1 if up > down else -1
        far = self.value(self.built(built.theta + 2 * sign * step), roots)
        return sign * (4 * max(up, down) - 3 * self.value(built, roots) - far) / (2 * length)

    def _call(self, theta: Floats) -> Any:
        if self._build is None:
            raise GaussBPError(
                "This fit was pickled without its function, which could not be. Fit again, or "
                "define the function at the top of a module."
            )
        with np.errstate(all="ignore"):  # what is not finite is refused by name
            return self._build(**self.parameters.values(theta))

    def _flat(self, graph: Any) -> FlatGraph:
        if not isinstance(graph, FactorGraph):
            hint = " Return its .graph." * hasattr(type(graph), "graph")
            raise ModelError(
                f"The function must return a FactorGraph, not {type(graph).__name__}.{hint}"
            )
        return with_shocks(flatten(graph))

    def __getstate__(self) -> dict[str, Any]:
        try:
            pickle.dumps(self._build)
        except (pickle.PicklingError, AttributeError, TypeError):
            return vars(self) | {"_build": None}
        return vars(self)
