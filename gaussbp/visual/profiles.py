"""The plot of a profile likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from gaussbp._util.text import printable, rounded
from gaussbp.errors import ModelError
from gaussbp.learning.fit import Fit
from gaussbp.visual.axes import as_typed, axes_or_new, next_colour

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def profile(
    fit: Fit,
    name: str,
    entry: int | Sequence[int] | None = None,
    *,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The profile log-likelihood of one estimate, less its maximum, with `fit.interval` shaded.

    Parameters
    ----------
    fit : Fit
    name : str
        As in `fit.interval`.
    entry : int or tuple of ints, optional
        Which one, if the estimate has several: `(row, column)` for a matrix.
    level : float
    ax : matplotlib Axes, optional
        By default, those of a new figure. They are returned.
    """
    if not isinstance(fit, Fit):
        raise ModelError(f"A profile takes a fit, such as gbp.fit(g), not {type(fit).__name__}.")
    curve = fit._profiles(name).curve(entry, level)
    ax = axes_or_new(ax, (5.0, 3.2))
    colour = next_colour(ax)
    ax.plot(curve.values, -curve.falls, color=colour, label="profile")
    ax.plot(curve.estimate, 0.0, "o", color=colour, markersize=5, label="estimate")
    ax.axhline(-curve.cutoff, color="grey", linewidth=0.8, linestyle="--")
    lower, upper = np.where(np.isfinite(curve.ends), curve.ends, curve.values[[0, -1]])
    ends = " to ".join(rounded(end, (upper - lower) / 10) for end in curve.ends)
    words = f"{100 * level:.6g}% interval {ends}"
    ax.axvspan(lower, upper, color=colour, alpha=0.15, linewidth=0, label=words)
    as_typed(ax.set_xlabel(f"{printable(curve.label)}: {words}"))
    ax.set(ylabel="log-likelihood − maximum", ylim=(-1.5 * curve.cutoff, 0.1 * curve.cutoff))
    return ax
