"""`save`: a graph as versioned JSON. docs/files.md defines the format."""

import base64
import json
import os
import secrets
import shutil
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.gaps import INFINITE, NO_MEAN, NO_VARIANCE
from gaussbp.errors import ModelError
from gaussbp.graph.clumping.graph import Clumped
from gaussbp.graph.factors import Factor
from gaussbp.graph.label_files import NEWER, written, written_index
from gaussbp.graph.model import FactorGraph, flatten
from gaussbp.graph.observations import Observation
from gaussbp.graph.terms import Term
from gaussbp.graph.variables import Members, Variable

FORMAT = "gaussbp"
VERSION = 2
PACKED = {"float64": "<f8", "int64": "<i8"}
AXES = "rows", "columns"
MARKS = {"mean": NO_MEAN, "variance": NO_VARIANCE, "infinite": INFINITE}
_LONGEST_PLAIN = 256
_LONGEST_LISTED = 1024  # parts of a sum that are written term by term, as version 1 can read
_SINCE_2 = {"observe", "without", "runs", "through", "undefined", *AXES, *NEWER}

Json = Any


def save(graph: FactorGraph, path: str | os.PathLike[str]) -> None:
    """Write a graph as JSON, from which `load` rebuilds it with the same numbers to the last bit.

    The file is replaced in one step: if writing fails, an earlier file stays as it was.
    """
    write_atomically(path, to_bytes(graph))


def to_bytes(graph: FactorGraph) -> bytes:
    flat = flatten(graph, clumped=False)
    sections = {
        "variables": [_variable(variable) for variable in flat.named.values()],
        "covariances": [
            _without_none(name=c.name, dim=c.dim, structure=c._structure)
            | _without_none(columns=None if c._names is None else written_index(c._names, _array))
            for c in flat.covariances.values()
        ],
        "factors": [_factor(factor) for factor in flat.factors],
    }
    version = max(map(version_for, chain(*sections.values())), default=1)
    parts = [f'"format": "{FORMAT}"', f'"version": {version}']
    if isinstance(graph, Clumped):
        parts.append(f'"clump": {json.dumps({"max_dim": graph._max_dim})}')
    for key, items in sections.items():
        if items or key == "variables":
            lines = (json.dumps(item, ensure_ascii=False, allow_nan=False) for item in items)
            parts.append(f'"{key}": [\n    ' + ",\n    ".join(lines) + "\n  ]")
    # A lone surrogate in a name has no UTF-8 form; its backslash form is valid JSON.
    text = "{\n  " + ",\n  ".join(parts) + "\n}\n"
    return text.encode("utf-8", "backslashreplace")


def version_for(entry: Json) -> int:
    """The lowest version that has all the keys in an entry."""
    if not isinstance(entry, dict):
        return 1
    mean = entry.get("mean")
    terms = mean.get("sum") if isinstance(mean, dict) else None
    inner = [mean, entry.get("cov"), entry.get("var"), *(terms if type(terms) is list else ())]
    labels = list(labels) if type(labels := entry.get("labels")) is list else []
    for label in labels:
        if type(label) is list:
            labels += label
    keys = {key for part in (entry, *inner, *labels) if isinstance(part, dict) for key in part}
    return 2 if keys & _SINCE_2 else 1


def write_atomically(path: str | os.PathLike[str], data: bytes) -> None:
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise ModelError(f"Cannot write to {os.fspath(path)}: it is not an ordinary file.")
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with open(partial, "xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        if partial.exists():
            partial.unlink()


def _without_none(**fields: Json) -> dict[str, Json]:
    return {key: value for key, value in fields.items() if value is not None}


def _array(array: NDArray[Any]) -> Json:
    if array.size <= _LONGEST_PLAIN and (array.size or array.ndim == 1):
        return np.where(np.isnan(array), None, array).tolist()  # type: ignore[call-overload]
    return _packed(array)


def _packed(array: NDArray[Any]) -> Json:
    kind = "float64" if array.dtype.kind == "f" else "int64"
    data = base64.b64encode(array.astype(PACKED[kind]).tobytes()).decode()
    return {"dtype": kind, "shape": array.shape, "base64": data}


def _variable(variable: Variable) -> Json:
    observed, labels = variable.observed, variable.labels
    return _without_none(
        name=variable.name,
        dim=variable.dim,
        size=variable.size,
        observed=None if observed is None else _array(observed),
        labels=None if labels is None else [written(x, variable.name) for x in labels.tolist()],
    ) | _notes(variable)


def _notes(variable: Variable) -> dict[str, Json]:
    """What tables and factors have said about a variable. `load` finds its neighbours' labels."""
    entry = {}
    for key, learnt in zip(AXES, variable._learnt, strict=True):
        if learnt is not None and learnt.source in ("data", "table"):
            index = written_index(learnt.labels, _array)
            entry[key] = index and index | {"source": learnt.source}
    if (marks := variable._marks) is not None:
        found = {key: np.flatnonzero(marks & flag) for key, flag in MARKS.items()}
        entry["undefined"] = {key: _array(at) for key, at in found.items() if len(at)} or None
    return _without_none(**entry)


def _index(members: Ints) -> Json:
    if len(members) > 2 and (np.diff(members) == 1).all():
        return {"start": int(members[0]), "stop": int(members[-1]) + 1}
    return _array(members)


def _child(child: Members) -> Json:
    if isinstance(child, Variable):
        return child.name
    index = int(child._members[0]) if child.size is None else _index(child._members)
    return {"variable": child._variable.name, "index": index}


def _over(child: Members, array: Floats) -> Json:
    """A (members, coordinates) array, in the fewest axes that read back the same."""
    if array.size == 1:
        return array.item()
    return _array(array if len(child.shape) == 2 and len(array) != 1 else array.ravel())


def _term(term: Term, child: Members) -> Json:
    runs, (variable, members, coef) = term.spelt_out(1 if child.size is None else child.size)
    entry: dict[str, Json] = {"variable": variable.name}
    if variable.size is not None and not np.array_equal(members, variable._members):
        entry["index"] = int(members[0]) if len(members) == 1 else _index(members)
    if coef.ndim == 2:
        if not coef.size or (coef != 1).any():
            entry["weight"] = _array(coef[0] if len(coef) == 1 else coef)
    elif variable.dim is None and child.dim is None:
        if coef.size != 1 or coef.item() != 1:
            entry["weight"] = _over(child, coef[:, 0])
    else:
        entry["matrix"] = _array(coef[0] if len(coef) == 1 else coef)
    if runs is not None:
        entry["runs"] = _array(runs)
    return entry if len(entry) > 1 else variable.name


def _factor(factor: Factor) -> Json:
    """One that has lost nodes is written whole if it has a name, as its nodes go by number."""
    whole = factor if factor.name is None else factor._written
    child, mean, terms = whole.child, whole._mean, list[Term]()
    for term in mean.terms:
        is_listed = term.is_sum and whole._count == 1 and term.edges(1) <= _LONGEST_LISTED
        terms += term.one_by_one() if is_listed else [term]
    parts = [_term(term, child) for term in terms]
    if mean.offset.any() or not parts:
        parts.append(_over(child, mean.offset))
    total = parts[0] if len(parts) == 1 else {"sum": parts}
    if isinstance(factor, Observation):
        gone, shape = factor._removed, _without_none(size=child.size, dim=child.dim)
        entry = {"observe": total, "shape": shape, "value": _array(factor._values)}
        if entry["value"] is None:  # a null would read as a number that got lost
            entry["value"] = _packed(factor._values)
        entry |= _notes(child._variable)
        entry |= {} if factor._has_value else {"log_scale": factor._log_scale}
    else:
        gone = np.setdiff1d(whole._kept, factor._kept) if whole is not factor else factor._kept[:0]
        entry = {"child": _child(child), "mean": total}
    entry |= _noise(whole) | ({"without": _array(gone)} if len(gone) else {})
    return _without_none(name=factor.name) | entry


def _noise(factor: Factor) -> dict[str, Json]:
    child, spread, entry = factor.child, factor._spread, dict[str, Json]()
    if spread.through is not None and spread.unknown is not None:
        entry["cov"] = {
            "covariance": spread.unknown.name,
            "through": _array(spread.through[0] if len(spread.through) == 1 else spread.through),
            "scale": _array(spread.variance[:, 0]),
        }
    elif spread.cov is not None:
        entry["cov"] = _array(spread.cov[0] if len(spread.cov) == 1 else spread.cov)
        if spread.unknown is not None:
            entry["cov"] = {"covariance": spread.unknown.name, "scale": entry["cov"]}
    elif spread.unknown is not None:
        scale, key = spread.variance, "var" if spread.unknown._is_diagonal else "cov"
        entry[key] = spread.unknown.name
        if scale.size != 1 or scale.item() != 1:
            scales = _array(scale) if len(child.shape) == 2 else _over(child, scale)
            entry[key] = {"covariance": spread.unknown.name, "scale": scales}
    else:
        entry["var"] = _over(child, spread.variance)
    return entry
