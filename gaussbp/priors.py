"""Priors for `mcmc`: on standard deviations, variances, matrices, and flat variables."""

from gaussbp.learning.priors.kinds import (
    LKJ,
    HalfNormal,
    HalfT,
    HuangWand,
    InverseGamma,
    InverseWishart,
    LogDensity,
    Normal,
)

__all__ = [
    "LKJ",
    "HalfNormal",
    "HalfT",
    "HuangWand",
    "InverseGamma",
    "InverseWishart",
    "LogDensity",
    "Normal",
]
