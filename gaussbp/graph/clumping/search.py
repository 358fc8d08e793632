"""Find the clumps of a graph, or refuse with what they would cost."""

import numpy as np

from gaussbp._util.arrays import Ints
from gaussbp._util.memory import in_units, require_memory
from gaussbp._util.text import counted, listed
from gaussbp.errors import TooLargeError
from gaussbp.graph.clumping.blocks import blocks_of
from gaussbp.graph.clumping.ordering import Cliques, cliques_of
from gaussbp.graph.clumps import Clumps, pairs
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.tree import joining_edges, require_well_founded

MAX_DIM = 500

_NUMBERS_PER_EDGE = 30


def find_clumps(graph: FlatGraph, max_dim: int) -> Clumps | None:
    """None for a tree. Whatever is on no cycle is left as it is."""
    require_well_founded(graph)
    factor, node = joining_edges(graph)
    require_memory(_NUMBERS_PER_EDGE * len(node), f"Clumping a graph of {len(node):,} edges")
    block = blocks_of(2 * len(graph.dim), len(graph.dim) + factor, node)
    if (block < 0).all():
        return None
    order = np.lexsort((node, pairs(block, factor)))[np.count_nonzero(block < 0) :]
    factor, node, block = factor[order], node[order], block[order]

    # A node is a separate variable in each block, and so is a factor's scope.
    _, first, variable = np.unique(pairs(block, node), return_index=True, return_inverse=True)
    bounds = np.flatnonzero(np.diff(pairs(block, factor), prepend=-1, append=-1))
    lengths, of_scope = np.diff(bounds), block[bounds[:-1]]
    is_partial = lengths < np.bincount(block[first])[of_scope]
    in_junction = np.bincount(of_scope, is_partial)[block[first]] == 0

    # With no dims to count, the nodes of a junction pass any limit.
    cliques = cliques_of(bounds, variable, graph.dim[node[first]] * ~in_junction, max_dim)
    if cliques.needed > max_dim:
        raise _refusal(graph, cliques, node[first], max_dim)
    holder = np.append(cliques.home, cliques.holder)
    member = np.append(node[first], node[first][cliques.copy])
    order = np.argsort(pairs(holder, member))
    return Clumps(
        above=cliques.above,
        is_junction=np.bincount(cliques.home, in_junction) > 0,
        holder=holder[order],
        member=member[order],
        is_copy=order >= len(first),
        factor=factor,
        node=node,
        clump=np.repeat(cliques.of_scope, lengths),
    )


def _refusal(graph: FlatGraph, cliques: Cliques, node: Ints, max_dim: int) -> TooLargeError:
    largest, dim = cliques.dim.argmax(), cliques.dim.astype(float)
    members = np.append(
        node[cliques.home == largest], node[cliques.copy[cliques.holder == largest]]
    )
    names = list(dict.fromkeys(graph.member(member)[0].name for member in np.sort(members)))
    wide = np.maximum(dim, np.append(dim, 0)[cliques.above])
    scopes = np.bincount(cliques.of_scope + 1, minlength=len(dim) + 1)[1:]
    return too_costly(
        f"{counted(len(members), 'node')} of {listed(names)}",
        (cliques.needed, max_dim),
        (dim @ (wide**2 + scopes * dim), dim @ (4 * wide + scopes)),
        is_whole=cliques.is_whole,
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
