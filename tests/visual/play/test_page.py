"""The page in Chromium: the keyboard, the pointer, awkward names, and every scene's layout."""

import numpy as np
import pytest

import gaussbp as gbp
from gaussbp.visual.play.scenes import SCENES
from tests.visual import models
from tests.visual.play.driving import Student, three_variables

pytestmark = pytest.mark.thorough

FOCUSED = "document.activeElement.ariaLabel ?? document.activeElement.textContent"

# What sticks out of the window or of its picture, and labels that cover each other.
FAULTS = """() => {
  const faults = [], box = (e) => e.getBoundingClientRect();
  const shown = (selector) => [...document.querySelectorAll(selector)].filter((e) => box(e).width);
  const page = document.documentElement;
  if (page.scrollWidth > innerWidth) faults.push("too wide");
  if (innerWidth > 860 && page.scrollHeight > innerHeight) faults.push("too tall");
  for (const e of shown(".canvas :is(text, .body, .datum)")) {
    const [a, b] = [box(e), box(e.ownerSVGElement)];
    const out = [b.left - a.left, a.right - b.right, b.top - a.top, a.bottom - b.bottom];
    if (Math.max(...out) > 2) faults.push(`clipped: ${e.key} ${e.textContent}`);
  }
  for (const e of shown("#panel .scroll, .slider span")) {
    if (e.scrollWidth > e.clientWidth + 1) faults.push(`cut short: ${e.textContent}`);
  }
  const items = shown(".canvas text, :is(header, nav) :is(button, select), .bar > *");
  for (const [i, a] of items.entries()) for (const b of items.slice(i + 1)) {
    const [p, q] = [box(a), box(b)];
    const across = Math.min(p.right, q.right) - Math.max(p.left, q.left);
    const down = Math.min(p.bottom, q.bottom) - Math.max(p.top, q.top);
    if (across > 2 && down > 6) faults.push(`overlap: ${a.textContent}, ${b.textContent}`);
  }
  return faults;
}"""


@pytest.fixture
def start(browse, serve):
    def opened(graph, **options):
        playground = gbp.play(graph)
        return Student(browse(serve(playground).url, **options)), playground

    return opened


def tab_to(student, name, *keys):
    for _ in range(60):
        if student.page.evaluate(FOCUSED).startswith(name):
            return student.keys(*keys)
        student.page.keyboard.press("Tab")
    raise AssertionError(f"Tab never reaches {name!r}.")


def test_every_control_works_by_keyboard(start):
    student, playground = start("one-message")
    tab_to(student, "Scene", "ArrowDown")
    tab_to(student, "Value of f_y", "ArrowLeft", "Shift+ArrowLeft")
    y = student.value("f_y")
    assert y < 3.8
    tab_to(student, "Noise: Prior on a", "End")
    student.assert_shows(three_variables(y, prior=False))
    tab_to(student, "Undo", "Enter")
    tab_to(student, "Redo", "Space", "Control+z")
    student.assert_shows(g := three_variables(y))

    tab_to(student, "Variable a", "ArrowLeft", "Enter")
    assert student.text("#status") == "1 of 12 messages are final."
    for button, count in [("Step", 2), ("Back", 1)]:
        tab_to(student, button, "Enter")
        assert student.text("#status").startswith(f"{count} of 12")
    tab_to(student, "Sweep", "Enter")
    student.assert_shows(g, column=1)
    tab_to(student, "Reset", "Enter")
    tab_to(student, "Schedule", "ArrowDown")
    tab_to(student, "Pace", "End")
    tab_to(student, "Play", "Enter")
    student.page.wait_for_selector("#status:has-text('All messages')")

    tab_to(student, "Send a message", "ArrowRight", "Enter")
    before = student.named("Variable a").bounding_box()["y"]
    student.keys("Shift+ArrowUp")
    assert student.named("Variable a").bounding_box()["y"] < before
    tab_to(student, "Join", "Enter", *["ArrowRight"] * 8, "Enter")
    tab_to(student, "Clump", "Enter")
    assert playground.graph.clumps == [("a", "b", "c")]
    tab_to(student, "Loopy", "Enter")
    student.page.wait_for_selector("#status:has-text('Settled')")
    student.page.focus("#pace")
    student.keys("Tab", "ArrowRight")
    assert student.text("#damping-value") == "0.1"
    tab_to(student, "Reset", "Enter")

    for button in ("+ Child", "+ Data", "+ Variable", "+ Prior"):
        tab_to(student, button, "Enter")
    assert [name for name, *_ in student.shown()] == ["a", "b", "c", "x1", "x2"]
    student.assert_shows(playground.graph)
    tab_to(student, "Numbers", "ArrowLeft")
    tab_to(student, "Observed value", "7", "Enter")
    assert playground.graph["x2"].observed == 7
    tab_to(student, "Remove", "Enter")
    assert "x2" not in playground.graph

    tab_to(student, "Kind of plot", "Home")
    tab_to(student, "Draws", "Enter")
    tab_to(student, "Fit", "Enter")
    assert student.page.locator("#plot .draw").count() > 0
    tab_to(student, "Dark", "Enter")
    assert student.page.locator("html.dark").count() == 1
    tab_to(student, "Python", "Enter")
    exec(student.text("#code"), namespace := {})
    student.keys("Escape")
    student.assert_shows(namespace["g"])
    with student.page.expect_download():
        tab_to(student, "Save", "Enter")
    with student.page.expect_file_chooser():
        tab_to(student, "Open", "Enter")


def test_data_can_be_dragged_and_added_in_every_kind_of_plot(start):
    student, playground = start("blank")
    cases = [
        ("eight-schools", "f_y[B]", [1]),
        ("kalman", "y[2]", [1]),
        ("line", "y3", [1]),
        ("robot", "odometry[4]", [1, 1]),
        ("grid", "pixel[7]", [1]),
    ]
    for scene, factor, signs in cases:
        student.named("Scene").select_option(scene)
        student.wait()
        before = playground._session.model
        student.drag(f"Value of {factor}", 30, -30)
        after = playground._session.model
        change = after.seen(after.factors[factor]) - before.seen(before.factors[factor])
        assert np.sign(change).tolist() == signs
        if scene == "line":
            assert after.factors[factor].terms["w"][0, 1] > before.factors[factor].terms["w"][0, 1]
        if scene != "grid":
            student.page.dblclick("#plot", position={"x": 120, "y": 45})
            student.wait()
            assert playground.graph.factors[-1].name == "obs1"
        post = gbp.infer(gbp.clump(playground.graph), engine="reference")
        assert student.text("#evidence") == f"{post.log_evidence:.6g}".replace("-", "−")


def test_awkward_names_stay_text(start):
    g, markup = models.awkward_names(), '<img src=x onerror="console.log(1)">'
    g.add_factor(g.add_variable(markup), mean=g["root"], var=gbp.Covariance("<b>s</b>"))
    g.add_factor(g.add_variable("__proto__"), mean=g[markup], var=1)
    student, playground = start(g)
    for name in ("<b>x</b>", "</script>", markup):
        student.press(f"Variable {name}")
        assert student.text("#node h2") == f"Variable {name}"
    student.press("Join", "Variable </script>", "Clump: exact", "Python", "Close")
    student.assert_shows(playground.graph)
    student.press("Send a message between <b>x</b>! and <b>x</b>")
    assert "<b>x</b>" in student.text("#panel h2")
    assert student.page.locator("b, img, body script:not(:last-child)").count() == 0


def test_a_bad_file_loses_nothing_and_a_good_one_opens_in_utf_16(start, tmp_path):
    student, _ = start("three-variables")
    (tmp_path / "bad.json").write_text('{"format": "gaussbp",')
    student.page.set_input_files("#file", tmp_path / "bad.json")
    student.page.wait_for_selector("#error:has-text('not valid JSON')")
    student.assert_shows(g := three_variables())
    g.add_factor(g.add_variable("Zoë"), mean=g["a"], var=2)
    gbp.save(g, path := tmp_path / "good.json")
    path.write_text(path.read_text("utf-8"), "utf-16")
    student.page.set_input_files("#file", path)
    student.named("Variable Zoë").wait_for()
    student.assert_shows(g)


@pytest.mark.parametrize(("width", "height"), [(1280, 720), (390, 844)])
def test_no_scene_is_clipped_or_overlaps(start, width, height):
    student, _ = start("blank", viewport={"width": width, "height": height})
    faults = {}
    for scene in SCENES:
        student.named("Scene").select_option(scene)
        student.wait()
        faults[scene] = student.page.evaluate(FAULTS)
        if scene != "blank":
            student.press("Step", "Sweep")
            student.page.evaluate("scrollTo(0, 0)")
            faults[scene] += student.page.evaluate(FAULTS)
    assert {scene: found for scene, found in faults.items() if found} == {}
