"""Places for the graph's nodes, in NumPy: a browser has no Graphviz."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gaussbp.visual.play.model import Model

_TURNS = np.array([0, 4, 3, 5, 1, 7, 2, 6])  # below first, then above, then the corners
_AROUND = -1j * np.exp(1j * np.pi / 4 * _TURNS)
_ROUNDS = 150


def arranged(model: Model, given: Mapping[str, complex]) -> Model:
    """The nodes that have no place in `given` are put near their neighbours."""
    names = [*model.variables, *model.factors]
    links = [(f.name, name) for f in model.factors.values() for name in f.neighbours]
    places = {name: given[name] for name in names if name in given}
    if not places:
        return replace(model, places=_by_distance(names, links))
    neighbours: dict[str, list[str]] = {name: [] for name in names}
    for a, b in links:
        neighbours[a].append(b)
        neighbours[b].append(a)
    step = _step(places, links, [name for name in model.variables if name in places])
    while free := [name for name in names if name not in places]:
        known = {name: [places[n] for n in neighbours[name] if n in places] for name in free}
        name = max(free, key=lambda name: len(known[name]))
        drawn = [(places[a], places[b]) for a, b in links if a in places and b in places]
        places[name] = _free_place(known[name], list(places.values()), drawn, step)
    return replace(model, places=places)


def in_rows(model: Model) -> dict[str, complex]:
    """A chain's latent nodes from left to right. A long one winds to and fro, to stay legible."""
    count = len(model.latent)
    length = math.ceil(count / math.ceil(count / max(12, 2 * count**0.5)))
    gap = 1.2 if count == len(model.variables) else 1.7  # room for the data below each row
    cells = (divmod(k, length) for k in range(count))
    return {
        variable.name: complex(length - 1 - column if row % 2 else column, -gap * row)
        for variable, (row, column) in zip(model.latent, cells, strict=True)
    }


def moved(model: Model, name: str, to: complex) -> Model:
    """A variable takes its factors along, each by its share."""
    way = to - model.places[name]
    own = (factor for factor in model.factors.values() if name in factor.neighbours)
    along = {f.name: model.places[f.name] + way / len(f.neighbours) for f in own}
    return replace(model, places={**model.places, **along, name: to})


def _step(
    places: Mapping[str, complex], links: list[tuple[str, str]], variables: list[str]
) -> float:
    """The usual length of an edge."""
    if lengths := [abs(places[a] - places[b]) for a, b in links if a in places and b in places]:
        return float(np.quantile(lengths, 0.25)) or 0.5
    points = np.array([places[name] for name in variables])
    if len(points) < 2:
        return 0.5
    return float(np.median(np.sort(abs(points - points[:, None]))[:, 1])) / 2 or 0.5


def _free_place(
    known: list[complex], taken: list[complex], drawn: list[tuple[complex, complex]], step: float
) -> complex:
    """The first of some places near its neighbours from which nothing runs into anything."""
    points = np.array(taken)
    centre = np.mean(known) if known else points.real.max() + step + 1j * points.imag.mean()
    rings = [centre + radius * step * _AROUND for radius in (1, 1.6, 2.4, 3.5)]
    tries = np.concatenate([[centre] * (len(known) != 1), *rings])
    room = abs(tries[:, None] - points).min(axis=1) / 0.7
    if drawn:
        starts, ends = np.array(drawn).T
        room = np.minimum(room, _apart(tries[:, None], starts, ends).min(axis=1) / 0.45)
    for end in known:
        if len(others := points[points != end]):
            room = np.minimum(room, _apart(others, tries[:, None], end).min(axis=1) / 0.5)
    return complex(tries[np.minimum(room / step, 1).round(2).argmax()])


def _apart(point: object, start: object, end: object) -> np.ndarray:
    """From points to segments."""
    way, offset = np.subtract(end, start), np.subtract(point, start)  # type: ignore[call-overload]
    share = (offset * way.conj()).real / np.maximum(abs(way) ** 2, np.finfo(float).tiny)
    return np.asarray(abs(offset - share.clip(0, 1) * way))


def _by_distance(names: list[str], links: list[tuple[str, str]]) -> dict[str, complex]:
    """Stress majorisation: distances on the page follow those along the edges."""
    count, number = len(names), {name: i for i, name in enumerate(names)}
    if count < 3:
        return {name: complex(i / 2) for name, i in number.items()}
    hops = np.full((count, count), np.inf)
    np.fill_diagonal(hops, 0)
    for a, b in links:
        hops[number[a], number[b]] = hops[number[b], number[a]] = 1
    for k in range(count):
        np.minimum(hops, hops[:, k, None] + hops[k], out=hops)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() / 2 + 2

    # Classical scaling is the start. A fixed shake parts the nodes that it puts in one place.
    centring = np.eye(count) - 1 / count
    sizes, axes = np.linalg.eigh(-centring @ hops**2 @ centring / 2)
    at = axes[:, -2:] * np.sqrt(sizes[-2:].clip(0)) @ [1j, 1] + np.exp(2.4j * np.arange(count)) / 5
    weight = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    inverse = np.linalg.pinv(np.diag(weight.sum(axis=1)) - weight)
    for _ in range(_ROUNDS):
        ways = at[:, None] - at
        at = inverse @ (weight * hops * ways / np.maximum(abs(ways), 1e-9)).sum(axis=1)
    at *= np.exp(-0.5j * np.angle((at**2).sum()))  # the long way across
    at *= -1 if at[0].real > 0 else 1
    return dict(zip(names, (at / 2).tolist(), strict=True))
