"""The playground as a static folder, in which Pyodide runs the library in the browser."""

import io
import json
import os
import zipfile
from dataclasses import fields
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from gaussbp.errors import ModelError
from gaussbp.graph.writing import write_atomically
from gaussbp.visual.play.document import asset, page
from gaussbp.visual.play.model import FactorNode, Model, VariableNode
from gaussbp.visual.play.session import Session

PYODIDE = "314.0.8"

_CDN = f"https://cdn.jsdelivr.net/pyodide/v{PYODIDE}/full/"
_RUNTIME = (
    "pyodide.mjs",
    "pyodide.asm.mjs",
    "pyodide.asm.wasm",
    "pyodide-lock.json",
    "python_stdlib.zip",
)
_MARK = b'<meta name="generator" content="gaussbp">'
_RECORDS = {kind.__name__: kind for kind in (Model, VariableNode, FactorNode)}

PathLike = str | os.PathLike[str]


def export(model: Model, folder: PathLike, pyodide: PathLike | None) -> Path:
    target, contents = Path(folder), dict[str, bytes]()
    index, setup = target / "index.html", {"pyodide": _CDN, "numpy": "numpy"}
    if pyodide is not None:
        *_, wheel = sources = _local_copy(Path(pyodide))
        contents = {f"pyodide/{path.name}": path.read_bytes() for path in sources}
        setup = {"pyodide": "pyodide/", "numpy": f"pyodide/{wheel.name}"}
    contents |= {
        "gaussbp.zip": _library(),
        "playground.json": json.dumps(
            setup | {"model": json.dumps(model, default=_written)}
        ).encode(),
        "worker.js": asset("worker.js").encode(),
        "index.html": page("site").encode(),
    }
    is_ours = index.is_file() and _MARK in index.read_bytes()
    if not is_ours and (taken := [name for name in contents if (target / name).exists()]):
        raise ModelError(
            f"{os.fspath(target / taken[-1])!r} is not from an earlier export, and would be "
            "overwritten. Choose another folder."
        )
    # The page goes first, so that an export that was cut short is known for ours.
    for name, data in reversed(contents.items()):
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(target / name, data)
    return index


def session_of(text: str) -> Session:
    """For the worker: a session on the model that `export` wrote."""
    return Session(json.loads(text, object_hook=_read))


def _local_copy(folder: Path) -> list[Path]:
    wheels = sorted(folder.glob("numpy-*wasm32.whl"))
    missing = [name for name in _RUNTIME if not (folder / name).is_file()]
    if missing := missing + ["NumPy wheel for wasm32"] * (not wheels):
        raise ModelError(
            f"{os.fspath(folder)!r} is not a copy of Pyodide {PYODIDE}: it has no {missing[0]}."
        )
    return [*(folder / name for name in _RUNTIME), wheels[-1]]


def _library() -> bytes:
    root, buffer = Path(str(files("gaussbp"))), io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for path in sorted(root.rglob("*.py")):
            entry = zipfile.ZipInfo(path.relative_to(root.parent).as_posix())
            archive.writestr(entry, path.read_bytes(), zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def _written(value: Any) -> dict[str, Any]:
    """Under the empty key, which no name can be."""
    if isinstance(value, complex):
        return {"": "point", "value": [value.real, value.imag]}
    if isinstance(value, np.ndarray):
        return {"": "array", "value": value.tolist()}
    return {"": type(value).__name__} | {f.name: getattr(value, f.name) for f in fields(value)}


def _read(entry: dict[str, Any]) -> Any:
    match entry.pop("", None):
        case None:
            return entry
        case "point":
            return complex(*entry["value"])
        case "array":
            return np.array(entry["value"], float)
        case kind:
            return _RECORDS[kind](**entry)
