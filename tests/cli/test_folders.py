"""`gaussbp fit FOLDER`, against the same rows in one file or in memory."""

import json
import sys
import uuid
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

from gaussbp.cli.folders import listing
from gaussbp.cli.main import main
from tests.presets.multilevel.data import fit, unbalanced

DATA = unbalanced().reset_index(drop=True).assign(x=lambda d: d.x.round(2))
FORMULA = "y ~ x + s + (1 | a) + (1 | c)"
UUID = pa.uuid() if hasattr(pa, "uuid") else pa.binary(16)  # since PyArrow 18
PARTS = [DATA[:40], DATA[40:80], DATA[80:]]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("rows").mkdir()
    return lambda *words: (main(["fit", *words]), *capsys.readouterr())


def write(parts, **options):
    for k, part in enumerate(parts):
        table = part if isinstance(part, pa.Table) else pa.Table.from_pandas(part)
        pq.write_table(table, f"rows/{k}.parquet", **options)


def test_a_folder_gives_what_one_file_gives(run, monkeypatch):
    monkeypatch.setattr(listing, "_TASK", 20)
    write([DATA[["z"]][:0], *PARTS], row_group_size=15)
    Path("rows/3.parquet").rename("rows/000003_0")
    for stray in ("_SUCCESS", ".0.parquet.crc", "notes.txt", "_temporary/9.parquet"):
        Path("rows", stray).parent.mkdir(exist_ok=True)
        Path("rows", stray).write_text("PAR1,y")
    Path("rows/again").symlink_to(".")
    DATA.to_parquet("one.parquet")
    code, out, err = run("rows", FORMULA, "--weights", "w", "-o", "out")
    assert (code, out) == run("one.parquet", FORMULA, "--weights", "w", "-o", "one")[:2]
    assert out == f"{fit(FORMULA, DATA, 'w').summary()}\n"
    assert "Left out, as not Parquet: 'notes.txt'." in err
    assert "reading messages: 100%" in err
    assert {p.name for p in Path("one").iterdir()} - {p.name for p in Path("out").iterdir()} == {
        "fitted.csv"
    }
    ours, theirs = (
        json.loads(Path(o, "fit.json").read_text())["random"]["c"] for o in ("out", "one")
    )
    assert ours["groups"] == theirs["groups"]
    assert_allclose(ours["effects"], theirs["effects"], rtol=1e-7)


def test_columns_in_the_names_of_folders(run):
    data = DATA.assign(s=DATA.s.map({"p": "a/b c", "q": "q"}), k=DATA.index % 2 * 10)
    data.to_parquet("rows", partition_cols=["s", "k"])
    for formula in ("y ~ x + s + k + (1 | c)", "k ~ s"):
        assert run("rows", formula)[1] == f"{fit(formula, data).summary()}\n"


def test_files_whose_types_differ(run):
    first = PARTS[0].astype({"c": float, "x": "float32", "s": "category"})
    second = PARTS[1].astype({"c": str, "x": str}).rename(columns={"y": " y"}).iloc[:, ::-1]
    third = PARTS[2].assign(
        x=[Decimal(str(x)) for x in PARTS[2].x], c=PARTS[2].c.astype("category")
    )
    gaps = pa.table({"y": [1.0, -999], "x": [1, 2], "s": ["?", "p"], "a": [1, 1], "c": [1, 1]})
    write([first, second, third, gaps, gaps.set_column(4, "c", pa.nulls(2))])
    missing = pd.DataFrame({"y": [np.nan] * 4})
    expected = fit(FORMULA, pd.concat([DATA, missing]))
    code, out, _ = run("rows", FORMULA, "--missing=-999", "--missing=?", "--json")
    assert (code, json.loads(out)["n_dropped"]) == (0, 4)
    assert json.loads(out)["log_likelihood"] == pytest.approx(expected.log_likelihood, rel=1e-12)


@pytest.mark.parametrize(
    "labels",
    [
        pa.array([uuid.UUID(int=c).hex[16:].encode() for c in DATA.c], UUID),
        pa.array(pd.to_timedelta(DATA.c, "D")),
        pa.array(pd.period_range("2020-01", periods=30, freq="M")[DATA.c].array),
        pa.array(pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.c, "D")),
        pa.array(DATA.c + 2**60),
        pa.array(DATA.c.astype("float16")),
        pa.array(DATA.c > 9),
        pa.array(pd.Categorical(DATA.s, ["r", "unused", "p", "q"], ordered=True)),
    ],
    ids=lambda labels: str(labels.type)[:10],
)
def test_labels_are_those_of_one_file(run, labels):
    table = pa.table({"y": DATA.y, "g": labels})
    write([table[:50], table[50:]])
    pq.write_table(table, "one.parquet")
    ours, theirs = (json.loads(run(d, "y ~ (1 | g)", "--json")[1]) for d in ("rows", "one.parquet"))
    assert ours["random"]["g"]["groups"] == theirs["random"]["g"]["groups"]
    assert ours["log_likelihood"] == pytest.approx(theirs["log_likelihood"], rel=1e-12)


@pytest.mark.parametrize(
    "formula", ["y ~ ifelse(ill, x, 0) + (1 | c)", "ill ~ x", "y ~ dose + site + (1 | c)"]
)
def test_a_column_means_what_it_means_in_memory(run, formula):
    ill = (DATA.z > 0).astype("boolean").mask(DATA.index == 3)
    dose, site = DATA.a.astype(str).astype("category"), (DATA.b % 3).astype("category")
    data = DATA.assign(ill=ill, dose=dose, site=site)
    write([data[:50], data[50:]])
    data.to_parquet("one.parquet")
    want = fit(formula, data)
    for path in ("rows", "one.parquet"):
        got = json.loads(run(path, formula, "--json")[1])
        assert list(got["fixed"]) == list(want.fixed.index)
        assert got["log_likelihood"] == pytest.approx(want.log_likelihood)


def test_a_factor_is_never_read_as_numbers_in_silence(run):
    data = DATA.assign(dose=(DATA.a + 1).astype(str).astype("category"))
    write([data[:50], data[50:]])
    data.to_parquet("one.parquet")
    for path in ("rows", "one.parquet"):
        _, out, err = run(path, "y ~ log(dose)")
        assert out == f"{fit('y ~ log(dose)', DATA.assign(dose=DATA.a + 1)).summary()}\n"
        assert "'dose' is stored as a factor, but was read as numbers" in err
    write([data[:50].astype({"dose": int})])
    assert "'dose' is stored as a factor" in run("rows", "y ~ dose")[2]


def test_the_sampler_runs_on_a_folder(run):
    write(PARTS)
    options = ["--bayes", "--method=gibbs", "--draws=10", "--warmup=5", "--chains=1", "-o", "out"]
    assert run("rows", "y ~ x + (1 | c)", *options)[0] == 0
    assert json.loads(Path("out/fit.json").read_text())["n_obs"] == len(DATA)


def last_with(**columns):
    return [*PARTS[:2], PARTS[2].assign(**columns)]


def seventh(value, column):
    return [value if at == 6 else cell for at, cell in enumerate(column)]


@pytest.mark.parametrize(
    ("parts", "options", "words"),
    [
        ([], [], "rows: There is no Parquet file in this folder."),
        ([DATA[:0]], [], "have no rows"),
        ([DATA, DATA.drop(columns="x")], [], "1.parquet: There is no column 'x'"),
        (last_with(x=seventh(np.inf, PARTS[2].x)), [], "is inf in row 7 of 2.parquet"),
        (last_with(x=seventh("low", map(str, PARTS[2].x))), [], "'low' in row 7 of 2.parquet"),
        (last_with(x="low"), [], "'low' in row 1 of 2.parquet"),
        (last_with(c=[[1]] * len(PARTS[2])), [], "2.parquet: Column 'c' holds list"),
        ([DATA.assign(x=pd.Timedelta(1, "D"))], [], "'x' holds durations"),
        ([DATA.assign(x=pd.Period("2020"))], [], "'x' holds periods"),
        (last_with(a=99), [], "crossed effects"),
        ([DATA.assign(s=None)], [], "Column 's' has no values"),
        (PARTS, ["--sheet", "one"], "--sheet means nothing"),
    ],
)
def test_errors(run, parts, options, words):
    write(parts)
    code, out, err = run("rows", FORMULA, "-o", "out", *options)
    assert (code, out) == (1, "")
    assert words in err
    assert not Path("out").exists()


def test_files_that_would_give_a_wrong_fit_are_refused(run):
    write(PARTS)
    assert "not a single file" in run("rows/0.parquet", FORMULA, "--scheduler", "127.0.0.1:1")[2]
    Path("rows/1.parquet").write_bytes(Path("rows/1.parquet").read_bytes()[:-20])
    assert "1.parquet: Cannot read it as Parquet" in run("rows", FORMULA)[2]
    Path("rows/_delta_log").mkdir()
    assert "Delta, Hudi or Iceberg" in run("rows", FORMULA)[2]


def test_without_dask_it_says_what_to_install(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "dask", None)
    assert 'pip install "gaussbp[dask]"' in run("rows", FORMULA)[2]
