"""Parquet, whose columns have types. Each cell is spelt as a clean CSV would spell it."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from gaussbp.cli.tables.cells import Column, Table, clean, reading, spelt_number, texts
from gaussbp.cli.tables.layout import positions
from gaussbp.errors import ModelError

_RANGES = {"pandas.period": "periods", "pandas.interval": "intervals"}


def read_parquet(data: bytes, wanted: Collection[str]) -> Table:
    import pyarrow as pa

    with reading("Parquet"):
        file = opened(pa.BufferReader(data))
        names, declared = file.schema_arrow.names, factors_in(file.schema_arrow)
        used = [names[i] for i in positions([clean(name) for name in names], wanted)]
        table, keys = file.read(used, use_threads=False), dict(zip(wanted, used, strict=True))
        columns = {name: spelt_column(name, table[key]) for name, key in keys.items()}
        index = pd.RangeIndex(1, table.num_rows + 1, name="row")
        return Table(columns, index, factors={name for name in keys if keys[name] in declared})


def opened(source: Any, **options: Any) -> Any:
    import pyarrow as pa
    import pyarrow.parquet as pq

    # This makes pandas register its types. Without them, a period would read as a plain integer.
    pa.array(pd.PeriodIndex([], freq="D").array)
    return pq.ParquetFile(source, **options)


def factors_in(schema: Any) -> set[str]:
    """The categorical columns. Of those that hold numbers, only pandas' metadata tells."""
    from pyarrow import types

    about = (schema.pandas_metadata or {}).get("columns", ())
    marked = {c.get("field_name") for c in about if c.get("pandas_type") == "categorical"}
    return {f.name for f in schema if types.is_dictionary(f.type) or f.name in marked}


def spelt_column(name: str, values: Any) -> Column:
    import pyarrow as pa

    order = []
    if pa.types.is_dictionary(values.type):
        for chunk in values.chunks:
            order += spelt_column(name, chunk.dictionary).text.tolist()
        values = values.cast(values.type.value_type)
    kind = values.type
    if pa.types.is_duration(kind):
        return _spelt_by_pandas(values, "durations")
    if isinstance(kind, pa.BaseExtensionType):  # such as a UUID
        if kind.extension_name in _RANGES:
            return _spelt_by_pandas(values, _RANGES[kind.extension_name])
        cells = [None if value is None else str(value) for value in values.to_pylist()]
    else:
        try:
            cells = values.cast(pa.large_string()).to_numpy(zero_copy_only=False).tolist()
        except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
            raise ModelError(f"Column {name!r} holds {kind}, not numbers or text.") from None
    rounded = np.zeros(len(cells), bool)
    if pa.types.is_floating(kind):
        # Arrow spells a long whole number with an exponent, which would spoil it as a label.
        cells = [
            c and (spelt_number(float(c)) if "e+" in c else "" if "nan" in c else c) for c in cells
        ]
        size = abs(values.to_numpy(zero_copy_only=False))
        rounded = np.isfinite(size) & (size >= 2.0 ** (np.finfo(size.dtype).nmant + 1))
    text = texts([cell or "" for cell in cells])
    if pa.types.is_decimal(kind):
        text = text.str.replace(r"\.0+$", "", regex=True)
    elif pa.types.is_timestamp(kind):
        text = text.str.replace(r"( 00:00:00)?(\.0+)?$", "", regex=True)
    return Column(text, holds_numbers(kind), order, rounded)


def _spelt_by_pandas(values: Any, holds: str) -> Column:
    """Arrow would give the integers that store them, in a unit that the user never chose."""
    codes, levels = pd.factorize(pd.Series(values.to_pandas()), sort=True)
    order = [str(level) for level in levels]
    return Column(texts(np.array([*order, ""], object)[codes].tolist()), order=order, holds=holds)


def holds_numbers(kind: Any) -> bool:
    from pyarrow import types

    return bool(types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind))
