"""`leave_one_out`: each factor node's residual, as all the others predict it."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from gaussbp._util.arrays import Bools, Floats, Ints, some
from gaussbp.engines.choice import for_expressions
from gaussbp.engines.interface import Solution
from gaussbp.engines.questions.leaving import LeftOut, left_out
from gaussbp.engines.questions.predictions import predicted
from gaussbp.engines.tree import Passes
from gaussbp.errors import ModelError
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.names import Names, NodeLike
from gaussbp.graph.variables import Members
from gaussbp.messages.noise import Noise, unwhitening


@dataclass(frozen=True, eq=False)
class LeaveOneOut:
    """For each node of a factor, what the model without that node predicts.

    Attributes
    ----------
    residual : the child or value less its mean, in the child's shape
    var : the variance of that, with the node's own noise
    z : the residual in standard deviations
    log_density : one for each node, of all its coordinates that are predicted

    Where the rest of the model says nothing, `var` is inf and the others are NaN.
    """

    residual: Floats
    var: Floats
    z: Floats
    log_density: Floats


def leave_one_out(
    graph: FlatGraph,
    values: Mapping[str, Noise],
    key: NodeLike,
    solution: Solution,
    passes_with: Callable[[Members], Passes],
) -> LeaveOneOut:
    """`passes_with` gives passes on a tree that holds these members whole."""
    members, shape, place = _asked(graph, key)
    nodes, dim = graph.nodes(members), members._variable._width
    count = math.prod(shape) // dim
    residual, variance = np.full((count, dim), np.nan), np.full((count, dim), np.inf)
    log_density = np.full(count, np.nan)
    wanted = np.flatnonzero(graph.defined[nodes] & ~_is_unseen_leaf(graph, members))
    nodes, order = nodes[wanted], slice(None)
    if some(nodes[1:] <= nodes[:-1]):
        nodes, order = np.unique(nodes, return_inverse=True)  # type: ignore[assignment]
    if len(nodes):
        at = slice(None) if len(wanted) == count else place[wanted]
        for found in _attempts(graph, values, nodes, solution, lambda: passes_with(members)):
            if moments := predicted(found):
                residual[at], variance[at], log_density[at] = (own[order] for own in moments)
                break
        else:
            raise ModelError(
                f"The residuals of {members._describe()!r} are beyond the floating-point range. "
                "Rescale the model."
            )
        log_density += graph.factors[int(graph.factor_of[nodes[0]])]._log_scale
    z, nodes_shape = residual / np.sqrt(variance), shape[: len(shape) - (members.dim is not None)]
    shaped = (array.reshape(shape)[()] for array in (residual, variance, z))
    return LeaveOneOut(*shaped, log_density.reshape(nodes_shape)[()])  # type: ignore[call-arg]


def _asked(graph: FlatGraph, key: NodeLike) -> tuple[Members, tuple[int, ...], Ints]:
    """The children of the factor nodes, the shape of the answer, and their places in it."""
    names = Names(graph)
    if (found := names.factor_nodes(key)) and found[1] is None:
        factor = found[0]
        return factor.child, factor._written.child.shape, factor._kept
    members, _, name = names._resolve(key)
    if len(nodes := graph.nodes(members)) and not graph.defined[nodes].any():
        raise ModelError(f"No factor defines {name!r}, so there is none to leave out.")
    return members, members.shape, np.arange(len(nodes))


def _is_unseen_leaf(graph: FlatGraph, members: Members) -> Bools:
    """Nothing is known of such a node's residual, and no pass need find that out."""
    variable = members._variable
    if variable.observed is None or not variable._is_latent:
        return np.zeros(len(members._members), bool)
    is_leaf = np.ones(len(graph.dim), bool)
    is_leaf[graph.parents.node] = False
    unseen = np.asarray(np.isnan(variable.observed).reshape(-1, variable._width).all(axis=1))
    return np.asarray(unseen[members._members] & is_leaf[graph.nodes(members)])


def _attempts(
    graph: FlatGraph,
    values: Mapping[str, Noise],
    nodes: Ints,
    solution: Solution,
    passes: Callable[[], Passes],
) -> Iterator[LeftOut]:
    if found := _from_moments(graph, values, nodes, solution):
        yield found
    yield from left_out(passes(), nodes)


def _from_moments(
    graph: FlatGraph, values: Mapping[str, Noise], nodes: Ints, solution: Solution
) -> LeftOut | None:
    """If the noise has variance V, and its posterior is N(m, P): r = V⁻¹m, K = V⁻¹ − V⁻¹PV⁻¹."""
    if not for_expressions(solution) or np.ptp(graph.factor_of[nodes]) or some(graph.latent[nodes]):
        return None
    factor = graph.factors[int(graph.factor_of[nodes[0]])]
    variable, mean, spread = factor.child._variable, factor._mean, factor._spread
    members, dim = nodes - graph.first[variable.name], variable._width
    if not np.array_equal(members, factor.child._members):
        at = factor._positions[members]
        mean, spread = mean.picked(at), spread.picked(at)
    whiten, variance = spread.resolved(values)
    if not variance.all() or not (quick := for_expressions(solution, mean)):
        return None
    noise = np.asarray(variable.observed).reshape(-1, dim)[members] - quick.mean(mean)
    cov = np.broadcast_to(quick.covariance(mean, mean), (len(nodes), dim, dim))
    if whiten is not None:
        noise, cov = np.vecdot(whiten, noise[:, None]), whiten @ cov @ whiten.mT
    weight = np.broadcast_to(1 / variance, noise.shape)
    K = weight[:, :, None] * (np.eye(dim) - cov * weight[:, None])
    return LeftOut(weight * noise, K, None if whiten is None else unwhitening(whiten), weight)
