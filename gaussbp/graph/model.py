"""`FactorGraph`: the container that users build."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from itertools import islice
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from gaussbp._util.arrays import Bools, Floats, as_name, suggest
from gaussbp._util.display import markup
from gaussbp._util.gaps import NO_MARKS
from gaussbp._util.text import counted
from gaussbp.errors import ModelError
from gaussbp.graph.alignment import Alignment
from gaussbp.graph.covariances import Covariance, Unknown
from gaussbp.graph.editing import new_values, remaining
from gaussbp.graph.expressions import Affine
from gaussbp.graph.factors import Factor, FactorNode, repeated
from gaussbp.graph.flat import Extent, FlatGraph, edges_of
from gaussbp.graph.observations import Observation, observation
from gaussbp.graph.undefined import finite_factor, require_no_marks
from gaussbp.graph.variables import Members, Variable
from gaussbp.messages.message import Message

if TYPE_CHECKING:
    import networkx

_SHOWN = 12


class FactorGraph:
    """Variables, and the conditional-Gaussian factors that define them.

    The joint density is the product of the factors. A variable that no factor defines has a
    flat prior of density 1. A call that raises leaves the graph as it was.

    Examples
    --------
    >>> g = FactorGraph()
    >>> mu = g.add_variable("mu")
    >>> y = g.add_variable("y", size=3, observed=[1.0, 2.0, 6.0])
    >>> g.add_factor(y, mean=mu, var=4.0)
    <Factor: y ~ N(mu, 4)>
    >>> g
    FactorGraph with 4 variable nodes and 3 factor nodes
      mu: scalar, flat prior
      y: plate of 3, scalar, observed
      y ~ N(mu, 4)
    """

    def __init__(self) -> None:
        self._variables: dict[str, Variable] = {}
        self._factors: list[Factor] = []
        self._covariances: dict[str, Covariance] = {}
        self._factor_names: set[str] = set()
        self._defined: dict[str, Bools] = {}
        self._extent, self._unnamed = Extent(), 0
        self._snapshot: FlatGraph | None = None
        self._edition = object()  # shared with copies, until variables or factors change

    @property
    def variables(self) -> Mapping[str, Variable]:
        """The variables by name, in the order in which they were added."""
        return MappingProxyType(self._variables)

    @property
    def factors(self) -> tuple[Factor, ...]:
        """One entry for each call of `add_factor` or `observe`."""
        return tuple(self._factors)

    @property
    def covariances(self) -> Mapping[str, Covariance]:
        """The unknown covariances that the factors use, by name."""
        return MappingProxyType(self._covariances)

    def add_variable(
        self,
        name: str,
        dim: int | None = None,
        size: int | None = None,
        observed: ArrayLike | None = None,
        labels: Iterable[Any] | None = None,
    ) -> Variable:
        """Add a variable node, or a plate of them.

        Parameters
        ----------
        name : str
        dim : int, optional
            The number of coordinates of each node. Without it, a node is a scalar.
        size : int, optional
            The number of nodes in a plate. Without it, there is one node.
        observed : array, optional
            Of shape `()`, `(dim,)`, `(size,)` or `(size, dim)`. NaN leaves a coordinate latent.
        labels : sequence, optional
            Distinct labels for the members, for `.loc`. They imply `size`.
        """
        name = as_name(name, "a variable")
        self._require_unused(name)
        return self._adopt(Variable(name, dim, size, observed, labels))

    def _adopt(self, variable: Variable) -> Variable:
        name = variable.name

        def what() -> str:
            return f"{name!r}, of shape ({' × '.join(f'{length:,}' for length in variable.shape)})"

        coordinates = max(variable._count, 1) * variable._width
        self._extent = self._extent.plus(what, variable._count, coordinates)
        self._defined[name] = np.zeros(variable._count, bool)
        self._variables[name] = variable
        self._snapshot, self._edition = None, object()
        return variable

    def add_factor(
        self,
        child: Members,
        mean: Affine | ArrayLike = 0,
        cov: Unknown | ArrayLike | None = None,
        var: Unknown | ArrayLike | None = None,
        name: str | None = None,
    ) -> Factor:
        """Say that child ~ N(mean, cov), with one factor node for each member of the child.

        Parameters
        ----------
        child : variable, or members of a plate
            A member has at most one defining factor. Add further evidence with `observe`.
        mean : array or affine expression
            Built from variables with `+`, `-`, `w * x`, `A @ x` and `gbp.dot`.
        cov : (d, d) or (n, d, d) array, or Covariance
            Positive semidefinite; zero is allowed.
        var : array or Covariance
            Variances of independent coordinates, broadcast to the child's shape. Give either
            this or `cov`.
        name : str, optional
            Without it, the factor node that defines `theta[3]` is called `f_theta[3]`.
        """
        if not isinstance(child, Members):
            raise ModelError(
                f"The child of a factor must be a variable or members of a plate, not {child!r}. "
                "For an expression, use g.observe(expression, value, var=...)."
            )
        if name is not None:
            self._require_unused(as_name(name, "a factor"))
        alignment = Alignment(self._variables, self._covariances)
        mean, cov, var, _ = alignment.factor(child, mean, cov, var)
        make = partial(Factor, child, name=name)
        own = child._of(self._own(child._variable))
        factor, marks = finite_factor(make, own, (mean, cov, var), self._factors)
        if factor._count or not own._members.size:  # infinite variances may have left no node
            factor = self._attach(factor)
        if marks is not NO_MARKS:
            own._variable._mark(marks, own._members)
        alignment.keep()
        return factor

    def observe(
        self,
        expression: Affine,
        value: ArrayLike | Message = 0,
        cov: Unknown | ArrayLike | None = None,
        var: Unknown | ArrayLike | None = None,
        name: str | None = None,
    ) -> Factor:
        """Say that value ~ N(expression, cov), with one factor node for each member.

        It adds no variable. It is a measurement, a second prior, or with `var=0` a constraint.

        Parameters
        ----------
        expression : variable or affine expression
        value : array or Message
            NaN leaves a coordinate out. A `Message` is multiplied in as it is, and takes no noise:
            on each member, or on a whole plate's coordinates if it has as many.
        cov, var : as in `add_factor`
        name : str, optional
            Without it, the factors are called "obs1", "obs2" and so on.

        Examples
        --------
        >>> g = FactorGraph()
        >>> a, b = g.add_variable("a"), g.add_variable("b")
        >>> g.observe(b - a, 2.0, var=0.1, name="odometry")
        <Factor 'odometry': 2 ~ N(b + A·a, 0.1)>
        """
        if name is not None:
            self._require_unused(name := as_name(name, "a factor"))
        alignment, name = Alignment(self._variables, self._covariances), name or self._next_name()
        factor = self._attach(observation(expression, value, cov, var, name, alignment))
        alignment.keep()
        return factor

    def _next_name(self) -> str:
        while self._taken_by(name := f"obs{self._unnamed + 1}"):
            self._unnamed += 1
        return name

    def given(self, values: Mapping[Any, ArrayLike]) -> Self:
        """A new graph in which these values are observed. This one stays as it is.

        Parameters
        ----------
        values : dict
            Keyed by variables, members, `observe` factors, or their names, such as "y[2]". NaN
            makes a value latent. With the same gaps as before, inference reuses its plan.

        Examples
        --------
        >>> g = FactorGraph()
        >>> x = g.add_variable("x", size=3)
        >>> g.given({"x[1]": 4.0})["x"].observed
        array([nan,  4., nan])
        """
        first, graph, gaps = self._written(), self.__copy__(), dict[str, bytes]()
        graph._edition, (changed, learnt) = object(), new_values(first, values)
        for at, factor in enumerate(graph._factors):
            if isinstance(factor, Observation) and (name := str(factor.name)) in changed:
                graph._factors[at] = factor._with(changed[name], factor._removed)
                gaps |= _new_gaps(name, factor._values, changed[name])
        for name in changed.keys() & graph._variables.keys():
            after = None if np.isnan(changed[name]).all() else changed[name]
            gaps |= _new_gaps(name, graph[name].observed, after)
            graph[name]._observed = after
            graph[name]._learnt = learnt.get(name, graph[name]._learnt)
        graph._written().inherit(first, gaps)
        graph._extent = graph._written().extent
        return graph

    def without(self, *factors: str | Factor | FactorNode) -> Self:
        """A new graph that lacks these factors, or factor nodes. This one stays as it is.

        What loses its defining factor has a flat prior. So `g.without(f).given(...)` sets a
        variable by intervention. The other nodes keep their names.

        Examples
        --------
        >>> g = FactorGraph()
        >>> x = g.add_variable("x", size=3)
        >>> _ = g.add_factor(x, var=1, name="prior")
        >>> [node.name for node in g.without("prior[1]").factors[0]]
        ['prior[0]', 'prior[2]']
        """
        graph = self.__copy__()
        left = remaining(graph._written(), factors)
        graph._factors, graph._factor_names, graph._covariances = [], set(), {}
        graph._snapshot, graph._extent, graph._edition = None, Extent(), object()
        for variable in list(graph._variables.values()):
            graph._adopt(variable)
        for factor in filter(None, left):
            graph._attach(factor)
        for name, variable in graph._variables.items():
            if variable._marks is not None:
                variable._marks = variable._marks * graph._defined[name][:, None]
        return graph

    def __copy__(self) -> Self:
        """An independent graph that shares the arrays, none of which ever changes."""
        graph = object.__new__(type(self))
        vars(graph).update(vars(self))
        graph._take_over(self)
        return graph

    def _take_over(self, other: FactorGraph) -> None:
        """Hold twins of its variables, and its factors on those."""
        self._variables = twins = {name: v._twin() for name, v in other._variables.items()}
        self._factors = [factor._rebound(lambda v: twins[v.name]) for factor in other._factors]
        self._covariances, self._factor_names = dict(other._covariances), set(other._factor_names)
        self._defined = {name: defined.copy() for name, defined in other._defined.items()}
        self._extent, self._unnamed, self._snapshot = other._extent, other._unnamed, None
        self._edition = other._edition

    def _attach(self, factor: Factor) -> Factor:
        is_hidden = factor.child._variable._is_hidden
        used = [term.source for term in factor._mean.terms]
        used += [factor.child._variable] * (not is_hidden)
        if any(self._variables.get(variable.name) is not variable for variable in used):
            factor = factor._rebound(self._own)
        child, name, nodes = factor.child, factor.name, factor._count * is_hidden
        if not is_hidden:
            self._require_undefined(child)
        require_no_marks(factor._mean, "be a parent")
        extent = self._extent.plus(
            lambda: f"the factor of {child._variable.name!r}",
            nodes,
            nodes * child._variable._width,
            edges_of(factor),
        )
        unknown = factor._spread.unknown
        if unknown is not None:
            self._require_consistent(unknown, name)
            known = self._covariances.get(unknown.name, unknown)
            self._covariances[unknown.name] = known._named(unknown._names)

        if name is not None:
            self._factor_names.add(name)
        if not is_hidden:
            self._defined[child._variable.name][child._members] = True
        self._factors.append(factor)
        self._extent = extent
        self._snapshot, self._edition = None, object()
        return factor

    def _own(self, variable: Variable) -> Variable:
        if self._variables.get(variable.name) != variable:
            raise ModelError(f"The variable {variable.name!r} belongs to another graph.")
        return self._variables[variable.name]

    def to_networkx(self) -> networkx.Graph[str]:
        """The bipartite graph, with one node for each member, under names such as `theta[3]`.

        Nodes have `kind` ("variable" or "factor") and `bipartite` (0 or 1). Variable nodes also
        have `variable`, `member`, `dim` and `observed` (true if wholly so). Edges have `role`
        ("child" or "parent").
        """
        from gaussbp.graph.export import to_networkx

        return to_networkx(self._spelt_out()._flat())

    def __getitem__(self, name: str) -> Variable:
        if not isinstance(name, str) or name not in self._variables:
            raise ModelError(f"The graph has no variable {name!r}.{suggest(name, self._variables)}")
        return self._variables[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._variables)

    def __contains__(self, name: object) -> bool:
        return name in self._variables

    def __repr__(self) -> str:
        nodes = sum(variable._count for variable in self._variables.values())
        factors = sum(factor._count for factor in self._factors)
        lines = [
            f"FactorGraph with {counted(nodes, 'variable node')} "
            f"and {counted(factors, 'factor node')}"
        ]
        for name, variable in islice(self._variables.items(), _SHOWN):
            lines.append(f"{name}: {variable._summary()}{self._prior_note(variable)}")
        if len(self._variables) > _SHOWN:
            lines.append(f"... and {counted(len(self._variables) - _SHOWN, 'more variable')}")
        lines += [factor._summary() for factor in self._factors[:_SHOWN]]
        if len(self._factors) > _SHOWN:
            lines.append(f"... and {counted(len(self._factors) - _SHOWN, 'more factor')}")
        return "\n  ".join(lines)

    def _repr_svg_(self) -> str:
        return markup(self)

    def _prior_note(self, variable: Variable) -> str:
        flat = ~self._defined[variable.name]
        if variable.observed is not None:
            flat &= np.isnan(variable.observed).reshape(-1, variable._width).any(axis=1)
        if not flat.any():
            return ""
        return ", flat prior" if flat.all() else f", flat prior on {flat.sum():,}"

    def _flat(self) -> FlatGraph:
        return self._written()

    def _spelt_out(self) -> FactorGraph:
        """The graph whose nodes and edges are those along which messages go."""
        return self

    def _written(self) -> FlatGraph:
        if self._snapshot is None or self._snapshot.is_stale:
            self._snapshot = FlatGraph(self._variables, self._factors, self._covariances)
            self._snapshot.edition = self._edition
        return self._snapshot

    def _taken_by(self, name: str) -> str | None:
        if name in self._variables:
            return "variable"
        if name in self._factor_names:
            return "factor"
        return "covariance" if name in self._covariances else None

    def _require_unused(self, name: str) -> None:
        if kind := self._taken_by(name):
            raise ModelError(f"The name {name!r} is taken by a {kind}. Choose another.")

    def _require_undefined(self, child: Members) -> None:
        members = child._members
        taken = members[self._defined[child._variable.name][members]]
        twice = int(taken[0]) if len(taken) else repeated(members)
        if twice is not None:
            raise ModelError(
                f"{child._variable._node_name(twice)!r} would have two defining factors. "
                "Add further evidence about it with g.observe."
            )

    def _require_consistent(self, unknown: Covariance, factor_name: str | None) -> None:
        known = self._covariances.get(unknown.name)
        if known is None:
            self._require_unused(unknown.name)
            if unknown.name == factor_name:
                raise ModelError(f"The factor and its covariance are both called {factor_name!r}.")
        elif known.dim != unknown.dim or not np.array_equal(known.mask, unknown.mask):
            raise ModelError(f"{unknown!r} differs from {known!r}, which the graph already uses.")


def _new_gaps(name: str, before: Floats | None, after: Floats | None) -> dict[str, bytes]:
    """Where values are missing now, if that has changed."""
    old, new = (b"" if v is None else np.packbits(np.isnan(v)).tobytes() for v in (before, after))
    return {} if old == new else {name: new}


def flatten(graph: FactorGraph, *, clumped: bool = True) -> FlatGraph:
    """The graph as it stands, in flat arrays. Later changes to the graph do not reach it."""
    if not isinstance(graph, FactorGraph):
        raise ModelError(f"Expected a FactorGraph, not {type(graph).__name__}.")
    return graph._flat() if clumped else graph._written()
