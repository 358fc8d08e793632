"""The output folder of `gaussbp fit`, which holds the results of one fit at a time."""

import os
import secrets
import shutil
import warnings
from pathlib import Path

from gaussbp._util.text import listed
from gaussbp.errors import ModelError
from gaussbp.graph.writing import write_atomically

# The files that only some fits write, and how each can begin. Any other of that name is the user's.
_OCCASIONAL = {
    "fixed.csv": ['"column","estimate","se","df"'],
    "fitted.csv": ['"line","fitted","residual"', '"row","fitted","residual"'],
    "parameters.csv": ['"name","mean","sd","lower"'],
    "draws.csv": ['"chain","draw"'],
}


def write_results(contents: dict[str, bytes], folder: Path, source: str) -> None:
    """Replace an earlier fit's files. If any new one cannot be written, all the old ones stay."""
    others = [name for name in _OCCASIONAL if name not in contents and (folder / name).is_file()]
    stale = [name for name in others if _is_ours(folder / name)]
    for path in (folder / name for name in (*contents, *stale)):
        if _is(path, source):
            raise ModelError(f"Writing {path} would replace the data. Pick another folder.")
        if path.exists() and not path.is_file():
            raise ModelError(f"Cannot write to {path}: it is not an ordinary file.")
    folder.mkdir(parents=True, exist_ok=True)
    targets = [Path(os.path.realpath(folder / name)) for name in contents]
    drafts = [target.with_name(f".{secrets.token_hex(8)}.partial") for target in targets]
    try:
        for (name, data), target, draft in zip(contents.items(), targets, drafts, strict=True):
            try:
                write_atomically(draft, data)
                if target.exists():
                    shutil.copymode(target, draft)
            except OSError as error:
                raise OSError(error.errno, error.strerror, os.fspath(folder / name)) from None
        # The old files go first, so that even an interruption here leaves no mixture.
        for old in (*(folder / name for name in stale), *targets):
            old.unlink(missing_ok=True)
        for draft, target in zip(drafts, targets, strict=True):
            draft.replace(target)
    finally:
        for draft in drafts:
            draft.unlink(missing_ok=True)
    if stale:
        warnings.warn(f"{folder}: Removed an earlier fit's {listed(stale)}.", stacklevel=2)
    if kept := [name for name in others if name not in stale and not _is(folder / name, source)]:
        warnings.warn(f"{folder}: Not from this fit, and left alone: {listed(kept)}.", stacklevel=2)


def _is(path: Path, other: str) -> bool:
    return path.exists() and os.path.samefile(path, other)


def _is_ours(path: Path) -> bool:
    with open(path, "rb") as file:
        start = file.read(100)
    return any(start.startswith(f"\ufeff{header}".encode()) for header in _OCCASIONAL[path.name])
