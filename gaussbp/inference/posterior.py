"""`infer`, and the `Posterior` that it returns."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gaussbp._util.arrays import Floats, Seed, as_count, as_generator
from gaussbp._util.display import markup
from gaussbp._util.memory import require_memory
from gaussbp._util.text import counted
from gaussbp._util.threads import cached_property
from gaussbp.engines.choice import (
    as_engine,
    engine_for,
    passes_for,
    quick_solution,
    upward_can_wait,
    warm_passes,
)
from gaussbp.engines.diagnosis import blame, diagnosed, equations_like
from gaussbp.engines.interface import EngineName, Solution
from gaussbp.engines.questions.covariances import Covariances
from gaussbp.engines.tree import Passes, TreeSolution
from gaussbp.errors import DegenerateEvidenceError, ModelError
from gaussbp.graph.covariances import Values, resolve
from gaussbp.graph.expressions import Affine
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.model import FactorGraph, flatten
from gaussbp.graph.names import Names, NodeLike, VariableLike
from gaussbp.graph.variables import Members
from gaussbp.inference.edges import behind, point_mass, require_unmerged, route, scale_behind
from gaussbp.inference.filtering import Filtered, filtered
from gaussbp.inference.leaving import LeaveOneOut, leave_one_out
from gaussbp.inference.moments import Moments, finite
from gaussbp.messages.message import Message
from gaussbp.messages.noise import Noise
from gaussbp.planning.clumped import clumped
from gaussbp.planning.hanging import tree_of
from gaussbp.planning.rewrite import LONG, rewritten
from gaussbp.planning.tree import hang


def infer(
    graph: FactorGraph,
    covariances: Values = None,
    root: VariableLike | None = None,
    engine: EngineName = "auto",
) -> "Posterior":
    """The exact posterior of a tree. It checks the model now, and computes results on demand.

    Parameters
    ----------
    graph : FactorGraph
    covariances : dict, optional
        A value for each `Covariance` in the graph, by name.
    root : variable node, optional
        Where the upward pass ends. The posterior does not depend on it.
    engine : "auto", "reference" or "compiled"
        "auto" takes NumPy for the first small graphs, to spare them Numba's start-up.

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
        self._root = None if root is None else self._names.variable_node(root)
        self._asked = as_engine(engine)
        may_hurry = root is None and not graph.has_shocks
        quick = quick_solution(graph, values, engine) if may_hurry else None
        self._engine, self._is_warm = engine_for(graph, engine, None), False
        self._waits = not quick and upward_can_wait(graph, self._planned.tree)
        if not self._waits:
            self._solution = quick or self._on_tree

    @cached_property
    def _solution(self) -> Solution:
        return self._on_tree

    @cached_property
    def _planned(self) -> TreeSolution:
        graph = self._graph
        _require_least_room(graph)
        tree = tree_of(graph, self._values, self._root)
        self._engine, warm = engine_for(graph, self._asked, tree), None
        if self._asked == "auto" and self._engine == "reference" and (warm := warm_passes(tree)):
            self._engine, self._is_warm = "compiled", True
        return TreeSolution(graph, warm or passes_for(graph, self._asked, tree))

    @cached_property
    def _on_tree(self) -> TreeSolution:
        return diagnosed(self._planned, self._graph)

    @cached_property
    def _sampler(self) -> Solution:
        """The graph alone picks it, so that earlier work in this process changes no draw."""
        if not (self._is_warm and self._solution is self._on_tree):
            return self._solution
        return TreeSolution(self._graph, passes_for(self._graph, "auto", self._on_tree.tree))

    @property
    def _moments(self) -> Moments:
        return Moments(self._solution, lambda: self._on_tree, lambda: self._covariances)

    @cached_property
    def _covariances(self) -> Covariances:
        return Covariances(self._on_tree)

    @property
    def engine(self) -> str:
        """The engine that ran: "reference" or "compiled"."""
        return self._engine

    @property
    def log_evidence(self) -> float:
        """The log of the integral of all factors, with a flat prior at density 1.

        Raises
        ------
        DegenerateEvidenceError
            If noise-free observations are redundant, so that the data have no density.
        """
        if math.isfinite(self._solution.log_evidence):
            return float(self._solution.log_evidence + self._graph.log_scale)
        if clash := self._on_tree.upward.clash:
            raise DegenerateEvidenceError(
                f"{blame(clash, self._graph)} would hold by necessity, at least in part, "
                "so the data have no density. Drop what is redundant, or give it a variance. "
                "Means, covariances and draws are still exact."
            )
        raise ModelError("The log evidence is beyond the floating-point range. Check the data.")

    def mean(self, variable: str | Affine) -> Floats:
        """The posterior mean of a variable or an expression, in its shape."""
        return self._moments.mean(self._names.expression(variable))

    def var(self, variable: str | Affine) -> Floats:
        """The posterior variance of each coordinate of a variable or an expression."""
        return self._moments.variance(self._names.expression(variable))

    def cov(self, a: str | Affine, b: str | Affine | None = None) -> Floats:
        """The covariance of a node or an expression with itself, or between any two.

        Plates are paired member by member, and one node is paired with every member. The
        shape is `(size, dim of a, dim of b)`, without the axes that `a` and `b` lack.
        """
        left = self._names.expression(a)
        return self._moments.covariance(left, left if b is None else self._names.expression(b))

    def joint(self, *expressions: str | Affine) -> Message:
        """The distribution of all their coordinates, in order, with plates flattened.

        The `Message` is normalised, and may be singular. `FactorGraph.observe` takes it.

        Examples
        --------
        >>> g = FactorGraph()
        >>> a, b = g.add_variable("a"), g.add_variable("b")
        >>> _ = g.add_factor(a, var=1), g.add_factor(b, mean=a, var=2)
        >>> infer(g).joint(a, a + b).cov.round(6)
        array([[1., 2.],
               [2., 6.]])
        """
        return self._moments.joint([self._names.expression(each) for each in expressions])

    def leave_one_out(self, factor: NodeLike) -> LeaveOneOut:
        """For each node of a factor, its residual as the model without that node predicts it.

        A variable stands for the factors that define it. The result has `residual`, `var`, `z`
        and `log_density`, and takes about one sweep for all nodes together.

        Raises
        ------
        DegenerateEvidenceError
            If noise-free observations are redundant, so that the data have no density.

        Examples
        --------
        >>> g = FactorGraph()
        >>> seen = g.observe(g.add_variable("mu"), [1, 2, 9], var=2)
        >>> infer(g).leave_one_out(seen).residual.round(6)
        array([-4.5, -3. ,  7.5])
        """
        _ = self.log_evidence
        return leave_one_out(self._graph, self._values, factor, self._solution, self._passes_with)

    def _passes_with(self, members: Members) -> Passes:
        """On a tree in which these members are not split into their coordinates."""
        graph, solution = self._graph, self._on_tree
        if members._variable.name not in solution.tree.equations.split:
            return solution.passes.anew()
        equations = clumped(equations_like(solution, graph, self._values), graph)
        tree = hang(rewritten(equations, graph, graph.first[members._variable.name]))
        return passes_for(graph, self._asked, tree)

    def filtered(self, variable: VariableLike, *, predicted: bool = False) -> Filtered:
        """The `mean`, `var` and `cov` of each member of a chain, given the data up to it.

        That is the Kalman filter. With `predicted`, a member's own observations are left out
        too, which gives the prediction from one step before. Each call is one forward sweep.
        """
        members = self._names.members(variable)
        solution = self._planned if self._waits else self._on_tree
        return filtered(self._graph, self._values, members, bool(predicted), solution)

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
        variables = self._graph.named.values()
        latent = [v for v in variables if v._is_latent]
        count = sum(v._count * v._width for v in latent)
        require_memory(
            n * max(count, 1),
            f"{counted(n, 'draw')} of {counted(count, 'coordinate')}",
            "Draw in batches, passing the same Generator each time.",
        )
        found = self._sampler.draws(n, generator, latent) if latent else []
        draws = {
            v: finite(own, v).reshape(n, *v.shape) for v, own in zip(latent, found, strict=True)
        }
        for v in variables:
            if v.observed is not None and v in draws:
                np.copyto(draws[v], v.observed, where=~np.isnan(v.observed))
            elif v.observed is not None:
                draws[v] = np.broadcast_to(v.observed, (n, *v.shape))
        return {v.name: v._with_marks(draws[v], "draws") for v in variables}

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
        equations = equations_like(self._solution, self._graph, self._values)
        equations = behind(clumped(equations, self._graph), edge)
        tree = hang(rewritten(equations, self._graph, edge.variable), edge.variable, only_root=True)
        upward = passes_for(self._graph, self._asked, tree).careful.run()
        assert upward.root is not None
        log_scale = upward.log_evidence + scale_behind(self._graph, equations, tree)
        clash = upward.clash and upward.clash._replace(contradiction=False)  # `infer` found none
        return Message._of(replace(upward.root, log_scale=log_scale, clash=clash))

    def __repr__(self) -> str:
        value = self._solution.log_evidence + self._graph.log_scale
        evidence = f"log evidence {value:.6g}" if math.isfinite(value) else "no density"
        nodes = counted(int(self._graph.latent[: self._graph.shown].sum()), "latent node")
        return f"<Posterior of {nodes}, {evidence}, {self.engine} engine>"

    def _repr_html_(self) -> str:
        return markup(self)


def _require_least_room(graph: FlatGraph) -> None:
    """A floor under what a tree's sweep takes, known before any array over the nodes is made."""
    latent = [v for v in graph.variables.values() if v.observed is None]
    # A long vector may yet be split into scalars.
    numbers = sum(
        v._count * v._width * (2 * (v._width if v._width <= LONG else 1) + 11) for v in latent
    )
    require_memory(graph.extent.numbers + numbers, f"Inference on {graph.extent.nodes:,} nodes")
