"""Results with a row for each row of a Dask DataFrame, which stay in its partitions."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from gaussbp.presets.multilevel.partitioned.partitions import narrowed, shared


def by_partition(
    function: Callable[[pd.DataFrame], pd.DataFrame],
    frame: Any,
    inputs: list[str],
    outputs: list[str],
) -> Any:
    frame = narrowed(frame, inputs or list(frame.columns[:1]))
    return frame.map_partitions(_apply, shared(function), meta=dict.fromkeys(outputs, float))


def _apply(partition: pd.DataFrame, function: Callable[[pd.DataFrame], pd.DataFrame]) -> Any:
    return function(partition)
