import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gaussbp as gbp
from gaussbp.cli.main import main
from tests.models import crossing, sums


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *words: (main(words), *capsys.readouterr())


def readings(name="x", noise=None, second=(3.0, np.nan)):
    g = gbp.FactorGraph()
    x, y = g.add_variable(name), g.add_variable("y", size=2, dim=2, observed=[[1, 2], second])
    g.add_factor(y, mean=x, var=gbp.Covariance("noise") if noise is None else noise)
    gbp.save(g, "g.json")


def test_the_demo_and_the_file_that_it_saves(run):
    weight = 1 / (25 + np.array([15, 10, 16, 11, 9, 11, 10, 18]) ** 2)
    mu = weight @ [28, 8, -3, 7, -1, 1, 18, 12] / weight.sum()
    status, out, _ = run("demo", "--save", "schools.json")
    assert status == 0
    assert f"mu: mean {mu:.2f}, sd {weight.sum() ** -0.5:.2f}" in out
    picture, page = re.findall(r"\S+\.(?:svg|html)", out)
    assert f">{mu:.1f} ± " in Path(picture).read_text("utf-8")
    assert "<title>Eight schools" in Path(page).read_text("utf-8")
    assert "17 variable nodes and 16 factor nodes" in run("check", "schools.json")[1]
    result = json.loads(run("infer", "schools.json", "--json")[1])
    assert result["variables"]["mu"] == pytest.approx({"mean": mu, "var": 1 / weight.sum()})
    assert result["variables"]["theta"]["labels"] == list("ABCDEFGH")
    assert list(result["variables"]) == ["mu", "theta"]


def test_the_table_has_a_row_for_each_latent_coordinate(run, engine):
    readings()
    status, out, err = run("infer", "g.json", "--covariance", "noise=3", "--engine", engine)
    assert (status, err) == (0, "")
    assert [line.split() for line in out.splitlines()[:3]] == [
        ["variable", "mean", "sd"],
        ["x", "2", "1"],
        ["y[1][1]", "2", "2"],
    ]
    assert "y[1]" not in run("infer", "g.json", "--covariance=noise=[[3]]", "--variable", "x")[1]


def test_a_large_mean_is_shown_to_the_digits_that_its_sd_supports(run):
    readings(noise=4e-6, second=(4e8 + 0.002, 0))
    assert "100000000.7505" in run("infer", "g.json")[1]


def test_redundant_data_still_get_their_moments(run):
    readings(noise=[[0, 1], [0, 1]], second=(1, 5))
    result = json.loads(run("infer", "g.json", "--json")[1])
    assert result == {"log_evidence": None, "variables": {"x": {"mean": 1, "var": 0}}}
    assert "log evidence: none" in run("infer", "g.json")[1]


def test_draw_writes_what_the_function_does(run):
    readings()
    g = gbp.load("g.json")
    assert (
        run("draw", "g.json", "--cycle")[1] == "The picture is in g.svg. The graph has no cycle.\n"
    )
    assert Path("g.svg").read_text("utf-8") == gbp.draw(g).to_svg()
    run("draw", "g.json", "-o", "g.tex", "--view=directed", "--direction=left", "--no-legend")
    expected = gbp.draw(g, "directed", direction="left", legend=False)
    assert Path("g.tex").read_text("utf-8") == expected.to_tikz()
    options = (
        "--posterior --messages=flooding --covariance=noise=3 --position x=0,0 --position y[0]=1,1"
    )
    run("draw", "g.json", "-o", "g.dot", *options.split())
    expected = gbp.draw(
        g,
        posterior=gbp.infer(g, {"noise": 3}),
        messages=gbp.MessagePassing(g, {"noise": 3}).run(gbp.schedules.Flooding()),
        positions={"x": (0, 0), "y[0]": (1, 1)},
    )
    assert Path("g.dot").read_text("utf-8") == expected.to_dot()


def test_explain_writes_what_the_function_does(run):
    readings()
    g, options = (
        gbp.load("g.json"),
        "--covariance=noise=3 --schedule=residual --part=y[:1] --seed=4",
    )
    assert run("explain", "g.json", *options.split())[1] == "Open g.html in a browser.\n"
    expected = gbp.explain(
        g, gbp.schedules.Residual(), covariances={"noise": 3}, part="y[0]", rng=4, title="g"
    )
    assert Path("g.html").read_text("utf-8") == expected.to_html()


def test_names_cannot_act_on_the_terminal_or_crash_a_narrow_one(run):
    readings("学\x1b[2J\n", noise=1.0)
    command = [sys.executable, "-m", "gaussbp", "infer", "g.json"]
    out = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert rb"\u5b66\x1b[2J\n" in out


def test_cycles_are_clumped_on_request(run):
    gbp.save(sums(crossing(2, 2), [1, 2, 0, 3]), "g.json")
    assert "2 merged nodes; the largest has dim 3" in run("check", "g.json", "--clump")[1]
    result = json.loads(run("infer", "g.json", "--clump", "--json")[1])
    assert result["variables"]["x"]["var"] == pytest.approx([7 / 15] * 4)
    assert run("draw", "g.json", "--clump", "--posterior")[0] == 0
    assert "copies: " in Path("g.svg").read_text("utf-8")
    assert run("explain", "g.json", "--damping", "0.25")[0] == 0
    assert 'selected="">0.25<' in Path("g.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["check", "absent.json"], "absent.json: No such file"),
        (["check", "."], "gaussbp: .: "),
        (["check", "crossed.json"], "crossed effects"),
        (["infer", "crossed.json", "--json"], "crossed effects"),
        (["infer", "g.json"], "Pass --covariance noise=VALUE"),
        (["infer", "g.json", "--covariance", "nois=1"], "Did you mean 'noise'"),
        (["infer", "g.json", "--covariance", "noise=1,5"], "Cannot read"),
        (["infer", "g.json", "--covariance", "3"], "Cannot read"),
        (["infer", "g.json", "--covariance", "noise=1", "--covariance", "noise=2"], "twice"),
        (["infer", "g.json", "--covariance", "noise=0"], "cannot hold"),
        (["infer", "g.json", "--covariance", "noise=1", "--variable", "z"], "no variable 'z'"),
        (["draw", "g.json", "-o", "g.jpg"], "End the name with"),
        (["draw", "g.json", "--position", "x=1"], "Cannot read --position"),
        (["draw", "g.json", "--posterior"], "Pass --covariance noise=VALUE"),
        (["explain", "crossed.json"], "The posterior is improper"),
        (["check", "crossed.json", "--clump", "--max-dim", "2"], "Pass max_dim=3"),
        (["check", "crossed.json", "--max-dim", "2"], "needs it"),
        (["explain", "g.json", "-o", "./g.json"], "the model itself"),
        (["explain", "crossed.json", "--part", "z[:2]"], "no variable 'z'"),
        (["demo", "--save", "absent/g.json"], "absent/g.json: No such file"),
    ],
)
def test_an_error_is_one_line_and_a_failing_status(run, words, message):
    readings()
    g = gbp.FactorGraph()
    a, b = g.add_variable("a", size=2), g.add_variable("b", size=2)
    g.add_factor(g.add_variable("y", size=4), mean=a[[0, 0, 1, 1]] + b[[0, 1, 0, 1]], var=1)
    gbp.save(g, "crossed.json")
    status, out, err = run(*words)
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert message in err


def test_the_values_of_observe_are_no_variables(run):
    g = gbp.FactorGraph()
    x, through = g.add_variable("x", 2), np.array([[1.0], [0.5]])
    g.add_factor(x, cov=through @ gbp.Covariance("shock", 1) @ through.T)
    g.observe(x, [[1, np.nan], [np.nan, np.nan]], var=2, name="seen")
    gbp.save(g, "g.json")
    infer = "infer", "g.json", "--covariance", "shock=2"
    assert "1 variable node and 2 factor nodes" in run("check", "g.json")[1]
    assert [line.split()[:2] for line in run(*infer)[1].splitlines()[1:-2]] == [
        ["x[0]", "0.5"],
        ["x[1]", "0.25"],
    ]
    assert list(json.loads(run(*infer, "--json")[1])["variables"]) == ["x"]
    assert "no variable 'seen'" in run(*infer, "--variable", "seen")[2]
