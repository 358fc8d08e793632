"""Intervals, bands and ellipses of a posterior or a fit, with matplotlib."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from gaussbp._util.arrays import Floats, as_count, as_level
from gaussbp._util.text import listed, printable
from gaussbp.errors import ModelError
from gaussbp.graph.names import VariableLike
from gaussbp.graph.variables import Members
from gaussbp.inference.loopy.run import Loopy
from gaussbp.inference.posterior import Posterior
from gaussbp.presets.multilevel.results import MultilevelFit
from gaussbp.visual.axes import as_typed, axes_or_new, new_axes, next_colour

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMED = 40  # members; more would make a wall of labels
_POINTS = 4000  # along a band; more than a figure has pixels


def intervals(
    posterior: Posterior | Loopy,
    variable: VariableLike,
    coordinate: int | None = None,
    *,
    level: float = 0.95,
    sort: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """A row for each member of a plate: its posterior mean and central interval.

    Parameters
    ----------
    posterior : Posterior or Loopy
        Loopy beliefs are labelled as approximate.
    variable : a variable, members of a plate, or a name
    coordinate : int, optional
        Which one, if the members are vectors. A single vector gets a row for each.
    level : float
        The probability in each interval.
    sort : bool
        Order the rows by their means.
    ax : matplotlib Axes, optional
        By default, those of a new figure. They are returned.
    """
    members = _members(posterior, variable)
    by_coordinate = members.size is None and members.dim is not None and coordinate is None
    mean, half = _moments(posterior, members, slice(None) if by_coordinate else coordinate, level)
    order = np.argsort(mean, kind="stable") if sort else np.arange(len(mean))
    ax = axes_or_new(ax, (6.0, _height(len(mean))))
    names = (f"{members._describe()}[{k}]" if by_coordinate else _name(members, k) for k in order)
    _draw_intervals(ax, mean[order], half[order], names, "rank" if sort else "member")
    what = _what(members, coordinate)
    as_typed(ax.set_xlabel(f"{what}: {_centre(posterior)} and {_share(posterior, level)} interval"))
    return ax


def caterpillar(
    fit: MultilevelFit,
    term: str | None = None,
    *,
    level: float = 0.95,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """A random term's effects with their conditional intervals: a panel for each column.

    Groups are sorted by the first column. `term` is a key of `fit.ranef`, which is needed only
    if there are several. `axes` has one for each column; by default, those of a new figure.
    """
    if not isinstance(fit, MultilevelFit):
        raise ModelError(
            f"A caterpillar plot takes gbp.multilevel(...).fit(), not {type(fit).__name__}."
        )
    terms = {own.name: own for own in fit._spec.terms}
    term = next(iter(terms)) if term is None and len(terms) == 1 else term
    if term is None or term not in terms:
        raise ModelError(f"Pick one of the fit's random terms: {listed(list(terms)) or 'none'}.")
    effects, labels = fit.ranef[term], terms[term].grouping.labels
    mean, half = effects.to_numpy(), _half_width(fit.ranef_cov[term].diagonal(0, 1, 2), level)
    count, order = mean.shape[1], np.argsort(-mean[:, 0], kind="stable")
    if axes is None:
        axes = new_axes((2.0 + 3.0 * count, _height(len(mean))), count)
    elif np.shape(np.array(axes, object)) != (count,):
        raise ModelError(f"axes must be a list of {count}: one for each column of {term!r}.")
    for j, ax in enumerate(axes):
        ax.axvline(0, color="grey", linewidth=0.8)
        _draw_intervals(ax, mean[order, j], half[order, j], (str(labels[k]) for k in order), "")
        ax.tick_params(labelleft=j == 0)
        as_typed(ax.set_xlabel(f"{printable(effects.columns[j])}, with {_percent(level)} interval"))
    as_typed(axes[0].set_ylabel(printable(term) + ", by rank" * (len(mean) > _NAMED)))
    return list(axes)


def _height(rows: int) -> float:
    return 1.2 + 0.25 * rows if rows <= _NAMED else 4.5


def _draw_intervals(ax: Axes, mean: Floats, half: Floats, names: Iterable[str], axis: str) -> None:
    """A row each from the top, under their names if they are few, and else along `axis`."""
    rows, few = np.arange(len(mean)), len(mean) <= _NAMED
    colour = next_colour(ax)
    # One line with gaps draws far faster than a line for each member.
    ends = np.column_stack([mean - half, mean + half, np.full(len(mean), np.nan)])
    ax.plot(ends.ravel(), rows.repeat(3), color=colour, linewidth=1.5 if few else 0.5, alpha=0.8)
    ax.plot(mean, rows, "o", color=colour if few else "black", markersize=5 if few else 1)
    ax.set_ylim(len(mean) - 0.5, -0.5)
    if few:
        ax.set_yticks(rows, list(map(printable, names)))
        as_typed(*ax.get_yticklabels())
    else:
        ax.set_ylabel(axis)


def band(
    posterior: Posterior | Loopy,
    variable: VariableLike,
    coordinate: int | None = None,
    *,
    level: float = 0.95,
    at: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The posterior mean along a chain, in a band of pointwise intervals.

    `at` gives each member's place on the horizontal axis: numbers or dates. By default it is
    the member's position in its plate. The other arguments are those of `intervals`.
    """
    members = _members(posterior, variable)
    mean, half = _moments(posterior, members, coordinate, level)
    if str(getattr(at, "dtype", "")).startswith("period"):  # matplotlib knows dates only
        at = [period.start_time.to_datetime64() for period in cast(Iterable[Any], at)]
    places = members._members if at is None else np.asarray(at)
    if places.shape != mean.shape:
        raise ModelError(
            f"at has shape {places.shape}, but {members._describe()!r} has {len(mean):,} members."
        )
    ax = axes_or_new(ax, (7.0, 3.2))
    colour = next_colour(ax)
    # A long chain is shaded by the extremes of short runs, so that no spike is lost.
    runs = np.arange(0, len(mean), -(-len(mean) // _POINTS))
    low, high = np.minimum.reduceat(mean - half, runs), np.maximum.reduceat(mean + half, runs)
    words = f"{_share(posterior, level)} interval"
    ax.fill_between(places[runs], low, high, color=colour, alpha=0.25, linewidth=0, label=words)
    ax.plot(places, mean, color=colour, label=_centre(posterior))
    as_typed(ax.set_ylabel(_what(members, coordinate)))
    return ax


def ellipses(
    posterior: Posterior | Loopy,
    variable: VariableLike,
    coordinates: Sequence[int] = (0, 1),
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """For each member, the ellipse that holds `level` of the posterior of two coordinates.

    A singular covariance gives a segment or a point. The other arguments are those of
    `intervals`.
    """
    members = _members(posterior, variable)
    if np.shape(coordinates) != (2,) or coordinates[0] == coordinates[1]:
        raise ModelError(f"An ellipse needs two different coordinates, not {coordinates!r}.")
    pair, width = [_coordinate(members, k) for k in coordinates], members._variable._width
    radius = math.sqrt(-2 * math.log1p(-as_level(level)))
    mean = np.reshape(posterior.mean(members), (-1, width))[:, pair]
    whole = (
        posterior._belief_cov(members) if isinstance(posterior, Loopy) else posterior.cov(members)
    )
    cov = np.reshape(whole, (-1, width, width))[:, pair][:, :, pair]
    # Going by the correlation keeps a narrow ellipse accurate when the units are far apart.
    sd = np.sqrt(cov.diagonal(axis1=1, axis2=2))
    scale = sd.prod(axis=1)
    shift = np.arccos(np.clip(cov[:, 0, 1] / np.where(scale > 0, scale, 1.0), -1, 1))[:, None]
    angle = np.append(np.linspace(0, 2 * np.pi, 97), np.nan)
    x, y = (mean[:, [k]] + radius * sd[:, [k]] * np.cos(angle + k * shift) for k in (0, 1))
    ax = axes_or_new(ax, (5.0, 4.5))
    colour = next_colour(ax)
    ax.plot(
        x.ravel(),
        y.ravel(),
        color=colour,
        linewidth=1.2,
        label=f"{_share(posterior, level)} region",
    )
    ax.plot(mean[:, 0], mean[:, 1], "o", color=colour, markersize=3, label=_centre(posterior))
    if 1 < len(mean) <= _NAMED // 2:
        for k, point in enumerate(_apart(np.stack([x, y], axis=2)[:, :-1])):
            plate = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
            words = printable(_name(members, k))
            as_typed(
                ax.text(
                    point[0], point[1], words, size="small", ha="center", va="center", bbox=plate
                )
            )
    as_typed(ax.set_xlabel(_what(members, pair[0])), ax.set_ylabel(_what(members, pair[1])))
    return ax


def _apart(curves: Floats) -> list[tuple[float, float]]:
    """A point on each curve for its name, as far as can be from the names before it."""
    span = np.ptp(curves, axis=(0, 1)) * [3, 1]  # a name is wider than it is tall
    span[span == 0] = 1.0
    chosen = [curves[0][curves[0, :, 1].argmax()]]
    for curve in curves[1:]:
        room = np.linalg.norm((curve[:, None] - chosen) / span, axis=2).min(axis=1)
        # The highest point will do, of those with room enough.
        chosen.append(curve[np.lexsort([curve[:, 1], np.minimum(room, 0.07)])[-1]])
    return [(x, y) for x, y in chosen]


def _members(posterior: Posterior | Loopy, variable: VariableLike) -> Members:
    if not isinstance(posterior, Posterior | Loopy):
        kind = type(posterior).__name__
        raise ModelError(f"A plot takes the result of gbp.infer(g) or gbp.loopy(g), not {kind}.")
    members = posterior._names.members(variable)
    if members.size == 0:
        raise ModelError(f"{members._describe()!r} has no members to plot.")
    if isinstance(posterior, Loopy) and not np.isfinite(posterior.var(members)).all():
        raise ModelError(f"A loopy belief in {members._describe()!r} is flat, and has no interval.")
    return members


def _moments(
    posterior: Posterior | Loopy, members: Members, coordinate: int | slice | None, level: float
) -> tuple[Floats, Floats]:
    """The means, and the half-widths of their intervals."""
    which = coordinate if isinstance(coordinate, slice) else _coordinate(members, coordinate)
    mean, var = (
        np.reshape(moment(members), (-1, members._variable._width))[:, which].ravel()
        for moment in (posterior.mean, posterior.var)
    )
    return mean, _half_width(var, level)


def _half_width(var: Floats, level: float) -> Floats:
    return -NormalDist().inv_cdf((1 - as_level(level)) / 2) * np.sqrt(var)


def _coordinate(members: Members, coordinate: int | None) -> int:
    name, width = members._variable.name, members._variable._width
    if coordinate is None and width == 1:
        return 0
    if coordinate is None or as_count(coordinate, "A coordinate") >= width:
        raise ModelError(
            f"{name!r} has dim {width}. Pick a coordinate from 0 to {width - 1}, not {coordinate}."
        )
    return int(coordinate)


def _centre(posterior: Posterior | Loopy) -> str:
    is_off = isinstance(posterior, Loopy) and not posterior.converged
    return "unconverged mean" if is_off else "posterior mean"


def _share(posterior: Posterior | Loopy, level: float) -> str:
    is_off = isinstance(posterior, Loopy) and (posterior.approximate or not posterior.converged)
    return "approximate " * is_off + _percent(level)


def _percent(level: float) -> str:
    return f"{100 * level:.6g}%"


def _name(members: Members, k: int) -> str:
    """A member's label, or else its name."""
    variable, member = members._variable, int(members._members[k])
    return variable._node_name(member) if variable.labels is None else str(variable.labels[member])


def _what(members: Members, coordinate: int | None) -> str:
    which = "" if members.dim is None or coordinate is None else f", coordinate {coordinate}"
    return printable(members._variable.name) + which
