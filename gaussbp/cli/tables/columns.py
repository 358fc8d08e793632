"""From cells to values: what is missing, what is a number and what is a level."""

import re
import shlex
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from gaussbp._util.arrays import Floats
from gaussbp.cli.tables.cells import Mask, Table, Texts, matches, shown, texts
from gaussbp.cli.tables.numerals import MARKS, Readings, decimal_marks, read_numbers
from gaussbp.errors import ModelError

Role = Literal["number", "label", "either", "value"]
Values: TypeAlias = "Floats | pd.Categorical | pd.arrays.BooleanArray"

# The case matters: "Na" is sodium, and "Nan" is a name.
_MISSING = (
    *("NA", "na", "N/A", "n/a", "N/a", "N.A.", "n.a.", "<NA>", "NaN", "nan", "NAN", "NaT"),
    *("NULL", "null", "\\N", ".", "?"),
    *("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#NV"),
)
_PLACEHOLDERS = ("-", "--", "---", "–", "—", "−", "..", "...", "missing", "Missing", "MISSING")
# Among words these may be levels. "none" is not here: beside 10 and 20, it is a dose.
_MISSING_AMONG_NUMBERS = (*_PLACEHOLDERS, "None", "Na", "Nan", "Null", "-nan")

_MONTH = (
    "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:r?uary|ch|il|[eyt]|ust|t?[eo]m?ber)?"
)
_DATE = re.compile(
    rf"\d+[-/.] ?\d\d?[-/.] ?\d+|\d{{4}}[-/]\d\d$|\d\d?/\d{{4}}$|\d\d?:\d\d"
    rf"|\d\d?[-. ]*{_MONTH}\b|{_MONTH}[-. ]+\d|-?\d+ days?,? \+?\d\d?:\d\d|P\d+DT\d",
    re.IGNORECASE,
)
# Letters before a number make a label, as in "T1", unless they are a currency.
_QUANTITY = re.compile(r"((?:\W|USD|EUR|GBP|CHF|JPY|INR|Rs|kr|[A-Z]+\$)*)(\d[\d.,' ]*+)(\D*\d?)")
_MANY_LEVELS = 50


def role_for(role: Role, is_factor: bool) -> Role:
    """A factor that the file declares stays one, whatever its levels look like."""
    return "label" if is_factor and role == "either" else role


def factor_note(name: str) -> str:
    return (
        f"Column {name!r} is stored as a factor, but was read as numbers. "
        f"Write {_factor(name)} wherever the formula means its levels."
    )


def convert(
    table: Table, roles: Mapping[str, Role], decimal: str | None, missing: Sequence[str] | None
) -> dict[str, Values]:
    words = texts(["", *(_MISSING if missing is None else missing)])
    roles = {name: role_for(role, name in table.factors) for name, role in roles.items()}
    result: dict[str, Values] = {}
    present: dict[str, Mask] = {}
    numeric: dict[str, Readings] = {}
    for name, role in roles.items():
        column = table.columns[name]
        present[name] = ~column.text.isin(words).to_numpy(bool)
        if column.holds and role != "label":
            raise ModelError(
                f"Column {name!r} holds {column.holds}. Store them as plain numbers in your unit, "
                f"or write {_factor(name)} in the formula to make each value a category."
            )
        if role in ("number", "value") and _is_logical(column.text[present[name]]):
            truths = pd.arrays.BooleanArray(matches(column.text, "(?i:true)"), ~present[name])
            result[name] = truths if role == "value" else truths.to_numpy(float, na_value=np.nan)
            continue
        if role != "label":
            readings = Readings(column.text, column.stored, present[name])
            if role == "number" or readings.numeric.any():
                numeric[name] = readings
                if missing is None:
                    present[name] &= ~column.text.isin(_MISSING_AMONG_NUMBERS).to_numpy(bool)
        if not present[name].any():
            raise ModelError(f"Column {name!r} has no values: every cell is empty or missing.")
        if name not in numeric:
            result[name] = levels = _levels(table, name, present[name])
            if role != "label" and name not in table.factors:
                _require_words(table, name, levels.categories.tolist())
            _note_doubtful_levels(table, name, levels.categories.tolist(), missing is None)
            _note_rounded_labels(table, name)
        elif role == "value" and name in table.factors:
            table.notes.append(factor_note(name))

    marks = dict.fromkeys(numeric, decimal) if decimal else decimal_marks(table, numeric)
    for name, mark in marks.items():
        values = numeric[name].values[mark]
        _require_numbers(table, name, roles[name], numeric[name], mark, present[name])
        if roles[name] != "number":
            _require_no_merging(table, name, values)
        # By value, so that --missing -999 covers -999.0.
        result[name] = np.where(np.isin(values, read_numbers(words, mark)), np.nan, values)
    return {name: result[name] for name in roles}


def _require_numbers(
    table: Table, name: str, role: Role, readings: Readings, mark: str, present: Mask
) -> None:
    stray = present & np.isnan(readings.values[mark])
    if not stray.any():
        return
    first = int(stray.argmax())
    cell, value = table.cell(name, stray), table.columns[name].text.iloc[first]
    if readings.numeric[first]:
        raise ModelError(
            f"{cell}, which is not a number with a decimal {MARKS[mark]}. "
            "Use one mark throughout the column, or give the right one with --decimal."
        )
    factor = f"write {_factor(name)} in the formula if the values are categories"
    if role != "number" and readings.numeric.sum() < stray.sum() / 2:
        raise ModelError(
            f"{table.cell(name, readings.numeric)}, a number among words such as {shown(value)}. "
            f"Correct the cells, name a word for missing with --missing, or {factor}."
        )
    word = shlex.quote(value) if len(value) <= 40 else "WORD"
    flag = f"pass --missing{'=' if value[0] == '-' else ' '}{word} if it means missing"
    finite = "finite " if re.fullmatch(r"(?i)\W?(inf|infinity|∞|[\d.]+e\+?\d+)", value) else ""
    fixes = f"{flag}, or {factor}" if role != "number" else f"or {flag}"
    raise ModelError(f"{cell}, which is not a {finite}number. Correct it, {fixes}.")


def _require_no_merging(table: Table, name: str, values: Floats) -> None:
    """Leading zeros mark a code. Codes that differ only in those must not become one number."""
    text = table.columns[name].text
    if not matches(text, "[-+]?0[0-9].*").any():
        return
    zeros = text.str.replace(r"^[-+]?(0*)[0-9].*|.*", r"\1", regex=True).str.len().to_numpy(int)
    first = pd.Series(zeros).groupby(values, dropna=False).transform("first").to_numpy()
    clash = (zeros != first) & ~np.isnan(values)
    if clash.any():
        earlier = values == values[clash.argmax()]
        raise ModelError(
            f"{table.cell(name, earlier)} and {shown(text[clash].iloc[0])} in {table.index.name} "
            f"{table.index[clash][0]}, which would merge as numbers. Write {_factor(name)} in "
            "the formula to keep them apart, or spell them alike."
        )


def _require_words(table: Table, name: str, levels: list[str]) -> None:
    """Refuse to make a factor, unasked, of what look like measurements."""
    with_digits = [level for level in levels if re.search(r"\d", level)]
    dates = [level for level in with_digits if _DATE.match(level)]
    amounts = [match for level in with_digits if (match := _QUANTITY.fullmatch(level))]
    units = {(match[1].strip("-+− "), match[3]) for match in amounts}
    if len(dates) >= len(levels) / 2:
        suspects, what = dates, "a date or a time"
    # Amounts share their units, and labels such as "1st" and "2nd" do not.
    elif len(amounts) >= len(levels) / 2 and len(units) < len({m[2] for m in amounts}):
        suspects, what = [match[0] for match in amounts], "a number with a unit or a sign"
    elif len(with_digits) > _MANY_LEVELS:
        suspects, what = with_digits, f"one of {len(with_digits):,} different texts with digits"
    else:
        return
    raise ModelError(
        f"{table.cell(name, table.columns[name].text.isin(suspects).to_numpy(bool))}, {what}. "
        f"Turn the column into plain numbers, or write {_factor(name)} in the formula to make "
        "each value a category."
    )


def _is_logical(text: Texts) -> bool:
    return len(text) > 0 and all(
        matches(part, "(?i:true|false)").all() for part in (text[:1], text)
    )


def _levels(table: Table, name: str, present: Mask) -> pd.Categorical:
    column = table.columns[name]
    text = column.text.where(present)
    order = list(column.order)
    if _is_logical(text.dropna()):
        text, order = text.str.upper(), [level.upper() for level in order]
    codes, distinct = pd.factorize(text)
    labels = pd.Index(distinct.tolist())
    levels = sorted(labels.tolist())
    if order:
        levels = [level for level in dict.fromkeys(order) if level in labels]
    else:
        for mark in MARKS:
            values = read_numbers(texts(levels), mark)
            if not np.isnan(values).any():
                levels = [levels[i] for i in np.argsort(values, kind="stable")]
                break
    return pd.Categorical.from_codes(codes, labels).reorder_categories(levels)


def _note_doubtful_levels(table: Table, name: str, levels: list[str], guess_missing: bool) -> None:
    dashes = [level for level in levels if level in _PLACEHOLDERS]
    if guess_missing and dashes and "+" not in levels:
        table.notes.append(
            f"Column {name!r} keeps {dashes[0]!r} as a level. "
            f"If it means missing, pass --missing={dashes[0]}."
        )
    seen: dict[str, str] = {}
    for level in levels:
        # Short codes, such as the genotypes Aa and AA, differ in case on purpose.
        key = unicodedata.normalize("NFKC", level).casefold().rstrip(".,;")
        if len(level) > 2 and (other := seen.setdefault(key, level)) != level:
            table.notes.append(
                f"Column {name!r} keeps {shown(other)} and {shown(level)} as two levels. "
                "If they are one, spell them alike."
            )
            break


def _note_rounded_labels(table: Table, name: str) -> None:
    """A spreadsheet saves a long id as 1.23457E+17, and a float cannot hold all its digits."""
    column = table.columns[name]
    rounded = column.rounded | matches(
        column.text, r"-?[1-9]([.,][0-9]+)?[eE]\+(1[1-9]|[2-9][0-9])"
    )
    if rounded.any():
        table.notes.append(
            f"{table.cell(name, rounded)}, a long number that has been rounded, so different "
            "labels may have merged. Store the column as text, from its source."
        )


def _factor(name: str) -> str:
    return f"factor({name})" if name.replace(".", "_").isidentifier() else f"factor(`{name}`)"
