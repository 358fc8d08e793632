"""`infer`, and the `Posterior` that it returns."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gaussbp._arrays import Floats, Ints, Seed, as_count, as_generator, ranges
from gaussbp._memory import require_memory
from gaussbp.errors import DegenerateEvidenceError, ModelError
from gaussbp.graph.covariances import Values, resolve
from gaussbp.graph.cycles import describe_cycle
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.model import FactorGraph, counted, flatten
from gaussbp.graph.names import Names, NodeLike, VariableLike
from gaussbp.graph.tree import joining_edges, require_well_founded
from gaussbp.graph.variables import Members
from gaussbp.inference.edges import behind, point_mass, route
from gaussbp.inference.equations import equations_of, observed_directly
from gaussbp.inference.rewrite import rewritten
from gaussbp.inference.solve import EngineName, blame, choose, require_posterior, sweep
from gaussbp.inference.tree import GROUND, CycleError, hang
from gaussbp.messages.message import Message
from gaussbp.messages.noise import Noise

_BATCH = 2**22  # numbers drawn at a time
_MANY = 1000  # pairs, beyond which one more sweep is cheaper than a walk for each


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
        require_well_founded(graph)
        try:
            self._tree = hang(rewritten(equations_of(graph, values), graph), top)
        except CycleError:
            raise describe_cycle(graph, *joining_edges(graph)) from None
        self._kind = choose(engine, self._tree)
        self._engine = sweep(self._kind, self._tree, graph)
        require_posterior(self._engine.upward, self._tree, graph)

    @property
    def engine(self) -> str:
        """The engine that ran: "reference" or "compiled"."""
        return self._kind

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
        return float(upward.log_evidence)

    def mean(self, variable: VariableLike) -> Floats:
        """The posterior mean, in the variable's shape."""
        members = self._names.members(variable)
        return self._read(members, self._engine.moments.mean, self._observed(members))

    def var(self, variable: VariableLike) -> Floats:
        """The posterior variance of each coordinate, in the variable's shape."""
        return self._read(self._names.members(variable), self._engine.moments.variance, 0.0)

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
            3 * np.prod(full, dtype=float),
            f"The covariance of {left._describe()!r} and {right._describe()!r}, of shape {shape},",
            "Use .var for the variances alone.",
        )
        first, second = np.broadcast_arrays(
            self._positions(left)[:, :, None], self._positions(right)[:, None, :]
        )
        latent = (first != GROUND) & (second != GROUND)
        blocks = np.zeros((*first.shape, full[1] // first.shape[1], full[2] // first.shape[2]))
        if latent.any():
            blocks[latent] = self._covariances(first[latent], second[latent])
        result = blocks.transpose(0, 1, 3, 2, 4).reshape(full)
        seen = ~np.isnan(self._observed(left))[:, :, None] | ~np.isnan(self._observed(right))[:, None]
        result[seen] = 0.0
        return result.reshape(shape)[()]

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
        latent = [v for v in variables if v.observed is None or np.isnan(v.observed).any()]
        count = sum(v._count * v._width for v in latent)
        require_memory(
            n * max(count, 1),
            f"{counted(n, 'draw')} of {counted(count, 'coordinate')}",
            "Draw in batches, passing the same Generator each time.",
        )
        draws = {v.name: np.empty((n, v._count, v._width)) for v in latent}
        places = {v.name: self._coordinates(v) for v in latent}
        step = max(1, _BATCH // max(1, self._tree.start[-1], self._rows_per_draw()))
        for at in range(0, n if latent else 0, step):
            batch = self._engine.moments.mean + self._deviations(min(step, n - at), generator)
            for name, out in draws.items():
                out[at : at + step] = batch[:, places[name]]
        result = {}
        for v in variables:
            if v.observed is None:
                result[v.name] = draws[v.name].reshape(n, *v.shape)
            elif v.name in draws:
                result[v.name] = draws[v.name].reshape(n, *v.shape)
                np.copyto(result[v.name], v.observed, where=~np.isnan(v.observed))
            else:
                result[v.name] = np.broadcast_to(v.observed, (n, *v.shape))
        return result

    def message(self, source: NodeLike, target: NodeLike) -> Message:
        """The sum-product message along an edge, in either direction.

        Each end is a variable node or a factor node, or its name. Between two variables, it
        is the message that the factor which joins them sends to `target`. Takes one sweep over
        the part of the graph behind `source`.
        """
        edge = route(self._graph, self._names, source, target)[-1]
        if not self._graph.latent[edge.variable]:
            return point_mass(self._graph, self._names, edge.variable)
        equations = behind(equations_of(self._graph, self._values), edge)
        tree = hang(rewritten(equations, self._graph, edge.variable), edge.variable, only_root=True)
        upward = sweep(self._kind, tree, self._graph).upward
        return Message._of(replace(upward.root, log_scale=upward.log_evidence, clash=upward.clash))

    def __repr__(self) -> str:
        upward = self._engine.upward
        evidence = "no density" if upward.clash else f"log evidence {upward.log_evidence:.6g}"
        nodes = counted(int(self._graph.latent.sum()), "latent node")
        return f"<Posterior of {nodes}, {evidence}, {self._kind} engine>"

    def _observed(self, members: Members) -> Floats:
        return self._graph.view(self._graph.value, members._variable)[members._members]

    def _positions(self, members: Members) -> Ints:
        """(members, pieces): the one node of the tree that holds each, or one per coordinate."""
        variable = members._variable
        first = self._tree.equations.split.get(variable.name)
        if first is None:
            return self._tree.position[self._graph.nodes(members)][:, None]
        nodes = first + members._members[:, None] * variable._width + np.arange(variable._width)
        return self._tree.position[nodes]

    def _coordinates(self, members: Members) -> Ints:
        """(members, dim): each coordinate's place in the engine's results; 0 if it has none."""
        positions = self._positions(members)
        within = np.arange(members._variable._width // positions.shape[1])
        return self._tree.start[positions] + within * (positions != GROUND)

    def _read(self, members: Members, values: Floats, if_observed: Floats | float) -> Floats:
        latent = np.isnan(self._observed(members))
        found = values[self._coordinates(members)] if latent.any() else 0.0
        return np.where(latent, found, if_observed).reshape(members.shape)[()]

    def _rows_per_draw(self) -> int:
        return 16 * len(self._tree.equations.variance) if self._engine.moments.amplifies else 0

    def _deviations(self, count: int, rng: np.random.Generator) -> Floats:
        if not self._engine.moments.amplifies:
            return self._engine.deviations(rng.standard_normal((count, self._tree.start[-1])))
        # The mean is linear in the targets, and each row's own noise on them gives an exact draw.
        sd = np.sqrt(self._tree.equations.variance)
        return self._engine.means_for((sd * rng.standard_normal((count, len(sd)))).T).T

    def _covariances(self, a: Ints, b: Ints) -> Floats:
        tree, far = self._tree, a != b
        if self._engine.moments.amplifies:
            far &= (tree.above[a] != b) & (tree.above[b] != a)
        elif len(a) < _MANY or (np.ptp(a) and np.ptp(b)):
            far[:] = False
        blocks = np.empty((len(a), tree.dim[a[0]], tree.dim[b[0]]))
        if not far.all():
            blocks[~far] = self._engine.covariances(a[~far], b[~far])
        view = blocks
        if len(np.unique(a[far])) < len(np.unique(b[far])):
            a, b, view = b, a, blocks.transpose(0, 2, 1)
        for node in np.unique(b[far]):
            pairs = far & (b == node)
            view[pairs] = self._with_all(node)[tree.start[a[pairs], None] + np.arange(view.shape[1])]
        return blocks

    def _with_all(self, position: int) -> Floats:
        """The covariance of every coordinate with one node x, without substituting.

        Observing z = x + noise of variance D moves all means by Cov(·, x)(P + D)⁻¹z, where
        P = Cov(x). So take the columns of P + D for z.
        """
        node = np.array([position])
        cov = self._engine.covariances(node, node)[0]
        noise = cov.diagonal()
        equations, rows = observed_directly(
            self._tree.equations, int(self._tree.node[position]), np.where(noise > 0, noise, 1.0)
        )
        targets = np.zeros((len(equations.target), len(cov)))
        targets[rows] = cov + np.diag(noise)
        tree = hang(equations)
        means = sweep(self._kind, tree, self._graph).means_for(targets)
        return means[ranges(tree.start[tree.position[self._tree.node[1:]]], self._tree.dim[1:])]
