"""What the search for covariances asks of a model."""

from typing import Literal, Protocol, get_args

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.engines.interface import Score
from gaussbp.errors import ModelError
from gaussbp.messages.rows import ROUNDING
from gaussbp.planning.blocks import Blocks

Method = Literal["reml", "ml"]

NEAR = 1e-3
"""Points within so many standard errors of each other count as one."""

MANY = 100
"""With more free entries than this, the search does without their information matrix."""


class Likelihood(Protocol):
    @property
    def blocks(self) -> Blocks: ...

    def score(self, roots: Floats) -> Score | None:
        """At covariances F Fᵀ, given each block's F. None where the data have no density."""


def score_at(likelihood: Likelihood, roots: Floats) -> Score | None:
    score = likelihood.score(roots)
    return score if score is not None and np.isfinite(score.gradient).all() else None


def is_below(value: float, other: float) -> bool:
    """Whether one log-likelihood is less than another, beyond doubt."""
    return bool(value < other - NEAR**2 - ROUNDING * abs(other))


def as_method(method: object) -> Method:
    for known in get_args(Method):
        if isinstance(method, str) and method.lower() == known:
            return known  # type: ignore[no-any-return]
    raise ModelError(f'method must be "reml" or "ml", not {method!r}.')
