import json

import pytest
from numpy.testing import assert_allclose

import gaussbp as gbp
from gaussbp.priors import LKJ, HalfNormal, HalfT, Normal
from tests.cli import test_fitting
from tests.cli.test_fitting import FORMULA, rows_of
from tests.learning.sampling.test_results import interrupting
from tests.presets.multilevel.data import SLEEP

run = test_fitting.run
SHORT = ["--bayes", "--draws", "40", "--chains", "2", "--warmup", "30", "--seed", "3"]


def test_the_command_gives_the_draws_of_the_library(run):
    given = [
        "Subject=LKJ(eta=2, sd=HalfT(3, [50, 10]))",
        "HalfNormal(40)",
        "Days = Normal(-1, sd=9)",
    ]
    flags = [word for prior in given for word in ("--prior", prior)]
    status, out, err = run("sleep.csv", FORMULA, *SHORT, *flags, "-o", "out")
    priors = {
        "Subject": LKJ(2, HalfT(3, [50, 10])),
        "residual": HalfNormal(40),
        "Days": Normal(-1, 9),
    }
    result = gbp.multilevel(FORMULA, SLEEP).mcmc(priors, draws=40, chains=2, warmup=30, rng=3)
    assert (status, out) == (0, f"{result!r}\n")
    assert err.count("gaussbp: warning:") == 1

    draws, effects = rows_of("out/draws.csv"), rows_of("out/random.csv")
    assert_allclose([float(row["beta[Days]"]) for row in draws], result.fixed["Days"])
    assert_allclose(
        [float(row["estimate"]) for row in effects], result["b_Subject"].mean((0, 1)).ravel()
    )
    assert rows_of("out/parameters.csv")[3]["name"] == "sd(residual)"
    status, out, _ = run("sleep.csv", FORMULA, *SHORT, *flags, "--json")
    with open("out/fit.json") as file:
        report = json.load(file)
    assert report == json.loads(out)
    assert report["priors"]["Days"] == "Normal(mean=-1, sd=9)"
    assert "effective sample size" in report["warnings"][0]
    assert_allclose(report["parameters"]["sd(residual)"]["mean"], result.sd("residual").mean())


def test_a_name_with_an_equals_sign(run):
    flags = "--prior", "I(Days == 0)=Normal(0, sd=5)", "--method", "gibbs"
    status, out, _ = run("sleep.csv", "Reaction ~ I(Days == 0) + (1 | Subject)", *SHORT, *flags)
    assert status == 0
    assert "Blocked Gibbs sampler" in out


def test_ctrl_c_prints_what_there_is(run, monkeypatch):
    interrupting(monkeypatch, after=45)
    status, out, err = run("sleep.csv", FORMULA, *SHORT)
    assert status == 130
    assert "Interrupted" in out
    assert "of its 40 draws" in err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--draws", "5"], "--draws needs --bayes"),
        (["--method", "gibbs"], "--method gibbs needs --bayes"),
        (["--bayes", "--method", "ml"], "not ml"),
        (["--bayes", "--prior", "Normal(0, 1)"], "Normal needs the name"),
        (["--bayes", "--prior", "Subject"], "Write it as NAME=PRIOR"),
        (["--bayes", "--prior", "Subject=Halft(3, 1)"], "Did you mean 'HalfT'"),
        (["--bayes", "--prior", "HalfT(3)"], "HalfT missing 1 required"),
        (["--bayes", "--prior", "HalfT(3, open('made', 'w'))"], "There is no prior 'open'"),
        (["--bayes", "--prior", "HalfT(3, sigma)"], "takes only numbers"),
        (["--bayes", "--prior", "LKJ()", "--prior", "LKJ(2)"], "another for the same name"),
        (["--bayes", "--prior", "Subject=LKJ()", "--method", "gibbs"], "needs conjugate priors"),
    ],
)
def test_bad_flags(run, flags, words):
    status, out, err = run("sleep.csv", FORMULA, *flags)
    assert (status, out) == (1, "")
    assert words in err
