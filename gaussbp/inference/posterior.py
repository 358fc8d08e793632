"""`infer`, and the `Posterior` that it returns."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gaussbp._util.arrays import Floats, Ints, Seed, as_count, as_generator
from gaussbp._util.display import markup
from gaussbp._util.memory import require_memory
from gaussbp._util.text import counted
from gaussbp.engines.diagnosis import blame, require_posterior
from gaussbp.engines.solution import EngineName, Solution, require_least_room
from gaussbp.errors import DegenerateEvidenceError, ModelError
from gaussbp.graph.covariances import Values, resolve
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.model import FactorGraph, flatten
from gaussbp.graph.names import Names, NodeLike, VariableLike
from gaussbp.graph.variables import Members
from gaussbp.inference.edges import behind, point_mass, require_unmerged, route
from gaussbp.inference.filtering import Filtered, filtered
from gaussbp.messages.message import Message
from gaussbp.messages.noise import Noise
from gaussbp.planning.clumped import clumped
from gaussbp.planning.equations import equations_of
from gaussbp.planning.hanging import tree_of
from gaussbp.planning.rewrite import rewritten
from gaussbp.planning.tree import GROUND, hang


def infer(
    graph: FactorGraph,
    covariances: Values = None,
    root: VariableLike | None = None,
    engine: EngineName = "auto",
) -> "Posterior":
    """The exact posterior of a tree. Runs the upward pass now, and the rest on demand.

    Parameters
    ----------
    graph : FactorGraph
    covariances : dict, optional
        A value for each `Covariance` in the graph, by name.
    root : variable node, optional
        Where the upward pass ends. The posterior does not depend on it.
    engine : "auto", "reference" or "compiled"
        "auto" takes the NumPy reference for a small graph, to spare it Numba's start-up.

    Raises
    ------
    NotATreeError, ImproperPosteriorError, InconsistentObservationsError, ModelError

    Examples
    --------
    >>> g = FactorGraph()
    >>> mu = g.add_variable("mu")
    >>> y = g.add_variable("y", size=4, observed=[1, 2, 3, 6])
    >>> _ = g.add_factor(y, mean=mu, var=2)
    >>> post = infer(g)
    >>> print(f"{post.mean(mu):.2f} {post.var(mu):.2f}")
    3.00 0.50
    """
    if isinstance(graph, FactorGraph):
        require_least_room(graph)
    flat = flatten(graph)
    return Posterior(flat, resolve(flat.covariances, covariances), root, engine)


class Posterior:
    """The joint distribution of a graph's variables, given its observations. Made by `infer`.

    Wherever a method takes a variable, it also takes its name, or members such as `theta[2:]`.
    An observed coordinate has its value as its mean, and variance zero.
    """

    def __init__(
        self,
        graph: FlatGraph,
        values: Mapping[str, Noise],
        root: VariableLike | None,
        engine: EngineName,
    ) -> None:
        self._graph, self._values, self._names = graph, values, Names(graph)
        top = None if root is None else self._names.variable_node(root)
        self._tree = tree_of(graph, values, top)
        self._solution = Solution(self._tree, graph, engine)
        self._engine = self._solution.engine
        require_posterior(self._engine.upward, self._tree, graph)

    @property
    def engine(self) -> str:
        """The engine that ran: "reference" or "compiled"."""
        return self._solution.kind

    @property
    def log_evidence(self) -> float:
        """The log of the integral of all factors, with a flat prior at density 1.

        Raises
        ------
        DegenerateEvidenceError
            If noise-free observations are redundant, so that the data have no density.
        """
        upward = self._engine.upward
        if upward.clash:
            raise DegenerateEvidenceError(
                f"{blame(upward.clash, self._graph)} would hold by necessity, at least in part, "
                "so the data have no density. Drop what is redundant, or give it a variance. "
                "Means, covariances and draws are still exact."
            )
        if not math.isfinite(upward.log_evidence):
            raise ModelError("The log evidence is beyond the floating-point range. Check the data.")
        return float(upward.log_evidence)

    def mean(self, variable: VariableLike) -> Floats:
        """The posterior mean, in the variable's shape."""
        return self._read(self._names.members(variable), self._engine.moments.mean, is_mean=True)

    def var(self, variable: VariableLike) -> Floats:
        """The posterior variance of each coordinate, in the variable's shape."""
        return self._read(
            self._names.members(variable), self._engine.moments.variance, is_mean=False
        )

    def cov(self, a: VariableLike, b: VariableLike | None = None) -> Floats:
        """The covariance of a node with itself, or between any two nodes.

        Plates are paired member by member, and one node is paired with every member. The
        shape is `(size, dim of a, dim of b)`, without the axes that `a` and `b` lack.
        """
        left = self._names.members(a)
        right = left if b is None else self._names.members(b)
        sizes = {left.size, right.size} - {None}
        if len(sizes - {1}) > 1:
            raise ModelError(
                f"cov pairs members one by one, but {left._describe()!r} has {left.size} and "
                f"{right._describe()!r} has {right.size}. Pick one node on either side."
            )
        size = next(iter(sizes - {1} or sizes or {None}))
        full = [1 if length is None else length for length in (size, left.dim, right.dim)]
        shape = tuple(length for length in (size, left.dim, right.dim) if length is not None)
        require_memory(
            3 * math.prod(full),
            f"The covariance of {left._describe()!r} and {right._describe()!r}, of shape {shape},",
            "Use .var for the variances alone.",
        )
        first, second = np.broadcast_arrays(
            self._positions(left)[:, :, None], self._positions(right)[:, None, :]
        )
        latent = (first != GROUND) & (second != GROUND)
        block = full[1] // first.shape[1], full[2] // first.shape[2]
        if latent.size and latent.all():
            blocks = self._solution.covariances(first.ravel(), second.ravel()).reshape(
                first.shape + block
            )
        else:
            blocks = np.zeros(first.shape + block)
            if latent.any():
                blocks[latent] = self._solution.covariances(first[latent], second[latent])
        result = blocks.transpose(0, 1, 3, 2, 4).reshape(full)
        for members, view in ((left, result), (right, result.transpose(0, 2, 1))):
            if members._variable.observed is not None:
                np.copyto(view, 0.0, where=~np.isnan(self._observed(members))[:, :, None])
        return _finite(result, left).reshape(shape)[()]

    def filtered(self, variable: VariableLike, *, predicted: bool = False) -> Filtered:
        """The `mean`, `var` and `cov` of each member of a chain, given the data up to it.

        That is the Kalman filter. With `predicted`, a member's own observations are left out
        too, which gives the prediction from one step before. Each call sweeps the graph anew.
        """
        members = self._names.members(variable)
        return filtered(self._graph, self._values, members, bool(predicted), self._solution.kind)

    def sample(self, n: int, rng: Seed = None) -> dict[str, Floats]:
        """Exact, independent draws of all variables jointly.

        Parameters
        ----------
        n : int
        rng : int or numpy.random.Generator, optional

        Returns
        -------
        dict
            For each variable's name, an array with the draws on the first axis. That of a
            wholly observed variable is a read-only view, which takes no memory.
        """
        n, generator = as_count(n, "The number of draws"), as_generator(rng)
        variables = self._graph.variables.values()
        latent = [v for v in variables if v._is_latent]
        count = sum(v._count * v._width for v in latent)
        require_memory(
            n * max(count, 1),
            f"{counted(n, 'draw')} of {counted(count, 'coordinate')}",
            "Draw in batches, passing the same Generator each time.",
        )
        draws = {v: np.empty((n, *v.shape)) for v in latent}
        places = {v: self._coordinates(v).reshape(v.shape) for v in latent}

        def keep(at: int, batch: Floats) -> None:
            for v, out in draws.items():
                own = out[at : at + len(batch)]
                _finite(batch.take(places[v], axis=1, out=own, mode="clip"), v)

        self._solution.draw(n if count else 0, generator, keep)
        for v in variables:
            if v.observed is not None and v in draws:
                np.copyto(draws[v], v.observed, where=~np.isnan(v.observed))
            elif v.observed is not None:
                draws[v] = np.broadcast_to(v.observed, (n, *v.shape))
        return {v.name: draws[v] for v in variables}

    def message(self, source: NodeLike, target: NodeLike) -> Message:
        """The sum-product message along an edge, in either direction.

        Each end is a variable node or a factor node, or its name. Between two variables, it
        is the message that the factor which joins them sends to `target`. Takes one sweep over
        the part of the graph behind `source`.
        """
        edge = route(self._graph, self._names, source, target)[-1]
        if not self._graph.latent[edge.variable]:
            return point_mass(self._graph, self._names, edge.variable)
        require_unmerged(self._graph, self._names, edge)
        equations = behind(clumped(equations_of(self._graph, self._values), self._graph), edge)
        tree = hang(rewritten(equations, self._graph, edge.variable), edge.variable, only_root=True)
        upward = Solution(tree, self._graph, self._solution.kind).engine.upward
        assert upward.root is not None
        return Message._of(replace(upward.root, log_scale=upward.log_evidence, clash=upward.clash))

    def __repr__(self) -> str:
        upward = self._engine.upward
        evidence = "no density" if upward.clash else f"log evidence {upward.log_evidence:.6g}"
        nodes = counted(int(self._graph.latent.sum()), "latent node")
        return f"<Posterior of {nodes}, {evidence}, {self.engine} engine>"

    def _repr_html_(self) -> str:
        return markup(self)

    def _observed(self, members: Members) -> Floats:
        return self._graph.view(self._graph.value, members._variable)[members._members]

    def _positions(self, members: Members) -> Ints:
        """(members, pieces): the one node of the tree that holds each, or one per coordinate."""
        variable = members._variable
        first = self._tree.equations.split.get(variable.name)
        nodes: Ints = self._graph.nodes(members)[:, None]
        if first is not None:
            nodes = first + members._members[:, None] * variable._width + np.arange(variable._width)
        return self._tree.position[nodes]

    def _coordinates(self, members: Members) -> Ints:
        """(members, dim): each coordinate's place in the engine's results; any, if it has none."""
        positions = self._positions(members)
        each = members._variable._width // positions.shape[1]
        first = self._tree.start.take(positions.ravel())
        # Flat, as NumPy is slow along a short last axis.
        coordinates: Ints = np.repeat(first - np.arange(0, each * len(first), each), each)
        coordinates += np.arange(len(coordinates))
        return coordinates.reshape(len(positions), members._variable._width)

    def _read(self, members: Members, values: Floats, *, is_mean: bool) -> Floats:
        values = values if len(values) else np.zeros(1)
        result = values.take(self._coordinates(members), mode="clip")
        if members._variable.observed is not None:
            observed = self._observed(members)
            np.copyto(result, observed if is_mean else 0.0, where=~np.isnan(observed))
        return _finite(result, members).reshape(members.shape)[()]


def _finite(values: Floats, members: Members) -> Floats:
    if not np.isfinite(values).all():
        raise ModelError(
            f"The posterior of {members._describe()!r} is beyond the floating-point range, as "
            "far along an explosive chain. Rescale the model, or ask for fewer members."
        )
    return values
