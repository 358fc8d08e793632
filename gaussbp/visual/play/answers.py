"""What the page is told: the model's outline when that changes, and numbers every time."""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from gaussbp._util.text import listed, number, printable
from gaussbp.graph.model import FactorGraph, flatten
from gaussbp.visual.cloud import Cloud
from gaussbp.visual.labels import Labeller, factor_label
from gaussbp.visual.play.exact import Exact
from gaussbp.visual.play.loops import Loops
from gaussbp.visual.play.model import Model
from gaussbp.visual.play.views import along_the_line, handles, mapped, views_of

Json = dict[str, Any]


def outline(model: Model, loops: Loops) -> Json:
    """All that takes a new drawing, rather than new numbers in the old one."""
    labels = _labels(tuple(model.variables), tuple((n, f.child) for n, f in model.factors.items()))
    variables = [
        {"name": v.name, **labels[v.name], "width": v.width, "latent": v.latent, "cell": v.cell}
        for v in model.variables.values()
    ]
    factors = [
        {"name": f.name, **labels[f.name], "child": f.child, "parents": list(f.terms)}
        | {"flat": f.is_flat, "group": f.group}
        for f in model.factors.values()
    ]
    return {
        "variables": variables,
        "factors": factors,
        "groups": [[g, printable(g)] for g in dict.fromkeys(f["group"] for f in factors)],  # type: ignore[arg-type]
        **loops._asdict(),
        **{key: getattr(model, key) for key in ("view", "method", "scene", "note")},
        "views": views_of(model),
    }


@lru_cache(maxsize=4)
def _labels(variables: tuple[str, ...], factors: tuple[tuple[str, str | None], ...]) -> Json:
    """Each node's name, as text and as a label. `factors` has their names and children."""
    labeller = Labeller(flatten(FactorGraph()))
    labels = {name: labeller.name(name) for name in variables}
    for name, child in factors:
        is_unnamed = child is not None and name == f"f_{child}"
        labels[name] = factor_label(labels[str(child)]) if is_unnamed else labeller.name(name)
    return {n: {"text": printable(n), "label": label._asdict()} for n, label in labels.items()}


def parameters(model: Model) -> Json:
    """The numbers that can be edited. Lists follow the order of the outline."""
    factors = [
        {"terms": list(f.terms.values()), "offset": f.offset, "value": f.value}
        | {"scale": f.scale, "unit": math.sqrt(f.cov.diagonal().max())}
        for f in model.factors.values()
    ]
    return {
        "places": [model.places[name] for name in (*model.variables, *model.factors)],
        "values": [variable.value for variable in model.variables.values()],
        "factors": factors,
        "handles": list(handles(model)),
    }


def layer(model: Model, clouds: Mapping[str, Cloud]) -> Json:
    """Beliefs or marginals, as the model's view draws them. What has no cloud is flat."""
    nodes: list[Json] = []
    for variable in model.latent:
        unseen = np.diag(np.isnan(variable.value) * 1.0)
        cloud = clouds.get(variable.name) or Cloud(
            np.nan_to_num(variable.value), 0 * unseen, unseen
        )
        nodes.append({"mean": cloud.centre, "sd": cloud.sd, "words": cloud.readings()})
        if model.view == "map" and variable.width > 1 and np.isfinite(cloud.sd[:2]).all():
            axes, radii, _ = np.linalg.svd(cloud.root[:2], full_matrices=False)
            nodes[-1]["axes"] = (axes * radii).T
    if (name := _line_of(model)) in clouds:
        line = mapped(clouds[name], np.vander(along_the_line(model), 2, increasing=True))
        return {"nodes": nodes, "line": [along_the_line(model), line.centre, line.sd]}
    return {"nodes": nodes}


def fitted(model: Model, exact: Exact, rows: list[Json]) -> None:
    """Give each datum that measures no single coordinate the posterior of what it does measure."""
    for row in rows if model.view == "intervals" and exact.clouds else ():
        if "on" not in row:
            factor, k = model.factors[row["factor"]], [row["row"]]
            cloud = exact.of_sum({name: A[k] for name, A in factor.terms.items()})
            row["fitted"] = [cloud.centre[0] + factor.offset[k[0]], cloud.sd[0]]


def draws(model: Model, exact: Exact, count: int, seed: int) -> Json | None:
    if not count or not exact.is_proper or not exact.clouds:
        return None
    values = exact.draws(count, seed)
    found: Json = {"nodes": [values[variable.name] for variable in model.latent]}
    if name := _line_of(model):
        ends = along_the_line(model)[[0, -1]]
        found["line"] = [ends, values[name] @ np.vander(ends, 2, increasing=True).T]
    return found


def evidence(exact: Exact) -> Json:
    """The log evidence, or why there is none."""
    if exact.is_impossible:
        return {"value": None, "words": "−∞: the data are impossible"}
    if flat := [name for name, cloud in exact.clouds.items() if cloud.flat.any()]:
        return {"value": None, "words": printable(f"none: nothing pins down {listed(flat, 2)}")}
    if exact.is_redundant:
        return {"value": None, "words": "none: noise-free data repeat each other"}
    return {"value": exact.log_evidence, "words": number(exact.log_evidence).replace("-", "−")}


def _line_of(model: Model) -> str:
    pairs = (v.name for v in model.latent if v.width == 2 and model.view == "line")
    return next(pairs, "")
