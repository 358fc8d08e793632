"""Numbers as people write them, and which of point and comma is the decimal mark."""

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.cli.tables.cells import Mask, Table, Texts, matches
from gaussbp.errors import ModelError

MARKS = {".": "point", ",": "comma"}
_PLAIN = str.maketrans("−–’＋－．，０１２３４５６７８９", "--'+-.,0123456789")


def read_numbers(text: Texts, mark: str) -> Floats:
    """Each cell as a number with this decimal mark, or NaN if it is not a finite one."""
    if not matches(text, "[ -~]*").all():
        text = text.str.translate(_PLAIN)
    other = "," if mark == "." else "."
    groups = rf"[1-9][0-9]{{0,2}}(?:[{other} '][0-9]{{3}})+"
    if mark == ".":
        groups += "|[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}"  # lakhs and crores
    digits = rf"(?:[0-9]+|{groups})(?:[{mark}][0-9]*)?|[{mark}][0-9]+"
    valid = matches(text, rf"[-+]?(?:{digits})(?:[eE][-+]?[0-9]+)?")
    plain = text[valid]
    for old, new in ((other, ""), (" ", ""), ("'", ""), (",", ".")):
        plain = plain.str.replace(old, new)
    values = np.full(len(text), np.nan)
    values[valid] = plain.astype("float64[pyarrow]").to_numpy(float)
    values[np.isinf(values)] = np.nan
    return values


class Readings:
    """A column under both marks."""

    def __init__(self, text: Texts, stored: Mask | bool, present: Mask) -> None:
        point = np.where(present, read_numbers(text, "."), np.nan)
        comma = np.where(stored | ~present, point, read_numbers(text, ","))
        self.values = {".": point, ",": comma}
        by_point, by_comma = ~np.isnan(point), ~np.isnan(comma)
        self.numeric: Mask = by_point | by_comma
        self.ambiguous: Mask = by_point & by_comma & (point != comma)  # 1,234 or 1.234
        self.mark: str | None = None  # the one that most cells need
        if (by_point != by_comma).any():
            self.mark = "." if by_point.sum() >= by_comma.sum() else ","


def decimal_marks(table: Table, columns: dict[str, Readings]) -> dict[str, str]:
    """The mark of each column: by its own cells, else by the other columns, else by the format."""
    seen = {column.mark for column in columns.values() if column.mark}
    shared = seen.pop() if len(seen) == 1 else None
    return {
        name: column.mark or _from_context(table, name, column, shared)
        for name, column in columns.items()
    }


def _from_context(table: Table, name: str, column: Readings, shared: str | None) -> str:
    if not column.ambiguous.any():
        return "."
    uniform = (column.ambiguous == column.numeric).all()
    # Semicolons suggest decimal commas, so 750 beside 1.250 outweighs points in another column.
    if shared and (uniform or shared == "," or table.delimiter != ";"):
        return shared
    doubt = f"{table.cell(name, column.ambiguous)}, where the mark may be decimal or for thousands."
    text = table.columns[name].text[column.ambiguous]
    if not text.str.contains(",").any():
        if table.delimiter in (",", " "):
            return "."
        # Three decimals throughout is how programs write a clean file, and those use no semicolons.
        if table.delimiter != ";" and uniform:
            table.notes.append(f"{doubt} It was read as decimal; if it is not, pass --decimal ','.")
            return "."
    raise ModelError(f"{doubt} Give the file's decimal mark with --decimal '.' or --decimal ','.")
