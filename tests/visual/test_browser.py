"""The page in a real browser, against the library's own numbers."""

from functools import cache

import numpy as np
import pytest

import gaussbp as gbp
from gaussbp.schedules import BackwardSampling, Flooding, Random, Residual, TwoPass
from tests.models import schools
from tests.visual import models

READ = """() => {
  const all = (selector, within = document) => [...within.querySelectorAll(selector)];
  const numbers = (cell) => all("mn", cell).map((n) => Number(n.textContent.replace("−", "-")));
  const triplet = (row) => all(".log-c, .C, .u", row).flatMap(numbers);
  const ends = (kind) =>
    all(`.arrow.${kind}`).map((a) => data.edges[a.dataset.edge].ends.join(" "));
  return {
    title: document.querySelector("#panel h2").textContent,
    incoming: all("tbody.in").map(triplet),
    outgoing: all("tbody.out").map(triplet),
    beliefs: all("dd.belief").map((words) => words.innerText),
    exact: all("dd.exact").map((words) => words.innerText),
    drawn: all("tr.drawn").map(numbers),
    terms: all("#terms .counted > math").flatMap(numbers),
    sum: Number(document.querySelector("#sum output")?.textContent.replace("−", "-")),
    now: ends("now"), final: ends("final"), ready: ends("ready"), awaited: ends("awaited"),
  };
}"""
WALK = f"""() => Array.from({{length: Number(scrub.max)}}, () => {{
  document.querySelector("#next").click();
  return ({READ})();
}})"""


@cache
def page_of(model):
    return gbp.explain(model()).to_html()


def triplet(message):
    return pytest.approx([message.log_c, *message.C.ravel(), *message.u], rel=6e-4)


def assert_reads_as(words, belief):
    if not belief.is_proper:
        assert "flat" in words
        return
    for line, mean, sd in zip(words.split("\n"), belief.mean, np.sqrt(belief.var), strict=True):
        shown = line.replace("−", "-").removeprefix("exactly ").split(" ± ")
        assert float(shown[0]) == pytest.approx(mean, abs=0.051 * sd, rel=1e-5)
        assert float([*shown, 0][1]) == pytest.approx(sd, rel=0.051)


def latent_names(g):
    nodes = g.to_networkx().nodes
    return [name for name, seen in nodes("observed") if seen is False]


def click_edge(page, a, b):
    """A real click, on the middle of the line."""
    edge = page.get_by_role("button", name=f"The edge between {a} and {b}", exact=True)
    box = edge.bounding_box()
    page.mouse.click(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)


@pytest.mark.parametrize("model", [schools, models.tracking, models.readings])
@pytest.mark.parametrize("schedule", [TwoPass(), Random(1), Residual()], ids=repr)
def test_every_step_shows_the_numbers_of_the_library(visit, model, schedule):
    g = model()
    views = visit(gbp.explain(g, schedule).to_html()).evaluate(WALK)
    steps, replay = gbp.MessagePassing(g).run(schedule).steps, gbp.MessagePassing(g)
    sent = [view for view in views if "→" in view["title"]]
    for view, step in zip(sent, steps, strict=True):
        inputs = [e for e in replay.edges if e[1] == step.source and e[0] != step.target]
        assert view["incoming"] == [triplet(replay.message(*edge)) for edge in inputs]
        assert view["outgoing"] == [triplet(replay.send(step.source, step.target))]
        assert view["now"] == [f"{step.source} {step.target}"]
        assert ("provisional" not in view["title"]) == step.final
        for words, name in zip(view["beliefs"], latent_names(g), strict=True):
            assert_reads_as(words, replay.belief(name))
    assert sent[-1]["beliefs"] == sent[-1]["exact"]
    assert views[-1]["sum"] == pytest.approx(gbp.infer(g).log_evidence, rel=1e-5)
    assert sum(views[-1]["terms"]) == pytest.approx(views[-1]["sum"], rel=1e-3)


def test_flooding_moves_a_round_at_a_time(visit):
    page = visit(page_of(schools))
    page.get_by_label("Schedule").select_option("Flooding")
    page.get_by_label("Step forward").click(click_count=2)
    second = [
        step for step in gbp.MessagePassing(schools()).run(Flooding()).steps if step.round == 1
    ]
    assert page.locator(".token").count() == len(second)
    for step in second:
        page.get_by_label("Sent in this round").select_option(f"{step.source} → {step.target}")
        assert page.evaluate(READ)["outgoing"] == [triplet(step.message)]


def test_the_evidence_builds_up_and_then_the_draws_come_back(visit):
    g = schools()
    views = visit(gbp.explain(g, BackwardSampling(4, rng=7)).to_html()).evaluate(WALK)
    # With mu at 0, the data behind each message to it are independent normals.
    variances, y = 25 + np.array([225, 100, 256]), np.array([28, 8, -3])
    gathered = np.cumsum(-0.5 * (np.log(2 * np.pi * variances) + y**2 / variances))
    assert [view["sum"] for view in views[2:9:3]] == pytest.approx(gathered, rel=1e-5)
    assert views[9]["title"] == "The evidence"
    draws = gbp.MessagePassing(g).run(BackwardSampling(4, rng=7)).steps[9:]
    assert [view["drawn"] for view in views[10:]] == [
        [pytest.approx(step.values, rel=6e-4)] for step in draws
    ]


def test_doing_it_yourself(visit):
    page, mp = visit(page_of(schools)), gbp.MessagePassing(schools())
    page.get_by_label("Schedule").select_option("Do it yourself")
    click_edge(page, "mu", "f_theta[1]")
    assert "is not ready: it waits for" in page.locator("#notice").inner_text()
    waits = mp.waiting_for("mu", "f_theta[1]") + mp.waiting_for("f_theta[1]", "mu")
    view = page.evaluate(READ)
    assert (set(view["awaited"]), view["final"]) == (set(map(" ".join, waits)), [])

    click_edge(page, "theta[2]", "data[2]")
    assert page.evaluate(READ)["outgoing"] == [triplet(mp.send("data[2]", "theta[2]"))]
    rng = np.random.default_rng(0)
    while ready := [edge for edge in mp.pending if mp.is_ready(*edge)]:
        assert set(page.evaluate(READ)["ready"]) == set(map(" ".join, ready))
        source, target = ready[rng.integers(len(ready))]
        page.get_by_label(f"Send {source} to {target}", exact=True).click()
        view = page.evaluate(READ)
        assert view["outgoing"] == [triplet(mp.send(source, target))]
        for words, name in zip(view["beliefs"], latent_names(schools()), strict=True):
            assert_reads_as(words, mp.belief(name))
    assert view["sum"] == pytest.approx(mp.belief("mu").log_integral, rel=1e-5)
    page.get_by_label("Step back").click()
    assert len(page.evaluate(READ)["final"]) == len(mp.edges) - 1


def test_a_node_with_many_factors_says_which_belief_it_shows(visit):
    g = gbp.FactorGraph()
    g.add_factor(g.add_variable("y", size=11, observed=range(11)), mean=g.add_variable("mu"), var=1)
    page = visit(gbp.explain(g, []).to_html())
    page.get_by_label("Schedule").select_option("Do it yourself")
    for k in (0, 1, 5):
        page.get_by_label(f"Send f_y[{k}] to mu").click()
    assert page.evaluate(READ)["beliefs"] == ["0.50 ± 0.71"]
    assert "Shown for 2 of the 3 messages" in page.locator(".card").inner_text()


def test_the_controls_and_keys(visit):
    page = visit(page_of(schools))
    page.clock.install()

    def after(*keys):
        for key in keys:
            page.keyboard.press(key)
        return int(page.locator("#count").inner_text().split()[0])

    assert [after("ArrowLeft"), after("ArrowRight", "ArrowRight"), after("End"), after("Home")] == [
        0,
        2,
        23,
        0,
    ]
    page.clock.pause_at(page.evaluate("Date.now()") / 1000 + 60)
    assert after("Space") == 1
    page.clock.run_for(3300)
    page.get_by_role("button", name="Pause").click()
    page.clock.run_for(5000)
    assert after() == 3
    there = page.evaluate(READ)
    page.get_by_role("slider").fill("20")
    assert after() == 20
    assert after("ArrowLeft") == 19
    page.get_by_role("slider").fill("3")
    assert page.evaluate(READ) == there
    click_edge(page, "theta[1]", "data[1]")
    assert page.evaluate(READ)["now"] == ["data[1] theta[1]"]

    page.get_by_label("Schedule").select_option("Do it yourself")
    page.get_by_label("The edge between theta[0] and data[0]").focus()
    assert after("Enter") == 1


def test_flat_and_exact_beliefs_are_drawn_as_such(visit):
    page = visit(gbp.explain(models.tracking(), TwoPass()).to_html())
    card = page.get_by_label("The belief in x[2]")
    assert card.locator("g.belief rect.flat").count() == 1
    assert card.locator("g.exact line").count() == 1
    click_edge(page, "x[2]", "f_y[2]")
    assert card.locator("dd.belief").inner_text() == "exactly 3\nflat"
    (line,) = card.locator("g.belief line.flat").all()
    assert line.get_attribute("x1") == line.get_attribute("x2")
    assert page.get_by_label("The belief in x[0]").locator("g.exact ellipse").count() == 1
    assert page.locator("tbody.out .constraint").text_content() == "δ(10x−3)"


def test_names_stay_text(visit):
    page = visit(gbp.explain(models.awkward_names(), title="</title><b>$x").to_html())
    assert page.title() == page.locator("h1").inner_text() == "</title><b>$x"
    assert page.locator("figcaption").all_text_contents()[1:] == models.NAMES
    titles = " ".join(view["title"] for view in page.evaluate(WALK))
    for name in models.NAMES:
        assert f"{name}!→{name}" in titles
        assert name in page.locator("#graph text").all_text_contents()
    assert (page.locator("b").count(), page.locator("script").count()) == (0, 2)


def test_several_pages_share_a_notebook(visit):
    cells = [gbp.explain(model())._repr_html_() for model in (schools, models.tracking)]
    page = visit(f'<meta charset="utf-8"><style>button {{ display: none }}</style>{"".join(cells)}')
    first, second = page.frames[1:]
    first.get_by_label("Step forward").click()
    page.keyboard.press("ArrowRight")
    assert [f.locator("#count").inner_text()[:2] for f in (first, second)] == ["2 ", "0 "]
    for frame in (first, second):
        frame.wait_for_function("() => Math.abs(innerHeight - document.body.offsetHeight) < 250")
        frame.wait_for_function("() => document.body.offsetHeight <= innerHeight")


CONTRAST = """() => {
  const light = (colour) => colour.match(/[\\d.]+/g).slice(0, 3)
    .map((v) => ((v / 255 + 0.055) / 1.055) ** 2.4)
    .reduce((sum, v, k) => sum + v * [0.2126, 0.7152, 0.0722][k], 0.05);
  const paper = light(getComputedStyle(document.body).backgroundColor);
  const inks = [...document.querySelectorAll("h1, dt, dd, th, li, mn")]
    .map((e) => getComputedStyle(e).color);
  inks.push(getComputedStyle(document.querySelector(".picture text")).fill);
  return [paper, Math.min(...inks.map(light).map((ink) => Math.max(ink / paper, paper / ink)))];
}"""


@pytest.mark.parametrize(("width", "scheme"), [(360, "dark"), (1920, "light")])
def test_it_fits_the_screen_and_can_be_read(visit, width, scheme):
    size = {"width": width, "height": 1080}
    page = visit(page_of(models.tracking), viewport=size, color_scheme=scheme)
    for step in ("0", "7", page.locator("#scrub").get_attribute("max")):
        page.get_by_role("slider").fill(step)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
    for dark in (scheme == "dark", scheme != "dark"):
        paper, contrast = page.evaluate(CONTRAST)
        assert ((paper < 0.5), contrast > 4.5) == (dark, True)
        page.get_by_role("button", name="Dark").click()
    controls = [line.strip() for line in page.locator("body").aria_snapshot().splitlines()]
    named = [
        c for c in controls if c.startswith(("- button", "- slider", "- combobox", "- figure"))
    ]
    assert len(named) > 10
    assert all('"' in control for control in named)
