"""A multilevel model as an ordinary graph, in the user's units."""

import numpy as np

from gaussbp._arrays import Floats
from gaussbp.graph.expressions import Affine, dot
from gaussbp.graph.model import FactorGraph
from gaussbp.graph.traversal import grouped
from gaussbp.graph.variables import Members, Variable
from gaussbp.presets.multilevel.specification import Columns, Specification


def graph_of(spec: Specification) -> FactorGraph:
    """Each group's coefficients are its parent's, copied without noise, plus its own effects."""
    graph, design = FactorGraph(), _by_name(spec.fixed)
    above = graph.add_variable(spec.root_name, dim=len(design)) if design else None
    for layer, grouping in reversed(list(enumerate(spec.layers))):
        inherited, terms = list(design), spec.in_layer(layer)
        for term in terms:
            design = design | _by_name(term.columns)
        parts: list[Affine] = []
        if above is not None:
            parts.append(_placed(_members(above, spec.parents[layer]), inherited, list(design)))
        for term in terms:
            name, dim = spec.effect_names[term.name], term.covariance.dim
            effects = graph.add_variable(name, dim=dim, labels=grouping.labels)
            graph.add_factor(effects, cov=term.covariance)
            parts.append(_placed(effects, term.columns.names, list(design)))
        above = graph.add_variable(spec.layer_names[layer], len(design), labels=grouping.labels)
        graph.add_factor(above, mean=sum(parts[1:], parts[0]), var=0)

    y = graph.add_variable(spec.response, size=len(spec.y), observed=spec.y)
    X = np.reshape(list(design.values()), (len(design), len(spec.y))).T
    order, bounds = grouped(spec.stratum, max(len(spec.noise), 1))
    for stratum, rows in enumerate(np.split(order, bounds[1:-1])):
        offset, variance = spec.offset[rows], 1 / spec.weights[rows]
        graph.add_factor(
            y if len(rows) == len(y) else y[rows],
            mean=offset
            if above is None
            else dot(X[rows], _members(above, spec.leaf[rows])) + offset,
            var=spec.noise[stratum] * variance if spec.noise else variance,
        )
    return graph


def _by_name(columns: Columns) -> dict[str, Floats]:
    return dict(zip(columns.names, columns.table[columns.basis.kept], strict=True))


def _members(variable: Variable, index: object) -> Members:
    return variable if variable.size is None else variable[np.asarray(index)]


def _placed(source: Members, columns: list[str], all_columns: list[str]) -> Affine:
    if columns == all_columns:
        return source
    return source.__rmatmul__(np.equal.outer(np.array(all_columns, object), columns).astype(float))
