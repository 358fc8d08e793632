"""Posterior draws of a multilevel model, in the user's units."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from gaussbp._util.arrays import Floats, Seed, as_generator
from gaussbp.errors import ModelError
from gaussbp.learning.sampling.draws import Draws
from gaussbp.learning.sampling.pointwise import Pointwise
from gaussbp.learning.sampling.run import Run
from gaussbp.presets.multilevel.summary import data_notes, sizes

if TYPE_CHECKING:
    import pandas as pd

    from gaussbp.presets.multilevel.specification import Specification


class MultilevelDraws(Draws):
    """`Draws` under the graph's names. Made by `Multilevel.mcmc`.

    After the chains and draws, "beta" has shape (columns,), the effects "b_school" have
    (groups, columns), their covariance "school" has (columns, columns), and "residual" none.
    """

    def __init__(self, formula: str, spec: Specification, run: Run) -> None:
        super().__init__(run)
        self._formula, self._spec = formula, spec

    @property
    def fixed(self) -> pd.DataFrame:
        """The draws of the fixed effects: a row for each chain and draw."""
        import pandas as pd

        names = self._spec.fixed.names
        index = pd.MultiIndex.from_product(
            [range(self.chains), range(self.draws)], names=["chain", "draw"]
        )
        values = self[self._spec.root_name].reshape(len(index), -1) if names else None
        return pd.DataFrame(values, index, names, float)

    def posterior_predictive(
        self,
        data: Any = None,
        *,
        draws: int | None = None,
        rng: Seed = None,
        weights: str | ArrayLike | None = None,
        noise_var: str | ArrayLike | None = None,
    ) -> dict[str, Floats]:
        """New responses, as the response's name → (chains, draws, rows).

        Parameters
        ----------
        data : table, optional
            By default, the rows that were used. A new group gets new effects, which its rows
            share. A row with a missing covariate gets NaN.
        draws : int, optional
            Use only so many of each chain, evenly spaced.
        rng : int or numpy.random.Generator, optional
        weights, noise_var : column name or array, optional
            For `data`. By default, the column that the model names.
        """
        from gaussbp.presets.multilevel.noise import Scales
        from gaussbp.presets.multilevel.replication import responses

        given = Scales.of(weights, noise_var, None)
        if data is None and given.source is not None:
            raise ModelError(f"{given.argument}= describes new rows, so it needs data.")
        scales = None if data is None else self._spec.scales.for_new_rows(given)
        values = responses(self, self._spec, (data, scales), self._spaced(draws), as_generator(rng))
        return {self._spec.response: values}

    def _log_likelihood(self, most: float) -> dict[str, Pointwise]:
        from gaussbp.presets.multilevel.replication import log_likelihood

        points = log_likelihood(self, self._spec, most)
        return {self._spec.response: points} if len(points.members) else {}

    def _title(self) -> Sequence[str]:
        return ["Linear mixed model, posterior draws", self._formula, sizes(self._spec)]

    def _notes(self) -> Iterable[str]:
        return data_notes(self._spec)

    def _is_shown(self, variable: str) -> bool:
        return variable == self._spec.root_name
