"""Each factor's noise as a linear function of the variables."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gaussbp._util.arrays import Bools, Floats, Ints, ranges
from gaussbp._util.threads import cached_property
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.reduced import ReducedGraph
from gaussbp.graph.tree import parents_first
from gaussbp.messages.noise import Noise
from gaussbp.planning.blocks import Blocks
from gaussbp.planning.whitening import unwhitening_matrix, whitening_matrix


class Pairs(NamedTuple):
    """Rows that share a draw of one block, in both orders, and the place of their covariance.

    A row without an unknown covariance is paired with itself alone, at place −1.
    """

    left: Ints
    right: Ints
    place: Ints


@dataclass(frozen=True)
class Noises:
    """z = matrix·x + offset. Known scales and matrices are divided out, so that a row has the
    covariance of its block, or variance 1, or is exact. Matrices are sparse.

    Attributes
    ----------
    place : per row, where its variance lies in `blocks`; −1 if it is known
    node : per row; a draw of a block is its rows in one node
    is_held : per row, whether its child is data, at least in part
    is_exact : per row
    count : per block, its number of draws
    parents, lift, order : x = parents·x + lift·z + a constant, with parents first in `order`
    is_free : per coordinate of x, whether it follows from its noise: it is neither held nor flat
    """

    blocks: Blocks
    matrix: Any
    offset: Floats
    place: Ints
    node: Ints
    is_held: Bools
    is_exact: Bools
    count: Floats
    parents: Any
    lift: Any
    order: Ints
    is_free: Bools

    @cached_property
    def block(self) -> Ints:
        """Per row, or −1."""
        return np.append(self.blocks.block, -1)[self.place]

    @cached_property
    def pairs(self) -> Pairs:
        rows = np.lexsort((self.block, self.node))
        place, size = self.place[rows], np.append(self.blocks.sizes, 1)[self.block[rows]]
        within = np.append(self.blocks.row, 0)[place]
        partners = rows[ranges(np.arange(len(rows)) - within, size)]
        return Pairs(np.repeat(rows, size), partners, ranges(place - within, size))

    def at(self, x: Floats) -> Floats:
        return np.asarray(self.matrix @ x + self.offset)

    def squares(self, z: Floats) -> Floats:
        """Each block's sum of z zᵀ."""
        left, right, place = self.pairs
        return np.asarray(
            np.bincount(place + 1, z[left] * z[right], len(self.blocks.block) + 1)[1:], float
        )

    def times(self, matrices: Floats, z: Floats) -> Floats:
        """Each draw of a block, times that block's matrix. Other rows stay as they are."""
        left, right, place = self.pairs
        weights = np.concatenate([matrices, [1.0]])[place]
        return np.asarray(np.bincount(left, weights * z[right], len(z)), float)


def noises_of(graph: FlatGraph, blocks: Blocks) -> Noises:
    """x and z both run over all of the graph's coordinates."""
    from scipy.sparse import diags_array, eye_array

    # Unlike a factored identity, these leave the coordinates of a masked unknown in their order.
    masks = {name: unknown.mask for name, unknown in blocks.covariances.items()}
    known = graph.noise(
        {n: Noise(np.eye(len(m))[None], m.diagonal().astype(float)) for n, m in masks.items()}
    )
    place = np.full(len(graph.value), -1)
    for factor in graph.factors:
        if (unknown := factor._spread.unknown) is not None:
            own = graph.view(place, factor.child._variable)
            own[factor.child._members] = blocks.places[unknown.name].diagonal()
    sd, node = np.sqrt(known.variance), np.repeat(np.arange(len(graph.dim)), graph.dim)
    place[sd == 0] = -1

    whiten = whitening_matrix(graph, known.whiten_at, known.whiten)
    unwhiten = unwhitening_matrix(graph, known.whiten_at, known.whiten)
    parents, defined = graph.matrix(graph.parents), graph.defined[node]
    standardise = diags_array(defined / np.where(sd > 0, sd, 1.0)) @ whiten
    held = np.isin(node, node[~np.isnan(graph.value)])
    block, nodes = blocks.block[place[place >= 0]], parents_first(graph)
    count = np.bincount(block, minlength=len(blocks.sizes)) / blocks.sizes
    for name, omitted in graph.omitted.items() if isinstance(graph, ReducedGraph) else ():
        if name is not None:
            count[blocks.block[blocks.places[name]]] += omitted.rows
    return Noises(
        blocks,
        matrix=(standardise @ (eye_array(len(node)) - parents)).tocsr(),
        offset=-(standardise @ graph.offsets()),
        place=place,
        node=node,
        is_held=held,
        is_exact=sd == 0,
        count=count,
        parents=parents,
        lift=(unwhiten @ diags_array(sd)).tocsr(),
        order=ranges(graph.start[nodes], graph.dim[nodes]),
        is_free=defined & ~held,
    )
