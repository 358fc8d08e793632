"""A fit's results for rows: those of the fit or new ones, in memory or in partitions."""

from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gaussbp._util.arrays import Floats
from gaussbp.presets.multilevel import prediction, tables
from gaussbp.presets.multilevel.centred import Fitted
from gaussbp.presets.multilevel.noise import Scales
from gaussbp.presets.multilevel.partitioned.lazy import by_partition
from gaussbp.presets.multilevel.specification import Specification


class Request(NamedTuple):
    """The arguments of `predict`. `noise` is None unless the interval includes it."""

    random: bool = True
    interval: str | None = None
    level: float = 0.95
    noise: Scales | None = None

    @property
    def outputs(self) -> list[str]:
        return ["mean", "se", "lower", "upper"] if self.interval else ["mean"]


class Predictor(NamedTuple):
    """`noise` has each stratum's variance."""

    spec: Specification
    fitted: Fitted
    noise: Floats

    def table(self, data: Any, request: Request) -> Any:
        """Lazy for a Dask DataFrame. Without `data`, for the rows of the fit."""
        spec = self.spec
        if data is None and spec.source.rows is not None:
            return self._of_cases(prediction.fitted_cases(spec, request.random), request)
        if data is None:
            request = request._replace(noise=request.noise and spec.scales)
            own = partial(self._for_workers()._of_used, request)
            return by_partition(own, spec.source.frame, spec.encoding.inputs, request.outputs)
        if not tables.is_dask(data):
            return self._of_new(request, data)
        if request.noise:
            request.noise.require_no_array()
        inputs = prediction.needs(spec, request.random, request.noise)
        new = partial(self._for_workers()._of_new, request)
        return by_partition(new, data, [*inputs[0], *inputs[1]], request.outputs)

    def lazy_residuals(self) -> Any:
        spec, function = self.spec, self._for_workers()._residuals
        return by_partition(function, spec.source.frame, spec.encoding.inputs, ["residual"])

    def _for_workers(self) -> "Predictor":
        return self._replace(spec=self.spec.without_data())

    def _of_new(self, request: Request, data: Any) -> pd.DataFrame:
        cases = prediction.new_cases(self.spec, data, request.random, request.noise)
        return self._of_cases(cases, request)

    def _of_used(self, request: Request, partition: pd.DataFrame) -> pd.DataFrame:
        return self._of_new(request, self.spec.encoding.complete(partition).rows)

    def _residuals(self, partition: pd.DataFrame) -> pd.DataFrame:
        rows = self.spec.encoding.complete(partition).rows
        y = self.spec.encoding.response.encode(rows)[0] if len(rows) else 0.0
        return self._of_new(Request(), rows)["mean"].rsub(y).to_frame("residual")

    def _of_cases(self, cases: prediction.Cases, request: Request) -> pd.DataFrame:
        columns = [mean := prediction.means(self.spec, self.fitted, cases)]
        if request.interval:
            with_noise = request.noise is not None
            variance = prediction.variances(
                self.spec, self.fitted, cases, new_groups=request.random or with_noise
            )
            se = np.sqrt(variance + with_noise * self.noise[cases.stratum] / cases.weights)
            half = -NormalDist().inv_cdf((1 - request.level) / 2) * se
            columns += [se, mean - half, mean + half]
        table = np.full((len(cases.rows), len(columns)), np.nan)
        table[cases.complete] = np.column_stack(columns)
        return pd.DataFrame(table, cases.rows, request.outputs)
