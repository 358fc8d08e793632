"""A fitted multilevel model, in the user's units."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, cast

import numpy as np
from numpy.typing import ArrayLike

from gaussbp._util.arrays import Floats, Seed, as_count, as_generator, as_level
from gaussbp._util.memory import require_memory
from gaussbp._util.text import counted
from gaussbp._util.threads import cached_property
from gaussbp.errors import ModelError
from gaussbp.graph.flat import FlatGraph
from gaussbp.learning.climb import Optimum
from gaussbp.learning.fit import Fit
from gaussbp.learning.likelihood import Method
from gaussbp.learning.summary import Summary
from gaussbp.presets.multilevel.summary import summarise

if TYPE_CHECKING:
    import pandas as pd

    from gaussbp.presets.multilevel.centred import Fitted
    from gaussbp.presets.multilevel.estimation import Estimation
    from gaussbp.presets.multilevel.predictor import Predictor


class MultilevelFit(Fit):
    """A `Fit`, with the effects at its covariances. Made by `Multilevel.fit`.

    `covariances` has a matrix for each random term, over the columns of `ranef[name]`, and the
    float "residual".

    Attributes
    ----------
    n_obs, n_dropped : int
        The rows that were used, and those that had a missing value.
    aliased : tuple of str
        Columns that were dropped, as the columns before them determine them.
    """

    def __init__(
        self,
        formula: str,
        estimation: Estimation,
        graph: Callable[[], FlatGraph],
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
        back = self._spec.fixed.basis.back / self.fixed_se.to_numpy()[:, None]

        def relative_variance(roots: Floats) -> Floats:
            return _cov(self._estimation.fitted(roots), back).diagonal()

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

    @cached_property
    def fitted(self) -> pd.Series[float]:
        """The mean of each row that was used, with its groups' effects. Lazy on Dask."""
        return cast("pd.Series[float]", self.predict()).rename("fitted")

    @property
    def residuals(self) -> pd.Series[float]:
        if (rows := self._spec.source.rows) is None:
            return cast("pd.Series[float]", self._predictor.lazy_residuals()["residual"])
        return self.fitted.rsub(rows.y).rename("residual")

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

    def predict(
        self,
        data: Any = None,
        *,
        interval: Literal["confidence", "prediction"] | None = None,
        level: float = 0.95,
        random: bool = True,
        weights: str | ArrayLike | None = None,
        noise_var: str | ArrayLike | None = None,
    ) -> pd.Series[float] | pd.DataFrame:
        """The mean of each row, or a table of its mean, se, lower and upper.

        A group that is new, or missing, has the posterior of its known ancestors, and its own
        prior variance. A row with a missing covariate gets NaN. Intervals are normal ones,
        with the estimated covariances taken as known.

        Parameters
        ----------
        data : table, optional
            By default, the rows of the fit. For a Dask DataFrame, the result is a lazy one.
        interval : "confidence" or "prediction", optional
            For the row's mean, or for a new response with its noise.
        level : float
        random : bool
            False gives the population's mean, and needs no groups. A prediction interval is
            then that of a response in new groups.
        weights, noise_var : column name or array, optional
            For a prediction interval on `data`. By default, the column that the model names.
        """
        from gaussbp.presets.multilevel.noise import Scales
        from gaussbp.presets.multilevel.predictor import Request

        if interval not in (None, "confidence", "prediction"):
            raise ModelError(f'interval must be "confidence" or "prediction", not {interval!r}.')
        given = Scales.of(weights, noise_var, None)
        if data is not None and interval == "prediction":
            given = self._spec.scales.for_new_rows(given)
        elif given.source is not None:
            raise ModelError(f'Only a "prediction" interval on new data takes {given.argument}=.')
        noise = given if interval == "prediction" else None
        table = self._predictor.table(data, Request(bool(random), interval, as_level(level), noise))
        return cast("pd.DataFrame", table if interval else table["mean"])

    def sample(self, n: int, rng: Seed = None) -> dict[str, Floats]:
        """Exact joint draws of all effects, at the estimated covariances.

        Under the graph's names: "beta" is (n, columns), and "b_school" is (n, groups, columns).
        """
        n, spec = as_count(n, "The number of draws"), self._spec
        count = sum(len(term.grouping) * len(term.columns.names) for term in spec.terms)
        require_memory(
            6 * n * (count + len(spec.fixed.names)),
            f"{counted(n, 'draw')} of {counted(count, 'random effect')}",
            "Draw in batches, passing the same Generator each time.",
        )
        moments, fixed, shift, effects, _ = self._fitted
        values = moments.draws(n, as_generator(rng), [*effects.values(), *filter(None, [fixed])])
        beta = shift + values[-1][:, 0] if fixed else np.zeros((n, 0))
        draws = {spec.root_name: beta @ spec.fixed.basis.back.T}
        for term, own in zip(spec.terms, values, strict=False):
            draws[spec.effect_names[term.name]] = own @ term.columns.basis.back.T
        return draws

    def summary(self, level: float = 0.95) -> Summary:
        """Text, which has `.to_html()` and shows as tables in a notebook."""
        return summarise(self, as_level(level))

    @cached_property
    def _fitted(self) -> Fitted:
        return self._estimation.fitted(self._roots)

    @property
    def _predictor(self) -> Predictor:
        from gaussbp.presets.multilevel.predictor import Predictor

        return Predictor(self._spec, self._fitted, self._noise)

    @property
    def _parameters(self) -> int:
        return len(self._spec.fixed.names) + self._blocks.free

    @property
    def _noise(self) -> Floats:
        return np.array([self.covariances[noise.name] for noise in self._spec.noise] or [1.0])

    def _by_column(self, values: Floats) -> pd.Series[float]:
        import pandas as pd

        return pd.Series(values, self._spec.fixed.names, float)

    def _entries(self, roots: Floats) -> Floats:
        roots = np.append(roots, 0.0)
        for term in self._spec.terms:
            places = self._blocks.places[term.name]
            roots[places] = term.columns.basis.back @ roots[places]
        return super()._entries(roots[:-1])

    def _flat(self) -> FlatGraph:
        return self._build()

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary().to_html()


def _cov(fitted: Fitted, matrix: Floats) -> Floats:
    """Of the matrix times the fixed effects."""
    if fitted.fixed is None:
        return np.zeros((0, 0))
    value = fitted.fixed.__rmatmul__(matrix)
    return np.asarray(fitted.moments.covariance(value, value)[0])
