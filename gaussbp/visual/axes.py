"""The little that plots need of matplotlib, loaded on first use."""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Text


def axes_or_new(ax: Axes | None, size: tuple[float, float]) -> Axes:
    return new_axes(size, 1)[0] if ax is None else ax


def new_axes(size: tuple[float, float], count: int) -> list[Axes]:
    """A new figure with so many panels side by side."""
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError(
            "gbp.plot needs matplotlib. Install it, or gaussbp with its extra [plot]."
        ) from None
    return list(pyplot.subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1][0])


def next_colour(ax: Axes) -> Any:
    """The next in the axes' cycle, so that several plots on them can be told apart."""
    (probe,) = ax.plot([])
    probe.remove()
    return probe.get_color()


def as_typed(*texts: Text) -> None:
    """Keep users' words from being read as TeX, and find fonts for unusual letters."""
    from matplotlib.font_manager import findfont, get_font

    for text in texts:
        text.set_parse_math(False)
        text.set_usetex(False)
        font = get_font(findfont(text.get_fontproperties()))
        missing = [letter for letter in text.get_text() if not font.get_char_index(ord(letter))]
        extra = dict.fromkeys(filter(None, map(_family_with, missing)))
        text.set_fontfamily([*text.get_fontfamily(), *extra])


@cache
def _family_with(letter: str) -> str | None:
    from matplotlib.font_manager import fontManager, get_font

    for entry in sorted(fontManager.ttflist, key=lambda entry: entry.name):
        # matplotlib's Last Resort font has a placeholder for every letter.
        if entry.style == "normal" and entry.weight == 400 and "Last Resort" not in entry.name:
            try:
                if get_font(entry.fname).get_char_index(ord(letter)):
                    return entry.name
            except (OSError, RuntimeError):  # removed or damaged since matplotlib listed it
                continue
    return None
