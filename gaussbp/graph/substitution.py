"""Variables as affine expressions in independent sources, a whole plate at a time.

A variable with a factor is its mean plus its own noise. Substituting each parent in turn leaves
only the *sources*: those noises, and the flat variables. In such an expression, a term's variable
stands for its source.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp.graph.covariances import Covariance
from gaussbp.graph.expressions import Expression
from gaussbp.graph.factors import Factor
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.nesting import same
from gaussbp.graph.spreads import Spread
from gaussbp.graph.terms import Term, applied, product, some_of
from gaussbp.graph.variables import Variable
from gaussbp.messages.noise import unwhitening
from gaussbp.messages.rows import drop_rounding

_MOST_TERMS = 256  # in one variable; sums of sums could double them at each step
_WIDEST = 64  # coordinates of a node with missing values, whose noise is held as a dense matrix

Forms = Mapping[Variable, Expression]
"""Each latent variable in its sources."""


@np.errstate(all="ignore")
def forms_of(defining: Mapping[Variable, Factor | None]) -> Forms | None:
    """Parents must come first. None if the expressions grow too long."""
    forms: dict[Variable, Expression] = {}
    for variable, factor in defining.items():
        if factor is None:
            forms[variable] = variable._expression()
        else:
            forms[variable] = _noisy(substituted(factor._mean, forms), factor._spread, variable)
        if len(forms[variable].terms) > _MOST_TERMS:
            return None
    return forms


class Gaps(NamedTuple):
    """An observed variable's members that have missing values.

    Attributes
    ----------
    form : those members in their sources
    position : per member of the variable, which of them it is; 0 if none
    noises : for each factor's own noise there, a new source, and its unknown covariance if any
    """

    form: Expression
    position: Ints
    noises: dict[Variable, Covariance | None]


def gaps_of(graph: FlatGraph, forms: Forms) -> dict[Variable, Gaps] | None:
    """None if a missing value is flat, or if its noise is correlated with that of a seen one."""
    gaps = {}
    for variable in graph.variables.values():
        if variable.observed is None or not variable._is_latent:
            continue
        missing = np.isnan(variable.observed).reshape(-1, variable._width)
        lacks, parts, members, noises = np.asarray(missing.any(axis=1)), [], [], {}
        for factor in (f for f in graph.factors if f.child._variable is variable):
            if not len(rows := np.flatnonzero(lacks[factor.child._members])):
                continue
            members.append(factor.child._members[rows])
            variance, whiten, _, unknown, _ = factor._spread
            if variable._width > _WIDEST or not (whiten is None or missing[members[-1]].all()):
                return None
            source = Variable(variable.name, variable.dim, len(rows), None, None)
            spread = Spread(
                some_of(variance, rows), None if whiten is None else some_of(whiten, rows)
            )
            parts.append(_noisy(substituted(factor._mean.picked(rows), forms), spread, source))
            noises[source] = unknown
        if (count := sum(map(len, members))) < lacks.sum() or len(parts) > _MOST_TERMS:
            return None
        position = np.zeros(len(lacks), np.intp)
        position[np.concatenate(members)] = np.arange(count)
        gaps[variable] = Gaps(_stacked(parts), position, noises)
    return gaps


def _noisy(mean: Expression, spread: Spread, source: Variable) -> Expression:
    """The mean plus S·source, where the source has the factor's unknown covariance, or else I."""
    variance, whiten = spread.variance, spread.whiten
    if not variance.any():
        return mean
    coef = np.sqrt(variance) * np.ones(source._width)
    if whiten is not None:
        coef = unwhitening(whiten) * coef[:, None, :]
    elif source._width == 1:
        coef = coef[:, :, None]
    terms = Term(source, source._members, coef), *mean.terms
    return Expression(mean.size, mean.dim, terms, mean.offset)


def substituted(expression: Expression, forms: Forms) -> Expression:
    """An observed variable in it must have no missing values."""
    offset, found = expression.offset, dict[Variable, list[Term]]()
    for variable, members, outer in expression.terms:
        if variable.observed is None:
            inner = forms[variable].picked(members)
        else:
            values = variable.observed.reshape(-1, variable._width)[members]
            inner = Expression(len(members), variable.dim, (), values)
        if inner.offset.any():
            offset = offset + applied(outer, inner.offset * np.ones(variable._width))
        for term in inner.terms:
            term = term._replace(coef=product(outer, term.coef))
            known = found.setdefault(term.variable, [])
            if known and same(known[0].members, term.members):
                a, b = known[0].dense(), term.dense()
                known[0] = term._replace(coef=drop_rounding(a + b, abs(a) + abs(b)))
            else:
                known.append(term)
    terms = tuple(term for known in found.values() for term in known)
    return Expression(expression.size, expression.dim, terms, offset)


def _stacked(parts: Sequence[Expression]) -> Expression:
    """The members of several expressions, one after the other."""
    if len(parts) == 1:
        return parts[0]
    count, width, stop = sum(part.size or 1 for part in parts), parts[0].dim or 1, 0
    offset, terms = np.zeros((count, width)), dict[tuple[Variable, int], Term]()
    for part in parts:
        own, seen = slice(stop, stop := stop + (part.size or 1)), list[Variable]()
        offset[own] = part.offset
        for term in part.terms:
            key = source, _ = term.variable, seen.count(term.variable)
            if key not in terms:
                coef = np.zeros((count, width, source._width))
                terms[key] = Term(source, np.zeros(count, np.intp), coef)
            terms[key].members[own], terms[key].coef[own] = term.members, term.dense()
            seen.append(source)
    return Expression(count, parts[0].dim, tuple(terms.values()), offset)


def evaluated(expression: Expression, sources: Mapping[Variable, Floats], n: int) -> Floats:
    """(n, members, dim), given n values of each source as (n, members, dim)."""
    result = np.empty((n, 1 if expression.size is None else expression.size, expression.dim or 1))
    result[:] = expression.offset
    for variable, members, coef in expression.terms:
        result += applied(coef, sources[variable].take(members, axis=1))
    return result
