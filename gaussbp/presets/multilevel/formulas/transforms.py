"""Transforms of a number that depend on all its rows. `_state` keeps what they learn from them."""

from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from gaussbp._util.arrays import Floats
from gaussbp.presets.multilevel.formulas.factors import State
from gaussbp.presets.multilevel.formulas.terms import require_columns
from gaussbp.presets.multilevel.formulas.values import (
    Basis,
    BasisWithIntercept,
    Factor,
    as_count,
    as_labels,
    as_number,
    is_missing,
)

_BEYOND = ("extend", "raise", "clip", "zero", "na")


def _vector(x: Any) -> Floats:
    values = np.asarray(as_number(x))
    if values.ndim != 1 and values.shape[1:] != (1,):
        raise ValueError("it takes one number for each row.")
    return values.ravel()


def _finite(x: Floats) -> Floats:
    """The rows to learn from. Any other gives NaN, and is named if the model uses it."""
    if not (keep := np.isfinite(x).reshape(len(x), -1).all(axis=1)).any():
        raise ValueError("no row has a finite value.")
    return x if keep.all() else x[keep]


def _option(value: Any) -> Any:
    """TRUE, FALSE or a number."""
    return bool(value) if isinstance(value, bool | np.bool_) else np.asarray(as_number(value))


def scale(x: Any, center: Any = True, scale: Any = True, ddof: Any = 1, *, _state: State) -> Any:
    x, options = as_number(x), (_option(center), _option(scale), ddof)
    if any(np.size(option) not in (1, x[0].size) for option in options):
        raise ValueError("center and scale are single numbers, or TRUE or FALSE.")
    if not _state:
        if x.ndim == 2 and (np.isnan(x) != np.isnan(x[:, :1])).any():
            raise ValueError("its columns have gaps in different rows. Scale each by itself.")
        if (finite := _finite(x)) is not x:
            TRANSFORMS["scale"](finite, *options, _state=_state)
    return TRANSFORMS["scale"](x, *options, _state=_state).view(type(x))


def center(x: Any, *, _state: State) -> Any:
    return scale(x, scale=False, _state=_state)


def standardize(
    x: Any, center: Any = True, rescale: Any = True, ddof: Any = 0, *, _state: State
) -> Any:
    return scale(x, center, rescale, ddof, _state=_state)


def poly(x: Any, degree: Any = 1, raw: Any = False, *, simple: Any = False, _state: State) -> Any:
    """R's `simple` only leaves out attributes."""
    x, degree = _vector(x), as_count(degree, "The degree", 1)
    require_columns(degree, len(x), "poly()")
    if np.ndim(raw):
        raise ValueError("it takes one column. For two, write poly(x, 2) * poly(z, 2).")
    if raw:
        return TRANSFORMS["poly"](x, degree, raw=True)
    if not _state:
        if len(pd.unique(finite := _finite(x))) <= degree:
            raise ValueError("it needs more distinct values than its degree.")
        if finite is not x:
            TRANSFORMS["poly"](finite, degree, _state=_state)
    return TRANSFORMS["poly"](x, degree, _state=_state).__wrapped__.view(Basis)


def _knots(x: Floats, df: Any, knots: Any, ends: Any, fewest: int) -> Floats:
    """With both ends. `df` columns take `df - fewest` inner knots, at quantiles of x."""
    x = _finite(x)
    own = x.min(), x.max()
    low, high = sorted(mine if end is None else end for end, mine in zip(ends, own, strict=True))
    count = 0
    if knots is None and df is not None:
        require_columns(df := as_count(df, "df", 1), len(x), "A spline")
        count = max(df - fewest, 0)
    if count:
        knots = np.quantile(x[(x >= low) & (x <= high)], np.linspace(0, 1, count + 2)[1:-1])
    inner = np.sort(as_number([] if knots is None else knots).ravel())
    require_columns(len(inner) + fewest, len(x), "A spline")
    if not low < high or not ((inner >= low) & (inner <= high)).all():
        raise ValueError(
            f"the knots must lie between two different ends, here {low:g} and {high:g}."
        )
    return np.array([low, *inner, high])


def _ends(boundary_knots: Any) -> list[Any]:
    if boundary_knots is not None and np.size(boundary_knots) != 2:
        raise ValueError("Boundary.knots must be two numbers.")
    return [None, None] if boundary_knots is None else list(as_number(boundary_knots))


def _b_splines(knots: Floats, degree: int) -> Any:
    """A function from x to the basis. Inner knots on an end only add columns of zeros."""
    from scipy.interpolate import BSpline

    low, high = knots[[0, -1]]
    inner = knots[(knots > low) & (knots < high)]
    first, padded = (knots == low).sum() - 1, np.pad([low, *inner, high], degree, "edge")
    columns = np.eye(len(inner) + degree + 1, len(knots) + degree - 1, first)
    return BSpline(padded, columns, degree)


def bs(
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: Any = False,
    boundary_knots: Any = None,
    upper_bound: Any = None,
    extrapolation: str = "extend",
    *,
    lower_bound: Any = None,
    include_intercept: bool = False,
    _state: State,
) -> Any:
    """R's arguments, and formulaic's, whose sixth is the lower bound."""
    x, degree = _vector(x), as_count(degree, "The degree", 0)
    has_all = bool(intercept or include_intercept)
    if extrapolation not in _BEYOND:
        raise ValueError(f"extrapolation must be one of {_BEYOND}.")
    if not _state:
        if np.size(boundary_knots) == 1:
            ends = [lower_bound if boundary_knots is None else boundary_knots, upper_bound]
        else:
            ends = _ends(boundary_knots)
        _state["knots"] = _knots(x, df, knots, ends, degree + has_all)
    within = np.clip(x, *_state["knots"][[0, -1]])
    table = _b_splines(_state["knots"], degree)(x if extrapolation == "extend" else within)
    if (is_beyond := abs(x - within) > 0).any() and extrapolation == "raise":
        raise ValueError("some values lie beyond the spline's bounds.")
    if extrapolation in ("zero", "na"):
        table[is_beyond] = 0.0 if extrapolation == "zero" else np.nan
    return table[:, 1 - has_all :].view(BasisWithIntercept if include_intercept else Basis)


def ns(
    x: Any,
    df: Any = None,
    knots: Any = None,
    intercept: Any = False,
    boundary_knots: Any = None,
    *,
    _state: State,
) -> Any:
    """The cubic B-splines' combinations without curvature at the ends, and linear beyond them.

    R picks those that Householder's QR of the two constraints leaves, and so does LAPACK.
    """
    x, first = _vector(x), 0 if intercept else 1
    if not _state:
        _state["knots"] = _knots(x, df, knots, _ends(boundary_knots), 2 - first)
    ends, basis = _state["knots"][[0, -1]], _b_splines(_state["knots"], 3)
    if np.isin(_state["knots"][1:-1], ends).any():
        raise ValueError("a knot falls on an end of the range. Lower df, or give knots=.")
    within = np.clip(x, *ends)
    table = basis(within) + (x - within)[:, None] * basis(within, 1)
    free = np.linalg.qr(basis(ends, 2)[:, first:].T, "complete")[0][:, 2:]
    return (table[:, first:] @ free).view(Basis)


def cubic_spline(name: str, x: Any, df: Any = None, *args: Any, _state: State, **more: Any) -> Any:
    """formulaic's `cr` and `cc`. Beyond the range they go on as lines, or round again."""
    x = _vector(x)
    if df is not None:
        require_columns(df := as_count(df, "df", 1), len(x), "A spline")
    more.setdefault("extrapolation", "extend")
    columns = TRANSFORMS[name](x, df, *args, _state=_state, **more)
    return np.column_stack(list(columns.values())).view(Basis)


def ave(x: Any, *groups: Any, fun: Any = np.mean, _state: State) -> Any:
    """A statistic of x in each row's group."""
    x = _vector(x)
    keys = pd.MultiIndex.from_arrays([np.zeros(len(x)), *map(as_labels, groups)])
    labels = pd.Series(keys.droplevel(0).to_flat_index() if groups else np.zeros(len(x)))
    if not _state:
        if any(is_missing(value).any() for value in (x, *groups)):  # R would drop whole groups
            raise ValueError("some values are missing. Drop those rows first.")
        codes, found = pd.factorize(labels)
        values = pd.Series(x).groupby(codes).agg(lambda own: fun(own.to_numpy()))
        _state.update(levels=found, values=np.append(values, np.nan))
    return pd.Series(_state["values"][Factor(labels, _state["levels"]).codes()])
