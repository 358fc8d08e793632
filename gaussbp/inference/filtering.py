"""Filtering: each member of a chain, given only what comes before it.

On a regular tree that is the Kalman filter. On any other, cut every member in two and join the
halves by an exact copy. One half keeps the factors that count as the past. With the chain hung from
its end, the message from below on that half is the filtered distribution.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from gaussbp._util.arrays import Bools, Floats, Ints, starts
from gaussbp.engines.choice import kalman_filter
from gaussbp.engines.diagnosis import collapses, equations_like, may_be_flat, warn
from gaussbp.engines.tree import TreeSolution
from gaussbp.errors import ModelError
from gaussbp.graph.flat import FlatGraph, Links
from gaussbp.graph.names import Names
from gaussbp.graph.traversal import adjacency, components
from gaussbp.graph.variables import Members
from gaussbp.messages.noise import Noise
from gaussbp.messages.rows import drop_rounding
from gaussbp.planning.clumped import clumped
from gaussbp.planning.equations import Equations, Extension
from gaussbp.planning.rewrite import rewritten
from gaussbp.planning.tree import GROUND, Tree, hang


@dataclass(frozen=True, eq=False)
class Filtered:
    """Arrays in the shapes that a `Posterior` gives.

    A coordinate that is still flat has variance inf, and NaN for its mean and covariances.
    """

    mean: Floats
    var: Floats
    cov: Floats


def filtered(
    graph: FlatGraph,
    values: Mapping[str, Noise],
    members: Members,
    predicted: bool,
    solution: TreeSolution,
) -> Filtered:
    variable = members._variable
    if variable.size is None or variable.observed is not None:
        raise ModelError(
            f"Filtering takes a plate of latent states, but {variable.name!r} is "
            f"{'a single node' if variable.size is None else 'observed'}."
        )
    shape, dim = members.shape, variable._width
    cov_shape = shape if variable.dim is None else (*shape, dim)
    if members.size == 0:
        return Filtered(np.zeros(shape), np.zeros(shape), np.zeros(cov_shape))

    past = graph.nodes(variable)
    if graph.clumps and np.isin(past, graph.clumps.member).any():
        raise ModelError(
            f"{variable.name!r} cannot be filtered, as clumping has merged its members. Hold the "
            "lags in one state vector, as gbp.state_space does."
        )

    def sweep(equations: Equations) -> tuple[Floats, Floats]:
        equations = clumped(equations, graph)
        cut, future = _cut(equations, past, predicted), len(equations.dim) + np.arange(len(past))
        tops = _last_members(cut, past, future, variable.name)
        tree = hang(rewritten(_joined(cut, past, future), graph, int(past[0])), tops=tops)
        positions = tree.position[past[members._members]]
        return _moments(*solution.passes.kind(tree).from_below(positions))

    kalman, chains = kalman_filter(solution, graph), _chains(solution.tree, past)
    if kalman and chains and (found := kalman.filtered(*chains, predicted)):
        mean, cov = found if members is variable else (own[members._members] for own in found)
    else:
        mean, cov = sweep(equations_like(solution, graph, values))
    var = cov.diagonal(axis1=1, axis2=2).copy()
    # Later data may inform a direction that, up to some member, only rounding does.
    if may_be_flat(graph, solution.tree.equations, var):
        equations = equations_like(solution, graph, values)
        if (
            is_flat := collapses(equations, var, lambda own: sweep(own)[1].diagonal(0, 1, 2))
        ).any():
            first = Names(graph).variable(int(past[members._members][is_flat.any(axis=1)][0]))
            warn(
                f"Only rounding informs a flat direction of the filtered {first!r}. It is given as "
                "flat wherever that is so, but the other coordinates there may be a little off. "
                "Give the chain's start a prior."
            )
            _mark_flat(mean, cov, is_flat)
            var[is_flat] = np.inf
    return Filtered(mean.reshape(shape)[()], var.reshape(shape)[()], cov.reshape(cov_shape)[()])


def _chains(tree: Tree, members: Ints) -> tuple[Ints, Ints] | None:
    """The positions of plain chains, one after another, and each one's member.

    A chain may start from a root that is no member, which gets −1.
    """
    member = np.full(len(tree.dim), -1)
    member[own := tree.position[members]] = np.arange(len(members))
    above = tree.above[own]
    first = above[member[above] < 0]
    if (tree.above[first] != GROUND).any() or np.bincount(above)[1:].max(initial=0) > 1:
        return None
    is_used = member >= 0
    is_used[first[first != GROUND]] = True
    order = np.flatnonzero(is_used)
    if len(first) > 1:
        chain = components(adjacency(len(member), own[above != GROUND], above[above != GROUND]))[1]
        order = order[np.argsort(chain[order], kind="stable")]
    return order, member[order]


def _cut(equations: Equations, past: Ints, predicted: bool) -> Equations:
    """A new node for each member takes over its successor, or else all of its children."""
    links = equations.links

    of_member, to_member = ((n >= past[0]) & (n <= past[-1]) for n in (links.node, links.factor))
    moves = of_member & (links.factor != links.node) & (to_member | predicted)
    node = links.node + moves * (len(equations.dim) - past[0])
    extension = Extension(replace(equations, links=links._replace(node=node.astype(np.int32))))
    extension.nodes(equations.dim[past])
    return extension.done()


def _last_members(cut: Equations, past: Ints, future: Ints, name: str) -> Ints:
    """In a chain, each piece of the cut graph joins one member's future to one member's past."""
    count, links = len(cut.dim), cut.links
    pieces, piece = components(adjacency(count + len(cut.rows), count + links.factor, links.node))
    ends, begins = (np.bincount(piece[nodes], minlength=pieces) for nodes in (past, future))
    if max(ends.max(), begins.max()) > 1:
        raise ModelError(
            f"{name!r} has no order to filter in. Its members must form chains: each defined from "
            "the one before it, and joined to the others in no other way."
        )
    return np.asarray(future[ends[piece[future]] == 0])


def _joined(cut: Equations, past: Ints, future: Ints) -> Equations:
    extension, dims = Extension(cut), cut.dim[past]
    copies = extension.factors(extension.rows(np.zeros(dims.sum()), 0.0) + starts(dims)[:-1], dims)
    for nodes, sign in ((past, 1.0), (future, -1.0)):
        extension.link(Links.of(copies, nodes, extension.coef(np.full(dims[0], sign)), True))
    return extension.done()


@np.errstate(over="ignore", invalid="ignore")
def _moments(table: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """Back-substitute through n sets of triangular rows, as `messages.elimination` does for one."""
    count, dim = variance.shape
    each, coef = np.arange(count), table[:, :, :dim]
    pivots, later = np.zeros((dim, count), int), np.zeros((count, dim), bool)
    is_free = np.ones((count, dim), bool)
    for k in reversed(range(dim)):
        pivots[k] = np.where(later, 0.0, abs(coef[:, k])).argmax(axis=1)
        is_free[each, pivots[k]] &= ~coef[:, k].any(axis=1)
        later |= coef[:, k] != 0

    # Column k holds the effect of row k's noise or, where that row is spare, of a flat direction.
    is_spare = np.asarray(~coef.any(axis=2))
    mean, root = np.zeros((count, dim)), np.zeros((count, dim, dim))
    root[*np.nonzero(is_free), np.nonzero(is_spare)[1]] = 1.0
    for k in reversed(range(dim)):
        own = np.flatnonzero(~is_spare[:, k])
        row, pivot, known = coef[own, k, None], pivots[k, own], root[own]
        lead = coef[own, k, pivot]
        mean[own, pivot] = (table[own, k, dim] - (row[:, 0] * mean[own]).sum(axis=1)) / lead
        effects = drop_rounding(-row @ known, abs(row) @ abs(known))[:, 0]
        effects[:, k] = np.sqrt(variance[own, k])
        root[own, pivot] = effects / lead[:, None]

    cov = root @ root.mT
    _mark_flat(mean, cov, np.asarray((root * is_spare[:, None]).any(axis=2)))
    return mean, cov


def _mark_flat(mean: Floats, cov: Floats, is_flat: Bools) -> None:
    cov[is_flat[:, :, None] | is_flat[:, None]] = mean[is_flat] = np.nan
    member, coordinate = np.nonzero(is_flat)
    cov[member, coordinate, coordinate] = np.inf
