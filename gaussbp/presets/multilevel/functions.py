"""What the code in a formula can call, and how it names columns."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from gaussbp._util.text import listed

ALIAS = re.compile(r"_gaussbp_(\d+)_")


def _factor(data: Any, *args: Any, **options: Any) -> Any:
    """formulaic only warns of a value that is not among the levels, and gives it no column."""
    if options.get("levels") is not None:
        require_among(data, options["levels"], "levels= lacks")
    return TRANSFORMS["C"](data, *args, **options)


def require_among(values: Any, levels: Iterable[Any], words: str) -> None:
    known, found = set(levels), pd.Series(getattr(values, "__wrapped__", values)).unique().tolist()
    if others := [value for value in found if value not in known]:
        raise ValueError(f"{words} {listed(others)}.")


FUNCTIONS: Mapping[str, Any] = {
    "factor": _factor,
    "C": _factor,
    "ifelse": np.where,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "ceiling": np.ceil,
} | {
    name: getattr(np, name)
    for name in ("sqrt", "abs", "sin", "cos", "tan", "tanh", "log1p", "expm1", "floor", "round")
}
SCOPE: Mapping[str, Any] = {**TRANSFORMS, **FUNCTIONS}
