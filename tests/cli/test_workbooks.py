"""What only a workbook's XML shows: formulas without values, and cells far from all others."""

import io
import zipfile

import openpyxl
import pytest
from openpyxl.chart import BarChart

from gaussbp.cli.tables.reading import read_table
from gaussbp.errors import ModelError

ROWS = [["g", "y", "other"], ["a", 1.5, 7], ["b", 2.5, 8], ["c", 4, 9]]
WANT = {2: ["a", 1.5], 3: ["b", 2.5], 4: ["c", 4]}


@pytest.fixture
def read(tmp_path):
    def read(cells=(), beside=(), merge=None, xml=()):
        """`beside` goes on a second sheet. `xml` has replacements in the saved file."""
        book = openpyxl.Workbook()
        for row in ROWS:
            book.active.append(row)
        for sheet, more in ((book.active, cells), (book.create_sheet("notes"), beside)):
            for address, value in dict(more).items():
                sheet[address] = value
        if merge:
            book.active.merge_cells(merge)
        book.create_chartsheet().add_chart(BarChart())
        book.save(saved := io.BytesIO())
        with zipfile.ZipFile(saved) as old, zipfile.ZipFile(tmp_path / "data", "w") as new:
            for name in old.namelist():
                body = old.read(name).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
                for before, after in dict(xml).items():
                    body = body.replace(before, after)
                new.writestr(name, body)
        frame = read_table(str(tmp_path / "data"), {"g": "label", "y": "number"})
        return dict(zip(frame.index, frame.to_numpy().tolist(), strict=True))

    return read


ZEROS = {b"<v></v>": b"<v>0</v>"}  # as XlsxWriter stores them
SAVED_BY_EXCEL = {b'fullCalcOnLoad="1"': b""}


@pytest.mark.parametrize(
    ("cells", "xml", "words"),
    [
        ({"B3": "=C3*2"}, {}, "'y' has a formula without a value in row 3"),
        ({"A4": "=A3"}, {}, "'g' has a formula without a value in row 4"),
        ({"A5": "=A4", "B5": "=B4"}, {}, "in row 5"),
        ({"B3": "=C3*2"}, ZEROS, "in row 3"),
        ({"B3": "=C3*2", "XFD900000": 1}, {}, "in row 3"),
        ({"B1": '="y"'}, {}, "header of the sheet 'Sheet' has formulas without values"),
    ],
)
def test_a_formula_without_a_value_is_not_a_missing_one(read, cells, xml, words):
    with pytest.raises(ModelError, match=f"{words}.*recalculate"):
        read(cells, xml=xml)


def test_formulas_that_do_no_harm(read):
    assert read({"C2": "=B2", "C9": "=B9"}, beside={"B2": "=1"}) == WANT
    with pytest.warns(UserWarning, match="Left out row 5"):
        assert read({"A5": "Total", "B5": "=SUM(B2:B4)"}) == WANT
    assert read({"B4": "=2*2"}, xml={b"<v></v>": b"<v>4</v>"}) == WANT
    assert read({"B4": "=2-2"}, xml=ZEROS | SAVED_BY_EXCEL) == WANT | {4: ["c", 0]}
    assert read({"B5": '=""'}, xml={b'r="B5"': b'r="B5" t="str"'}) == WANT


@pytest.mark.parametrize("beside", [{"A1": "About", "XFD1048576": "x"}, {"XFD1048576": "x"}])
def test_a_far_cell_on_another_sheet(read, beside):
    assert read(beside=beside) == WANT


def test_far_cells_beside_the_table_keep_the_numbers_of_its_rows(read):
    cells = {"XFD1": "x", "A900000": "d", "B900000": 5, "B900002": 6}
    more = {900000: ["d", 5], 900002: ["d", 6]}
    assert read(cells, merge="A900000:A900002") == WANT | more


def opendocument(path, **sheets):
    """A sheet is a list of rows, each with its repeats, its leading empty cells, and its values."""

    def row(repeats, skipped, cells):
        gap = f'<table:table-cell table:number-columns-repeated="{skipped}"/>' * bool(skipped)
        start = '<table:table-cell office:value-type="string">'
        body = "".join(f"{start}<text:p>{cell}</text:p></table:table-cell>" for cell in cells)
        return (
            f'<table:table-row table:number-rows-repeated="{repeats}">{gap}{body}</table:table-row>'
        )

    tables = "".join(
        f'<table:table table:name="{title}">{"".join(row(*own) for own in rows)}</table:table>'
        for title, rows in sheets.items()
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f"<office:spreadsheet>{tables}</office:spreadsheet>")


def test_far_cells_in_an_opendocument_workbook(tmp_path):
    gap, far = (1_000_000, 1024, []), (1, 1023, ["x"])
    table = [(3, 9, []), (1, 0, ROWS[0]), (2, 0, ROWS[1]), gap, (1, 0, ROWS[2]), (48_000, 1024, [])]
    opendocument(tmp_path / "data", notes=[(1, 0, ["About"]), gap, far], table=table)
    frame = read_table(str(tmp_path / "data"), {"g": "label", "y": "number"})
    assert frame["y"].to_dict() == {5: 1.5, 6: 1.5, 1_000_007: 2.5}
