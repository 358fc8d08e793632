"""A multilevel model's estimates, in the user's units."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from gaussbp._util.arrays import Floats, as_level
from gaussbp._util.threads import cached_property
from gaussbp.errors import ModelError
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.model import FactorGraph, flatten
from gaussbp.learning.climb import Optimum
from gaussbp.learning.estimate import Solver
from gaussbp.learning.fit import Fit
from gaussbp.learning.likelihood import Method
from gaussbp.learning.profile.intervals import Profiles, require_known

if TYPE_CHECKING:
    import pandas as pd

    from gaussbp.presets.multilevel.centred import Fitted
    from gaussbp.presets.multilevel.estimation import Estimation


class Estimates(Fit):
    """The part of `MultilevelFit` that its summary reads."""

    def __init__(
        self,
        formula: str,
        estimation: Estimation,
        graph: Callable[[], FactorGraph],
        optimum: Optimum,
        method: Method,
    ) -> None:
        """`graph` builds the model in the user's units, if `posterior` is ever asked for."""
        self._formula, self._estimation, self._build = formula, estimation, graph
        self._spec = estimation.spec
        super().__init__(estimation.blocks, optimum, method)
        self.log_likelihood += estimation.offset(method)
        self.n_obs, self.n_dropped = self._spec.count, self._spec.dropped
        self.aliased = self._spec.aliased

    @cached_property
    def fixed(self) -> pd.Series[float]:
        """The fixed effects, by column."""
        return self._by_column(self._spec.fixed.basis.back @ self._fitted.fixed_mean)

    @cached_property
    def fixed_cov(self) -> pd.DataFrame:
        """Their covariance, with the estimated covariances taken as known."""
        import pandas as pd

        cov = _cov(self._fitted, self._spec.fixed.basis.back)
        return pd.DataFrame(cov, self.fixed.index, self.fixed.index)

    @cached_property
    def fixed_se(self) -> pd.Series[float]:
        return self._by_column(np.sqrt(np.diag(self.fixed_cov)))

    @cached_property
    def fixed_df(self) -> pd.Series[float]:
        """Satterthwaite's degrees of freedom for each."""
        se = self.fixed_se.to_numpy()  # zero, if rows without noise determine the effect
        back = self._spec.fixed.basis.back / np.where(se > 0, se, np.inf)[:, None]

        def relative_variance(roots: Floats) -> Floats:
            fitted = self._estimation.fitted(roots)
            if fitted.fixed is None:
                return np.zeros(0)
            return np.asarray(fitted.moments.variance(fitted.fixed.__rmatmul__(back))[0])

        with np.errstate(divide="ignore"):
            return self._by_column(2 / self._optimum.curvature.error_of(relative_variance) ** 2)

    def fixed_table(self, level: float = 0.95) -> pd.DataFrame:
        """For each fixed effect: estimate, se, df, t, p, and the t interval's lower and upper."""
        import pandas as pd
        from scipy.special import stdtr, stdtrit

        estimate, se, df = self.fixed, self.fixed_se, self.fixed_df
        half, t = -se * stdtrit(df, (1 - as_level(level)) / 2), estimate / se
        columns = {"estimate": estimate, "se": se, "df": df, "t": t, "p": 2 * stdtr(df, -abs(t))}
        return pd.DataFrame(columns | {"lower": estimate - half, "upper": estimate + half})

    @cached_property
    def ranef(self) -> dict[str, pd.DataFrame]:
        """For each random term, the predicted effects: a row for each group."""
        import pandas as pd

        fitted = self._fitted
        return {
            term.name: pd.DataFrame(
                fitted.moments.mean(fitted.effects[term.name]) @ term.columns.basis.back.T,
                term.grouping.index,
                term.columns.names,
            )
            for term in self._spec.terms
        }

    @cached_property
    def ranef_cov(self) -> dict[str, Floats]:
        """For each random term, the (groups, columns, columns) covariances of `ranef`.

        As in lme4, they are conditional on the fixed effects. `sample` and `predict` are not.
        """
        result, fitted = {}, self._estimation.fitted(self._roots, with_fixed=False)
        for term in self._spec.terms:
            back, effects = term.columns.basis.back, fitted.effects[term.name]
            result[term.name] = back @ fitted.moments.covariance(effects, effects) @ back.T
        return result

    @property
    def aic(self) -> float:
        return 2 * self._parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return math.log(self.n_obs) * self._parameters - 2 * self.log_likelihood

    @cached_property
    def icc(self) -> dict[str, float]:
        """Each random term's share of the variance that the fixed effects leave, over all rows."""
        estimation, blocks = self._estimation, self._blocks
        roots = blocks.matrices(self._roots, blocks.places)
        shares = {
            term.name: float(((root.T @ columns) ** 2).sum())
            for term, root, columns in zip(self._spec.terms, roots, estimation.slopes, strict=False)
        }
        total = sum(shares.values()) + float(self._noise @ estimation.totals.variance) / self.n_obs
        return {name: share / total for name, share in shares.items()}

    @cached_property
    def _fitted(self) -> Fitted:
        return self._estimation.fitted(self._roots)

    @property
    def _parameters(self) -> int:
        return len(self._spec.fixed.names) + self._blocks.free

    @property
    def _noise(self) -> Floats:
        return np.array([self.covariances[noise.name] for noise in self._spec.noise] or [1.0])

    def _by_column(self, values: Floats) -> pd.Series[float]:
        import pandas as pd

        return pd.Series(values, self._spec.fixed.names, float)

    @cached_property
    def _units(self) -> Floats:
        units = np.append(self._blocks.identity(), 0.0)
        for term in self._spec.terms:
            units[self._blocks.places[term.name]] = term.columns.basis.back
        return units[:-1]

    def _solver(self) -> Solver:
        return self._estimation.solver

    def _profiles(self, name: str) -> Profiles:
        from gaussbp.presets.multilevel.held import of_fixed

        columns, root = list(self._spec.fixed.names), self._spec.root_name
        known = [*self.covariances, *columns, *[root] * bool(columns)]
        if require_known(name, known) in self.covariances:
            return super()._profiles(name)
        if self.method == "reml":
            raise ModelError(
                f"REML integrates the fixed effects out, so it has no profile for {name!r}. Use "
                'fit("ml"), or the t intervals of fixed_table().'
            )
        entries = of_fixed(self._estimation, self._summit(), self.fixed, self.fixed_se)
        if name in columns:
            return Profiles(name, (), {(): entries[columns.index(name)]})
        return Profiles(name, (len(columns),), {(j,): own for j, own in enumerate(entries)})

    def _model(self) -> FactorGraph:
        return self._build()

    def _flat(self) -> FlatGraph:
        return flatten(self._build())


def _cov(fitted: Fitted, matrix: Floats) -> Floats:
    """Of the matrix times the fixed effects."""
    if fitted.fixed is None:
        return np.zeros((0, 0))
    value = fitted.fixed.__rmatmul__(matrix)
    return np.asarray(fitted.moments.covariance(value, value)[0])
