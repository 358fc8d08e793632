"""`fit`, and the `Fit` that it returns."""

import copy
import warnings
from collections.abc import Callable, Mapping
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from gaussbp._util.arrays import Floats
from gaussbp._util.progress import Progress
from gaussbp._util.text import listed, number, one_line, printable
from gaussbp._util.threads import cached_property
from gaussbp.engines.choice import Solver
from gaussbp.engines.interface import EngineName
from gaussbp.errors import ModelError
from gaussbp.graph.covariances import resolve
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.model import FactorGraph, flatten
from gaussbp.graph.shocks import with_shocks
from gaussbp.inference.posterior import Posterior, infer
from gaussbp.learning.climb import Optimum
from gaussbp.learning.estimate import PATIENCE, estimate, exact_fit
from gaussbp.learning.likelihood import Method, as_method
from gaussbp.learning.parameters.ascent import point_of
from gaussbp.learning.parameters.comparable import reaching_flat
from gaussbp.learning.parameters.names import Parameters
from gaussbp.learning.parameters.observed import errors, measured
from gaussbp.learning.parameters.search import Estimate, search
from gaussbp.learning.parameters.surface import Built, Surface
from gaussbp.learning.profile.intervals import Profiles, Summit, require_known
from gaussbp.learning.profile.surface import Covariances
from gaussbp.learning.start import CollapseError
from gaussbp.planning.blocks import Blocks

_SHOWN = 12


def fit(
    graph: FactorGraph | Callable[..., FactorGraph],
    method: Method = "reml",
    engine: EngineName = "auto",
    *,
    start: Mapping[str, ArrayLike] | None = None,
    bounds: Mapping[str, tuple[ArrayLike | None, ArrayLike | None]] | None = None,
    progress: bool | None = None,
) -> "Fit":
    """Estimate every `Covariance` in a tree, and any other parameters of a model.

    Parameters
    ----------
    graph : FactorGraph, or a function that returns one
        A function is called with the parameters by name. If it raises `ModelError`, their values
        count as impossible.
    method : "reml" or "ml"
        Variables with a flat prior are integrated out ("reml") or maximised over ("ml").
    engine : "auto", "reference" or "compiled"
    start : dict
        For a function: each parameter's first value, a number or an array. Covariances need none.
    bounds : dict, optional
        For some parameters, `(low, high)`. The ends are never tried, and either may be None.
    progress : bool, optional
        By default, a fit that takes more than a few seconds shows it in a terminal or a notebook.

    Raises
    ------
    ModelError
        If an unknown is not identifiable, or the likelihood has no maximum. Also whatever
        `infer` and `log_evidence` raise for this graph.

    Examples
    --------
    >>> import gaussbp as gbp
    >>> g = gbp.FactorGraph()
    >>> mu = g.add_variable("mu")
    >>> y = g.add_variable("y", size=4, observed=[1, 2, 3, 6])
    >>> _ = g.add_factor(y, mean=mu, var=gbp.Covariance("noise"))
    >>> [round(gbp.fit(g, method).covariances["noise"], 3) for method in ("reml", "ml")]
    [4.667, 3.5]
    """
    method = as_method(method)
    if callable(graph):
        surface = Surface(graph, Parameters(start, bounds), method, engine)
        with Progress(progress, "fitting", "sweeps", delay=PATIENCE) as surface.bar:
            found = search(surface, lambda at: _covariances(at.graph, at.solver, method, False))
        found.built.solver.diagnose(found.optimum.roots)
        _warn_of_reml(surface, found.built)
        return Fit(
            surface.blocks, found.optimum, method, found.built.graph, engine, (surface, found)
        )
    if start is not None or bounds is not None:
        raise ModelError(
            "start= and bounds= are for a function from parameters to a graph. A graph's "
            "covariances need neither."
        )
    solver = Solver(with_shocks(flatten(graph)), engine)
    optimum = _covariances(graph, solver, method, progress)
    solver.diagnose(optimum.roots)
    return Fit(solver.blocks, optimum, method, graph, engine)


def _warn_of_reml(surface: Surface, built: Built) -> None:
    if surface.method == "reml" and (flagged := reaching_flat(surface, built)).any():
        warnings.warn(
            f"REML cannot compare values of {listed(surface.parameters.names(flagged))}, which "
            'change how the variables with a flat prior reach the data. Use method="ml", or give '
            "those variables a prior.",
            RuntimeWarning,
            stacklevel=3,
        )


def _covariances(
    graph: FactorGraph, solver: Solver, method: Method, progress: bool | None
) -> Optimum:
    try:
        return estimate(solver, method, progress=progress)
    except (CollapseError, ModelError) as error:
        failure = error

    # What is wrong at full rank is wrong everywhere, and these say it in the user's names.
    identity = solver.blocks.identity()
    _ = infer(graph, solver.blocks.values(identity), engine=solver.engine).log_evidence
    if isinstance(failure := exact_fit(solver) or failure, CollapseError):
        remedy = ' Under "ml" a flat variable can do that too: try "reml".' * (method == "ml")
        raise ModelError(
            "The likelihood has no maximum: it grows without bound on shrinking "
            f"{listed(failure.names)}, because the model then fits some of the data exactly. Look "
            f"for constant or duplicated data, or give that covariance a known value.{remedy}"
        )
    if method == "ml" and solver.score(identity, restricted=False) is None:
        raise ModelError(
            'Under "ml" the likelihood is infinite, because a noise-free observation fixes a '
            'flat variable exactly. Use method="reml", which integrates that variable out.'
        )
    raise failure


class Fit:
    """Estimated covariances and parameters. Made by `fit`.

    Attributes
    ----------
    method : "reml" or "ml"
    covariances : dict
        By name: a float for a variance, and otherwise a matrix. `infer` takes it as it is.
    parameters : dict
        In the order and shapes of `start`; empty unless a function was fitted.
    log_likelihood : float
    converged : bool
        Whether the estimate passed the tests for a maximum: it is within 0.001 standard errors
        of where the gradient vanishes, the likelihood curves downwards, and no variance that is
        zero would raise it by growing. If not, a `RuntimeWarning` said so.
    singular : tuple of str
        The covariances with a variance of zero, a correlation of ±1, or another loss of rank;
        and the parameters that are at a bound.
    """

    def __init__(
        self,
        blocks: Blocks,
        optimum: Optimum,
        method: Method,
        graph: FactorGraph | None = None,
        engine: EngineName = "auto",
        parameters: tuple[Surface, Estimate] | None = None,
    ) -> None:
        self._blocks, self._optimum, self._engine = blocks, optimum, engine
        self._graph = None if graph is None else flatten(graph)
        self._copy = None if graph is None else copy.copy(graph)
        self._surface = parameters[0] if parameters else None
        self._estimate = parameters[1] if parameters else None
        self.method, self.converged = method, (self._estimate or optimum).converged
        self.log_likelihood = float(optimum.value + (self._graph.log_scale if self._graph else 0.0))
        self.covariances = blocks.values(self._entries(optimum.roots))
        self.singular = tuple(blocks.names(optimum.lacks_rank))
        self.parameters: dict[str, Floats | float] = {}
        remedy = "Simplify the covariances, or centre and scale the data."
        if parameters:
            names, found = parameters[0].parameters, parameters[1]
            self.parameters = names.values(found.built.theta)
            self.singular += tuple(names.names(found.at_bound))
            remedy = "Try another start, or give bounds where the model ceases to be possible."
        if not self.converged:
            warnings.warn(
                "The fit did not converge, so its estimates are not a maximum of the likelihood. "
                + remedy,
                RuntimeWarning,
                stacklevel=3,
            )

    @property
    def at_boundary(self) -> bool:
        """Whether any estimate is `singular`. That is an ordinary result."""
        return bool(self.singular)

    @cached_property
    def covariance_se(self) -> dict[str, Floats | float]:
        """The standard error of each entry of `covariances`, from the observed information.

        A singular covariance is held at its rank, and a variance of zero has NaN.
        """
        se = self._optimum.curvature.error_of(self._entries)
        if self._surface and self._blocks.free:
            se = np.where(se > 0, np.hypot(se, self._errors[1]), se)
        return self._blocks.values(np.where(se > 0, se, np.nan))

    @cached_property
    def parameter_se(self) -> dict[str, Floats | float]:
        """The same for `parameters`. One that is at a bound is held there, and has NaN."""
        return self._surface.parameters.values(self._errors[0]) if self._surface else {}

    @cached_property
    def _errors(self) -> tuple[Floats, Floats]:
        surface, found = cast(Surface, self._surface), cast(Estimate, self._estimate)
        if found.observed:
            return errors(surface, found.observed)
        point = point_of(found.built, found.optimum)
        surface.require_same(found.built, point.roots)
        return errors(surface, measured(surface, point, ~found.at_bound))

    @cached_property
    def graph(self) -> FactorGraph:
        """The graph at the estimated parameters. `covariances` has the values of its unknowns."""
        return copy.copy(self._model())

    @cached_property
    def posterior(self) -> Posterior:
        """The posterior of the graph's variables, with the estimates taken as known."""
        graph = self._flat()
        values = resolve(graph.covariances, self._blocks.values(self._entries(self._roots)))
        return Posterior(graph, values, None, self._engine)

    def interval(
        self, name: str, level: float = 0.95, *, progress: bool | None = None
    ) -> tuple[Floats | float, Floats | float]:
        """The lower and upper ends of a profile-likelihood interval, each shaped as the estimate.

        A matrix gets an interval for each variance and covariance. An end may be zero, a bound or
        infinite. `progress` is as in `fit`.

        Raises
        ------
        ModelError
            If the fit did not converge, the profile finds a higher maximum, or its search fails.
        """
        return self._profiles(name).interval(level, progress)

    def _profiles(self, name: str) -> Profiles:
        require_known(name, [*self.parameters, *self.covariances])
        if (surface := self._surface) and name in self.parameters:
            return self._summit().of_parameter(name, surface.spans[name], surface.shapes[name])
        return self._summit().of_covariance(name, self._units)

    def _summit(self) -> Summit:
        if self._surface and self._estimate:
            self._surface.require_same(self._estimate.built, self._optimum.roots)
        surface = self._surface or Covariances(self._solver(), self.method)
        return Summit.of(self._optimum, surface, self.converged)

    def _solver(self) -> Solver:
        """A new one, whose sweeps the fit does not keep alive."""
        return Solver(with_shocks(self._flat()), self._engine)

    @property
    def _units(self) -> Floats:
        """For each block, the matrix that takes its root to the user's units."""
        return self._blocks.identity()

    @property
    def _roots(self) -> Floats:
        return self._optimum.roots

    def _model(self) -> FactorGraph:
        """A subclass may pass no graph, and build it here and in `_flat`."""
        return cast(FactorGraph, self._copy)

    def _flat(self) -> FlatGraph:
        return cast(FlatGraph, self._graph)

    def _entries(self, roots: Floats) -> Floats:
        """The covariances in the user's units, laid out by `Blocks`."""
        return self._blocks.squared(roots, self._units)

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT converged"
        lines = [
            f"{self.method.upper()} fit, log-likelihood {number(self.log_likelihood, 0.01)}{state}"
        ]
        estimates = self.parameters | self.covariances
        for name, value in list(estimates.items())[:_SHOWN]:
            shown = number(value) if isinstance(value, float) else one_line(value)
            note = " (at a bound)" if name in self.parameters else " (singular)"
            lines.append(f"{printable(name)}: {shown}{note * (name in self.singular)}")
        if len(estimates) > _SHOWN:
            lines.append(f"... and {len(estimates) - _SHOWN:,} more")
        return "\n  ".join(lines)
