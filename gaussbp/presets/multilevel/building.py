"""A multilevel model as an ordinary graph, in the user's units."""

from functools import partial

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp.graph.clumping.graph import clump
from gaussbp.graph.expressions import Affine, dot
from gaussbp.graph.model import FactorGraph
from gaussbp.graph.plates import LaterLabels
from gaussbp.graph.traversal import grouped
from gaussbp.graph.variables import Members, Variable
from gaussbp.presets.multilevel.groups import Grouping
from gaussbp.presets.multilevel.specification import Columns, Specification, Term

Source = tuple[Floats, Variable, Ints]
"""A part of the response's mean: its (rows, columns), their coefficients, and each row's member."""


def graph_of(spec: Specification) -> FactorGraph:
    graph, root, data = FactorGraph(), None, spec.rows
    if spec.fixed.names:
        root = graph.add_variable(spec.root_name, dim=len(spec.fixed.names))
    sources = _crossed(graph, spec, root) if spec.crossed else _nested(graph, spec, root)
    y = graph.add_variable(spec.response, size=spec.count, observed=data.y)
    strata: list[Ints | slice] = [slice(None)]
    if len(spec.noise) > 1:
        order, bounds = grouped(data.stratum, len(spec.noise))
        strata = [*np.split(order, bounds[1:-1])]
    for stratum, rows in enumerate(strata):
        terms = (dot(X[rows], _members(variable, group[rows])) for X, variable, group in sources)
        variance = 1.0 if spec.scales.source is None else 1 / data.weights[rows]
        graph.add_factor(
            y[rows] if len(strata) > 1 else y,
            mean=sum(terms, data.offset[rows] if spec.offsets else 0.0),
            var=spec.noise[stratum] * variance if spec.noise else variance,
        )
    return clump(graph, spec.max_dim) if spec.crossed and spec.max_dim else graph


def _nested(graph: FactorGraph, spec: Specification, above: Variable | None) -> list[Source]:
    """Each group's coefficients are its parent's, copied without noise, plus its own effects."""
    design = _by_name(spec, spec.fixed)
    for layer, grouping in reversed(list(enumerate(spec.layers))):
        inherited, terms = list(design), spec.in_layer(layer)
        for term in terms:
            design = design | _by_name(spec, term.columns)
        parts: list[Affine] = []
        if above is not None:
            parts.append(_placed(_members(above, spec.parents[layer]), inherited, list(design)))
        parts += [_placed(_effects(graph, spec, t), t.columns.names, list(design)) for t in terms]
        above = _plate(graph, spec.layer_names[layer], len(design), grouping)
        graph.add_factor(above, mean=sum(parts[1:], parts[0]), var=0)
    return [] if above is None else [(_matrix(design), above, spec.leaf)]


def _crossed(graph: FactorGraph, spec: Specification, root: Variable | None) -> list[Source]:
    sources = [] if root is None else [(_matrix(_by_name(spec, spec.fixed)), root, spec.leaf)]
    return sources + [
        (_matrix(_by_name(spec, term.columns)), _effects(graph, spec, term), term.grouping.codes)
        for term in spec.terms
    ]


def _effects(graph: FactorGraph, spec: Specification, term: Term) -> Variable:
    effects = _plate(graph, spec.effect_names[term.name], term.covariance.dim, term.grouping)
    graph.add_factor(effects, cov=term.covariance)
    return effects


def _plate(graph: FactorGraph, name: str, dim: int | None, grouping: Grouping) -> Variable:
    labels = LaterLabels(len(grouping), partial(getattr, grouping, "labels"), name)
    return graph._adopt(Variable(name, dim, None, None, labels))


def _matrix(design: dict[str, Floats]) -> Floats:
    return np.array(list(design.values())).T


def _by_name(spec: Specification, columns: Columns) -> dict[str, Floats]:
    table = spec.rows.tables[columns.part]
    return dict(zip(columns.names, table[columns.basis.kept], strict=True))


def _members(variable: Variable, index: object) -> Members:
    return variable if variable.size is None else variable[np.asarray(index)]


def _placed(source: Members, columns: list[str], all_columns: list[str]) -> Affine:
    if columns == all_columns:
        return source
    return source.__rmatmul__(np.equal.outer(np.array(all_columns, object), columns).astype(float))
