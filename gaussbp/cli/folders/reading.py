"""`read_folder`: a folder in, the partitions of a formula's columns out."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gaussbp._util.files import at
from gaussbp.cli.folders import vocabulary
from gaussbp.cli.folders.listing import Piece, pieces_of
from gaussbp.cli.folders.vocabulary import Cells, Meaning
from gaussbp.cli.tables.cells import texts
from gaussbp.cli.tables.columns import Role, factor_note, role_for
from gaussbp.cli.tables.numerals import read_numbers
from gaussbp.presets.multilevel.partitioned.partitions import Partitions, Run
from gaussbp.presets.multilevel.tables import Place

Found = dict[tuple[str, Any], Cells]
"""By column and type."""


def read_folder(
    folder: str,
    roles: Mapping[str, Role],
    run: Run,
    decimal: str | None,
    missing: Sequence[str] | None,
) -> Partitions:
    """As `read_table` would read the files if they were one. Nothing in them is ever run."""
    with at(folder):
        pieces = pieces_of(folder, roles)
        numbers, meanings = range(len(pieces)), {}
        factors = {name for name in roles if all(name in piece.factors for piece in pieces)}
        roles = {name: role_for(role, name in factors) for name, role in roles.items()}
        open_roles = {
            name: role
            for name, role in roles.items()
            if not all(vocabulary.is_direct(role, piece.types[name]) for piece in pieces)
        }
        if open_roles:
            cells = Partitions(numbers, partial(_cells, pieces, open_roles), run)
            found: Found = cells.fold(dict, partial(_merged, roles), "cells") or {}
            files = [piece.name for piece in pieces]
            for name, role in open_roles.items():
                own = {kind: cells for (column, kind), cells in found.items() if column == name}
                meanings[name], notes = vocabulary.decide(
                    name, role, own, files, (decimal, missing)
                )
                for note in notes:
                    warnings.warn(f"{folder}: {note}", stacklevel=2)
    for name, role in roles.items():
        is_numbers = name not in meanings or meanings[name].dtype is None
        if role != "number" and is_numbers and any(name in piece.factors for piece in pieces):
            warnings.warn(f"{folder}: {factor_note(name)}", stacklevel=2)
    gaps = read_numbers(texts(["", *(missing or ())]), decimal or ".")
    return Partitions(numbers, partial(_rows, pieces, roles, meanings, gaps[~np.isnan(gaps)]), run)


def _cells(
    pieces: list[Piece], roles: Mapping[str, Role], number: int, _: int, rows: int
) -> Iterator[Found]:
    for first, arrays in pieces[number].batches(roles, rows):
        yield {
            (name, vocabulary.value_type(array.type)): Cells.of(
                name, roles[name], array, number, first
            )
            for name, array in arrays.items()
        }


def _merged(roles: Mapping[str, Role], a: Found, b: Found) -> Found:
    both = {key: a[key].merged(b[key], key[0], roles[key[0]]) for key in a if key in b}
    return a | b | both


def _rows(
    pieces: list[Piece],
    roles: Mapping[str, Role],
    meanings: Mapping[str, Meaning],
    gaps: Any,
    number: int,
    _: int,
    rows: int,
) -> Iterator[pd.DataFrame]:
    for first, arrays in pieces[number].batches(roles, rows):
        columns: dict[str, Any] = {}
        for name, array in arrays.items():
            if vocabulary.is_direct(roles[name], array.type):
                values = vocabulary.as_numbers(array)
                columns[name] = (
                    np.where(np.isin(values, gaps), np.nan, values) if len(gaps) else values
                )
            else:
                columns[name] = meanings[name].of(array)
        index = pd.RangeIndex(first, first + len(array), name=Place(pieces[number].name))
        yield pd.DataFrame(columns, index, copy=False)
