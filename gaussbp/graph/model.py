"""`FactorGraph`: the container that users build."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from gaussbp._util.arrays import Bools, as_name, suggest
from gaussbp._util.display import markup
from gaussbp._util.text import counted
from gaussbp.errors import ModelError
from gaussbp.graph.covariances import Covariance, Unknown
from gaussbp.graph.expressions import Affine
from gaussbp.graph.factors import Factor, repeated
from gaussbp.graph.flat import Extent, FlatGraph, edges_of
from gaussbp.graph.variables import Members, Variable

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
        self._extent = Extent()
        self._snapshot: FlatGraph | None = None

    @property
    def variables(self) -> Mapping[str, Variable]:
        """The variables by name, in the order in which they were added."""
        return MappingProxyType(self._variables)

    @property
    def factors(self) -> tuple[Factor, ...]:
        """One entry for each call of `add_factor`."""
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
        self._snapshot = None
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
            A member has at most one defining factor. Add further evidence as an observed child.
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
                "To observe an expression, make it the mean of an observed variable."
            )
        if name is not None:
            self._require_unused(as_name(name, "a factor"))
        return self._attach(Factor(child, mean, cov, var, name))

    def _attach(self, factor: Factor) -> Factor:
        child, name = factor.child, factor.name
        for variable in (child._variable, *(term.variable for term in factor._mean.terms)):
            if self._variables.get(variable.name) is not variable:
                raise ModelError(f"The variable {variable.name!r} belongs to another graph.")
        self._require_undefined(child)
        extent = self._extent.plus(
            lambda: f"the factor of {child._variable.name!r}", edges=edges_of(factor)
        )
        unknown = factor._spread.unknown
        if unknown is not None:
            self._require_consistent(unknown, name)
            self._covariances.setdefault(unknown.name, unknown)

        if name is not None:
            self._factor_names.add(name)
        self._defined[child._variable.name][child._members] = True
        self._factors.append(factor)
        self._extent = extent
        self._snapshot = None
        return factor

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
        factors = sum(int(defined.sum()) for defined in self._defined.values())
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
        if self._snapshot is None:
            self._snapshot = FlatGraph(self._variables, self._factors, self._covariances)
        return self._snapshot

    def _require_unused(self, name: str) -> None:
        for kind, names in (
            ("variable", self._variables),
            ("factor", self._factor_names),
            ("covariance", self._covariances),
        ):
            if name in names:
                raise ModelError(f"The name {name!r} is taken by a {kind}. Choose another.")

    def _require_undefined(self, child: Members) -> None:
        members = child._members
        taken = members[self._defined[child._variable.name][members]]
        twice = int(taken[0]) if len(taken) else repeated(members)
        if twice is not None:
            raise ModelError(
                f"{child._variable._node_name(twice)!r} would have two defining factors. "
                "Add further evidence about it as an observed child."
            )

    def _require_consistent(self, unknown: Covariance, factor_name: str | None) -> None:
        known = self._covariances.get(unknown.name)
        if known is None:
            self._require_unused(unknown.name)
            if unknown.name == factor_name:
                raise ModelError(f"The factor and its covariance are both called {factor_name!r}.")
        elif known.dim != unknown.dim or not np.array_equal(known.mask, unknown.mask):
            raise ModelError(f"{unknown!r} differs from {known!r}, which the graph already uses.")


def flatten(graph: FactorGraph, *, clumped: bool = True) -> FlatGraph:
    """The graph as it stands, in flat arrays. Later changes to the graph do not reach it."""
    if not isinstance(graph, FactorGraph):
        raise ModelError(f"Expected a FactorGraph, not {type(graph).__name__}.")
    return graph._flat() if clumped else graph._written()
