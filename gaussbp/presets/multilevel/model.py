"""`multilevel`, and the model that it returns."""

import copy
from collections.abc import Iterable
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from gaussbp._util.arrays import Seed, as_count
from gaussbp._util.blas import one_blas_thread
from gaussbp._util.text import counted, printable
from gaussbp._util.threads import cached_property
from gaussbp.errors import ModelError
from gaussbp.graph.clumping.search import MAX_DIM
from gaussbp.graph.model import FactorGraph
from gaussbp.learning.likelihood import Method, as_method
from gaussbp.learning.priors.choice import Priors, sorted_out
from gaussbp.learning.sampling.run import SamplerName, Settings, run
from gaussbp.presets.multilevel.draws import MultilevelDraws
from gaussbp.presets.multilevel.formula import parse
from gaussbp.presets.multilevel.results import MultilevelFit

if TYPE_CHECKING:
    from gaussbp.presets.multilevel.estimation import Estimation
    from gaussbp.presets.multilevel.specification import Specification


def multilevel(
    formula: str,
    data: Any,
    weights: str | ArrayLike | None = None,
    *,
    noise_var: str | ArrayLike | None = None,
    noise_by: str | None = None,
    clump: bool = False,
    max_dim: int = MAX_DIM,
) -> "Multilevel":
    """A linear mixed model, from a formula in lme4's syntax.

    A formula is code, as in R: its calls are evaluated, so never pass one that you do not trust.

    Parameters
    ----------
    formula : str
        Such as `"y ~ x + (1 + x | school/class)"`.
    data : pandas, Polars or Dask DataFrame, or dict of arrays
        A row that lacks any value which the model uses is dropped. A Dask DataFrame is read here,
        twice or more, on the current scheduler; only a message for each group comes back.
    weights : column name or array, optional
        Precision weights: a row's noise variance is the residual variance over its weight.
    noise_var : column name or array, optional
        Known noise variances, as in a meta-analysis. No residual variance is then estimated.
    noise_by : column name, optional
        Each of its levels gets a residual variance of its own.
    clump : bool
        Allow crossed groups. Their effects are merged into one node, so the result is exact.
    max_dim : int
        As in `gbp.clump`. Past it, `fit` and `mcmc` raise `TooLargeError` with the cost.

    Raises
    ------
    NotATreeError
        If the data show two grouping factors to be crossed, and `clump` is false.

    Examples
    --------
    >>> data = {"y": [1, 3, 8, 10, 4, 4], "g": ["a", "a", "b", "b", "c", "c"]}
    >>> fit = multilevel("y ~ 1 + (1 | g)", data).fit()
    >>> print(f"{fit.fixed['Intercept']:.2f} {fit.covariances['residual']:.2f}")
    5.00 1.33
    """
    from gaussbp.presets.multilevel.noise import Scales
    from gaussbp.presets.multilevel.specification import Specification

    scales = Scales.of(weights, noise_var, noise_by)
    if not isinstance(clump, bool | np.bool_):
        raise ModelError(f"clump must be True or False, not {clump!r}. The limit is max_dim=.")
    limit = as_count(max_dim, "max_dim", 1) if clump else None
    with one_blas_thread():
        return Multilevel(formula, Specification(parse(formula), data, scales, noise_by, limit))


class Multilevel:
    """A formula applied to a table. Made by `multilevel`.

    Attributes
    ----------
    formula : str
    """

    def __init__(self, formula: str, spec: "Specification") -> None:
        self.formula, self._spec = " ".join(formula.split()), spec

    @property
    def graph(self) -> FactorGraph:
        """The model as an ordinary graph, built on first use. Changing it does not change `fit`.

        It has the flat fixed effects "beta"; for each term, such as "school", the effects
        "b_school"; for each grouping factor, the coefficients "beta_school"; and the response.
        With crossed groups it has no such coefficients, and is clumped.
        """
        return self._built[0]

    def fit(self, method: Method = "reml", *, progress: bool | None = None) -> MultilevelFit:
        """Estimate the covariances by "reml" or "ml", and the effects given those.

        `progress` is as in `gbp.fit`.

        Raises
        ------
        ModelError
            With a diagnosis, if the data cannot determine the model.
        """
        method = as_method(method)
        # Crossed effects make one large matrix, on which BLAS's own threads do better.
        with nullcontext() if self._spec.crossed else one_blas_thread():
            optimum = self._estimation.maximise(method, progress)
            return MultilevelFit(self.formula, self._estimation, self._snapshot, optimum, method)

    def mcmc(
        self,
        priors: Priors = None,
        method: SamplerName = "auto",
        draws: int = 1000,
        chains: int = 4,
        rng: Seed = None,
        *,
        warmup: int | None = None,
        keep: Iterable[str] | str | None = None,
        workers: int | None = None,
        progress: bool | None = None,
    ) -> MultilevelDraws:
        """Draw the covariances and all effects from their posterior. See `gbp.mcmc`.

        `priors` goes by the names in `MultilevelFit.covariances`, in the data's units. A `Normal`
        goes by a fixed effect's column, or by "beta" for all of them; without one they are flat.
        """
        from gaussbp.presets.multilevel import bayes

        settings = Settings.of(method, (draws, chains, warmup), rng, workers, progress)
        unknowns = self._estimation.blocks.covariances
        given, normal = sorted_out(bayes.for_each_stratum(self._spec, priors), unknowns)
        model = bayes.model_of(self._estimation, normal)
        outputs = bayes.kept_outputs(self._spec, model, keep)
        defaults = bayes.default_priors(self._estimation, given)
        finished = run(model, given | normal, outputs, settings, defaults)
        return MultilevelDraws(self.formula, self._spec, finished)

    def _snapshot(self) -> FactorGraph:
        return self._built[1]

    @cached_property
    def _built(self) -> tuple[FactorGraph, FactorGraph]:
        """The graph, and a copy that no change to it reaches."""
        from gaussbp.presets.multilevel.building import graph_of

        graph = graph_of(self._spec)
        return graph, copy.copy(graph)

    @cached_property
    def _estimation(self) -> "Estimation":
        from gaussbp.presets.multilevel.estimation import Estimation
        from gaussbp.presets.multilevel.exact import ExactRows

        rows = self._spec.source.rows
        return (ExactRows if rows is not None and rows.has_exact else Estimation)(self._spec)

    def __repr__(self) -> str:
        return f"<Multilevel {printable(self.formula)}, on {counted(self._spec.count, 'row')}>"
