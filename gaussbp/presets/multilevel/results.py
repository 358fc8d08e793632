"""A fitted multilevel model, in the user's units."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal, cast

import numpy as np
from numpy.typing import ArrayLike

from gaussbp._util.arrays import Floats, Seed, as_count, as_generator, as_level
from gaussbp._util.memory import require_memory
from gaussbp._util.text import counted
from gaussbp._util.threads import cached_property
from gaussbp.errors import ModelError
from gaussbp.learning.summary import Summary
from gaussbp.presets.multilevel.estimates import Estimates
from gaussbp.presets.multilevel.summary import summarise

if TYPE_CHECKING:
    import pandas as pd

    from gaussbp.presets.multilevel.predictor import Predictor


class MultilevelFit(Estimates):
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

    @cached_property
    def fitted(self) -> pd.Series[float]:
        """The mean of each row that was used, with its groups' effects. Lazy on Dask."""
        return cast("pd.Series[float]", self.predict()).rename("fitted")

    @property
    def residuals(self) -> pd.Series[float]:
        if (rows := self._spec.source.rows) is None:
            return cast("pd.Series[float]", self._predictor.lazy_residuals()["residual"])
        return self.fitted.rsub(rows.y).rename("residual")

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

    @property
    def _predictor(self) -> Predictor:
        from gaussbp.presets.multilevel.predictor import Predictor

        return Predictor(self._spec, self._fitted, self._noise)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary().to_html()
