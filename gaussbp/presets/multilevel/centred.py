"""The graph that is fitted: a model's reduced rows, on its centred and scaled columns."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple, Protocol

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp.graph.expressions import Affine, Expression
from gaussbp.graph.model import FactorGraph, flatten
from gaussbp.graph.reduced import Omitted, ReducedGraph
from gaussbp.graph.terms import Term
from gaussbp.graph.traversal import grouped
from gaussbp.graph.variables import Members, Variable
from gaussbp.planning.reduction import Pile
from gaussbp.presets.multilevel.specification import Specification


class Moments(Protocol):
    """A sweep of that graph, whose plan also takes expressions. See `Solution` for the shapes."""

    def mean(self, members: Affine) -> Floats: ...

    def variance(self, members: Affine) -> Floats: ...

    def covariance(self, a: Affine, b: Affine) -> Floats: ...

    def draws(self, n: int, rng: np.random.Generator, of: list[Members]) -> list[Floats]: ...


class Fitted(NamedTuple):
    """The graph's posterior at some covariances.

    Attributes
    ----------
    fixed : the fixed effects less `shift`, if there are any
    effects, roots : by the name of each term, its effects, and a root of their prior covariance
    """

    moments: Moments
    fixed: Variable | None
    shift: Floats
    effects: Mapping[str, Variable]
    roots: Mapping[str, Floats]

    @property
    def fixed_mean(self) -> Floats:
        return self.shift if self.fixed is None else self.shift + self.moments.mean(self.fixed)[0]


class Held(NamedTuple):
    """`row` times the fixed effects is known to have this value."""

    row: Floats
    value: float

    def applied(self, fixed: Floats, z: Floats) -> tuple[Floats, Floats]:
        """The columns of the effects that remain, and the response less the known part."""
        axes, size = np.linalg.qr(self.row[:, None], mode="complete")
        return axes[:, 1:].T @ fixed, z - self.value / size[0] * axes[:, 0] @ fixed


def centred_graph(
    spec: Specification,
    data: Pile,
    totals: tuple[Ints, Floats],
    prior: Floats | None = None,
    *,
    with_fixed: bool = True,
    held: Held | None = None,
) -> ReducedGraph:
    """
    Parameters
    ----------
    data : on the leaves, with its columns in sweep order, and crossed ones group by group
    totals : per stratum, the number of rows in the table, and the length of the response's terms
    prior : further rows on the fixed effects and z, with variance 1
    with_fixed : False leaves the fixed effects out, which is the same as knowing them
    held : takes one of their dimensions out
    """
    count = len(spec.fixed.names)
    if held:
        others, fixed, z = np.split(data.table, [-count - 1, -1])
        data, count = data._replace(table=np.vstack([others, *held.applied(fixed, z)])), count - 1
    graph, beta = effects_graph(spec, count * with_fixed)
    omitted = dict[str | None, Omitted]()
    for k, (table, leaf) in enumerate(_by_stratum(data, len(totals[0]))):
        terms = list(_random_terms(spec, graph, table, leaf))
        terms += [term_of(beta, 0, table[-count - 1 : -1])] if beta else []
        noise = spec.noise[k] if spec.noise else None
        y = graph.add_variable(_unused(graph), size=len(leaf), observed=table[-1])
        graph.add_factor(y, sum_of(terms, len(leaf)), var=noise or 1.0)
        omitted[noise.name if noise else None] = Omitted(totals[0][k] - len(leaf), totals[1][k])
    add_prior(graph, beta, prior)
    return ReducedGraph(flatten(graph), omitted)


def effects_graph(spec: Specification, count: int) -> tuple[FactorGraph, Variable | None]:
    """A graph of the effects alone, and its `count` fixed ones."""
    graph = FactorGraph()
    beta = graph.add_variable(spec.root_name, count) if count else None
    for term in spec.terms:
        name, cov = spec.effect_names[term.name], term.covariance
        graph.add_factor(graph.add_variable(name, cov.dim, len(term.grouping)), cov=cov)
    return graph, beta


def add_prior(graph: FactorGraph, beta: Variable | None, prior: Floats | None) -> None:
    if beta and prior is not None and (rows := prior.shape[1]):
        y = graph.add_variable(_unused(graph), size=rows, observed=prior[-1])
        graph.add_factor(y, sum_of([term_of(beta, 0, prior[:-1])], rows), var=1.0)


def term_of(variable: Variable, members: Ints | int, table: Floats) -> Term:
    """`dot(table.T, variable[members])`, without copying the table."""
    return Term(variable, np.atleast_1d(members), table.T[:, None, :])


def sum_of(terms: list[Term], rows: int) -> Expression:
    return Expression(rows, None, tuple(terms), np.zeros((1, 1)))


def _by_stratum(data: Pile, strata: int) -> Iterator[tuple[Floats, Ints]]:
    """A stratum whose rows all reduced to zeros gets one of them back, to carry its variance."""
    order, bounds = grouped(data.stratum, strata) if strata > 1 else (None, [0, len(data.node)])
    for k in range(strata):
        rows = slice(None) if order is None else order[bounds[k] : bounds[k + 1]]
        if bounds[k] < bounds[k + 1]:
            yield data.table[:, rows], data.node[rows]
        else:
            yield np.zeros((len(data.table), 1)), np.zeros(1, np.intp)


def _random_terms(
    spec: Specification, graph: FactorGraph, table: Floats, node: Ints
) -> Iterator[Term]:
    for layer, parent in enumerate(spec.parents):
        for term in spec.in_layer(layer):
            yield term_of(graph[spec.effect_names[term.name]], node, table[term.span])
        table, node = table[spec.in_layer(layer)[-1].span.stop :], parent[node]
    for term in spec.crossed:  # a reduced row involves all their groups
        for group, own in enumerate(np.split(table[term.span], len(term.grouping))):
            yield term_of(graph[spec.effect_names[term.name]], group, own)


def _unused(graph: FactorGraph) -> str:
    """A name for some rows. The others come from a formula, in which none can start with "`"."""
    return f"`rows {len(graph.variables)}"
