"""`read_table`: a file in, the columns of a formula out."""

import gzip
import os
import stat
import warnings
import zlib
from collections.abc import Collection, Mapping, Sequence

import pandas as pd

from gaussbp.cli.tables.cells import Table
from gaussbp.cli.tables.columns import Role, convert
from gaussbp.cli.tables.delimited import read_delimited
from gaussbp.cli.tables.numerals import MARKS
from gaussbp.cli.tables.parquet import read_parquet
from gaussbp.cli.tables.workbooks import read_workbook
from gaussbp.errors import ModelError, TooLargeError

__all__ = ["Role", "read_table"]

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # xlsx, xlsb and ods; xls


def read_table(
    path: str,
    roles: Mapping[str, Role],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    missing: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read some columns of a CSV, TSV, Excel or Parquet file. Nothing in the file is ever run.

    Parameters
    ----------
    path : str
        A file or a pipe. The content tells the format, and it may be compressed with gzip.
    roles : mapping
        The columns to read. A "number" becomes float64, a "label" becomes a categorical of its
        text, and "either" is whichever of the two all its cells are, or a label if the file
        declares a factor. A "value" is for computing with: TRUE and FALSE become booleans there,
        and a factor of digits becomes numbers.
    encoding, delimiter, decimal, sheet : str, optional
        Found from the file unless given.
    missing : sequence of str, optional
        The spellings of a missing value besides the empty cell, in place of the usual ones.

    Returns
    -------
    pandas.DataFrame
        Indexed by each row's "line" in a text file, or its "row" in the other formats.

    Raises
    ------
    ModelError
        If the file is wrong or ambiguous. The message names the place and the fix.
    """
    if decimal is not None and decimal not in MARKS:
        raise ModelError(f"--decimal takes '.' or ',', not {decimal!r}.")
    try:
        table = _cells(_contents(path), roles, encoding, delimiter, sheet)
        if table.index.empty:
            raise ModelError("There are no rows below the header.")
        columns = convert(table, roles, decimal, missing)
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None
    except MemoryError:
        raise TooLargeError(f"{path}: There is not enough free memory to read it.") from None
    for note in table.notes:
        warnings.warn(f"{path}: {note}", UserWarning, stacklevel=2)
    return pd.DataFrame(columns, index=table.index)


def _contents(path: str) -> bytes:
    with open(path, "rb") as file:
        mode = os.fstat(file.fileno()).st_mode
        if stat.S_ISCHR(mode) or stat.S_ISBLK(mode):
            raise ModelError("This is a device, not a file.")
        data = file.read()
    try:
        return gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    except (OSError, EOFError, zlib.error):
        raise ModelError("This gzip file is damaged or cut short.") from None


def _cells(
    data: bytes,
    wanted: Collection[str],
    encoding: str | None,
    delimiter: str | None,
    sheet: str | None,
) -> Table:
    if data.startswith(_WORKBOOKS):
        return read_workbook(data, wanted, sheet)
    if sheet is not None:
        raise ModelError("This is not a workbook, so it has no sheets. Leave out --sheet.")
    # A text file may begin with a column named PAR1, but no control character follows that.
    if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or data[4:5] == b"\x15"):
        return read_parquet(data, wanted)
    return read_delimited(data, wanted, encoding, delimiter)
