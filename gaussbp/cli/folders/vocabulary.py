"""The distinct cells of a column in all files, and what each means.

Stored numbers need no decision. All other cells are decided once, together, by the reader of
single files; so the files may differ in type, and 7, 7.0 and "7" are one label.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gaussbp._util.arrays import Floats, Ints
from gaussbp.cli.tables.cells import Column, Table, texts
from gaussbp.cli.tables.columns import Role, Values, convert
from gaussbp.cli.tables.parquet import holds_numbers, spelt_column
from gaussbp.errors import ModelError
from gaussbp.presets.multilevel.partitioned.orders import Order

_MOST = 10**6  # distinct texts in a column that is not a label


class Cells(NamedTuple):
    """The distinct values of one type, with the piece and row in which each first occurs."""

    values: Any
    piece: Ints
    row: Ints
    order: Order | None

    @classmethod
    def of(cls, name: str, role: Role, array: Any, piece: int, first: int) -> "Cells":
        """Of stored numbers, one example is enough."""
        order, values = None, _comparable(array)
        if pa.types.is_dictionary(array.type):
            order = Order(pd.Index(array.dictionary.to_pandas()), array.type.ordered)
        if is_direct(role, array.type):
            rows = np.flatnonzero(np.isfinite(as_numbers(array)))[:1]
            return cls(values.take(rows), np.full(len(rows), piece), first + rows, None)
        rows = _firsts(name, role, values)
        return cls(values.take(rows), np.full(len(rows), piece), first + rows, order)

    def merged(self, other: "Cells", name: str, role: Role) -> "Cells":
        values = pa.concat_arrays([self.values, other.values])
        at = _firsts(name, role, values)
        piece, row = np.append(self.piece, other.piece), np.append(self.row, other.row)
        return Cells(values.take(at), piece[at], row[at], _agreed(name, [self.order, other.order]))


class Meaning(NamedTuple):
    """For each type, its distinct values and what each is: a number, or a code in `dtype`."""

    known: dict[Any, tuple[Any, Any]]
    dtype: pd.CategoricalDtype | pd.BooleanDtype | None

    def of(self, array: Any) -> Values:
        values, meanings = self.known[value_type(array.type)]
        cells = _comparable(array)
        at = pc.index_in(cells, value_set=values) if len(values) else pa.nulls(len(cells), "int32")
        if at.null_count > cells.null_count:
            raise ModelError("The file changed while it was being read.")
        found = np.append(meanings, np.nan if self.dtype is None else -1)[
            at.fill_null(-1).to_numpy()
        ]
        if isinstance(self.dtype, pd.BooleanDtype):
            return pd.arrays.BooleanArray(found > 0, found < 0)
        return found if self.dtype is None else pd.Categorical.from_codes(found, dtype=self.dtype)


def decide(
    name: str,
    role: Role,
    by_type: dict[Any, Cells],
    files: Sequence[str],
    options: tuple[str | None, Sequence[str] | None],
) -> tuple[Meaning, list[str]]:
    """With `options` as --decimal and --missing. Also the warnings."""
    columns = [_spelt(name, kind, cells.values) for kind, cells in by_type.items()]
    orders = [
        Order(pd.Index(_spelt(name, kind, pa.array(own.levels)).text).unique(), own.is_meant)
        for kind, cells in by_type.items()
        if (own := cells.order) is not None
    ]
    text = texts([cell for column in columns for cell in column.text.tolist()])
    stored = np.concatenate([np.full(len(column.text), column.stored) for column in columns])
    rounded = np.concatenate([np.full(len(column.text), column.rounded) for column in columns])
    # Cells that no dictionary declares must still get a level.
    order = _agreed(name, orders)
    if order is not None and not text.isin(order.levels).all():
        order = order.merged(Order(pd.Index(text).unique().sort_values(), False), name)
    places = [
        f"{row} of {files[piece]}"
        for cells in by_type.values()
        for piece, row in zip(cells.piece.tolist(), cells.row.tolist(), strict=True)
    ]
    holds = next((column.holds for column in columns if column.holds), None)
    levels: Sequence[str] = () if order is None else order.levels.tolist()
    if holds and len(columns) == 1:
        levels = columns[0].order
    table = Table(
        {name: Column(text, stored, levels, rounded, holds)}, pd.Index(places, name="row")
    )
    values: Any = convert(table, {name: role}, *options)[name]
    dtype: pd.CategoricalDtype | pd.BooleanDtype | None = None
    if isinstance(values, pd.Categorical):
        dtype, values = values.dtype, values.codes
    elif isinstance(values, pd.arrays.BooleanArray):
        dtype, values = pd.BooleanDtype(), pd.Series(values).astype("Int8").fillna(-1).to_numpy(int)
    each = np.split(values, np.cumsum([len(column.text) for column in columns])[:-1])
    known = {
        kind: (cells.values, own) for (kind, cells), own in zip(by_type.items(), each, strict=True)
    }
    return Meaning(known, dtype), table.notes


def value_type(kind: Any) -> Any:
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def is_direct(role: Role, kind: Any) -> bool:
    return role != "label" and holds_numbers(value_type(kind))


def as_numbers(array: Any) -> Floats:
    """Short floats and decimals go by their digits, as in a single file."""
    array = array.cast(value_type(array.type))
    if not pa.types.is_integer(array.type) and not pa.types.is_float64(array.type):
        array = array.cast(pa.large_string())
    return np.asarray(array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))


def _comparable(array: Any) -> Any:
    """In a type that Arrow can hash."""
    if isinstance(array.type, pa.BaseExtensionType):
        return array.storage
    array = array.cast(value_type(array.type))
    if pa.types.is_float16(array.type):
        return array.cast(pa.float32())
    is_view = pa.types.is_string_view(array.type) or pa.types.is_null(array.type)
    return array.cast(pa.large_string()) if is_view else array


def _spelt(name: str, kind: Any, values: Any) -> Column:
    if isinstance(kind, pa.BaseExtensionType):
        values = pa.ExtensionArray.from_storage(kind, values)
    return spelt_column(name, values)


def _firsts(name: str, role: Role, values: Any) -> Ints:
    distinct = pc.unique(values).drop_null()
    if role != "label" and len(distinct) > _MOST:
        raise ModelError(
            f"Column {name!r} holds more than {_MOST:,} different texts. If they are numbers, "
            "store them as numbers."
        )
    codes = pc.index_in(values, value_set=distinct).fill_null(-1).to_numpy()
    first = np.empty(len(distinct) + 1, np.intp)
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    return first[:-1]


def _agreed(name: str, orders: Sequence[Order | None]) -> Order | None:
    given = [order for order in orders if order is not None]
    return reduce(lambda a, b: a.merged(b, name), given) if given else None
