"""`fit`, and the `Fit` that it returns."""

import warnings
from typing import cast

import numpy as np

from gaussbp._util.arrays import Floats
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
from gaussbp.learning.estimate import estimate, exact_fit
from gaussbp.learning.likelihood import Method, as_method
from gaussbp.learning.start import CollapseError
from gaussbp.planning.blocks import Blocks

_SHOWN = 12


def fit(
    graph: FactorGraph,
    method: Method = "reml",
    engine: EngineName = "auto",
    *,
    progress: bool | None = None,
) -> "Fit":
    """Estimate every `Covariance` in a tree. It needs no starting values.

    Parameters
    ----------
    graph : FactorGraph
    method : "reml" or "ml"
        Variables with a flat prior are integrated out ("reml") or maximised over ("ml").
    engine : "auto", "reference" or "compiled"
    progress : bool, optional
        By default, a fit that takes more than a few seconds shows it in a terminal or a notebook.

    Raises
    ------
    ModelError
        If a covariance is not identifiable, or the likelihood has no maximum. Also whatever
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
    method, solver = as_method(method), Solver(with_shocks(flat := flatten(graph)), engine)
    try:
        optimum = estimate(solver, method, progress=progress)
    except (CollapseError, ModelError) as error:
        failure = error
    else:
        return Fit(solver.blocks, optimum, method, flat, engine)

    # What is wrong at full rank is wrong everywhere, and these say it in the user's names.
    identity = solver.blocks.identity()
    _ = infer(graph, solver.blocks.values(identity), engine=engine).log_evidence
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
    """Estimated covariances. Made by `fit`.

    Attributes
    ----------
    method : "reml" or "ml"
    covariances : dict
        By name: a float for a variance, and otherwise a matrix. `infer` takes it as it is.
    log_likelihood : float
    converged : bool
        Whether the estimate passed the tests for a maximum: it is within 0.001 standard errors
        of where the gradient vanishes, the likelihood curves downwards, and no variance that is
        zero would raise it by growing. If not, a `RuntimeWarning` said so.
    singular : tuple of str
        The covariances with a variance of zero, a correlation of ±1, or another loss of rank.
    """

    def __init__(
        self,
        blocks: Blocks,
        optimum: Optimum,
        method: Method,
        graph: FlatGraph | None = None,
        engine: EngineName = "auto",
    ) -> None:
        self._blocks, self._optimum, self._graph, self._engine = blocks, optimum, graph, engine
        self.method, self.converged = method, optimum.converged
        self.log_likelihood = float(optimum.value + (graph.log_scale if graph else 0.0))
        self.covariances = blocks.values(self._entries(optimum.roots))
        self.singular = tuple(blocks.names(optimum.lacks_rank))
        if not self.converged:
            warnings.warn(
                "The fit did not converge, so its estimates are not a maximum of the likelihood. "
                "Simplify the covariances, or centre and scale the data.",
                RuntimeWarning,
                stacklevel=3,
            )

    @property
    def at_boundary(self) -> bool:
        """Whether any covariance is `singular`. That is an ordinary result."""
        return bool(self.singular)

    @cached_property
    def covariance_se(self) -> dict[str, Floats | float]:
        """The standard error of each entry of `covariances`, from the observed information.

        A singular covariance is held at its rank, and a variance of zero has NaN.
        """
        se = self._optimum.curvature.error_of(self._entries)
        return self._blocks.values(np.where(se > 0, se, np.nan))

    @cached_property
    def posterior(self) -> Posterior:
        """The posterior of the graph's variables, with the estimates taken as known."""
        graph = self._flat()
        values = resolve(graph.covariances, self._blocks.values(self._entries(self._roots)))
        return Posterior(graph, values, None, self._engine)

    @property
    def _roots(self) -> Floats:
        return self._optimum.roots

    def _flat(self) -> FlatGraph:
        """A subclass may pass no graph, and build it here."""
        return cast(FlatGraph, self._graph)

    def _entries(self, roots: Floats) -> Floats:
        """The covariances in the user's units, laid out by `Blocks`."""
        return self._blocks.squared(roots)

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT converged"
        lines = [
            f"{self.method.upper()} fit, log-likelihood {number(self.log_likelihood, 0.01)}{state}"
        ]
        for name, value in list(self.covariances.items())[:_SHOWN]:
            shown = number(value) if isinstance(value, float) else one_line(value)
            lines.append(f"{printable(name)}: {shown}{' (singular)' * (name in self.singular)}")
        if len(self.covariances) > _SHOWN:
            lines.append(f"... and {len(self.covariances) - _SHOWN:,} more")
        return "\n  ".join(lines)
