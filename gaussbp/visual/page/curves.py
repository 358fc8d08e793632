"""Sizes against the iteration, on a logarithmic axis."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from gaussbp.visual.markup import element

_LEFT, _TOP, _WIDTH, _HEIGHT = 46.0, 8.0, 400.0, 130.0
_LOWEST, _HIGHEST = -10, 14  # powers of ten; a curve beyond them runs along the edge
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def across(iteration: int, last: int, width: float = _WIDTH) -> float:
    return round(_LEFT + width * iteration / max(last, 1), 1)


def chart(
    curves: Mapping[str, Sequence[float]], last: int, what: str, width: float = _WIDTH
) -> str:
    """A line for each class name, from iteration 1 on. The script moves the cursor."""
    sizes = np.concatenate([[1.0], *curves.values()])
    top = min(math.ceil(math.log10(sizes[np.isfinite(sizes)].max()) / 2) * 2, _HIGHEST)
    powers = [power for power in range(_LOWEST, top + 1) if power % (2 if top < 6 else 4) == 0]
    base = _TOP + _HEIGHT

    def up(power: float) -> float:
        return _TOP + _HEIGHT * (top - min(max(power, _LOWEST), top)) / (top - _LOWEST)

    marks = [element("rect", x=_LEFT, y=_TOP, width=width, height=_HEIGHT)]
    for power in powers:
        words = f"10{str(power).translate(_RAISED)}" if power else "1"
        ends = {"x1": _LEFT, "x2": _LEFT + width, "y1": up(power), "y2": up(power)}
        marks.append(element("line", class_="grid", **ends))
        marks.append(element("text", words, x=_LEFT - 5, y=up(power) + 4, text_anchor="end"))
    step = next(k for k in (1, 2, 5, 10, 20, 50) if last <= 8 * k)
    for k in range(0, last + 1, step):
        marks.append(
            element("text", str(k), x=across(k, last, width), y=base + 14, text_anchor="middle")
        )
    marks.append(
        element("text", "iteration", x=_LEFT + width / 2, y=base + 28, text_anchor="middle")
    )
    lines = []
    for kind, values in curves.items():
        points = (
            f"{across(k, last, width)},{up(math.log10(value) if value else _LOWEST):.1f}"
            for k, value in enumerate(values, 1)
            if not math.isnan(value)
        )
        lines.append(element("polyline", points=" ".join(points), class_=kind))
    return element(
        "svg",
        element("g", *marks, class_="axes"),
        *lines,
        element("line", y1=_TOP, y2=base, class_="cursor"),
        viewBox=f"0 0 {_LEFT + width + 14:g} {base + 32:g}",
        class_="chart",
        role="img",
        aria_label=what,
    )
