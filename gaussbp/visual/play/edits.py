"""The changes that the page may ask for. Each takes a model and gives a new one, or raises."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.errors import ModelError
from gaussbp.visual.cloud import Cloud
from gaussbp.visual.play.layout import arranged
from gaussbp.visual.play.model import FactorNode, Model, VariableNode, require_small
from gaussbp.visual.play.request import Request
from gaussbp.visual.play.views import abscissa

Clouds = Mapping[str, Cloud]


def set_numbers(model: Model, request: Request, _: Clouds) -> Model:
    """A node's `value`; or a factor's `offset`, or the matrices of some of its `terms`."""
    node = model.node(request.get("name"))
    if "value" in request:
        is_observation = isinstance(node, FactorNode) and node.child is None
        held = model.variables[node.child] if isinstance(node, FactorNode) and node.child else node
        value = request.array("value", np.shape(held.value), missing=not is_observation)  # type: ignore[arg-type]
        model = model.having(replace(held, value=value))
    if isinstance(node, FactorNode) and "offset" in request:
        offset = request.array("offset", node.offset.shape)
        model = model.having(replace(model.factors[node.name], offset=offset))
    if isinstance(node, FactorNode) and "terms" in request:
        given = request.part("terms")
        terms = {n: given.array(n, A.shape) if n in given else A for n, A in node.terms.items()}
        model = model.having(replace(model.factors[node.name], terms=terms))
    return _checked(model)


def set_scale(model: Model, request: Request, _: Clouds) -> Model:
    """Of one factor, or of a `group`. A null scale is flat."""
    key = "group" if "group" in request else "name"
    chosen = [f for f in model.factors.values() if getattr(f, key) == request.get(key)]
    if not chosen:
        raise ModelError(f"There is no factor {request.get(key)!r:.60}.")
    scale = float(request.array("scale", (), missing=True))
    if scale < 0:
        raise ModelError("A variance cannot be negative.")
    return model.having(
        *(replace(f, scale=math.inf if math.isnan(scale) else scale) for f in chosen)
    )


def add_variable(model: Model, request: Request, clouds: Clouds) -> Model:
    """Alone, and so flat; or as the child of `parent`."""
    parent = model.variable(request.get("parent")) if "parent" in request else None
    like = parent or next(reversed(model.latent), None)
    dim, width = (like.dim, like.width) if like else (None, 1)
    variable = VariableNode(model.unused("x"), dim, np.full(width, np.nan))
    places = {variable.name: request.point("at")} if "at" in request else {}
    if parent is None:
        return _placed(model.having(variable), places)
    name = model.unused("f") if (name := f"f_{variable.name}") in model.places else name
    noise = _noise(model, width, lambda f: _latent_count(model, f) > 1, "link")
    step = np.zeros(width) + (model.view == "map") * np.eye(width)[0] * _spread(clouds)
    factor = replace(noise, name=name, terms={parent.name: np.eye(width)}, child=variable.name)
    return _placed(model.having(variable, replace(factor, offset=step)), places)


def add_data(model: Model, request: Request, clouds: Clouds) -> Model:
    """A measurement of a variable, like those that the model has. On a line, it stands at `t`."""
    variable = model.variable(request.get("name"))
    A = np.eye(2 if model.view == "map" and variable.width > 1 else 1, variable.width)
    if model.view == "line" and variable.width == 2:
        ts = [t for f in model.factors.values() if (t := abscissa(model, f)) is not None]
        A[0, 1] = request.array("t", ()) if "t" in request else np.mean(ts or [0.0])
    noise = _noise(
        model, len(A), lambda f: not np.isnan(model.seen(f)).any() and len(f.terms) == 1, "data"
    )
    if "value" in request:
        value = request.array("value", (len(A),))
    else:
        value = _tidy(A @ _centre(variable, clouds), noise)
    name = model.unused("obs")
    return _placed(model.having(replace(noise, name=name, terms={variable.name: A}, value=value)))


def add_prior(model: Model, request: Request, clouds: Clouds) -> Model:
    variable = model.variable(request.get("name"))
    if any(factor.child == variable.name for factor in model.factors.values()):
        raise ModelError(f"A factor defines {variable.name!r} already. Add data to it instead.")
    name = model.unused("f") if (name := f"f_{variable.name}") in model.places else name
    noise = _noise(model, variable.width, lambda f: not f.terms, "prior")
    factor = replace(noise, name=name, child=variable.name, scale=1.0)
    return _placed(model.having(replace(factor, offset=_tidy(_centre(variable, clouds), noise))))


def join(model: Model, request: Request, clouds: Clouds) -> Model:
    """Measure the difference of two variables: as zero, or on a map as what it seems to be."""
    a, b = model.variable(request.get("name")), model.variable(request.get("to"))
    if a is b:
        raise ModelError(f"Pick another variable to join {a.name!r} to.")
    rows = min(a.width, b.width)
    terms = {b.name: np.eye(rows, b.width), a.name: 0.0 - np.eye(rows, a.width)}
    noise = _noise(model, rows, lambda f: _latent_count(model, f) > 1, "link")
    gap = _centre(b, clouds)[:rows] - _centre(a, clouds)[:rows]
    value = _tidy(gap, noise) * (model.view == "map") + 0.0
    return _placed(
        model.having(replace(noise, name=model.unused("link"), terms=terms, value=value))
    )


def remove(model: Model, request: Request, _: Clouds) -> Model:
    """A variable takes its factors with it, and those take the data that nothing else uses."""
    name = model.node(request.get("name")).name
    factors = {n: f for n, f in model.factors.items() if name not in (n, *f.neighbours)}
    used = {neighbour for factor in factors.values() for neighbour in factor.neighbours}
    loose = {n for f in model.factors.values() for n in f.neighbours} - used
    variables = {
        n: v for n, v in model.variables.items() if n != name and (v.latent or n not in loose)
    }
    places = {n: model.places[n] for n in (*variables, *factors)}
    return replace(model, variables=variables, factors=factors, places=places)


EDITS: dict[str, Callable[[Model, Request, Clouds], Model]] = {
    "set": set_numbers,
    "scale": set_scale,
    "add variable": add_variable,
    "add data": add_data,
    "add prior": add_prior,
    "join": join,
    "remove": remove,
}


def _checked(model: Model) -> Model:
    nodes = len(model.variables) + len(model.factors)
    require_small(nodes, sum(len(variable.latent) for variable in model.latent))
    return model


def _placed(model: Model, places: Mapping[str, complex] | None = None) -> Model:
    return arranged(_checked(model), {**model.places, **(places or {})})


def _latent_count(model: Model, factor: FactorNode) -> int:
    return sum(bool(model.variables[name].latent) for name in factor.neighbours)


def _noise(model: Model, rows: int, is_like: Callable[[FactorNode], Any], group: str) -> FactorNode:
    """A blank factor, with the noise and the slider of the model's first such factor."""
    like = next((f for f in model.active if len(f.offset) == rows and is_like(f)), None)
    if like is None:
        return FactorNode("", group, {}, np.zeros(rows), np.eye(rows))
    return FactorNode("", like.group, {}, np.zeros(rows), like.cov, like.scale)


def _centre(variable: VariableNode, clouds: Clouds) -> Floats:
    cloud = clouds.get(variable.name)
    return np.nan_to_num(variable.value if cloud is None else cloud.centre)


def _spread(clouds: Clouds) -> float:
    """A step that shows, beside the distances between the means."""
    across = [float(cloud.centre[0]) for cloud in clouds.values()] or [0.0]
    return float(f"{(max(across) - min(across)) / 5:.1g}") or 1.0


def _tidy(value: Floats, noise: FactorNode) -> Floats:
    """Rounded to about a tenth of the noise."""
    return np.round(value, 1 - math.floor(math.log10(noise.cov.max()) / 2)) + 0.0
