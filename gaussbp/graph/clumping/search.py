"""Find the clumps of a graph, or refuse with what they would cost."""

from collections.abc import Sequence
from itertools import chain, pairwise

import numpy as np

from gaussbp._util.arrays import Ints
from gaussbp._util.memory import in_units, require_memory
from gaussbp._util.text import counted, listed
from gaussbp.errors import TooLargeError
from gaussbp.graph.clumping.blocks import blocks_of
from gaussbp.graph.clumping.clumps import Clumps, pairs
from gaussbp.graph.clumping.ordering import Clique, Elimination
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.tree import joining_edges, require_well_founded

MAX_DIM = 500

_NUMBERS_PER_EDGE = 60  # of Python objects


def find_clumps(graph: FlatGraph, max_dim: int) -> Clumps | None:
    """None for a tree. Whatever is on no cycle is left as it is."""
    require_well_founded(graph)
    factor, node = joining_edges(graph)
    require_memory(_NUMBERS_PER_EDGE * len(node), f"Clumping a graph of {len(node):,} edges")
    block = blocks_of(2 * len(graph.dim), len(graph.dim) + factor, node)
    if (block < 0).all():
        return None
    order = np.lexsort((node, factor, block))[np.count_nonzero(block < 0) :]
    factor, node, block = factor[order], node[order], block[order]

    # A node is a separate variable in each block, and so is a factor's scope.
    _, first, variable = np.unique(pairs(block, node), return_index=True, return_inverse=True)
    opens = np.flatnonzero(np.diff(pairs(block, factor), prepend=-1))
    lengths, variables = np.diff(opens, append=len(node)), variable.tolist()
    scopes = dict[tuple[int, ...], int]()
    scope = [
        scopes.setdefault(tuple(variables[start:stop]), len(scopes))
        for start, stop in pairwise([*opens.tolist(), len(node)])
    ]
    distinct = np.bincount(block[opens][np.unique(scope, return_index=True)[1]])
    in_junction = distinct[block[first]] == 1

    # With no dims to count, the nodes of a junction pass any limit.
    dims = graph.dim[node[first]] * ~in_junction
    search = Elimination(list(scopes), dims.tolist(), max_dim)
    kept = [clique for clique in reversed(search.cliques) if not clique.is_merged]
    if any(clique.dim > max_dim for clique in kept):
        raise _refusal(graph, kept, node[first], max_dim, is_whole=search.is_whole)
    number = {clique: k for k, clique in enumerate(kept)}
    for clique in reversed(search.cliques):
        if clique.is_merged and clique.above:
            number[clique] = number[clique.above]

    holder, held = _flattened([*(c.own for c in kept), *(c.copies for c in kept)])
    order = np.lexsort((held, holder % len(kept)))
    home, numbers = _flattened([clique.scopes for clique in kept])
    return Clumps(
        above=np.array([number[c.above] if c.above else -1 for c in kept]),
        is_junction=in_junction[[clique.own[0] for clique in kept]],
        holder=holder[order] % len(kept),
        member=node[first][held[order]],
        is_copy=holder[order] >= len(kept),
        factor=factor,
        node=node,
        clump=np.repeat(home[np.argsort(numbers)][scope], lengths),
    )


def _flattened(lists: Sequence[list[int] | set[int]]) -> tuple[Ints, Ints]:
    """Which list each item is in, and the items."""
    lengths = np.fromiter(map(len, lists), np.int64, len(lists))
    return np.repeat(np.arange(len(lists)), lengths), np.fromiter(chain(*lists), np.int64)


def _refusal(
    graph: FlatGraph, kept: list[Clique], node: Ints, max_dim: int, *, is_whole: bool
) -> TooLargeError:
    largest = max(kept, key=lambda clique: clique.dim)
    members = np.sort(node[[*largest.own, *largest.copies]]).tolist()
    names = list(dict.fromkeys(graph.member(member)[0].name for member in members))
    operations = numbers = 0
    for clique in kept:
        wide = max(clique.dim, clique.above.dim if clique.above else 0)
        operations += clique.dim * wide**2 + len(clique.scopes) * clique.dim**2
        numbers += 4 * clique.dim * wide + len(clique.scopes) * clique.dim
    return too_costly(
        f"{counted(len(members), 'node')} of {listed(names)}",
        (max(clique.needed for clique in kept), max_dim),
        (operations, numbers),
        is_whole=is_whole,
    )


def too_costly(
    what: str, dims: tuple[int, int], cost: tuple[float, float], *, is_whole: bool = True
) -> TooLargeError:
    """`dims` are the one needed and the limit; `cost` is operations and eight-byte numbers."""
    bound, about = ("", "about") if is_whole else ("at least ", "more than")
    remedy = f"Pass max_dim={dims[0]} to go ahead" if is_whole else "Raise max_dim to go ahead"
    return TooLargeError(
        f"Clumping would merge {what} into one node of dim {bound}{dims[0]:,}, and max_dim is "
        f"{dims[1]:,}. Each pass would take {about} {cost[0]:.0e} operations and "
        f"{in_units(8 * cost[1])} of memory. {remedy}; or, with known covariances, gbp.loopy "
        "gives the means and approximate variances."
    )
