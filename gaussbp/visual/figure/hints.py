"""Moving a laid-out scene to the positions that the user asks for."""

import cmath
import math
from collections import defaultdict
from collections.abc import Mapping
from itertools import combinations, count

from gaussbp.errors import ModelError
from gaussbp.visual.figure.scene import MARGIN, Glyph, Scene, box_around, unit

_WIDEST = 5000.0


def follow_hints(scene: Scene, hints: Mapping[Glyph, complex], gap: float) -> None:
    """Put the hinted glyphs in place, at the least scale that leaves room; the others follow."""
    neighbours = defaultdict[Glyph, list[Glyph]](list)
    for link in scene.links:
        neighbours[link.tail].append(link.head)
        neighbours[link.head].append(link.tail)
    before = {glyph: glyph.at for glyph in scene.glyphs}
    scale = _scale(hints, neighbours, gap)
    origin = next(iter(hints.values()))
    for glyph, at in hints.items():
        glyph.at = (at - origin) * scale

    # The way by which each glyph was reached: those beyond it carry straight on, if they can.
    settled = dict.fromkeys(hints, 0j)
    while free := [glyph for glyph in scene.glyphs if glyph not in settled]:
        known = {glyph: [n for n in neighbours[glyph] if n in settled] for glyph in free}
        glyph = max(free, key=lambda glyph: len(known[glyph]))
        leader, heading = (known[glyph] or [*hints])[0], 0j
        if len(known[glyph]) > 1:
            glyph.at = sum(n.at for n in known[glyph]) / len(known[glyph])
        else:
            length = gap + abs(leader.radii + glyph.radii) / 2**0.5
            first = settled[leader] or unit(before[glyph] - before[leader])
            others = [other for other in settled if other is not leader]
            heading = _roomiest(leader.at, first * length, others) / length
            glyph.at = leader.at + heading * length
        _step_aside(glyph, list(settled))
        settled[glyph] = heading


def enclose(scene: Scene) -> None:
    """Fit each plate around its glyphs and inner plates."""
    for plate in reversed(scene.plates):
        own = [glyph for glyph in scene.glyphs if glyph.plate is plate]
        points = [glyph.at + side * glyph.radii for glyph in own for side in (-1, 1)]
        points += [end for p in scene.plates if p.outer is plate for end in (p.low, p.high)]
        low, high = box_around(points)
        margin = max(MARGIN, (plate.caption.width + 12 - (high - low).real) / 2)
        plate.low, plate.high = low - complex(margin, MARGIN), high + complex(margin, MARGIN)


def _scale(
    hints: Mapping[Glyph, complex], neighbours: Mapping[Glyph, list[Glyph]], gap: float
) -> float:
    scale, closest = 0.0, None
    for a, b in combinations(hints, 2):
        way = hints[b] - hints[a]
        if not way:
            raise ModelError(f"positions puts {a.name!r} and {b.name!r} in the same place.")
        between = set(neighbours.get(a, ())) & set(neighbours.get(b, ())) - hints.keys()
        room = gap + max((abs(2 * glyph.radii) + gap for glyph in between), default=0.0)
        room += sum(abs(glyph.rim(glyph.at + way / abs(way)) - glyph.at) for glyph in (a, b))
        if room / abs(way) > scale:
            scale, closest = room / abs(way), (a.name, b.name)
    low, high = box_around(list(hints.values()))
    if closest and not abs(high - low) * scale <= max(_WIDEST, 150.0 * len(hints)):
        raise ModelError(
            f"positions puts {closest[0]!r} and {closest[1]!r} too close together, "
            "beside the other distances, for both to be drawn."
        )
    return scale


def _roomiest(start: complex, step: complex, others: list[Glyph]) -> complex:
    """`step`, turned as little as it takes to lead into the open."""

    def room(way: complex) -> float:
        nearest = min((abs(other.at - start - way) for other in others), default=math.inf)
        return round(min(nearest / abs(step), 1.4), 3)

    turns = sorted(range(-3, 5), key=abs)
    return max((step * cmath.rect(1, turn * math.pi / 4) for turn in turns), key=room)


def _step_aside(glyph: Glyph, others: list[Glyph]) -> None:
    """Move along a spiral to the first place that is free."""
    start = glyph.at
    for turn in count():
        glyph.at = start + cmath.rect(8 * turn**0.5, 2.4 * turn)
        if not any(glyph.crowds(other) for other in others):
            return
