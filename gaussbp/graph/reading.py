"""`load`: plain data in, and a graph out, with the checks of the calls that build one."""

import base64
import json
import math
import os
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from gaussbp._util.arrays import as_count, as_floats, as_name, starts, suggest
from gaussbp._util.files import at, read_bytes, undecodable
from gaussbp._util.labels import Index
from gaussbp._util.memory import require_memory
from gaussbp.errors import ModelError
from gaussbp.graph.alignment import Alignment
from gaussbp.graph.axes import learnt_from
from gaussbp.graph.clumping.graph import Clumped
from gaussbp.graph.clumping.search import MAX_DIM
from gaussbp.graph.covariances import Covariance
from gaussbp.graph.expressions import Affine, as_expression
from gaussbp.graph.factors import Factor
from gaussbp.graph.label_files import read, read_index
from gaussbp.graph.model import FactorGraph
from gaussbp.graph.observations import observation, shaped_observation
from gaussbp.graph.plates import pick
from gaussbp.graph.variables import Hidden, Members, Variable
from gaussbp.graph.writing import AXES, FORMAT, MARKS, PACKED, VERSION, Json, version_for

# Where Python takes None. Elsewhere, a null is more likely a number that got lost.
_MAY_BE_NULL = {"name", "dim", "size", "observed", "labels", "cov", "var", "start", "stop", "step"}
_NOTES = "rows columns undefined"


def load(path: str | os.PathLike[str]) -> FactorGraph:
    """Read a graph that `save`, or a person, wrote. Nothing in the file is ever run.

    Raises
    ------
    ModelError
        If the file is not a valid model. The message names the file and the entry.
    """
    with at(os.fspath(path)):
        return from_bytes(read_bytes(path, copies=4))


def from_bytes(data: bytes) -> FactorGraph:
    try:
        return _graph(_parse(data))
    except RecursionError:
        raise ModelError("Its brackets are nested too deeply for a model.") from None


def _parse(data: bytes) -> Json:
    try:
        # Given bytes, json finds UTF-8, UTF-16 and UTF-32, with or without a byte-order mark.
        return json.loads(data, object_pairs_hook=_without_repeats)
    except UnicodeDecodeError as error:
        raise ModelError(f"{undecodable(error)} Save the file as UTF-8 JSON.") from None
    except json.JSONDecodeError as error:
        if not error.doc.strip():
            raise ModelError("The file is empty.") from None
        raise ModelError(
            f"Line {error.lineno}, column {error.colno} is not valid JSON: {error.msg}, at "
            f"{error.doc[error.pos : error.pos + 20]!r}. JSON takes straight double quotes, "
            "and no comments or trailing commas."
        ) from None
    except ModelError:
        raise
    except ValueError:
        raise ModelError("It holds a number with too many digits.") from None


def _without_repeats(pairs: list[tuple[str, Json]]) -> dict[str, Json]:
    entry: dict[str, Json] = {}
    for key, value in pairs:
        if key in entry:
            raise ModelError(f"The key {key!r} appears twice in one object.")
        entry[key] = value
    return entry


def _fields(entry: Json, required: str, optional: str = "") -> dict[str, Json]:
    """An object's keys, checked: a misspelt one would otherwise change the model in silence."""
    allowed = f"{required} {optional}".split()
    if not isinstance(entry, dict):
        raise ModelError(f"Expected an object with keys from {allowed}, not {entry!r:.40}.")
    for key in entry:
        if key not in allowed:
            raise ModelError(f"Unknown key {key!r}.{suggest(key, allowed) or f' Use {allowed}.'}")
        if entry[key] is None and key not in _MAY_BE_NULL:
            raise ModelError(f"The key {key!r} is null. Give it a value, or leave it out.")
    for key in required.split():
        if entry.get(key) is None:
            raise ModelError(f"The key {key!r} is missing.")
    return {key: value for key, value in entry.items() if value is not None}


def _list(value: Json, key: str) -> list[Json]:
    if not isinstance(value, list):
        raise ModelError(f"{key!r} must be a list, not {value!r:.40}.")
    return value


def _graph(document: Json) -> FactorGraph:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ModelError(f'This is not a model file: it lacks "format": "{FORMAT}".')
    version = as_count(document.get("version"), '"version"', 1)
    if version > VERSION:
        raise ModelError(
            f"It has format version {version}, and this gaussbp reads up to {VERSION}. "
            "Upgrade gaussbp."
        )
    document = _fields(document, "format version variables", "covariances factors clump")
    graph, unknowns = FactorGraph(), dict[str, Covariance]()
    for i, entry in enumerate(_list(document["variables"], "variables")):
        with at(f"variables[{i}]"):
            _require_version(entry, version)
            fields = _fields(entry, "name", f"dim size observed labels {_NOTES}")
            notes = {key: fields.pop(key) for key in _NOTES.split() if key in fields}
            if "labels" in fields:
                fields["labels"] = [read(label) for label in _list(fields["labels"], "labels")]
            fields["observed"] = _array(fields.get("observed"))
            _add_notes(graph.add_variable(**fields), notes)
    for i, entry in enumerate(_list(document.get("covariances", []), "covariances")):
        with at(f"covariances[{i}]"):
            _require_version(entry, version)
            fields = _fields(entry, "name", "dim structure columns")
            names = _index(fields.pop("columns")) if "columns" in fields else None
            unknown = Covariance(**fields)._named(names)
            if names is not None and len(names) != unknown.dim:
                raise ModelError(f'"columns" must have {unknown.dim} labels.')
            if unknowns.setdefault(unknown.name, unknown) is not unknown:
                raise ModelError(f"The covariance {unknown.name!r} is declared twice.")
    for i, entry in enumerate(_list(document.get("factors", []), "factors")):
        with at(f"factors[{i}]"):
            _require_version(entry, version)
            _add_factor(graph, unknowns, entry)
    if "clump" in document:
        with at("clump"):
            limit = _fields(document["clump"], "", "max_dim").get("max_dim", MAX_DIM)
            # The search waits for the first use, so that a file opens whatever it finds.
            return Clumped(graph, as_count(limit, "max_dim", 1))
    return graph


def _require_version(entry: Json, version: int) -> None:
    if version_for(entry) > version:
        raise ModelError(f'This entry needs "version": {version_for(entry)}.')


def _add_factor(graph: FactorGraph, unknowns: dict[str, Covariance], entry: Json) -> None:
    is_observation = isinstance(entry, dict) and "observe" in entry
    own = ("observe", f"value shape log_scale {_NOTES}") if is_observation else ("child", "mean")
    fields = _fields(entry, own[0], f"{own[1]} cov var name without")
    cov, var = (_spread(unknowns, fields.get(key)) for key in ("cov", "var"))
    if (name := fields.get("name")) is not None:
        graph._require_unused(name := as_name(name, "a factor"))
    if is_observation:
        factor = _observation(graph, fields, cov, var, name or graph._next_name())
    else:
        child = _members(graph, fields["child"])
        factor = Factor(child, _mean(graph, child, fields.get("mean", 0)), cov, var, name)
    if "without" in fields:
        gone = fields["without"]
        gone = [_whole(item) for item in gone] if isinstance(gone, list) else _array(gone)
        factor = factor._without(pick(gone, factor._written._count, '"without"')[0])
    written = graph._attach(factor)._written
    alignment = Alignment(graph.variables, may_move=False)
    alignment.factor(written.child, written._mean, None, None)
    alignment.keep()


def _observation(graph: FactorGraph, fields: Json, cov: Any, var: Any, name: str) -> Factor:
    value = _array(fields.get("value", 0))
    if "shape" not in fields:
        for key in fields.keys() & {"log_scale", *_NOTES.split()}:
            raise ModelError(f'"{key}" needs "shape".')
        mean = _mean(graph, None, fields["observe"])
        return observation(mean, value, cov, var, name, Alignment({}, may_move=False))
    shape = _fields(fields["shape"], "", "size dim")
    child = Hidden(name, shape.get("dim"), shape.get("size"), value, None)
    _add_notes(child, fields)
    scale = as_floats(fields["log_scale"], '"log_scale"') if "log_scale" in fields else None
    if scale is not None and scale.ndim:
        raise ModelError('"log_scale" must be one number.')
    mean = _mean(graph, child, fields["observe"])
    return shaped_observation(child, mean, cov, var, None if scale is None else float(scale))


def _array(value: Json) -> Any:
    """Nested lists as they are, for the graph to check, or a packed array unpacked."""
    if not isinstance(value, dict):
        return value
    fields = _fields(value, "dtype shape base64")
    if fields["dtype"] not in list(PACKED):
        raise ModelError(f'"dtype" must be one of {list(PACKED)}, not {fields["dtype"]!r:.40}.')
    shape = [
        as_count(length, 'Each entry of "shape"') for length in _list(fields["shape"], "shape")
    ]
    require_memory(math.prod(max(length, 1) for length in shape), f"An array of shape {shape}")
    try:
        data = base64.b64decode(fields["base64"], validate=True)
        return np.frombuffer(data, PACKED[fields["dtype"]]).reshape(shape)
    except (TypeError, ValueError):
        raise ModelError(f'"base64" does not hold an array of shape {shape}.') from None


def _index(entry: Json, optional: str = "") -> Index:
    return read_index(_fields(entry, "", f"name range integers unit labels {optional}"), _array)


def _add_notes(variable: Variable, fields: Json) -> None:
    """The labels that came with tables, and the values that the factor does not define."""
    for axis, key in enumerate(AXES):
        if key in fields:
            with at(key):
                labels, source = _index(fields[key], "source"), fields[key].get("source", "data")
                length = (variable.size, variable.dim)[axis] or 0
                if not 0 < len(labels) <= length or (axis and len(labels) < length):
                    raise ModelError(f"There are {len(labels):,} labels for {length:,} {key}.")
                if source not in ("data", "table"):
                    raise ModelError('"source" must be "data" or "table".')
                variable._learn(axis, learnt_from(labels, source))
    for key, places in _fields(fields.get("undefined", {}), "", " ".join(MARKS)).items():
        if variable.observed is None:
            variable._replace(as_floats(np.full(variable.shape, np.nan), "", missing=True))
        marks = np.zeros((variable._count, variable._width), np.int8)
        marks.flat[pick(_array(places), marks.size, '"undefined"')[0]] = MARKS[key]
        if not np.isnan(np.asarray(variable.observed).reshape(marks.shape)[marks > 0]).all():
            raise ModelError('"undefined" must list only values that are missing.')
        variable._mark(marks)


def _members(graph: FactorGraph, entry: Json, extra: str = "") -> Members:
    if isinstance(entry, str):
        return graph[entry]
    fields = _fields(entry, "variable", f"index labels {extra}")
    variable, index = graph[fields["variable"]], fields.get("index")
    if "labels" in fields:
        if index is not None:
            raise ModelError('Give "index" or "labels", not both.')
        return variable.loc[[read(label) for label in _list(fields["labels"], "labels")]]
    if isinstance(index, dict) and "base64" not in index:
        bounds = {
            key: _whole(value) for key, value in _fields(index, "", "start stop step").items()
        }
        return variable[bounds.get("start") : bounds.get("stop") : bounds.get("step")]
    if isinstance(index, list):
        return variable[[_whole(item) for item in index]]
    return variable if index is None else variable[_array(_whole(index))]


def _whole(value: Json) -> Json:
    """JSON has one kind of number, so 3.0 is an index too."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _mean(graph: FactorGraph, child: Members | None, entry: Json) -> Affine:
    is_sum = isinstance(entry, dict) and "sum" in entry
    entries = _list(_fields(entry, "sum")["sum"], "sum") if is_sum else [entry]
    what = "The observed expression" if child is None else f"The mean of {child._describe()!r}"
    size = 1 if child is None else child.size or 1
    require_memory(len(entries) * size, f"{what}, with {len(entries):,} terms,")
    parts = [_part(graph, part) for part in entries or [0]]
    if (beside := child or next((p for p in parts if isinstance(p, Affine)), None)) is None:
        raise ModelError('"observe" must name a variable.')
    # Each part is read beside the child, so that a flat list means the same wherever it stands.
    return reduce(add, (as_expression(part, beside, what) for part in parts))


def _part(graph: FactorGraph, entry: Json) -> Any:
    if not isinstance(entry, str | dict) or (isinstance(entry, dict) and "base64" in entry):
        return _array(entry)
    value: Affine = _members(graph, entry, "matrix weight runs")
    if isinstance(entry, dict):
        if "matrix" in entry:
            value = value.__rmatmul__(_array(entry["matrix"]))
        if "weight" in entry:
            value = value * _array(entry["weight"])
        if "runs" in entry:
            value = _summed(value, _array(entry["runs"]))
    return value


def _summed(plate: Affine, entry: Any) -> Affine:
    runs, count = as_floats(entry, '"runs"'), 1 if plate.size is None else plate.size
    if runs.ndim != 1 or (runs < 0).any() or (runs % 1).any() or runs.sum() != count:
        raise ModelError(f'"runs" must list whole numbers that add up to {count:,} members.')
    size = None if len(runs) == 1 else len(runs)
    return plate._expression().summed(starts(runs.astype(np.int64)), size)


def _spread(unknowns: dict[str, Covariance], entry: Json) -> Any:
    if isinstance(entry, str):
        entry = {"covariance": entry}
    if not isinstance(entry, dict) or "base64" in entry:
        return _array(entry)
    fields = _fields(entry, "covariance", "scale through")
    name = fields["covariance"]
    if not isinstance(name, str) or name not in unknowns:
        raise ModelError(
            f'{name!r:.40} is neither a number nor declared under "covariances".'
            f"{suggest(name, unknowns)}"
        )
    unknown = unknowns[name]
    if "through" in fields:
        R = as_floats(_array(fields["through"]), '"through"')
        return unknown.__rmatmul__(R) @ (R.mT if R.ndim > 1 else R) * _array(fields.get("scale", 1))
    return unknown * _array(fields.get("scale", 1))
