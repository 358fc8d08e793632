"""R's functions that make factors. `_state` keeps what one learns from the first rows it sees."""

import math
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import (
    Contrasts,
    CustomContrasts,
    PolyContrasts,
    TreatmentContrasts,
)

from gaussbp._util.memory import require_memory
from gaussbp._util.text import listed
from gaussbp.presets.multilevel import tables
from gaussbp.presets.multilevel.formulas.terms import require_columns
from gaussbp.presets.multilevel.formulas.values import (
    Basis,
    Factor,
    as_count,
    as_labels,
    as_number,
    as_text,
)

State = dict[Any, Any]

_PER_LABEL = 20  # the memory of a level's name, in numbers


def as_factor(x: Any, _state: State) -> Factor:
    if isinstance(x, Factor):
        return x
    if np.ndim(x) != 1 and np.shape(x)[1:] != (1,):
        raise ValueError("a factor needs one label for each row.")
    labels = x if isinstance(x, pd.Series) else pd.Series(np.ravel(x))
    if "levels" not in _state:
        labels = pd.Series(tables.as_levels(labels, "A factor"))
        _state["levels"] = labels.cat.categories
    return Factor(labels, _state["levels"])


def occurring(factor: Factor) -> "pd.Index[Any]":
    return factor.levels[np.bincount(factor.codes() + 1, minlength=len(factor.levels) + 1)[1:] > 0]


def factor(
    x: Any,
    levels: Any = None,
    labels: Any = None,
    *,
    ordered: Any = None,
    contrasts: Any = None,
    _state: State,
) -> Factor:
    """formulaic's `factor(x, contr.sum)` is understood too."""
    if levels is not None and np.ndim(levels) != 1 and not np.isscalar(levels):
        levels, contrasts = None, levels
    result = Factor(*as_factor(x, _state)[:3])
    if levels is not None:
        result = _with_levels(result, levels)
    else:
        if "occurring" not in _state:
            _state["occurring"] = occurring(result)
        result = result._replace(levels=_state["occurring"])
    if labels is not None:
        names = as_text(np.ravel(labels)).tolist()
        if len(names) != len(result.levels):
            raise ValueError(f"it has {len(names)} labels for {len(result.levels)} levels.")
        result = Factor.of_codes(result.codes(), names)._replace(is_ordered=result.is_ordered)
    if ordered is not None:
        result = as_ordered(result, {}) if ordered else result._replace(is_ordered=False)
    elif result.is_ordered and isinstance(x, Factor) and x.contrasts is PolyContrasts:
        result = as_ordered(result, {})
    return result._replace(contrasts=_checked(contrasts)) if contrasts is not None else result


def _with_levels(factor: Factor, levels: Any) -> Factor:
    """They are matched as text, as in R."""
    given, names = np.ravel(levels).tolist(), as_text(np.ravel(levels)).tolist()
    if len(set(names)) < len(names):
        raise ValueError("levels= has a level twice.")
    own = dict(zip(as_text(factor.levels), factor.levels.tolist(), strict=True))
    if isinstance(levels, np.ndarray):  # from c(), whose whole numbers are floats
        given = [own.get(name, level) for name, level in zip(names, given, strict=True)]
    codes, found = pd.factorize(factor.labels)
    at = pd.Index(names).get_indexer(pd.Index(as_text(found)))
    if (at < 0).any():
        raise ValueError(f"levels= lacks {listed(found[at < 0].tolist())}.")
    return Factor.of_codes(np.append(at, -1)[codes], given)._replace(is_ordered=factor.is_ordered)


def as_ordered(x: Any, _state: State) -> Factor:
    return as_factor(x, _state)._replace(is_ordered=True, contrasts=PolyContrasts)


def ordered(x: Any, levels: Any = None, labels: Any = None, *, _state: State) -> Factor:
    return factor(x, levels, labels, ordered=True, _state=_state)


def with_contrasts(
    x: Any,
    contrasts: Any = None,
    *,
    levels: Any = None,
    base: Any = None,
    spans_intercept: bool = True,
    _state: State,
) -> Factor:
    """`C`. R's `base` is a level's position, and formulaic's `contr.treatment(base)` a level."""
    result = factor(x, levels, _state=_state)
    if base is not None:
        if contrasts not in (None, TreatmentContrasts):
            raise ValueError("base= goes with treatment contrasts.")
        contrasts = TreatmentContrasts(result.levels.tolist()[_place(result, base, "base")])
    contrasts = result.contrasts if contrasts is None else _checked(contrasts)
    return result._replace(contrasts=contrasts, is_whole=not spans_intercept)


def _checked(contrasts: Any) -> Any:
    if isinstance(contrasts, Contrasts):
        return contrasts
    if isinstance(contrasts, type) and issubclass(contrasts, Contrasts):
        return contrasts
    # R would fill up a vector or a narrow matrix with further contrasts.
    if isinstance(contrasts, dict) or (
        np.ndim(contrasts) == 2 and not isinstance(contrasts, Basis)
    ):
        return CustomContrasts(contrasts)
    if isinstance(contrasts, Basis) and contrasts.shape[1] == len(contrasts) - 1:
        return CustomContrasts(np.asarray(contrasts))
    raise ValueError("contrasts are the likes of contr.sum, or a column for each level but one.")


def _place(factor: Factor, number: Any, name: str) -> int:
    if (place := as_count(number, name, 1)) > len(factor.levels):
        raise ValueError(
            f"{name} = {place} is a position, and there are {len(factor.levels)} levels. To name a "
            "level, put it in quotes."
        )
    return place - 1


def relevel(x: Any, ref: Any, *, _state: State) -> Factor:
    result = Factor(*as_factor(x, _state)[:2])
    first = result.position(ref) if isinstance(ref, str) else _place(result, ref, "ref")
    order = [first, *(k for k in range(len(result.levels)) if k != first)]
    return result._replace(levels=result.levels[order])


def interaction(
    *factors: Any,
    drop: bool = False,
    sep: str = ".",
    lex_order: bool = False,
    _state: State | None = None,
) -> Factor:
    """The first factor varies fastest, or with `lex_order` the last."""
    _state = {} if _state is None else _state
    own = [as_factor(x, _state.setdefault(k, {})) for k, x in enumerate(factors)]
    count, way = math.prod(len(each.levels) for each in own), 1 if lex_order else -1
    require_memory(_PER_LABEL * count, f"An interaction of {count:,} levels")
    codes = np.array([each.codes() for each in own[::way]])
    joint = np.ravel_multi_index(tuple(codes), [len(each.levels) for each in own[::way]], "clip")
    if "names" not in _state:
        words = product(*(as_text(each.levels) for each in own[::way]))
        _state["names"] = [sep.join(word[::way]) for word in words]
    result = Factor.of_codes(np.where((codes < 0).any(axis=0), -1, joint), _state["names"])
    return factor(result, _state=_state) if drop else result


def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: Any = 3,
    ordered_result: bool = False,
    *,
    _state: State,
) -> Any:
    x, edges = as_number(x), np.sort(as_number(breaks).ravel())
    if len(edges) == 1:
        if "edges" not in _state:
            _state["edges"] = _even_edges(x[np.isfinite(x)], as_count(edges, "breaks", 2))
        edges = _state["edges"]
    if not (edges[1:] > edges[:-1]).all():
        raise ValueError("the breaks must all differ.")
    codes = np.searchsorted(edges, x, "left" if right else "right") - 1
    if include_lowest:
        codes[x == edges[0 if right else -1]] = 0 if right else len(edges) - 2
    codes[codes == len(edges) - 1] = -1
    if labels is False:
        return pd.Series(np.where(codes < 0, np.nan, codes + 1.0))
    if labels is None:
        labels = _intervals(edges, as_count(dig_lab, "dig.lab", 1), right, include_lowest)
    elif np.size(labels) != len(edges) - 1:
        raise ValueError(f"it has {np.size(labels)} labels for {len(edges) - 1} intervals.")
    result = Factor.of_codes(codes, as_text(np.ravel(labels)))
    return as_ordered(result, {}) if ordered_result else result


def _even_edges(x: Any, count: int) -> Any:
    """The outer two are moved out by a thousandth of the range, as in R."""
    require_memory(_PER_LABEL * count, f"A cut into {count:,} intervals")
    low, high = x.min(), x.max()
    edges = low + np.arange(count + 1) * ((high - low) / count)
    edges[[0, -1]] = low - (high - low) / 1000, high + (high - low) / 1000
    return edges


def _intervals(edges: Any, digits: int, right: bool, include_lowest: bool) -> list[str]:
    for shown in range(digits, max(digits, 17) + 1):
        words = [f"{edge + 0.0:.{shown}g}".replace("inf", "Inf") for edge in edges]
        if len(set(words)) == len(words):
            break
    names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(words)]
    if include_lowest:
        end = 0 if right else -1
        names[end] = f"[{names[end][1:-1]}]"
    return names


def dummy(f: Any, levelsToKeep: Any = None, *, _state: State) -> Any:
    """lme4's: indicators of the levels that are named, or of all but the first."""
    own = as_factor(f, _state)
    kept = own.levels[1:] if levelsToKeep is None else np.ravel(levelsToKeep)
    require_columns(len(kept), len(own.labels), "dummy()")
    codes = own.codes()[:, None]
    table = np.where(codes < 0, np.nan, codes == [own.position(level) for level in kept])
    return table[:, 0] if len(kept) == 1 else table.view(Basis)


def hashed(data: Any, levels: Any, *, spans_intercept: bool = False) -> Factor:
    require_columns(count := as_count(levels, "levels", 1), 0, "hashed()")
    codes = TRANSFORMS["hashed"](as_labels(data), count).__wrapped__
    result = Factor.of_codes(codes, range(count))
    return result._replace(contrasts=TreatmentContrasts, is_whole=not spans_intercept)
