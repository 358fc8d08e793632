"""From a `FactorGraph` to the playground's model."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gaussbp._util.arrays import Floats, as_floats
from gaussbp.errors import ModelError, TooLargeError
from gaussbp.graph.clumping.graph import Clumped
from gaussbp.graph.covariances import Covariance, Values, resolve
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.model import FactorGraph, flatten
from gaussbp.graph.names import Names, Node
from gaussbp.graph.parts import factor_node
from gaussbp.graph.tree import require_well_founded
from gaussbp.messages.noise import Noise
from gaussbp.visual.page.rules import MOST_DIM, covariance_of
from gaussbp.visual.play.layout import arranged, in_rows
from gaussbp.visual.play.model import FactorNode, Model, VariableNode, require_small
from gaussbp.visual.play.views import views_of

Positions = Mapping[Any, ArrayLike] | None


def model_of(graph: FactorGraph, covariances: Values = None, positions: Positions = None) -> Model:
    """An unknown covariance that is given no value starts as the identity."""
    flat = flatten(graph, clumped=False)
    _require_fit(flat)
    require_well_founded(flat)
    values = resolve(flat.covariances, _with_defaults(flat, covariances))
    names = Names(flat).distinct()
    places = _places(flat, names, positions)
    variables = [_variable(flat, node, names[Node(node)]) for node in range(flat.shown)]
    factors = [_factor(flat, node.number, names, values) for node in names if node.is_factor]
    model = Model(method="clump" if isinstance(graph, Clumped) else None)
    model = _with_cells(model.having(*variables, *factors), places)
    model = replace(model, view=views_of(model)[0])
    return arranged(model, places or (in_rows(model) if model.view == "chain" else {}))


def _require_fit(flat: FlatGraph) -> None:
    latent = sum(
        v._count * v._width if v.observed is None else int(np.isnan(v.observed).sum())
        for v in flat.named.values()
    )
    require_small(flat.shown + sum(factor._count for factor in flat.factors), latent)
    for name, variable in flat.variables.items():
        if variable._width > MOST_DIM:
            raise TooLargeError(
                f"The playground takes nodes of up to {MOST_DIM} coordinates, "
                f"and {name!r} has {variable._width:,}."
            )


def _with_defaults(flat: FlatGraph, given: Values) -> Values:
    if not isinstance(given, Mapping | None):
        return given
    named = {k.name if isinstance(k, Covariance) else k: v for k, v in (given or {}).items()}
    return {name: np.eye(c.dim or 1) for name, c in flat.covariances.items()} | named


def _value(flat: FlatGraph, node: int) -> Floats:
    return flat.value[flat.start[node] : flat.start[node + 1]].copy()


def _variable(flat: FlatGraph, node: int, name: str) -> VariableNode:
    variable, member = flat.member(node)
    own = VariableNode(name, variable.dim, _value(flat, node))
    if variable.size is None or name != variable._node_name(member):
        return own
    text = name[len(variable.name) + 1 : -1]
    is_number = variable._labels is None or variable._labels.values.dtype.kind == "i"
    return replace(own, plate=variable.name, label=int(text) if is_number else text)


def _factor(
    flat: FlatGraph, node: int, names: Mapping[Node, str], values: Mapping[str, Noise]
) -> FactorNode:
    factor, value, has_child = factor_node(flat, node), _value(flat, node), node < flat.shown
    kept = np.arange(len(value)) if has_child else np.flatnonzero(~np.isnan(value))
    terms: dict[str, Floats] = {}
    for term in factor._mean.terms:
        parent = names[Node(flat.first[term.variable.name] + int(term.members[0]))]
        terms[parent] = terms.get(parent, 0.0) + term.rows(kept)[0]
    unknown = factor._spread.unknown
    known = None if unknown else factor._spread.cov
    cov = covariance_of(known, *factor._spread.resolved(values), len(value), kept)
    # Factors that were added one at a time, as "obs1" and "obs2", share a slider.
    stem = re.sub(r"(?<=[^\d\[])(\d+|\[.*\])$", "", factor.name or f"f_{flat.member(node)[0].name}")
    return FactorNode(
        name=names[Node(node, True)],
        group=unknown.name if unknown else stem,
        terms=terms,
        offset=np.broadcast_to(factor._mean.offset[0], len(value))[kept],
        cov=cov if cov.any() else np.eye(len(kept)),  # so that a slider can give it some noise
        scale=float(cov.any()),
        child=names[Node(node)] if has_child else None,
        value=None if has_child else value[kept],
        log_scale=factor._log_scale,
    )


def _places(flat: FlatGraph, names: Mapping[Node, str], positions: Positions) -> dict[str, complex]:
    if not isinstance(positions, Mapping | None):
        raise ModelError("positions must be a dictionary from nodes to (x, y).")
    places, lookup = dict[str, complex](), Names(flat)
    for key, given in (positions or {}).items():
        numbers, is_factor = lookup.numbers(key)
        points = np.atleast_2d(as_floats(given, f"The position of {key!r}"))
        if points.shape != (len(numbers), 2):
            raise ModelError(f"positions needs one (x, y) for each node of {key!r}.")
        for number, point in zip(numbers.tolist(), points.tolist(), strict=True):
            places[names[Node(number, is_factor)]] = complex(*point)
    if len(set(places.values())) < len(places):
        raise ModelError("positions puts two nodes in the same place.")
    return places


def _with_cells(model: Model, places: Mapping[str, complex]) -> Model:
    """Scalars whose places fill most of a lattice are a grid."""
    if not all(v.width == 1 and v.name in places for v in model.latent):
        return model
    points = [places[v.name] for v in model.latent]
    across, down = sorted({p.real for p in points}), sorted({-p.imag for p in points})
    if min(len(across), len(down)) < 2 or len(points) < max(4, 0.75 * len(across) * len(down)):
        return model
    cells = (complex(across.index(p.real), down.index(-p.imag)) for p in points)
    return model.having(*(replace(v, cell=c) for v, c in zip(model.latent, cells, strict=True)))
