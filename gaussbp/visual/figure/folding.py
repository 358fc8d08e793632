"""Choose a readable piece of a large graph, and count what hangs off it."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from gaussbp._util.arrays import Bools, Ints
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.traversal import adjacency, components
from gaussbp.graph.tree import has_cycle
from gaussbp.visual.figure.outline import Skeleton

Side = Literal["children", "parents"]

DATA_PER_NODE = 4


class Stub(NamedTuple):
    """`hidden` vertices of one family, and the shown ones whose children or parents lead there."""

    anchors: list[tuple[int, Side]]
    family: int
    hidden: int


class Fold(NamedTuple):
    shown: list[int]
    stubs: list[Stub]


def is_small_mesh(graph: FlatGraph, most: int) -> bool:
    """Whether it has cycles, at most `most` latent nodes, and a few observed ones for each.

    A grid is such a graph. Unlike a tree's, its shape cannot be guessed from a piece of it.
    """
    count, latent = len(graph.dim), int(graph.latent[: graph.shown].sum())
    is_small = latent <= most and count - latent <= DATA_PER_NODE * latent
    return is_small and len(graph.parents.node) >= count and has_cycle(graph)


def fold(skeleton: Skeleton, most: int, seeds: Sequence[int] = (), *, grow: bool = True) -> Fold:
    """At most `most` vertices: the `seeds` or else the first roots, then their surroundings.

    A graph stays whole if neither its observations nor its other vertices are more than that.
    """
    count, observations = len(skeleton.family), int(skeleton.is_observation.sum())
    if max(observations, count - observations) <= most:
        return Fold(list(range(count)), [])
    walker = _Walker(skeleton, most)
    shown = list(dict.fromkeys(seeds))[:most]
    if grow:
        # Where children have several parents, edges cross, and fewer can be followed by eye.
        for breadth in (2,) if walker.merges else (max(3, most // 12), 2):
            piece, finished = walker.explore(shown or walker.first_roots(breadth), breadth)
            if finished:
                break
        shown = piece
    return Fold(sorted(shown), _stubs(skeleton, shown))


class _Walker:
    def __init__(self, skeleton: Skeleton, most: int) -> None:
        self._skeleton, self._most, count = skeleton, most, len(skeleton.family)
        self._parents = np.bincount(skeleton.child, minlength=count)
        self._children = np.bincount(skeleton.parent, minlength=count)
        self.merges = bool(self._parents.max() > 1)

    def first_roots(self, breadth: int) -> list[int]:
        """The first few, in the family of the first that has children."""
        family, is_root = self._skeleton.family, self._parents == 0
        fruitful = is_root & (self._children > 0)
        roots = np.flatnonzero(fruitful if fruitful.any() else is_root)
        if not len(roots):
            return [0]
        return list(roots[family[roots] == family[roots[0]]][: min(breadth, self._most)].tolist())

    def explore(self, seeds: list[int], breadth: int) -> tuple[list[int], bool]:
        """Add whole rings of neighbours while they fit. Also says whether all of them did."""
        shown, ring, stubs = list(seeds), seeds, 0
        depth = max(5, self._most // 8)
        for step in range(depth + 1):
            children, cut = self._beyond(ring, shown, breadth, "children")
            parents, more = self._beyond(ring, shown + children, breadth, "parents")
            ring, stubs = children + parents, stubs + cut + more
            leaves = [v for v in ring if self._parents[v] + self._children[v] == 1]
            # A child's other parents come with it, but are not followed further.
            partners = self._beyond(children, shown + ring, breadth, "parents")[0]
            cost = len(shown) + len(partners) + stubs + 2 * len(ring) - len(leaves)
            if step == depth or cost > self._most:
                # With its leaves, the end of a chain keeps its observation.
                last = leaves if step else ring
                if not step or len(shown) + len(last) <= self._most:
                    shown += last[: self._most - len(shown)]
                return shown, cost <= self._most
            shown += ring + partners
            if not ring:
                break
        return shown, True

    def _beyond(
        self, ring: list[int], shown: list[int], breadth: int, side: Side
    ) -> tuple[list[int], int]:
        """The first few new neighbours in each group, and the number of groups cut short."""
        found, cut, mask = dict[int, None](), 0, _mask(len(self._parents), shown)
        for _, _, _, group in _boundary(self._skeleton, ring, mask, side):
            whole = len(group) <= breadth + 1  # a stub takes as much room as one more vertex
            cut += not whole
            found.update(dict.fromkeys((group if whole else group[:breadth]).tolist()))
        # A bridge is no step of its own: it comes with the vertex at its far end.
        if bridges := [vertex for vertex in found if self._is_bridge(vertex)]:
            for _, _, _, ends in _boundary(self._skeleton, bridges, mask, side):
                found.update(dict.fromkeys(ends.tolist()))
        return list(found), cut

    def _is_bridge(self, vertex: int) -> bool:
        return bool(self._skeleton.is_observation[vertex] and self._children[vertex])


def _mask(count: int, chosen: Sequence[int] | Ints) -> Bools:
    mask = np.zeros(count, bool)
    mask[chosen] = True
    return mask


def _boundary(
    skeleton: Skeleton, anchors: list[int], shown: Bools, side: Side
) -> list[tuple[int, Side, int, Ints]]:
    """The hidden neighbours on one side of `anchors`, by anchor and family."""
    near, far = (skeleton.parent, skeleton.child)[:: 1 if side == "children" else -1]
    links = np.flatnonzero(_mask(len(shown), anchors).take(near))
    links = links[~shown[far[links]]]
    near, far, groups = near[links], far[links], []
    for anchor in anchors:
        hidden = far[near == anchor]
        family = skeleton.family[hidden]
        for number in np.flatnonzero(np.bincount(family)).tolist():
            groups.append((anchor, side, number, hidden[family == number]))
    return groups


def _pieces(count: int, child: Ints, parent: Ints) -> tuple[int, Ints]:
    """Connected components. In a forest, doubling up to the roots is several times faster."""
    top = np.arange(count, dtype=np.int32)
    top[child] = parent
    is_root = top == np.arange(count, dtype=np.int32)
    if count - is_root.sum() == len(child):
        for _ in range(count.bit_length()):
            top = top.take(top)
            if is_root.take(top).all():
                return int(is_root.sum()), (np.cumsum(is_root, dtype=np.int32) - 1).take(top)
    return components(adjacency(count, child, parent))


def _stubs(skeleton: Skeleton, vertices: list[int]) -> list[Stub]:
    family, shown = skeleton.family, _mask(len(skeleton.family), vertices)
    inner = ~(shown.take(skeleton.child) | shown.take(skeleton.parent))
    pieces, piece = _pieces(len(shown), skeleton.child[inner], skeleton.parent[inner])
    groups = _boundary(skeleton, sorted(vertices), shown, "children")
    groups += _boundary(skeleton, sorted(vertices), shown, "parents")
    touched = _mask(pieces, np.concatenate([[], *(piece[g[3]] for g in groups)]).astype(int))
    stubs = []
    for number in np.flatnonzero(np.bincount(family[~shown])).tolist():
        sizes = np.bincount(piece[(family == number) & ~shown], minlength=pieces)
        # Ways into the same hidden piece share a stub, so that nothing is counted twice.
        owner, anchors = np.full(pieces, -1), dict[int, list[tuple[int, Side]]]()
        for at, (anchor, side, own, hidden) in enumerate(groups):
            if own == number:
                met = [k for k in anchors if (owner[piece[hidden]] == k).any()]
                anchors[at] = [*(pair for k in met for pair in anchors.pop(k)), (anchor, side)]
                owner[np.isin(owner, met)] = owner[piece[hidden]] = at
        counts = np.bincount(owner + 1, sizes).astype(int).tolist()
        stubs += [Stub(pairs, number, counts[at + 1]) for at, pairs in anchors.items()]
        if apart := int(sizes[~touched].sum()):
            stubs.append(Stub([], number, apart))
    return stubs
