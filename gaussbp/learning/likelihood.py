"""What the search for covariances asks of a model."""

from typing import Literal, NamedTuple, Protocol, get_args

from gaussbp._arrays import Floats
from gaussbp.errors import ModelError
from gaussbp.learning.blocks import Blocks
from gaussbp.messages.rows import ROUNDING

Method = Literal["reml", "ml"]

NEAR = 1e-3
"""Points within so many standard errors of each other count as one."""


class Score(NamedTuple):
    """The log-likelihood, and the two halves of its gradient, laid out by `Blocks`.

    As a function of a shift δ in one factor's mean, the likelihood is ∝ exp(rᵀδ − ½δᵀKδ).
    Adding to that factor's covariance is the same as making δ random, so

        ∂ log-likelihood / ∂Σ = ½ (r rᵀ − K),

    summed over the factors that share Σ. K is what r rᵀ would be on average if Σ were right.

    Attributes
    ----------
    observed, expected : the sums of r rᵀ and of K
    sample_size : on the diagonals, about how many factors carry those sums: (ΣK)² / ΣK²
    """

    value: float
    observed: Floats
    expected: Floats
    sample_size: Floats

    @property
    def gradient(self) -> Floats:
        return (self.observed - self.expected) / 2

    def is_below(self, other: "Score") -> bool:
        return self.value < other.value - NEAR**2 - ROUNDING * abs(other.value)


class Likelihood(Protocol):
    @property
    def blocks(self) -> Blocks: ...

    def score(self, roots: Floats) -> Score | None:
        """At covariances F Fᵀ, given each block's F. None where the data have no density."""


def as_method(method: object) -> Method:
    for known in get_args(Method):
        if isinstance(method, str) and method.lower() == known:
            return known  # type: ignore[no-any-return]
    raise ModelError(f'method must be "reml" or "ml", not {method!r}.')
