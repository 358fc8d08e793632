"""What inference and learning ask of the engines, in the graph's own terms.

A *plan* is what can be worked out from a graph before its unknown covariances have values. A
*sweep* is the plan's upward pass at one set of values, with all that follows from it.
"""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, Protocol

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.graph.variables import Members

EngineName = Literal["auto", "reference", "compiled"]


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
    information : takes (k, places) symmetric changes Dⱼ in the covariances to their (k, k)
        average information, the mean of the observed and the expected one. That is ½ wⱼᵀ V⁻¹ wₖ,
        where wⱼ is the shift in the data if each factor's mean moves by Dⱼ r, and V⁻¹ is their
        precision with the flat variables integrated out. It costs about one more upward pass, and
        may be called after later sweeps.
    """

    value: float
    observed: Floats
    expected: Floats
    sample_size: Floats
    information: Callable[[Floats], Floats]

    @property
    def gradient(self) -> Floats:
        return (self.observed - self.expected) / 2


class Solution(Protocol):
    """Results for members have the shape (members, dim), and any value where data were observed."""

    @property
    def log_evidence(self) -> float:
        """NaN if the data have no density or the posterior is improper."""

    def mean(self, members: Members) -> Floats: ...

    def variance(self, members: Members) -> Floats: ...

    def covariance(self, a: Members, b: Members) -> Floats | None:
        """(members, dim of a, dim of b), where one member is paired with all on the other side.

        None for pairs that only the tree's sweep can give.
        """

    def draws(self, n: int, rng: np.random.Generator, of: Sequence[Members]) -> list[Floats]:
        """Joint draws, as (n, members, dim) for each entry in `of`."""


class Sweep(Solution, Protocol):
    """It holds until the next one of the same plan."""

    def score(self, restricted: bool) -> Score | None:
        """Of the evidence; or, unless `restricted`, with the flat variables at their best values.

        None if there is no density, or if rounding would decide the result.
        """


class Plan(Protocol):
    def sweep(self, roots: Floats) -> Sweep | None:
        """At covariances F Fᵀ, given each block's F as laid out by `Blocks`.

        A plan that is quick for some structure returns None wherever rounding would decide, as
        with a flat direction or a contradiction. The tree's plan then takes over.
        """
