"""A small change in a graph's numbers, factor by factor."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats, some
from gaussbp.graph.factors import Factor
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.spreads import Spread
from gaussbp.graph.terms import applied

OFFSET, NOISE = -1, -2


class Change(NamedTuple):
    """In the `OFFSET`, the `NOISE`, or the coefficients of the term at this `place`.

    A noise's `amount` is (members, dim) for independent coordinates, and otherwise matrices.
    """

    factor: Factor
    place: int
    amount: Floats


def changes_to(
    graph: FlatGraph, other: FlatGraph, unknowns: Mapping[str, Floats], length: float
) -> list[Change] | None:
    """Per unit of `length`, for graphs whose arrays match. Data that move count as offsets.

    None for a change within a sum, or in the data of a partly observed variable.
    """
    moved, found = dict[str, Floats](), list[Change]()
    for name, variable in graph.variables.items():
        if variable.observed is not None:
            change = np.asarray(other.variables[name].observed) - variable.observed
            if some(abs(change) > 0):
                if variable._is_latent:
                    return None
                moved[name] = change.reshape(-1, variable._width)
    for factor, new in zip(graph.factors, other.factors, strict=True):
        shift = new._mean.offset - factor._mean.offset
        if (name := factor.child._variable.name) in moved:
            shift = shift - moved[name][factor.child._members]
        for place, (a, b) in enumerate(zip(factor._mean.terms, new._mean.terms, strict=True)):
            found.append(Change(factor, place, b.coef - a.coef))
            if a.is_sum:
                inner = a.variable.term.coef != b.variable.term.coef
                if a.source.name in moved or some(inner) or some(found[-1].amount):
                    return None
            elif a.variable.name in moved:
                shift = shift + applied(a.coef, moved[a.variable.name][a.members])
        old, spread = factor._spread, new._spread
        noise = _times_unknown(old, _known(spread) - _known(old), unknowns)
        found += [Change(factor, OFFSET, shift), Change(factor, NOISE, noise)]
    return [
        c._replace(amount=c.amount / length) for c in found if c.factor._count and some(c.amount)
    ]


def changes_by(graph: FlatGraph, unknowns: Mapping[str, Floats]) -> list[Change]:
    """If the unknown covariances grow by these matrices."""
    return [
        Change(factor, NOISE, _times_unknown(spread, _known(spread), unknowns))
        for factor in graph.factors
        if (spread := factor._spread).unknown is not None
        and factor._count
        and some(unknowns[spread.unknown.name])
    ]


def _known(spread: Spread) -> Floats:
    return spread.variance if spread.cov is None else spread.cov


def _times_unknown(spread: Spread, known: Floats, unknowns: Mapping[str, Floats]) -> Floats:
    if spread.unknown is None:
        return known
    value = unknowns[spread.unknown.name]
    return known * value.diagonal() if spread.unknown._is_diagonal else known[:, :, None] * value
