"""A node's belief, plotted against its exact marginal: a density, or an ellipse for a pair."""

import cmath
import math
from collections.abc import Sequence

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.visual.cloud import Cloud
from gaussbp.visual.markup import element

_WIDTH, _BASE, _PEAK = 160.0, 52.0, 46.0
_LEFT, _TALL = 30.0, 110.0
_FAR = 1e4  # pixels: anything larger looks the same, and browsers lose precision on it
_THIN = 0.25  # pixels


class Axis:
    """A window on one coordinate: around the exact marginal, and what the beliefs reach."""

    def __init__(
        self, exact: Cloud, others: Sequence[Cloud], coordinate: int, length: float
    ) -> None:
        centre, self.sd = float(exact.centre[coordinate]), float(exact.sd[coordinate])
        seen = [(c.centre[coordinate], c.sd[coordinate]) for c in others]
        seen = [(mean, sd) for mean, sd in seen if sd < np.inf]
        self.sd = (
            self.sd or min((sd for _, sd in seen if sd), default=0.0) or abs(centre) / 4 or 0.25
        )
        # Offsets from the centre keep their digits when the centre is far from zero.
        ends = [mean - centre + side * 2 * sd for mean, sd in seen for side in (-1, 1)]
        low = max(-9 * self.sd, min([-3.5 * self.sd, *ends]))
        high = min(9 * self.sd, max([3.5 * self.sd, *ends]))
        self._centre, self._low, self.length = centre, low, length
        self.zoom = length / (high - low)

    def pixel(self, value: float) -> float:
        return float(np.clip((value - self._centre - self._low) * self.zoom, -_FAR, _FAR))

    def ticks(self) -> list[tuple[float, str]]:
        """Round values, as many as there is room to write."""
        span, low = self.length / self.zoom, self._centre + self._low
        if span <= 1e-11 * abs(low):  # twelve digits would not tell the ticks apart
            return [(self.pixel(self._centre), f"{self._centre:.12g}".replace("-", "−"))]
        power = 10.0 ** math.floor(math.log10(span / 5))
        step = power * next(k for k in (1, 2, 5, 10) if k * power >= span / 5)
        values = [(math.ceil(low / step) + k) * step for k in range(6)]
        ticks = [(self.pixel(v), f"{v + 0.0:.12g}".replace("-", "−")) for v in values]
        ticks = [
            (at, text) for at, text in ticks if 3 * len(text) < at < self.length - 3 * len(text)
        ]
        widest = max((len(text) for _, text in ticks), default=0)
        return ticks[:: math.ceil((7 * widest + 4) / max(step * self.zoom, 1.0))]


class Density:
    """The plot of one coordinate."""

    def __init__(self, exact: Cloud, others: Sequence[Cloud], coordinate: int) -> None:
        self.coordinates, self._axis = [coordinate], Axis(exact, others, coordinate, _WIDTH)
        self.size = _WIDTH, _BASE + 16

    def frame(self) -> str:
        marks = [_line(complex(0, _BASE), complex(_WIDTH, _BASE))]
        for x, text in self._axis.ticks():
            marks.append(_line(complex(x, _BASE), complex(x, _BASE + 3)))
            marks.append(element("text", text, x=x, y=_BASE + 14, text_anchor="middle"))
        return "".join(marks)

    def shape(self, cloud: Cloud) -> str:
        own, axis = cloud.take(self.coordinates), self._axis
        mean, sd = float(own.centre[0]), float(own.sd[0])
        if sd == np.inf:  # no height is right for a function without an integral
            return _line(complex(0, _BASE - 9), complex(_WIDTH, _BASE - 9), "flat")
        centre, width = axis.pixel(mean), sd * axis.zoom
        beyond = _beyond(complex(centre, _BASE / 2), complex(_WIDTH, _BASE))
        if width < _THIN:
            top = complex(centre, _BASE - _PEAK)
            return _line(complex(centre, _BASE), top) + _dot(top) + beyond
        if abs(centre) == _FAR:
            return beyond
        near = np.clip(centre + np.array([-4, 4]) * width, 0, _WIDTH)
        x = np.concatenate([[0], np.linspace(near[0], near[1], 41), [_WIDTH]])
        y = _BASE - _PEAK * axis.sd / sd * np.exp(-0.5 * ((x - centre) / width) ** 2)
        points = " ".join(f"{a:.1f},{max(b, -_FAR):.1f}" for a, b in zip(x, y, strict=True))
        # The ends come down to the axis out of view, so that the area below can be shaded.
        return (
            element("polyline", points=f"-9,{_BASE:g} {points} {_WIDTH + 9:g},{_BASE:g}") + beyond
        )

    def draws(self, values: Floats) -> str:
        places = [complex(self._axis.pixel(v), _BASE - 6) for v in values[:, self.coordinates[0]]]
        # Each draw has a height of its own, so that close ones do not hide each other.
        rise = min(9.0, (_BASE - 12) / max(len(places) - 1, 1))
        return "".join(
            _line(complex(at.real, _BASE), at - 1j * rise * k) + _numbered(at - 1j * rise * k, k)
            for k, at in enumerate(places)
        )


class Ellipse:
    """The plot of two coordinates: the contour at two standard deviations."""

    def __init__(self, exact: Cloud, others: Sequence[Cloud], pair: list[int]) -> None:
        self.coordinates, self.size = pair, (_WIDTH, _TALL + 16)
        self._x = Axis(exact, others, pair[0], _WIDTH - _LEFT)
        self._y = Axis(exact, others, pair[1], _TALL)

    def frame(self) -> str:
        marks = [element("rect", x=_LEFT, y=0.5, width=_WIDTH - _LEFT - 0.5, height=_TALL)]
        for x, text in self._x.ticks():
            marks.append(_line(complex(_LEFT + x, _TALL), complex(_LEFT + x, _TALL + 3)))
            marks.append(element("text", text, x=_LEFT + x, y=_TALL + 14, text_anchor="middle"))
        for y, text in self._y.ticks():
            marks.append(_line(complex(_LEFT - 3, _TALL - y), complex(_LEFT, _TALL - y)))
            turn = f"translate({_LEFT - 6:.0f},{_TALL - y:.1f})rotate(-90)"
            marks.append(element("text", text, transform=turn, text_anchor="middle"))
        across, up = (f"[{coordinate}]→" for coordinate in self.coordinates)
        marks.append(element("text", across, x=0, y=_TALL + 14))
        return "".join(
            [*marks, element("text", up, transform=f"translate(10,{_TALL:g})rotate(-90)")]
        )

    def shape(self, cloud: Cloud) -> str:
        own, zoom = cloud.take(self.coordinates), np.array([[self._x.zoom], [-self._y.zoom]])
        centre, root, flat = self._pixel(own.centre), 2 * zoom * own.root, zoom * own.flat
        ways = [complex(*way) / math.hypot(*way) for way in flat.T if way.any()]
        if any(abs((way / ways[0]).imag) > 1e-9 for way in ways):
            inside = element(
                "rect", x=3, y=3, width=_WIDTH - _LEFT - 6, height=_TALL - 6, class_="flat"
            )
        elif ways:  # flat one way: a strip, or a line
            across = 1j * ways[0]
            half = float(np.hypot.reduce(across.real * root[0] + across.imag * root[1]))
            middle = complex(_WIDTH - _LEFT, _TALL) / 2
            centre = middle + across * ((centre - middle) / across).real
            offsets = [0.0] if half < _THIN else [-min(half, _FAR), min(half, _FAR)]
            rims = [centre + offset * across for offset in offsets]
            inside = "".join(_line(at - 200 * ways[0], at + 200 * ways[0], "flat") for at in rims)
        else:
            inside = _oval(centre, root) + _beyond(centre, complex(_WIDTH - _LEFT, _TALL))
        return self._clipped(inside)

    def draws(self, values: Floats) -> str:
        places = (self._pixel(point) for point in values[:, self.coordinates])
        return self._clipped("".join(_numbered(at, k) for k, at in enumerate(places)))

    def _pixel(self, point: Floats) -> complex:
        return complex(self._x.pixel(point[0]), _TALL - self._y.pixel(point[1]))

    def _clipped(self, inside: str) -> str:
        return element("svg", inside, x=_LEFT, width=_WIDTH - _LEFT, height=_TALL)


def plots_for(exact: Cloud, others: Sequence[Cloud], latent: list[int]) -> list[Density | Ellipse]:
    """Latent coordinates two by two, and an odd one on its own."""
    groups = (latent[at : at + 2] for at in range(0, len(latent), 2))
    return [
        Ellipse(exact, others, group) if len(group) == 2 else Density(exact, others, group[0])
        for group in groups
    ]


def _oval(centre: complex, root: Floats) -> str:
    """The image of the unit ball: an ellipse, or else a segment or a point."""
    axes, radii, _ = np.linalg.svd(root, full_matrices=False)
    (long, short), way = np.minimum(radii, _FAR), complex(*axes[:, 0])
    if long < _THIN:
        return _dot(centre)
    if short < _THIN:
        return _line(centre - long * way, centre + long * way)
    turn = f"rotate({math.degrees(cmath.phase(way)):.2f} {centre.real:.2f} {centre.imag:.2f})"
    return element("ellipse", cx=centre.real, cy=centre.imag, rx=long, ry=short, transform=turn)


def _beyond(centre: complex, size: complex) -> str:
    """An arrowhead at the edge of the plot, if the centre lies outside it."""
    if 0 <= centre.real <= size.real and 0 <= centre.imag <= size.imag:
        return ""
    tip = complex(min(max(centre.real, 2), size.real - 2), min(max(centre.imag, 2), size.imag - 2))
    way = (centre - tip) / abs(centre - tip)
    corners = (tip, tip - way * (9 + 5j), tip - way * (9 - 5j))
    return element("polygon", points=" ".join(f"{c.real:.1f},{c.imag:.1f}" for c in corners))


def _line(start: complex, end: complex, kind: str | None = None) -> str:
    return element("line", x1=start.real, y1=start.imag, x2=end.real, y2=end.imag, class_=kind)


def _dot(at: complex) -> str:
    return element("circle", cx=at.real, cy=at.imag, r=3)


def _numbered(at: complex, draw: int) -> str:
    digit = element("text", str(draw + 1), x=at.real, y=at.imag + 3, text_anchor="middle")
    return element("circle", cx=at.real, cy=at.imag, r=5.5) + digit
