"""A graph, with its data and covariances filled in, as the equations that the engines solve.

Each factor becomes  W (Σ A·x − target) ~ N(0, diag(variance)),  summed over its latent
neighbours x. A latent child is a neighbour like any other, with A = −I, and whatever is
observed has moved into the target.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gaussbp._util.arrays import Bools, Floats, Ints, some
from gaussbp.graph.flat import FlatGraph, Links
from gaussbp.messages.noise import Noise
from gaussbp.messages.rows import Rows
from gaussbp.messages.rules import Potential, whitened


@dataclass(frozen=True)
class Equations:
    """Nodes, factors and rows keep the graph's numbers; helpers are numbered after them.

    Attributes
    ----------
    dim : per node; 0 for one that takes no part
    row_at, rows : per factor, its run in `target` and `variance`; no rows, no factor
    whiten_at : per factor, where its W starts in `whiten`; −1 for the identity
    observes : per factor, the observed node whose value it holds, or −1
    target_terms : per row, ± the size of the terms that produced `target`; often `target` itself
    helpers : the number of nodes that are not the graph's
    split : for a variable held as one node per coordinate, the first of those nodes
    """

    dim: Ints
    row_at: Ints
    rows: Ints
    whiten_at: Ints
    observes: Ints
    links: Links
    coef: Floats
    whiten: Floats
    target: Floats
    target_terms: Floats
    variance: Floats
    helpers: int = 0
    split: Mapping[str, int] = field(default_factory=dict)

    def matrix(self, link: int) -> Floats:
        """One link's A."""
        factor, node, at, diagonal = (column[link] for column in self.links)
        rows, dim = int(self.rows[factor]), int(self.dim[node])
        if diagonal:
            return np.diag(self.coef[at : at + dim])
        return self.coef[at : at + rows * dim].reshape(rows, dim)

    def potential(self, factor: int, links: Ints, targets: Floats | None = None) -> Potential:
        """A factor as rows on the nodes of its `links`. `targets` replaces W·target."""
        count, at = int(self.rows[factor]), int(self.whiten_at[factor])
        own = slice(self.row_at[factor], self.row_at[factor] + count)
        coef = np.hstack([np.zeros((count, 0)), *map(self.matrix, links)])
        rows = Rows.of(coef, self.target[own], self.variance[own], int(self.observes[factor]))
        rows.terms[:, -1] = abs(self.target_terms[own])
        if at >= 0:
            rows = whitened(rows, self.whiten[at : at + count**2].reshape(count, count))
        if targets is not None:
            terms = np.hstack([rows.terms[:, :-1], abs(targets[own])])
            rows = replace(rows, table=np.hstack([rows.coef, targets[own]]), terms=terms)
        return Potential(rows, self.dim[self.links.node[links]].tolist())

    def has_layout_of(self, other: "Equations") -> bool:
        """Whether they differ in their numbers alone, so that one tree serves both."""
        mine, theirs = ((e.dim, e.row_at, e.rows, e.whiten_at, *e.links) for e in (self, other))
        return all(map(np.array_equal, mine, theirs))

    def without(self, factors: Ints | Bools) -> "Equations":
        rows = self.rows.copy()
        rows[factors] = 0
        return replace(self, rows=rows, links=self.links.take(rows[self.links.factor] > 0))


class Extension:
    """Nodes, factors and links to add to some equations, joined on in one go."""

    def __init__(self, base: Equations) -> None:
        self._base = base
        self._parts: dict[str, list[Floats | Ints]] = {}
        self._lengths: dict[str, int] = {}
        self._links: list[Links] = []

    def _append(self, name: str, values: Floats | Ints) -> int:
        at = self._lengths.get(name, len(getattr(self._base, name)))
        self._parts.setdefault(name, []).append(values.ravel())
        self._lengths[name] = at + values.size
        return at

    def nodes(self, dims: Ints) -> Ints:
        return self._append("dim", dims) + np.arange(len(dims))

    def coef(self, values: Floats) -> int:
        return self._append("coef", values)

    def rows(self, target: Floats, variance: Floats | float, terms: Floats | None = None) -> int:
        self._append("target_terms", abs(target) if terms is None else terms)
        self._append("variance", np.broadcast_to(variance, target.shape))
        return self._append("target", target)

    def factors(self, row_at: Ints | int, rows: Ints, observes: Ints | int = -1) -> Ints:
        """Factors whose rows are independent."""
        for name, values in (("row_at", row_at), ("observes", observes), ("whiten_at", -1)):
            self._append(name, np.broadcast_to(values, rows.shape))
        return self._append("rows", rows) + np.arange(len(rows))

    def link(self, links: Links) -> None:
        self._links.append(links)

    def done(self) -> Equations:
        joined: dict[str, Any] = {}
        for name, parts in self._parts.items():
            old = getattr(self._base, name)
            joined[name] = np.concatenate([old, *parts], dtype=old.dtype)
        helpers = self._base.helpers + sum(map(len, self._parts.get("dim", [])))
        links = Links.join([self._base.links, *self._links])
        return replace(self._base, links=links, helpers=helpers, **joined)


def equations_of(graph: FlatGraph, values: Mapping[str, Noise]) -> Equations:
    noise, links, (target, terms) = graph.noise(values), graph.parents, targets_of(graph)
    if len(_known_parents(graph)):
        links = links.take(graph.latent[links.node])
    (children,) = (graph.defined & graph.latent).nonzero()
    equations = Equations(
        dim=graph.dim * graph.latent,
        row_at=graph.start[:-1],
        rows=graph.dim * graph.defined,
        whiten_at=noise.whiten_at,
        observes=np.where(graph.latent, -1, np.arange(len(graph.dim), dtype=np.int32)),
        links=Links.join([Links.of(children, children, graph.minus_one, True), links]),
        coef=graph.coef,
        whiten=noise.whiten,
        target=target,
        target_terms=terms,
        variance=noise.variance,
    )
    return pinned(equations, graph, seen := seen_parts(graph), graph.value[seen])


def targets_of(graph: FlatGraph) -> tuple[Floats, Floats]:
    """For each coordinate's row, the target and the size of its terms."""
    target = terms = known = np.where(graph.latent.repeat(graph.dim), 0.0, graph.value)
    if any(some(factor._mean.offset) for factor in graph.factors):
        offsets = graph.offsets()
        target, terms = known - offsets, abs(known) + abs(offsets)
    if len(links := _known_parents(graph)):
        matrix = graph.keep("known matrix", lambda g: g.matrix(g.parents.take(links)))
        target, terms = target - matrix @ known, abs(terms) + abs(matrix) @ abs(known)
    return target, terms


def _known_parents(graph: FlatGraph) -> Ints:
    """The links to wholly observed parents."""
    return graph.keep("known parents", lambda g: (~g.latent.take(g.parents.node)).nonzero()[0])


def seen_parts(graph: FlatGraph) -> Ints:
    """The observed coordinates of partly observed nodes, which stay whole."""
    if not any(v._is_latent and v.observed is not None for v in graph.variables.values()):
        return np.zeros(0, np.int64)
    return graph.keep("seen", lambda g: np.flatnonzero(g.latent.repeat(g.dim) & ~np.isnan(g.value)))


def pinned(equations: Equations, graph: FlatGraph, seen: Ints, values: Floats) -> Equations:
    """The equations, followed by an exact row that holds each coordinate `seen` at its value."""
    if not len(seen):
        return equations
    node = np.searchsorted(graph.start, seen, side="right") - 1
    extension = Extension(equations)
    rows = extension.rows(values, 0.0) + np.arange(len(seen))
    pins = extension.factors(rows, np.ones(len(seen), int), node)
    # Every row of an identity matrix is a window on 0 … 0 1 0 … 0.
    width = int(graph.dim[node].max())
    one = extension.coef(np.eye(1, 2 * width, width)) + width
    extension.link(Links.of(pins, node, one - (seen - graph.start[node])))
    return extension.done()
