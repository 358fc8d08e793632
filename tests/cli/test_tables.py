import csv
import datetime
import decimal
import gzip
import io
import os
import random
import unicodedata
import warnings
from contextlib import suppress

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gaussbp.cli.tables.reading import read_table
from gaussbp.errors import ModelError

ROLES = {"y": "number", "dose": "either", "café": "either", "id": "label"}
CLEAN = "id,dose,café,y,note\n10,0,thé,1250.5,a\n01,5,none,-2.25,b\n1,NA,thé,3,c\n2,10,none,NA,d\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, *LINES = CLEAN.splitlines()
ROWS = [
    ["id", "dose", "café", "y"],
    [10.0, 0, "thé", 1250.5],
    ["01", "5", " none ", "-2,25"],
    [1, "#N/A", "thé", 3],
    [2, 10, "none", None],
]


@pytest.fixture
def read(tmp_path):
    def read(content, roles=ROLES, **options):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(str(path), roles, **options)

    return read


@pytest.fixture
def column(read):
    def column(cells, role="either", delimiter=";", **options):
        text = f"x{delimiter}z\n" + "".join(f'"{cell}"{delimiter}z\n' for cell in cells)
        return read(text, {"x": role}, **options)["x"]

    return column


def check(frame):
    assert list(frame) == list(ROLES)
    np.testing.assert_array_equal(frame["y"], [1250.5, -2.25, 3, np.nan], strict=True)
    np.testing.assert_array_equal(frame["dose"], [0, 5, np.nan, 10], strict=True)
    assert list(frame["café"]) == ["thé", "none", "thé", "none"]
    assert list(frame["id"]) == ["10", "01", "1", "2"]
    assert levels(frame["café"]) == ["none", "thé"]
    assert levels(frame["id"]) == ["01", "1", "2", "10"]


def levels(series):
    return list(series.cat.categories)


def workbook(merge=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        if merge:
            sheet.merge_cells(merge)
    book.save(file := io.BytesIO())
    return file.getvalue()


def parquet(**columns):
    pq.write_table(pa.table(columns), file := io.BytesIO())
    return file.getvalue()


def with_row_names(delimiter):
    header = ",".join(f'"{name}"' for name in HEADER.split(","))
    rows = [f'"{i}",{line}' for i, line in enumerate(LINES, 1)]
    return "\n".join([header, *rows]).replace(",", delimiter)


SAVED = {
    "clean": CLEAN,
    **{e: CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "utf-32-le")},
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n") + "\x1a",
    "cr": CLEAN.replace("\n", "\r"),
    "nfd": unicodedata.normalize("NFD", CLEAN),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "aligned": CLEAN.replace(",", "   ").replace("\n", " \n "),
    "semicolons": EUROPEAN,
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "thousands commas": CLEAN.replace("1250.5", '"1,250.5"'),
    "thousands points": EUROPEAN.replace("1250", "1.250"),
    "thousands spaces": EUROPEAN.replace("1250", "1\u202f250"),
    "minus": CLEAN.replace("-", "−"),
    "padded": CLEAN.replace(",", "\u00a0 , ").replace("thé", '"thé" '),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,,,\n  \n"),
    "title": 'y by dose café and id\n"Made, 2020\nid,7\n\n' + CLEAN,
    "comment": CLEAN.replace("a\n", "a\n# second day\n"),
    "joined": CLEAN.replace("b\n", f"b\n\ufeff{HEADER}\n"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "trailing in rows": HEADER + "\n" + ",\n".join(LINES) + ",",
    "quoted": CLEAN.replace(",a\n", ',"a, ""b""\nc" \n').replace("note", '"my\nnote"'),
    "junk": CLEAN.replace(",a\n", ',"Big" \0' + "x" * 200_000 + "\n"),
    "prose": CLEAN.replace(",a\n", ',"Seen:\nleft, right, upper, lower, both"\n'),
    "write.csv": '"",' + with_row_names(","),
    "write.table": with_row_names(" "),
    "write.table with commas": with_row_names(","),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_way_to_save_gives_the_same_table(read, form):
    check(read(SAVED[form]))


def test_the_index_is_the_line_on_which_a_row_starts(read):
    frame = read('Title\n\nx,note\n1,"a\nb"\n\n2,c\n', {"x": "number"})
    assert frame.index.name == "line"
    assert frame["x"].to_dict() == {4: 1, 7: 2}


def from_r(delimiter, last, quote='"'):
    """As write.table(na="") writes 30 rows, whose last column is given."""
    header = [f"{quote}{name}{quote}" for name in ("x", "y", "note")]
    rows = [[f"{quote}{k + 1}{quote}", f"{k}.5", f"{2 * k}", last(k)] for k in range(30)]
    return "".join(delimiter.join(row) + "\n" for row in [header, *rows])


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize(
    "last", [lambda k: "", lambda k: '"late"' * (k == 27), lambda k: '"a\nb"' * (k == 1)]
)
def test_row_names_beside_a_last_column_that_is_mostly_empty(read, delimiter, last):
    for text in (from_r(delimiter, last), from_r(delimiter, last).replace('\n"', '\n"car ')):
        frame = read(text, {"x": "number", "y": "number"})
        assert frame.to_numpy().tolist() == [[k + 0.5, 2 * k] for k in range(30)]


def test_row_names_that_cannot_be_told_are_never_passed_over(read):
    with pytest.warns(UserWarning, match="If the first cells are row names"):
        read(from_r("\t", lambda k: "", quote=""), {"y": "number"})
    with pytest.raises(ModelError, match="Line 2 seems to have a row name and an empty cell"):
        read(from_r(" ", lambda k: ""), {"y": "number"})


PROSE = st.lists(st.sampled_from(["left", ",", ", ", ";", "\t", '"', " ", "\n", "#"]), max_size=14)


@given(st.lists(PROSE.map("".join), min_size=3, max_size=3), st.sampled_from(",;\t"), st.booleans())
def test_notes_with_line_breaks_leave_the_rows_alone(tmp_path_factory, notes, delimiter, is_last):
    rows = [["x", "y", "note"], *([k, k / 2, f"Seen{note}."] for k, note in enumerate(notes))]
    path = tmp_path_factory.getbasetemp() / "notes.csv"
    with open(path, "w", newline="") as file:
        writer = csv.writer(file, delimiter=delimiter)
        writer.writerows(row if is_last else row[::-1] for row in rows)
    frame = read_table(str(path), {"x": "number", "y": "number"})
    assert frame.to_numpy().tolist() == [[0, 0], [1, 0.5], [2, 1]]


@pytest.mark.parametrize("text", ['y,g\n1,"\n2,b\n3,"\n4,c', 'y,x,g\n1,1,"\n\nNA,2,"\n4,2,c'])
def test_ditto_marks_never_swallow_rows(read, text):
    with pytest.raises(ModelError, match=r"Line 2 .* opens a quote"):
        read(text, {"y": "number", "g": "label"})


def test_a_code_page_is_guessed_aloud_only_where_it_matters(read):
    with pytest.warns(UserWarning, match="Windows-1252.*--encoding") as caught:
        check(read(CLEAN.encode("cp1252")))
    assert len(caught) == 1
    assert list(read(CLEAN.encode("cp1252"), {"id": "label"})["id"]) == ["10", "01", "1", "2"]
    russian = "вес,g\n1,да\n".encode("cp1251")
    assert list(read(russian, {"вес": "number", "g": "label"}, encoding="cp1251")["g"]) == ["да"]
    with pytest.raises(ModelError, match="--encoding"):
        read(russian, {"вес": "number"})


@pytest.mark.parametrize("footer", ["Total,15,,1251.25,", "\nSource: our lab", "Mean,5,,417,\n```"])
def test_a_footer_is_left_out_aloud(read, footer):
    with pytest.warns(UserWarning, match="Left out line [67]"):
        check(read(CLEAN + footer))


def test_total_can_be_a_level(column):
    assert list(column(["free", "total", "free", "total"])) == ["free", "total"] * 2


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        (HEADER, {}, "no rows"),
        (bytes(range(256)), {}, "not a CSV"),
        (b"PK\x03\x04 cut", {}, "as an Excel workbook"),
        (parquet(y=[1])[:-9], {}, "as Parquet"),
        (SAVED["gzip"][:-9], {}, "gzip"),
        (CLEAN.replace("dose", "doses"), {}, r"no column 'dose'\. Did you mean 'doses'\?"),
        (CLEAN.replace(",y,", ",Y,"), {}, "Did you mean 'Y'"),
        ("Y\tDOSE\n1\tlow dose\n2\tlow dose", {}, "Did you mean 'Y'"),
        ("Title\na;b\n1;2", {}, "The columns are 'a', 'b'"),
        (CLEAN.replace(",", "~"), {}, "--delimiter"),
        (CLEAN.replace("note", "y"), {}, "Columns 4 and 5 are both named 'y'"),
        (CLEAN.replace(",b", ""), {}, "Line 3 has 4 cells.*header has 5"),
        (CLEAN.replace("-2.25", "-2,25"), {}, "Line 3 has 6 cells"),
        (CLEAN.replace("-2.25,b", "-2,25,").replace(",c\n", ",\n"), {}, "Line 3 has 6 cells"),
        ("id,dose,café,y\n1,1,a,1,5\n2,1,b,2,5", {}, "Line 2 has 5 cells"),
        (CLEAN.replace(",b", ',"b'), {}, "Line 3 .* opens a quote"),
        (CLEAN.replace(",b", ',"').replace(",d\n", ',"\n'), {}, "Line 3 .* opens a quote"),
        (CLEAN.replace("-2.25", "-inf"), {}, "'-inf' in line 3, which is not a finite number"),
        (CLEAN.replace("-2.25", "1e999"), {}, "not a finite number"),
        ("id,dose,café,y\n1,1,a,NA", {}, "'y' has no values"),
        (CLEAN, {"encoding": "ascii"}, "Line 1 is not ascii.*--encoding"),
        (CLEAN, {"encoding": "hex"}, "--encoding 'hex'"),
        (CLEAN, {"encoding": "idna"}, "--encoding 'idna'"),
        (CLEAN, {"delimiter": ";;"}, "--delimiter takes"),
        (CLEAN, {"sheet": "a"}, "Leave out --sheet"),
        (CLEAN, {"decimal": ","}, "'1250.5' in line 2.*decimal comma.*--decimal"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_refusal_names_the_file_and_the_cause(read, content, options, message):
    with pytest.raises(ModelError, match=f"data: .*{message}"):
        read(content, **options)


@pytest.mark.parametrize("flag", ["tab", "\\t", "\t"])
def test_spellings_of_the_tab(read, flag):
    check(read(SAVED["tabs"], delimiter=flag))


@pytest.mark.parametrize(
    ("cells", "options", "values"),
    [
        (["1.234", "5"], {"delimiter": ","}, [1.234, 5]),
        (["1.234", "0,5"], {}, [1234, 0.5]),
        (["1,234", "0,567"], {}, [1.234, 0.567]),
        (["1,234", "1,234,567"], {}, [1234, 1234567]),
        (["1,234", "5"], {"decimal": ","}, [1.234, 5]),
        (["1,234", "5"], {"decimal": "."}, [1234, 5]),
        (["1'234.5", "12,34,567", "１２", "+.5e1"], {}, [1234.5, 1234567, 12, 5]),
        (["5.", "1E-999", "1" * 30], {}, [5, 0, float("1" * 30)]),
        (["1", "1.0", "02", "02", "0", "0.0"], {}, [1, 1, 2, 2, 0, 0]),
        (["1", "n/a", "-", "None", "#DIV/0!", ".", ""], {}, [1] + [np.nan] * 6),
        (["1", "-999", "-999.0", "m"], {"missing": ["-999", "m"]}, [1] + [np.nan] * 3),
    ],
)
def test_numbers(column, cells, options, values):
    np.testing.assert_array_equal(column(cells, **options), values)


def test_another_column_settles_the_decimal_mark(read):
    frame = read("a;b\n1,234;0,5\n", {"a": "number", "b": "either"})
    assert frame.to_numpy().tolist() == [[1.234, 0.5]]
    with pytest.raises(ModelError, match=r"'1\.250' in line 3.*--decimal"):
        read("a;b\n750;0.5\n1.250;2\n", {"a": "number", "b": "either"})


def test_three_decimals_between_tabs_are_read_aloud(column):
    with pytest.warns(UserWarning, match="read as decimal.*--decimal"):
        assert list(column(["1.234", "25.100"], delimiter="\t")) == [1.234, 25.1]


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["5", "1,234"], {"delimiter": ","}, "'1,234' in line 3.*--decimal"),
        (["987", "1.234"], {"delimiter": "\t"}, "'1.234' in line 3.*--decimal"),
        (["1.234", "2.345"], {}, "--decimal"),
        (["1.5", "2.5", "3,5"], {}, "'3,5' in line 4.*decimal point"),
        (["1", "oops"], {}, r"'x' has 'oops' in line 3.*--missing oops.*factor\(x\)"),
        (["none", "10", "20"], {}, "'none' in line 2"),
        (["a", "b", "c", "7"], {}, "'7' in line 5, a number among words"),
        (["1", "NA"], {"missing": ["-9"]}, "'NA' in line 3"),
        (["1", "2", "01"], {}, r"'1' in line 2 and '01' in line 4.*factor\(x\)"),
        (["5 kg", "6.5 kg", "700 g"], {}, r"'5 kg' in line 2.*unit.*factor\(x\)"),
        (["$5", "-$1,200.50", "$7"], {}, "unit"),
        (["5%", "12%"], {}, "unit"),
        (["2024-01-31", "2024-02-01"], {}, "date"),
        (["31 Jan 2024", "1/2/24", "12:30"], {}, "date"),
        (["1 days 02:00:00", "2 days, 3:00:00"], {}, "time"),
        ([f"about {i}" for i in range(60)], {}, "60 different texts"),
    ],
)
def test_a_doubtful_covariate_is_refused(column, cells, options, message):
    with pytest.raises(ModelError, match=message):
        column(cells, **options)


@pytest.mark.parametrize(
    "cells",
    [
        ["1st", "2nd", "Crew"],
        ["T1", "T2"],
        ["Decile 1", "Marker 2"],
        ["18-25", "26-40"],
        ["+", "-"],
        ["Na", "None", "none2"],
    ],
)
def test_words_stay_levels(column, cells):
    assert levels(column(cells)) == cells


def test_labels(column):
    assert levels(column(["10", "9,5", "1", "NA"], "label")) == ["1", "9,5", "10"]
    assert levels(column(["US", "NA", ""], "label", missing=[])) == ["NA", "US"]
    assert levels(column(["5%", "12%"], "label")) == ["12%", "5%"]
    with pytest.warns(UserWarning, match="keeps '-' as a level"):
        assert levels(column(["a", "-"], "label")) == ["-", "a"]
    with pytest.warns(UserWarning, match="'Low' and 'low' as two levels"):
        assert levels(column(["low", "Low"])) == ["Low", "low"]


def test_booleans_and_dates_are_the_same_in_every_format(read):
    days = [datetime.datetime(2024, 1, 31), datetime.datetime(2024, 2, 1, 9, 30)]
    for content in (
        "b,d\nTrue,2024-01-31\nfalse,2024-02-01 09:30:00",
        workbook(data=[["b", "d"], [True, days[0]], [False, days[1]]]),
        parquet(b=[True, False], d=days),
    ):
        frame = read(content, {"b": "either", "d": "label"})
        assert list(frame["b"]) == ["TRUE", "FALSE"]
        assert list(frame["d"]) == ["2024-01-31", "2024-02-01 09:30:00"]
        with pytest.raises(ModelError, match="date"):
            read(content, {"d": "either"})


def test_truth_values_are_logical_in_a_call_and_numbers_as_a_response(column):
    cells = ["TRUE", "false", "NA", "True"]
    assert column(cells, "value").tolist() == [True, False, pd.NA, True]
    np.testing.assert_array_equal(column(cells, "number"), [1, 0, np.nan, 1])
    assert levels(column(["TRUE", "unsure"], "value")) == ["TRUE", "unsure"]


@pytest.mark.parametrize(
    ("values", "words", "labels"),
    [
        (pd.to_timedelta([10, 2, None], "D"), "durations", ["2 days 00:00:00", "10 days 00:00:00"]),
        (pd.PeriodIndex(["2021", "2020", None], freq="Y"), "periods", ["2020", "2021"]),
        (pd.IntervalIndex.from_breaks([2, 10, 11]), "intervals", ["(2, 10]", "(10, 11]"]),
    ],
)
def test_the_integers_that_store_a_time_are_never_taken_for_it(read, values, words, labels):
    content = pd.DataFrame({"t": values}).to_parquet()
    assert levels(read(content, {"t": "label"})["t"]) == labels
    for role in ("number", "either", "value"):
        with pytest.raises(ModelError, match=f"'t' holds {words}"):
            read(content, {"t": role})


def test_long_ids_are_exact_or_get_a_warning(read):
    ids = [str(10**16 + 1), str(10**16 + 2)]
    for content in (f"id,y\n{ids[0]},1\n,2\n{ids[1]},3", workbook(data=[["id"], *zip(ids)])):
        assert levels(read(content, {"id": "label"})["id"]) == ids
    for content in (
        "id\n7\n1.23457E+17",
        workbook(data=[["id"], [7], [1234567890123450]]),
        parquet(id=[7.0, 2.0**53]),
        parquet(id=pa.array([7, 2**24], pa.float32())),
    ):
        with pytest.warns(UserWarning, match="labels may have merged"):
            read(content, {"id": "label"})


def test_a_workbook_is_read_from_the_sheet_that_has_the_columns(read):
    frame = read(workbook(empty=[], about=[["y", "the yield"]], data=[[], ["Title"], *ROWS]))
    check(frame)
    assert (frame.index.name, list(frame.index)) == ("row", [4, 5, 6, 7])


def test_several_sheets_need_a_choice(read):
    content = workbook(first=ROWS[:2], second=ROWS)
    check(read(content, sheet="second"))
    with pytest.raises(ModelError, match=r"'first', 'second'.*--sheet"):
        read(content)
    with pytest.raises(ModelError, match="Did you mean 'second'"):
        read(content, sheet="secnd")


def test_stored_numbers_ignore_the_decimal_mark_and_merged_cells_fill_down(read):
    content = workbook(merge="A2:A3", data=[["g", "y"], ["a", 1.234], [None, "2,5"]])
    frame = read(content, {"g": "label", "y": "number"})
    assert frame.to_dict("list") == {"g": ["a", "a"], "y": [1.234, 2.5]}


def test_parquet(read):
    content = parquet(
        y=[0.1 + 0.2, np.nan, 1.234],
        single=pa.array([0.1, None, 2], pa.float32()),
        id=[308.0, 123456789012345.0, None],
        long=[2**60, 2**60 + 1, None],
        fixed=[decimal.Decimal(text) for text in ("1.00", "2.50", "3.00")],
        size=pd.Categorical(["big", "small", None], ["small", "unused", "big"]),
        nested=[[1], [2], [3]],
    )
    roles = {"y": "number", "single": "either", "size": "either"}
    frame = read(content, roles | dict.fromkeys(["id", "long", "fixed"], "label"))
    assert (frame.index.name, list(frame.index)) == ("row", [1, 2, 3])
    np.testing.assert_array_equal(frame["y"], [0.1 + 0.2, np.nan, 1.234])
    np.testing.assert_array_equal(frame["single"], [0.1, np.nan, 2])
    assert levels(frame["id"]) == ["308", "123456789012345"]
    assert levels(frame["long"]) == [str(2**60), str(2**60 + 1)]
    assert levels(frame["fixed"]) == ["1", "2.50", "3"]
    assert levels(frame["size"]) == ["small", "big"]
    with pytest.raises(ModelError, match="'nested' holds list"):
        read(content, {"nested": "label"})


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs paths for pipes")
def test_a_pipe():
    source, sink = os.pipe()
    with open(source, "rb"):
        with open(sink, "wb") as file:
            file.write(CLEAN.encode())
        check(read_table(f"/dev/fd/{source}", ROLES))


def test_what_cannot_be_opened_is_an_os_error(tmp_path):
    for path in (tmp_path, tmp_path / "absent"):
        with pytest.raises(OSError, match=tmp_path.name):
            read_table(str(path), ROLES)


def test_damage_gives_a_table_or_a_model_error(read):
    rng = random.Random(0)
    for content in (CLEAN.encode(), SAVED["utf-16"], workbook(data=ROWS), parquet(y=[1.5])):
        for _ in range(25):
            damaged = bytearray(content)
            for _ in range(3):
                damaged[rng.randrange(len(damaged))] = rng.choice(b'\0\n\r",; 1\xd8\xff')
            with suppress(ModelError), warnings.catch_warnings(action="ignore"):
                assert read(damaged, {"y": "number"})["y"].dtype == float


@pytest.mark.parametrize("delimiter", " \t,")
@pytest.mark.parametrize(
    ("cell", "label"),
    [
        (r"5\" tall", '5" tall'),
        ('say \\"a\\",\nb', 'say "a",\nb'),
        ("C:\\", "C:\\"),
        (r'a\""', r"a\""),
    ],
)
def test_a_backslash_before_a_quote(tmp_path, delimiter, cell, label):
    rows = [['"g"', '"y"'], ['"1"', '"p"', "1"], ['"2"', f'"{cell}"', "2"], ['"3"', '"q"', "3"]]
    lines = (delimiter.join([*row, '"other"']) + "\n" for row in rows)
    (path := tmp_path / "data").write_text("".join(lines))
    frame = read_table(str(path), {"g": "label", "y": "number"})
    assert frame.to_numpy().tolist() == [["p", 1], [label, 2], ["q", 3]]
