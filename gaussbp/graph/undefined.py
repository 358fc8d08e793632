"""Factors whose mean or noise is NaN where the child is missing, or whose variance is infinite."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from gaussbp._util.arrays import Bools, Floats, as_floats, some
from gaussbp._util.gaps import INFINITE, NO_MARKS, Marks, filled, finite_noise
from gaussbp.errors import ModelError
from gaussbp.graph.axes import COLUMNS, ROWS
from gaussbp.graph.covariances import Unknown
from gaussbp.graph.expressions import Expression, as_expression
from gaussbp.graph.factors import Factor
from gaussbp.graph.spreads import noise_axes
from gaussbp.graph.terms import Sums, Term
from gaussbp.graph.variables import Members


def finite_factor(
    make: Callable[[Any, Any, Any], Factor],
    child: Members,
    arguments: tuple[Any, Any, Any],
    others: Iterable[Factor] = (),
) -> tuple[Factor, Marks]:
    """`make(mean, cov, var)` with finite numbers, and the marks that `child` is to get.

    `others` are the graph's factors so far.
    """
    (mean, cov, var), variable = arguments, child._variable
    try:
        return make(mean, cov, var), NO_MARKS
    except ModelError:
        if (cov is None) == (var is None):
            raise
        noise, name = var if cov is None else cov, child._describe()
        about, what = f"The mean of {name!r}", f"The {'var' if cov is None else 'cov'} of {name!r}"
        mean, unknown = as_expression(mean, child, about), isinstance(noise, Unknown) and noise
        scale = as_floats(unknown._scale if unknown else noise, what, missing=True, infinite=True)
        if np.isfinite(scale).all() and not some(mean.gaps()):
            raise

    def with_noise(scale: Floats) -> Factor:
        own = Unknown(unknown._covariance, scale, unknown._sides) if unknown else scale
        return make(_zero_filled(mean), *((None, own) if cov is None else (own, None)))

    def node(i: int) -> str:
        return repr(variable._node_name(int(child._members[i])))

    factor = with_noise(np.zeros_like(scale))  # which checks the shapes
    shape = len(child._members), variable._width
    if variable.observed is not None:
        data = child._table(variable.observed)
    elif some(mean.gaps()) or some(np.isnan(scale)):
        raise ModelError(
            f"{about if some(mean.gaps()) else what} must be finite, but holds NaN. That is "
            f"allowed only where observed= has a gap, and {variable.name!r} has no such values."
        )
    else:
        data = np.zeros(shape)
    axes = noise_axes(child, noise, scale.ndim, is_var=cov is None)
    table = _by_member(scale, axes)
    finite, data, marks = finite_noise(table, data, what, node)
    marks = marks | filled(np.where(mean.gaps(), np.nan, 0.0), data, about, node)[1]
    factor = with_noise(finite.reshape(scale.shape) if finite.shape == table.shape else finite)

    marks = np.broadcast_to(marks, shape)
    if variable._is_hidden:
        return factor, marks
    # Where the child matters to the rest of the graph, an infinite variance is a flat prior.
    is_needed = _is_parent(child, [*others, factor]) | (variable.observed is None)
    is_flat = is_needed & (marks & INFINITE).all(axis=1)
    if some(bad := is_needed & ~is_flat & marks.any(axis=1)):
        raise ModelError(
            f"The factor of {node(int(bad.argmax()))} must be finite, or infinite in all its "
            "variances, as that node is latent or a parent. For a prior on some coordinates, use "
            "g.observe(x.coords[...], ...)."
        )
    return factor._without(np.flatnonzero(is_flat)), marks * ~is_flat[:, None]


def require_no_marks(value: Expression, purpose: str) -> None:
    for term in value.terms:
        if (marks := term.source._marks) is not None:
            members = _used(term)
            if len(bad := members[marks[members].any(axis=1)]):
                raise ModelError(
                    f"{term.source._node_name(int(bad[0]))!r} cannot {purpose}, as its factor has "
                    "no finite mean or variance. To make it flat, leave it out of that factor."
                )


def _by_member(scale: Floats, axes: tuple[int, ...]) -> Floats:
    """Variances as (members, coordinates), or matrices with one more axis."""
    if axes.count(COLUMNS) == 2:
        return scale.reshape(-1, *scale.shape[-2:])
    return scale.reshape(-1, 1) if axes == (ROWS,) else np.atleast_2d(scale)


def _used(term: Term) -> Any:
    return term.variable.term.members if term.is_sum else term.members


def _is_parent(child: Members, factors: list[Factor]) -> Bools:
    is_used = np.zeros(child._variable._count, bool)
    for factor in factors:
        for term in factor._mean.terms:
            if term.source == child._variable:
                is_used[_used(term)] = True
    return is_used[child._members]


def _zero_filled(mean: Expression) -> Expression:
    def zeroed(array: Floats) -> Floats:
        return np.where(np.isnan(array), 0.0, array)

    terms = []
    for variable, members, coef in mean.terms:
        if isinstance(variable, Sums):
            variable = Sums(
                variable.term._replace(coef=zeroed(variable.term.coef)), variable.bounds
            )
        terms.append(Term(variable, members, zeroed(coef)))
    return Expression(mean.size, mean.dim, tuple(terms), zeroed(mean.offset))
