"""What is written on a node: its label, and the small print."""

import numpy as np
import pytest

import gaussbp as gbp
from gaussbp._util.text import plus_minus
from gaussbp.cli.main import main
from tests.visual import models
from tests.visual.pictures import Picture

PUPILS = ["Alexandra", "Bartholomew", "Christina"]


def picture(*arguments, **options):
    return Picture(gbp.draw(*arguments, **options))


def scores():
    g = gbp.FactorGraph()
    ability = g.add_variable("ability", labels=PUPILS)
    g.add_factor(ability, mean=2 * g.add_variable("mu") - 1, var=gbp.Covariance("tau2"))
    g.observe(ability, [np.nan, 2, -3.5], var=4 * gbp.Covariance(r"$\sigma^2$"), name="score")
    return g


@pytest.mark.parametrize("plates", [False, True])
@pytest.mark.parametrize("typeset", [True, False, "tex"])
def test_no_two_labels_are_alike(plates, typeset):
    g, long = scores(), "n" * 70
    for name in (
        "x1",
        "x_1",
        "$x_1$",
        "theta",
        "θ",
        "intercept",
        f"{long}a{long}",
        f"{long}b{long}",
    ):
        g.add_factor(g.add_variable(name), var=1)
    shown = picture(g, plates=plates, typeset=typeset)
    labels = [tuple(shown.words(name)) for name in shown.nodes]
    assert len(set(labels)) == len(labels) > 16
    shown.assert_tidy()


def test_a_factor_keeps_long_scripts():
    assert picture(scores()).words("f_ability[Bartholomew]") == ["f", "ability", "Bartholomew"]


def test_named_factors_take_the_labels_of_their_plate():
    g = scores()
    ability = g["ability"]
    g.observe(ability[[2, 0]] + g["mu"], [1, 2], var=1, name="some")
    g.observe(ability[[1, 1]], [1, 2], var=1, name="twice")
    g.observe(ability[1:] - ability[:-1], var=1, name="gap")
    g.observe(ability.sum(), [1, 2], var=1, name="total")
    g.add_factor(g.add_variable("z", labels=["a", "b", "c"])[1:], var=1, name="prior")
    shown = picture(g)
    for name, index in {"score[2]": "Christina", "some[1]": "Alexandra", "prior[0]": "b"}.items():
        assert shown.words(name) == [name[:-3] + index]
    for name in ("twice", "gap", "total"):  # no one member is theirs alone
        assert shown.words(f"{name}[1]") == [f"{name}1"]
    assert picture(g.without("score[1]")).words("score[2]") == ["scoreChristina"]


def test_details_are_written_on_request():
    g = scores()
    assert picture(g).words("score[2]")[1:] == []
    assert picture(g, details="values").words("score[2]")[1:] == ["= −3.5"]
    assert picture(g, details=["covariances"]).words("f_ability[Christina]")[3:] == ["cov tau2"]
    shown = picture(g, details=True, typeset="tex")
    assert shown.words("f_ability[Christina]")[3:] == ["N(2 μ − 1, tau2)"]
    assert shown.words("score[2]")[1:] == ["N(ability[Christina], 4 σ²)", "= −3.5"]
    shown.assert_tidy()
    assert picture(g, "directed", details=True).words("ability")[1:] == ["~ N(2 μ − 1, tau2)"]
    with pytest.raises(gbp.ModelError, match="distributions"):
        gbp.draw(g, details="priors")


def test_details_of_vectors_chains_and_messages():
    shown = picture(models.tracking(), details=True)
    assert shown.words("f_x[1]")[-1] == "N(A x₀, diag(0, 0.25))"
    assert shown.words("f_y[2]")[-1] == "N((1, 0) x₂, 0)"
    assert shown.words("y[0]")[1:] == ["= 0.5"]
    shown = picture(models.chain(9), plates=True, details=True)
    assert shown.words("f_x")[3:] == ["N(x[t−1], 1)", "t = 1: N(0, 4)"]
    shown = picture(models.readings(), details=True)
    assert shown.words("fix[0]")[1:] == ["N(p + 1, Σ)", "= (?, 4)"]
    assert shown.words("belief")[1:] == ["a given message"]


@pytest.mark.parametrize(
    ("name", "words", "tikz"),
    [
        (r"$\sigma^2$", ["σ", "2"], r"$\sigma^{"),
        (r"$\hat\beta_{0}$", ["β̂0"], r"$\hat{\beta}_{"),
        (r"$\sigma_\mathrm{obs}^2$", ["σ", "2", "obs"], r"$\sigma_{"),
        (r"$\frac{a}{b}$", [r"$\frac{a}{b}$"], r"\$\textbackslash{}frac"),
        (r"$\input{x}$", [r"$\input{x}$"], r"\$\textbackslash{}input"),
    ],
)
def test_mathematics_in_a_name_is_set_only_when_asked(name, words, tikz):
    g = gbp.FactorGraph()
    g.add_variable(name)
    assert picture(g).words(name) == [name]
    drawing = gbp.draw(g, typeset="tex")
    assert Picture(drawing).words(name) == words
    assert tikz in drawing.to_tikz()


def test_a_plate_reads_as_on_paper():
    captions = picture(models.nested(2, 3), "directed").captions
    assert captions[:2] == ["i = 1, 2", "j = 1, …, 6"]
    assert picture(scores(), "directed").captions[0] == f"i = {', '.join(PUPILS)}"


def test_loopy_beliefs_are_drawn_and_called_approximate():
    g = models.grid(2)[0]
    result = gbp.loopy(g)
    shown = picture(g, posterior=result)
    assert shown.words("x[1]")[1] == plus_minus(result.mean("x[1]"), result.var("x[1]") ** 0.5)
    assert shown.words("x[1]") != picture(g, posterior=gbp.infer(gbp.clump(g))).words("x[1]")
    assert "loopy belief: exact mean ± approximate sd" in shown.captions
    with pytest.warns(RuntimeWarning):
        early = gbp.loopy(g, max_iter=1)
    assert "loopy belief, not converged: mean ± sd" in picture(g, posterior=early).captions
    with pytest.raises(gbp.ModelError, match=r"Call gbp.loopy\(g\) again"):
        gbp.draw(models.grid(2)[0], posterior=result)


def test_the_command_has_the_same_options(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    g = models.grid(2)[0]
    g.add_factor(g.add_variable(r"$\sigma^2$"), var=1)
    gbp.save(g, "g.json")
    for flags, options in {
        "--loopy --tex --details": {"posterior": gbp.loopy(g), "typeset": "tex", "details": True},
        "--details values": {"details": "values"},
        "--messages two-pass": {"messages": gbp.MessagePassing(g, cycles=True).run()},
    }.items():
        assert main(["draw", "g.json", *flags.split()]) == 0
        assert (tmp_path / "g.svg").read_text("utf-8") == gbp.draw(g, **options).to_svg()
