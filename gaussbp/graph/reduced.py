"""A graph whose observations stand for more than it holds."""

from collections.abc import Mapping
from typing import NamedTuple

from gaussbp.graph.flat import FlatGraph


class Omitted(NamedTuple):
    """What an orthogonal reduction has taken from the observations that share one noise variance.

    Attributes
    ----------
    rows : how many of them it turned into 0 = 0 + noise, which count only in the determinant
    size : the length of the values before they were centred, to tell a residual from rounding
    """

    rows: int
    size: float


class ReducedGraph(FlatGraph):
    """Whoever reduces the rows also centres and scales their columns, and drops collinear ones.

    Only the layered plan knows of the omitted rows, so no other may take this graph.

    Attributes
    ----------
    omitted : by the name of the unknown variance, or None for the known ones
    """

    def __init__(self, graph: FlatGraph, omitted: Mapping[str | None, Omitted]) -> None:
        super().__init__(graph.variables, graph.factors, graph.covariances)
        self.omitted = omitted
