import csv
import errno
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gaussbp.cli import output
from gaussbp.cli.main import main
from gaussbp.cli.spreadsheets import as_csv
from tests.presets.multilevel.data import ORTHODONT, SLEEP, fit

FORMULA = "Reaction ~ Days + (Days | Subject)"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SLEEP.to_csv("sleep.csv", index=False)
    return lambda *words: (main(["fit", *words]), *capsys.readouterr())


def rows_of(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_crossed_groups_are_clumped_on_request(run):
    formula = "Reaction ~ (1 | Days) + (1 | Subject)"
    summary = fit(formula, SLEEP, clump=True).summary()
    assert run("sleep.csv", formula, "--clump", "-o", "out") == (0, f"{summary}\n", "")
    assert len(rows_of("out/random.csv")) == 28
    assert "Pass max_dim=12" in run("sleep.csv", formula, "--clump", "--max-dim", "5")[2]


def test_every_format_prints_the_summary_of_the_library(run):
    SLEEP.to_excel("sleep.xlsx", startrow=2)
    SLEEP.to_parquet("sleep.parquet")
    SLEEP.to_csv("sleep.tsv", sep="\t", encoding="utf-16")
    messy = SLEEP.to_csv(sep=";", decimal=",", index=False).replace(";", " ; ")
    Path("messy.csv").write_text(f"Schlafstudie für 2003\n\n{messy}\n;;;\n", "cp1252")
    for name in ("sleep.csv", "sleep.xlsx", "sleep.parquet", "sleep.tsv", "messy.csv"):
        assert run(name, FORMULA) == (0, f"{fit(FORMULA, SLEEP).summary()}\n", "")


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (["--method", "ML", "--weights", "age"], {"method": "ml", "weights": "age"}),
        (["--noise-by", "Sex"], {"noise_by": "Sex"}),
        (["--noise-var", "age"], {"noise_var": "age"}),
    ],
)
def test_json(run, flags, options):
    ORTHODONT.to_csv("teeth.csv")
    formula = "distance ~ age + Sex + (1 | Subject)"
    result = json.loads(run("teeth.csv", formula, "--json", "--level", "0.8", *flags)[1])
    expected = fit(formula, ORTHODONT, **options)
    assert result["log_likelihood"] == pytest.approx(expected.log_likelihood)
    assert_allclose(
        pd.DataFrame(result["fixed"]).T.astype(float).fillna(np.inf), expected.fixed_table(0.8)
    )
    assert_allclose(result["random"]["Subject"]["effects"], expected.ranef["Subject"])
    assert result["random"]["Subject"]["groups"][0] == "F01"
    assert ["Subject", *result["noise"]] == list(expected.covariances)


def test_the_output_folder_keeps_labels_as_text(run):
    labels = ["=1+1", "@x", "-3", "+a", "01", "1e5", "1-2", "Mar-1", "1", "a;=b", "<b>é</b>", "a,b"]
    data = SLEEP[:120].assign(Subject=np.repeat(labels, 10)).rename(columns={"Days": "=<i>"})
    data.to_csv("odd.csv", index=False)
    status, out, _ = run("odd.csv", "Reaction ~ `=<i>` + (1 | Subject)", "-o", "deep/out")
    assert (status, Path("deep/out/summary.txt").read_text("utf-8")) == (0, out)
    written = {row["group"]: float(row["estimate"]) for row in rows_of("deep/out/random.csv")}
    expected = fit("Reaction ~ `=<i>` + (1 | Subject)", data)
    effects = expected.ranef["Subject"]["Intercept"]
    assert written == pytest.approx({"'" * (k < 8) + x: effects[x] for k, x in enumerate(labels)})
    assert [row["column"] for row in rows_of("deep/out/fixed.csv")] == ["Intercept", "'=<i>"]
    rows = rows_of("deep/out/fitted.csv")
    assert rows[0]["line"] == "2"
    assert_allclose([float(row["fitted"]) for row in rows], expected.fitted)
    page = Path("deep/out/summary.html").read_text("utf-8")
    assert "=&lt;i&gt;" in page
    assert "<i>" not in page
    groups = json.loads(Path("deep/out/fit.json").read_text())["random"]["Subject"]["groups"]
    assert groups == sorted(labels)


@pytest.mark.parametrize(
    ("labels", "mark"),
    [
        (["2-Mar", "2 March 2020", "Mar 2, 2020", "SEPT2", "1. Okt", "3-déc", "2-Mar 9:30"], "'"),
        (["Monday, March 2, 2020", "Mon 2 Mar 2020"], "'"),
        (["TRUE", "false", "WAHR", "#N/A", "#DIV/0!", "1 PM", "9:30am", "1 a", "5 €", "¥5"], "'"),
        (["2020-01-31T09:30:00", "1'000", "1 1/2", "(5)", "123456789012", "2020年1月"], "'"),
        (["March", "true north", "1a", "T1", "a#", "308", "0", "Sex[T.Male]", "5 kg"], ""),
    ],
)
def test_what_a_spreadsheet_would_convert_gets_an_apostrophe(labels, mark):
    rows = csv.reader(as_csv(["label"], zip(labels)).splitlines()[1:])
    assert [cell for (cell,) in rows] == [mark + label for label in labels]


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_a_folder_holds_one_fit_at_a_time(run):
    bayes = ["Reaction ~ (1 | Subject)", "--bayes", "--method=gibbs", "--draws=9", "--chains=1"]
    bayes += ["--warmup=5", "--workers=1"]
    run("sleep.csv", FORMULA, "-o", "out")
    Path("out/notes.txt").write_text("mine")
    first = contents("out")
    _, _, err = run("sleep.csv", *bayes, "-o", "out")
    assert "Removed an earlier fit's 'fixed.csv' and 'fitted.csv'" in err
    assert not any(b"Days" in body for body in contents("out").values())
    assert "would replace the data" in run("out/draws.csv", "draw ~ 1", "-o", "out")[2]
    run("sleep.csv", FORMULA, "-o", "out")
    assert contents("out") == first
    Path("out/draws.csv").write_text("chain,draw\n")
    assert "left alone: 'draws.csv'" in run("sleep.csv", FORMULA, "-o", "out")[2]
    assert contents("out") == first | {"draws.csv": b"chain,draw\n"}


def test_a_full_disk_leaves_the_earlier_fit_whole(run, monkeypatch):
    def write(path, data):
        if b'"residual"\r' in data:  # the last file
            raise OSError(errno.ENOSPC, "No space left on device")
        path.write_bytes(data)

    run("sleep.csv", FORMULA, "-o", "out")
    first = contents("out")
    monkeypatch.setattr(output, "write_atomically", write)
    status, _, err = run("sleep.csv", "Reaction ~ 1", "-o", "out")
    assert (status, "fitted.csv: No space left" in err) == (1, True)
    assert contents("out") == first


def test_truth_values_in_a_call(run):
    data = ORTHODONT.assign(male=ORTHODONT.Sex == "Male")
    data.to_csv("teeth.csv")
    data.to_excel("teeth.xlsx")
    formula = "distance ~ ifelse(male, age, 0) + (1 | Subject)"
    for name in ("teeth.csv", "teeth.xlsx"):
        assert run(name, formula) == (0, f"{fit(formula, data).summary()}\n", "")
    assert "male[T.TRUE]" in run("teeth.csv", "distance ~ male")[1]


def test_the_data_are_never_overwritten(run):
    Path("sleep.csv").rename("fitted.csv")
    status, _, err = run("fitted.csv", FORMULA, "-o", ".")
    assert (status, "would replace the data" in err) == (1, True)
    assert [path.name for path in Path().iterdir()] == ["fitted.csv"]


def test_a_warning_is_one_line_beside_the_result(run):
    SLEEP.assign(Subject="é" + SLEEP.Subject.astype(str)).to_csv("w.csv", encoding="cp1252")
    status, out, err = run("w.csv", FORMULA, "--json")
    assert (status, json.loads(out)["n_obs"], err.count("\n")) == (0, 180, 1)
    assert err.startswith("gaussbp: warning: w.csv")
    assert run("w.csv", FORMULA, "--json", "--encoding", "cp1252") == (0, out, "")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["sleep.csv", "Reaction ~ Dyas + (1 | Subject)"], "Did you mean 'Days'?"),
        (["sleep.csv", "Reaction ~ (1 | Days) + (1 | Subject)"], "crossed effects"),
        (["sleep.csv", "Reaction ~ log(Days)"], "is -inf in line 2"),
        (["sleep.csv", "Reaction ~ (1 | Subject"], "never closed"),
        (["stray.csv", "Reaction ~ 1", "--weights", "w"], "is -1 in line 2"),
        (["stray.csv", FORMULA], "'three' in line 5"),
        (["absent.csv", FORMULA], "absent.csv: No such file"),
    ],
)
def test_one_line_of_error_and_no_output(run, words, message):
    SLEEP.astype({"Days": str}).replace({"Days": {"3": "three"}}).assign(w=-1).to_csv("stray.csv")
    status, out, err = run(*words, "-o", "out")
    assert (status, out, err.count("\n"), Path("out").exists()) == (1, "", 1, False)
    assert message in err


def test_a_standard_error_that_does_not_exist_is_null(run):
    pd.DataFrame({"y": [1, 5, 2, 4, 3, 3.5], "g": list("aabbcc")}).to_csv("zero.csv")
    result = json.loads(run("zero.csv", "y ~ (1 | g)", "--json")[1])
    assert (result["singular"], result["random"]["g"]["covariance_se"]) == (["g"], [[None]])


@pytest.mark.parametrize("spelling", ["Male.", "Ｍａｌｅ"])
def test_levels_that_look_alike_get_a_warning(run, spelling):
    ORTHODONT.assign(Sex=[spelling, *ORTHODONT.Sex[1:]]).to_csv("teeth.csv")
    status, _, err = run("teeth.csv", "distance ~ Sex + (1 | Subject)")
    assert (status, "as two levels" in err) == (0, True)
