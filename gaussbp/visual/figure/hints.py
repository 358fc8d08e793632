"""Moving a laid-out scene to the positions that the user asks for."""

from collections.abc import Iterator, Mapping
from itertools import combinations

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.errors import ModelError
from gaussbp.visual.figure.geometry import Points, crosses, pierces
from gaussbp.visual.figure.scene import MARGIN, Glyph, Scene, box_around, unit

Neighbours = Mapping[Glyph, list[Glyph]]

_WIDEST = 5000.0
_GROWTHS = 1.0, 1.12, 1.25, 1.4, 1.6, 1.9
_TURNS = np.exp(1j * np.pi / 4 * np.array([0, -1, 1, -2, 2, -3, 3, 4]))
_COMPASS = -1j * _TURNS
_SPIRAL = 8 * np.arange(160) ** 0.5 * np.exp(2.4j * np.arange(160))
_MANY = 9  # members of a plate that look better all on one side of their neighbours
_REACHES = 1.0, 1.15, 1.3, 1.5  # of the least distance from that neighbour
_UNEVEN, _CROSSING, _THROUGH, _OVERLAP = 0.1, 1.0, 100.0, 1e4  # what each fault costs


def follow_hints(scene: Scene, hints: Mapping[Glyph, complex], gap: float) -> None:
    """Put the hinted glyphs in place, at the least scale that leaves room; the others follow."""
    neighbours = {glyph: list[Glyph]() for glyph in scene.glyphs}
    for link in scene.links:
        neighbours[link.tail].append(link.head)
        neighbours[link.head].append(link.tail)
    scale, origin = _scale(hints, neighbours, gap), next(iter(hints.values()))
    tries = []
    for growth in _GROWTHS:
        places = {glyph: (at - origin) * scale * growth for glyph, at in hints.items()}
        tries.append(_Map(neighbours, places, gap))
        if not tries[-1].cost:
            break
    # A larger picture must earn its size.
    best = min(zip(tries, _GROWTHS, strict=False), key=lambda t: (t[0].cost + 1) * t[1] ** 3)[0]
    for glyph, at in best.places.items():
        glyph.at = at


class _Map:
    """The other glyphs, each put where it is least in the way of those before it."""

    def __init__(self, neighbours: Neighbours, places: dict[Glyph, complex], gap: float) -> None:
        self._neighbours, self._gap = neighbours, gap
        self.places, self.cost = dict[Glyph, complex](), 0.0
        self._headings = dict[Glyph, complex]()  # those beyond carry straight on, if they can
        self._centres = self._radii = self._starts = self._ends = np.zeros(0, complex)
        for glyph, at in places.items():
            self._put(glyph, at)
        while free := [glyph for glyph in neighbours if glyph not in self.places]:
            glyph = max(free, key=lambda glyph: len(self._known(glyph)))
            if len(known := self._known(glyph)) > 1:
                self._choose(glyph, np.mean([self.places[other] for other in known]) + _SPIRAL)
                continue
            alike = [g for g in free if _plate(g) == _plate(glyph) and len(self._known(g)) == 1]
            if len(alike) < _MANY or not self._hang_alike(alike):
                self._hang(glyph)

    def _known(self, glyph: Glyph) -> list[Glyph]:
        return [other for other in self._neighbours[glyph] if other in self.places]

    def _hang_alike(self, glyphs: list[Glyph]) -> bool:
        """Put all on one side of their neighbours, as in a corner of a grid's cells, or none."""
        ways = np.tile(_COMPASS, len(_REACHES))
        costs, offsets = np.zeros(len(ways)), []
        for glyph in glyphs:
            (leader,) = self._known(glyph)
            start = self.places[leader]
            offsets.append(
                np.outer(_REACHES, self._beside(leader, glyph, _COMPASS) - start).ravel()
            )
            costs += self._costs(glyph, start + offsets[-1])
            costs += 0.01 * (abs(ways - self._headings.get(leader, ways)) > 0.1)
        if costs.min() >= _THROUGH:
            self.cost += _UNEVEN
            return False
        best = costs.argmin()
        for glyph, offset in zip(glyphs, offsets, strict=True):
            self._hang(glyph, complex(offset[best]))
        return True

    def _hang(self, glyph: Glyph, offset: complex | None = None) -> None:
        """Beside its one placed neighbour: at `offset` if that is free, or where there is room."""
        leader = (self._known(glyph) or [*self.places])[0]
        start = self.places[leader]
        ways = unit(offset or self._headings.get(leader) or glyph.at - leader.at) * _TURNS
        near = self._beside(leader, glyph, ways) - start
        if offset is not None:
            near[0] = offset
        elif len(others := self._centres[self._centres != start]):
            room = abs(start + near[:, None] - others).min(axis=1) / abs(near)
            near = near[np.argsort(-room.clip(max=1.4).round(3), kind="stable")]
        near = np.append(near, near * np.exp(1j * np.pi / 8))
        self._choose(glyph, start + np.outer([1, 1.4, 2, 3], near).ravel())
        self._headings[glyph] = unit(self.places[glyph] - start)

    def _beside(self, leader: Glyph, glyph: Glyph, ways: Points) -> Points:
        """In each direction, the nearest place that leaves an edge's length between the two."""
        room = leader.radii + glyph.radii + 9 + 9j
        apart = 1 / np.maximum(abs(ways.real) / room.real, abs(ways.imag) / room.imag)
        rims = [_extent(leader, way) + _extent(glyph, way) for way in ways.tolist()]
        return np.asarray(self.places[leader] + ways * np.maximum(apart, np.add(rims, self._gap)))

    def _choose(self, glyph: Glyph, tries: Points) -> None:
        """The first of the places that cost least."""
        for some in _widening(tries):
            if not (costs := self._costs(glyph, some)).min():
                break
        at = complex(some[costs.argmin()])
        if costs.min() >= _OVERLAP:  # outside the picture there is always room
            at = complex(at.real, (self._centres - self._radii).imag.min() - self._gap)
            at -= 1j * glyph.radii.imag
        self.cost += costs.min()
        self._put(glyph, at)

    def _costs(self, glyph: Glyph, tries: Points) -> Floats:
        at, centres, radii = tries[:, None], self._centres, self._radii
        way, room = centres - at, radii + glyph.radii + 8 + 8j
        costs = _OVERLAP * ((abs(way.real) < room.real) & (abs(way.imag) < room.imag)).sum(axis=1)
        costs += _THROUGH * pierces(self._starts, self._ends, at, glyph.radii + 6 + 6j).sum(axis=1)
        for end in (self.places[other] for other in self._known(glyph)):
            through = pierces(at, end, centres, radii + 4 + 4j) & (centres != end)
            costs += _THROUGH * through.sum(axis=1)
            costs += _CROSSING * crosses(at, end, self._starts, self._ends).sum(axis=1)
        return np.asarray(costs)

    def _put(self, glyph: Glyph, at: complex) -> None:
        ends = [self.places[other] for other in self._known(glyph)]
        self._starts = np.append(self._starts, [at] * len(ends))
        self._ends = np.append(self._ends, ends)
        self._centres = np.append(self._centres, at)
        self._radii = np.append(self._radii, glyph.radii)
        self.places[glyph] = at


def _widening(tries: Points) -> Iterator[Points]:
    """The first place is usually free, so the others are looked at only if it is not."""
    yield tries[:1]
    yield tries


def _plate(glyph: Glyph) -> str:
    return glyph.name.partition("[")[0]


def _extent(glyph: Glyph, way: complex) -> float:
    """From the centre to the rim."""
    return abs(glyph.rim(glyph.at + unit(way)) - glyph.at)


def enclose(scene: Scene) -> None:
    """Fit each plate around its glyphs and inner plates."""
    for plate in reversed(scene.plates):
        own = [glyph for glyph in scene.glyphs if glyph.plate is plate]
        points = [glyph.at + side * glyph.radii for glyph in own for side in (-1, 1)]
        points += [end for p in scene.plates if p.outer is plate for end in (p.low, p.high)]
        low, high = box_around(points)
        margin = max(MARGIN, (plate.caption.width + 12 - (high - low).real) / 2)
        plate.low, plate.high = low - complex(margin, MARGIN), high + complex(margin, MARGIN)


def _scale(hints: Mapping[Glyph, complex], neighbours: Neighbours, gap: float) -> float:
    scale, closest = 0.0, None
    for a, b in combinations(hints, 2):
        way = hints[b] - hints[a]
        if not way:
            raise ModelError(f"positions puts {a.name!r} and {b.name!r} in the same place.")
        between = set(neighbours[a]) & set(neighbours[b]) - hints.keys()
        room = gap + max((2 * _extent(glyph, way) + gap for glyph in between), default=0.0)
        room += _extent(a, way) + _extent(b, way)
        if room / abs(way) > scale:
            scale, closest = room / abs(way), (a.name, b.name)
    low, high = box_around(list(hints.values()))
    if closest and not abs(high - low) * scale <= max(_WIDEST, 150.0 * len(hints)):
        raise ModelError(
            f"positions puts {closest[0]!r} and {closest[1]!r} too close together, "
            "beside the other distances, for both to be drawn."
        )
    return scale
