"""Every example in the README, the docs and examples/ runs, and prints what the page says."""

import copy
import inspect
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

import gaussbp as gbp
from gaussbp.cli.main import main
from tests.monte_carlo import assert_prints

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(
    r'^(?:<!-- Monte Carlo errors: ([^>]*) -->\n)?```(\w*)(?: title="(.*?)")?\n(.*?)^```$',
    re.MULTILINE | re.DOTALL,
)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```" in p.read_text("utf-8")], ids=lambda p: p.name
)
def test_examples_print_what_the_page_shows(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for errors, language, title, body in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(body, page.name, "exec"), namespace)
        elif language == "text":
            assert_prints(capsys.readouterr().out, body, errors)
        elif language == "json":
            Path(title).write_text(body, "utf-8")
        elif language == "console":
            for program, command, shown in re.findall(
                r"^\$ (gaussbp|python) (.*)\n((?:[^$].*\n|\n)*?)(?=\$|\Z)", body, re.M
            ):
                if program == "python":
                    runpy.run_path(str(ROOT / command), run_name="__main__")
                else:
                    assert main(shlex.split(command)) == 0
                assert_prints(capsys.readouterr().out, shown, errors)
        else:
            assert language == "math" or page.name == "README.md"  # .ci/run runs its commands
    assert not capsys.readouterr().out
    pyplot.close("all")
    for path in re.findall(r"!\[.*?\]\((.*?)\)", page.read_text("utf-8")):
        if page.name != "README.md" and not path.endswith("page.png"):
            assert_current(page.parent / path, made=tmp_path / Path(path).name)


SUMMARY = """\
name   mean    sd  2.5%  97.5%   MCSE  bulk ESS  tail ESS  R-hat
sd(a)  1.20  0.75  0.05   2.90  0.014      2984      3042   1.00

(4, 1000) 0.72 356
"""


@pytest.mark.parametrize(
    ("shown", "by_chance", "by_fault"),
    [
        ("1.20", "1.24", "1.31"),
        ("0.75", "0.72", "0.62"),
        ("2.90", "3.05", "3.40"),
        ("0.014", "0.015", "0.028"),
        ("2984", "2985", "1400"),
        ("1.00", "1.01", "1.03"),
        ("0.72", "0.7", "0.79"),
        ("356", "800", "12"),
        ("1000", "1000", "1001"),
        ("sd(a)", "sd(a)  ", "sd(b)"),
    ],
)
def test_monte_carlo_output_may_differ_by_chance_alone(shown, by_chance, by_fault):
    errors = "0.72 ± 0.008, 356 ± 40%"
    assert_prints(SUMMARY.replace(shown, by_chance), SUMMARY, errors)
    with pytest.raises(AssertionError, match="is not"):
        assert_prints(SUMMARY.replace(shown, by_fault), SUMMARY, errors)


def assert_current(picture, made):
    """The page's examples make its pictures. Words must match; Graphviz versions place them."""
    if os.environ.get("GAUSSBP_REFRESH_PICTURES"):
        shutil.copyfile(made, picture)
    assert made.exists()
    if made.suffix == ".svg":
        old, new = (re.findall(r">([^<\n]+)<", path.read_text("utf-8")) for path in (picture, made))
        assert old == new


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(
        r"\]\(([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text("utf-8"))
    ):
        text = (page.parent / (path or page.name)).read_text("utf-8", errors="replace")
        headings = [h.lower().replace(" ", "-") for h in re.findall(r"^#+ (.*)", text, re.M)]
        assert not anchor or anchor in headings


def test_the_readme_lists_every_page():
    listed = re.findall(r"\| \[.*?\]\(docs/(.*?)\) \|", (ROOT / "README.md").read_text("utf-8"))
    pages = [page.name for page in ROOT.glob("docs/*.md")]
    assert sorted(listed) == sorted([*pages, "lessons/README.md"])


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs/reference.md").read_text("utf-8")
    names = [*gbp.__all__, *gbp.schedules.__all__, *gbp.plot.__all__, *gbp.priors.__all__]
    for name in gbp.__all__:
        if inspect.isclass(value := getattr(gbp, name)):
            names += [f".{member}" for member in vars(value) if not member.startswith("_")]
    optional_arguments = {f".{field}" for field in inspect.signature(gbp.Level).parameters}
    assert [n for n in names if f"`{n}" not in reference and n not in optional_arguments] == []


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("examples/countries.py", "log evidence"),
        ("examples/benchmarks/scale.py --nodes 100 --repeats 1 --only random", "random tree"),
        ("examples/benchmarks/compare --only chains --nodes 300 --repeats 1", "one draw"),
        ("examples/benchmarks/compare --only everyday --nodes 100 --repeats 1", "kinship"),
        ("examples/benchmarks/beyond_memory.py --rows 99 --groups 9 --way 'Python, threads'", "MB"),
        ("examples/benchmarks/bayes.py --alone --draws 20 --repeats 1", "smallest bulk ESS"),
        ("examples/benchmarks/cycles.py --steps 100 --repeats 1 --no-insteval", "gbp.solve"),
        ("examples/benchmarks/questions.py --nodes 100 --steps 5 --repeats 1", "leave_one_out"),
        ("examples/benchmarks/pictures.py --nodes 4 --repeats 1", "explain a star"),
    ],
)
def test_scripts(command, words):
    if re.search("scale|compare|beyond", command):
        pytest.importorskip("resource", reason="the benchmark reads peak memory the Unix way")
    assert words in subprocess.check_output(
        [sys.executable, *shlex.split(command)], cwd=ROOT, text=True
    )


def test_every_call_in_the_table_for_lme4_users_runs():
    page, namespace = (ROOT / "docs/lme4.md").read_text("utf-8"), {}
    exec(BLOCK.search(page)[4], namespace)
    calls = re.findall(r" \| `(.*)` \|$", page.partition("## Formulas")[0], re.M)
    assert len(calls) > 20
    assert all(eval(call, namespace) is not None for call in calls)
    pyplot.close("all")


def test_the_tables_for_gtsam_and_pgmpy_users(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, namespace, sums = (ROOT / "docs/migrating.md").read_text("utf-8"), {}, []
    for section in page.split("\n## ")[1:]:
        setup = [body for _, language, _, body in BLOCK.findall(section) if language == "python"]
        exec("\n".join(setup), namespace)
        for call in re.findall(r" \| `(.*)` \|$", section, re.M):
            g = copy.copy(namespace["g"])
            eval(call, namespace | {"g": g})
            if len(g.factors) > len(namespace["g"].factors):
                sums.append(gbp.infer(gbp.clump(g)).mean("x[1]").sum())
    # From GTSAM 4.3, with each factor added in turn: the sum of the coordinates of X(1).
    expected = [2.35316, 1.963468, 2.486064, 2.620184, 2.247329, 2.427031, 2.140859]
    expected += [2.340491, 1.947683, 2.043024, 2.423917, 1.558282, 3.0]
    assert sums == pytest.approx(expected, abs=1e-6)
