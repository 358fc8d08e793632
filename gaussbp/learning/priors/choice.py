"""From the argument `priors=` to a prior for every covariance."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from gaussbp._util.arrays import Floats, suggest
from gaussbp.errors import ModelError
from gaussbp.graph.covariances import Covariance
from gaussbp.graph.variables import Members
from gaussbp.learning.priors.kinds import LKJ, HalfT, HuangWand, Normal, Prior

Priors: TypeAlias = Mapping[Any, Prior] | Prior | None
"""What `priors=` takes: priors by name or by the object itself, or one for every covariance."""


def sorted_out(
    priors: Priors, unknowns: Mapping[str, Covariance]
) -> tuple[dict[str, Prior], dict[Any, Normal]]:
    """Those for covariances, by name; and the normal ones, which the model must check."""
    if isinstance(priors, Normal):
        raise ModelError("Normal needs the name of the variable or fixed effect that it is for.")
    if isinstance(priors, Prior):
        return dict.fromkeys(unknowns, priors), {}
    if not isinstance(priors, Mapping | None):
        raise ModelError(
            "priors must be a dictionary from names to priors, or one prior for every "
            f"covariance, not {priors!r:.60}."
        )
    given: dict[str, Prior] = {}
    normal: dict[Any, Normal] = {}
    for key, prior in (priors or {}).items():
        name = key.name if isinstance(key, Covariance) else key
        shown = name._describe() if isinstance(name, Members) else name
        if not isinstance(prior, Prior):
            hint = " Wrap your own log density in gbp.priors.LogDensity." * callable(prior)
            raise ModelError(
                f"The prior of {shown!r} must come from gbp.priors, as HalfT(3, 1.0) does, "
                f"but is {prior!r:.60}.{hint}"
            )
        if name in given:
            raise ModelError(f"The covariance {name!r} has two priors.")
        if name in unknowns:
            given[name] = prior
        elif isinstance(prior, Normal):
            normal[name] = prior
        else:
            raise ModelError(
                f"The model has no covariance {shown!r} to give {type(prior).__name__} to."
                + (suggest(shown, unknowns) or " A variable with a flat prior can take Normal.")
            )
    return given, normal


def lacks_scale(prior: Prior | None) -> bool:
    return prior is None or (isinstance(prior, LKJ) and prior.sd is None)


def default(unknown: Covariance, prior: Prior | None, scales: Floats) -> Prior:
    """`scales` has an sd for each coordinate. Rounded, the prior is exactly what it prints as."""
    if not np.isfinite(scales).all():
        raise ModelError(
            f"The data say nothing about {unknown.name!r}, in one coordinate at least, so they "
            "give its default prior no scale. Give it a prior, or remove it."
        )
    rounded = [float(f"{scale:.2g}") for scale in scales.tolist()]
    scale = rounded[0] if len(rounded) == 1 and rounded[0] else rounded
    if isinstance(prior, LKJ):
        return replace(prior, sd=HalfT(3, scale))
    return HalfT(3, scale) if unknown._is_diagonal else HuangWand(2, scale)
