"""The fit of a model in which some rows have a known variance of zero.

Such a row has no weight by which to reduce it. So the graph keeps every row, and goes to the
engines that take a factor without noise.
"""

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp._util.text import listed
from gaussbp.errors import DegenerateEvidenceError, InconsistentObservationsError, ModelError
from gaussbp.graph.clumping.graph import clump
from gaussbp.graph.covariances import resolve
from gaussbp.graph.expressions import Affine
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.model import flatten
from gaussbp.graph.variables import Members
from gaussbp.inference.posterior import Posterior
from gaussbp.learning.climb import Optimum
from gaussbp.learning.estimate import estimate
from gaussbp.learning.likelihood import Method
from gaussbp.learning.start import CollapseError
from gaussbp.messages.rows import ROUNDING
from gaussbp.presets.multilevel import prediction, tables
from gaussbp.presets.multilevel.centred import (
    Held,
    Moments,
    add_prior,
    effects_graph,
    sum_of,
    term_of,
)
from gaussbp.presets.multilevel.estimation import Estimation
from gaussbp.presets.multilevel.specification import Specification


class ExactRows(Estimation):
    def __init__(self, spec: Specification) -> None:
        super().__init__(spec)
        # The digest gave these rows a finite weight, which serves only to centre and scale columns.
        variance = np.array([np.sum(1 / spec.rows.weights)])
        self.totals = self.totals._replace(variance=variance, log_weight=0.0)

    def graph_for(
        self, prior: Floats | None = None, *, with_fixed: bool = True, held: Held | None = None
    ) -> FlatGraph:
        spec, cases = self.spec, prediction.fitted_cases(self.spec, random=True)
        fixed, count = cases.table[len(cases.table) - len(self.shift) :], spec.count
        # Without the fixed effects only covariances are read, and the data might contradict them.
        z = spec.rows.y - cases.offset - self.shift @ fixed if with_fixed else np.zeros(count)
        fixed, z = held.applied(fixed, z) if held else (fixed, z)
        graph, beta = effects_graph(spec, len(fixed) * with_fixed)
        terms = [
            term_of(graph[spec.effect_names[term.name]], group, table)
            for term, table, group in prediction.by_term(spec, cases)
        ]
        terms += [term_of(beta, 0, fixed)] if beta else []
        y = graph.add_variable(spec.response, size=count, observed=z)
        graph.add_factor(y, sum_of(terms, count), var=1 / cases.weights)
        add_prior(graph, beta, prior)
        return flatten(clump(graph, spec.max_dim or len(cases.table) + 1))

    def maximise(self, method: Method, progress: bool | None) -> Optimum:
        self.diagnose()
        if method == "ml" and self.solver.score(self.blocks.identity(), False) is None:
            raise self._error('They determine a fixed effect, so only "reml" has a likelihood.')
        try:
            optimum = estimate(self.solver, method, None, progress)
            # The search may stop at a variance that only the rounding error of those rows leaves.
            roots = optimum.roots
            is_tiny = abs(roots) < ROUNDING * max(self.sd, self._highest[:4].max())
            if is_tiny.any() and self.solver.score(roots * ~is_tiny, method == "reml") is None:
                raise CollapseError(self.blocks.names(np.bincount(self.blocks.block, is_tiny) > 0))
        except CollapseError as error:
            raise self._error(
                f"As the variance of {listed(error.names)} falls to zero they are still fitted, so "
                "the likelihood grows without bound." + ' Try "reml".' * (method == "ml")
            ) from None
        return optimum

    def diagnose(self, *, allow_ties: bool = False) -> None:
        super().diagnose(allow_ties=allow_ties)
        try:
            _ = self._posterior(self.graph, self.blocks.identity()).log_evidence
        except (DegenerateEvidenceError, InconsistentObservationsError):
            raise self._error(
                "There are more of them than the effects can fit, as when two share a group "
                "that has only an intercept."
            ) from None

    def _moments(self, roots: Floats, *, with_fixed: bool) -> tuple[Moments, FlatGraph]:
        graph = self.graph if with_fixed else self.graph_for(with_fixed=False)
        return _Moments(self._posterior(graph, roots)), graph

    def _posterior(self, graph: FlatGraph, roots: Floats) -> Posterior:
        values = self.blocks.values(self.blocks.squared(roots))
        return Posterior(graph, resolve(graph.covariances, values), None, "auto")

    def _error(self, cause: str) -> ModelError:
        rows = self.spec.rows
        first = tables.row_name(rows.labels, int(rows.weights.argmax()))
        return ModelError(
            f"Some rows have a noise_var of zero, such as {first}. {cause} "
            "You can give them a positive variance, or make it missing to leave them out."
        )


class _Moments:
    """A `Posterior` in the shapes of a sweep."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior

    def mean(self, members: Affine) -> Floats:
        return np.reshape(self._posterior.mean(members), _shape(members))

    def variance(self, members: Affine) -> Floats:
        return np.reshape(self._posterior.var(members), _shape(members))

    def covariance(self, a: Affine, b: Affine) -> Floats:
        return np.reshape(self._posterior.cov(a, b), (*_shape(a), _shape(b)[1]))

    def draws(self, n: int, rng: np.random.Generator, of: list[Members]) -> list[Floats]:
        drawn = self._posterior.sample(n, rng)
        return [drawn[members._variable.name].reshape(n, *_shape(members)) for members in of]


def _shape(value: Affine) -> tuple[int, int]:
    return 1 if value.size is None else value.size, value.dim or 1
