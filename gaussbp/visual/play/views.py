"""Which shared axes suit a model, and where its data stand on them."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.messages.rows import drop_rounding
from gaussbp.visual.cloud import Cloud
from gaussbp.visual.play.model import FactorNode, Model, View

Handle = dict[str, Any]

_POINTS = 61  # along a line's band


def views_of(model: Model) -> list[View]:
    """The best first."""
    latent = model.latent
    joined = {frozenset(factor.neighbours) for factor in model.factors.values()}
    is_chain = all({a.name, b.name} in joined for a, b in pairwise(latent))
    is_line = len(latent) == 1 and latent[0].width == 2 and len({*_abscissae(model)}) > 1
    fits: dict[View, bool] = {
        "grid": any(v.cell is not None for v in latent),
        "line": is_line,
        "chain": len(latent) > 3 and is_chain,
        "map": bool(latent) and all(v.width == 2 for v in latent),
        "curves": 0 < len(latent) <= 3 and all(v.width == 1 for v in latent),
        "intervals": True,
    }
    views = [view for view, is_fit in fits.items() if is_fit]
    return views + [model.view] * (model.view not in views)


def handles(model: Model) -> Iterator[Handle]:
    """What can be dragged: each datum and each prior's mean, with what it measures.

    `on` is the variable whose `coordinate` it measures, if it measures just that. On a map it
    measures `on` less `from`, and on a line it stands at `t`.
    """
    for factor in model.active:
        value, terms, field = model.seen(factor), factor.terms, "value"
        if not terms and factor.child is not None:
            if not model.variables[factor.child].latent:
                continue
            value, terms, field = factor.offset, {factor.child: np.eye(len(value))}, "offset"
        is_plain = field == "offset" or not factor.offset.any()
        is_plain &= all(model.variables[name].latent for name in terms)
        own = {"factor": factor.name, "field": field, "values": value}
        own["sd"] = np.sqrt(factor.scale * factor.cov.diagonal())
        if model.view == "map":
            if is_plain and len(value) == 2 and not np.isnan(value).any():
                yield from _on_a_map(own, terms)
        elif model.view == "line":
            if (t := abscissa(model, factor)) is not None:
                yield own | {"row": 0, "t": t}
        else:
            for row in np.flatnonzero(~np.isnan(value)).tolist():
                yield own | {"row": row} | (_measured(terms, row) if is_plain else {})


def _measured(terms: Any, row: int) -> Handle:
    if len(terms) == 1:
        ((name, A),) = terms.items()
        if (entries := A[row].tolist()).count(0) == len(entries) - 1 and 1 in entries:
            return {"on": name, "coordinate": entries.index(1)}
    return {}


def _on_a_map(own: Handle, terms: Any) -> Iterator[Handle]:
    roles = {"[[1.0, 0.0], [0.0, 1.0]]": "on", "[[-1.0, 0.0], [0.0, -1.0]]": "from"}
    ends = {roles.get(str((A + 0.0).tolist()), ""): name for name, A in terms.items()}
    if len(ends) == len(terms) and "on" in ends and "" not in ends:
        yield own | ends


def abscissa(model: Model, factor: FactorNode) -> float | None:
    """The t of a datum that measures w₀ + w₁t."""
    if len(factor.terms) != 1 or factor.offset.any() or np.isnan(model.seen(factor)).any():
        return None
    (A,) = factor.terms.values()
    return float(A[0, 1]) if A.shape == (1, 2) and A[0, 0] == 1 else None


def _abscissae(model: Model) -> list[float]:
    found = (abscissa(model, factor) for factor in model.factors.values())
    return [t for t in found if t is not None]


def along_the_line(model: Model) -> Floats:
    """Values of t that reach well beyond the data."""
    low, high = min(ts := _abscissae(model) or [0.0, 1.0]), max(ts)
    margin = (high - low) or 1.0
    return np.linspace(low - margin, high + margin, 2 * _POINTS)


def mapped(cloud: Cloud, A: Floats) -> Cloud:
    """The distribution of A x."""
    root, flat = (drop_rounding(A @ part, abs(A) @ abs(part)) for part in cloud[1:])
    return Cloud(A @ cloud.centre, root, flat)
