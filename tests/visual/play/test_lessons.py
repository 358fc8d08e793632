"""Each "predict, then try" task of the lessons, done in Chromium with the page's own controls.

A lesson's function follows its tasks in order. For each, it yields what the page then shows, and
that must be what the task's answer has in bold.
"""

import re

import pytest
from matplotlib import pyplot

from tests.test_docs import BLOCK, ROOT
from tests.visual.play.driving import Student

pytestmark = pytest.mark.thorough

LESSONS = sorted(ROOT.glob("docs/lessons/[0-9]*.md"))
LEFT, MIDDLE, RIGHT = 0, 40, 80  # a slider's notches, of which 20 multiply an sd by 10


class Reader(Student):
    """Has the few moves that the lessons ask for."""

    def send(self, *edges):
        self.press(*(f"Send a message between {f} and {v}" for f, v in map(str.split, edges)))

    def type(self, node, value):
        self.press(node)
        box = "Observed value" if node.startswith("Variable") else "Value"
        self.frame.get_by_label(re.compile(f"^{box}(, row 0, column 1)?$")).fill(str(value))
        self.keys("Enter")

    def slide(self, slider, notch):
        """Returns the words beside the slider."""
        self.named(f"Noise: {slider}").fill(str(notch))
        self.wait()
        return self.named(f"Noise: {slider}").get_attribute("aria-valuetext")

    def settle(self):
        self.press("Loopy propagation")
        self.frame.wait_for_selector("#status:text-matches('Settled|diverge')")
        self.wait()

    def column(self, node, number):
        self.frame.get_by_role("tab", name="Numbers").click()
        return self.frame.locator(f'#rows tr[title="{node}"]').last.locator("td").nth(number)

    def belief(self, node):
        return self.column(node, 0).inner_text()

    def exact(self, node):
        return self.column(node, 1).inner_text()

    def evidence(self):
        return float(self.text("#evidence").replace("−", "-"))

    def search(self, slider):
        """The log evidence along a slider, at every notch near the lesson's peak."""
        notches = LEFT, 20, 30, MIDDLE, 44, 45, 46, 60
        return {self.slide(slider, notch): self.evidence() for notch in notches}


def same(*readings):
    assert len(set(readings)) == 1, readings
    return readings[0]


def tenths(*numbers):
    return [f"{number:.1f}".replace("-", "−") for number in numbers]


def two_rules(page):
    page.send("f_a a", "f_b a", "f_b b")
    yield [page.belief("b")]
    page.send("f_y c", "f_c c", "f_c b")
    assert page.belief("c") != page.exact("c")
    yield [same(page.belief("b"), page.exact("b")), page.belief("a"), page.exact("a")]
    page.send("f_b b", "f_b a")
    yield [same(page.belief("a"), page.exact("a"))]


def one_message(page):
    assert page.exact("x") == "2.40 ± 0.89"
    page.type("Variable y", 10)
    yield [page.exact("x")]
    page.slide("Prior", RIGHT)
    yield [page.exact("x")]
    page.press("Variable x", "+ Data")
    yield [page.exact("x")]


def kalman(page):
    states = [f"x[{t}]" for t in range(4)]
    page.press(*["Step"] * 11)
    assert [x for x in states if page.belief(x) == page.exact(x)] == ["x[3]"]
    yield [page.belief("x[3]"), page.belief("x[0]"), page.exact("x[0]")]
    before = [page.belief(x) for x in states[:3]]
    page.type("Factor y[3]", 15)
    assert [page.belief(x) for x in states[:3]] == before
    filtered = [page.belief("x[3]"), page.belief("x[0]")]
    page.press("Sweep")
    yield [*filtered, page.belief("x[0]")]
    page.slide("drift", LEFT)
    yield [same(*map(page.belief, states))]


def pooling(page):
    page.slide("Between schools", LEFT)
    pooled = same(*(page.exact(f"theta[{school}]") for school in "ABCDEFGH"))
    page.slide("Between schools", RIGHT)
    yield [pooled, page.exact("theta[A]")]
    page.press("Undo", "Undo", "Variable y[A]", "Remove")
    yield [page.exact("theta[A]")]
    before = page.exact("mu")
    page.press("Variable theta[A]", "Remove")
    yield [before, page.exact("mu")]


def singular(page):
    def rates():
        return [page.exact(f"theta[{j}]") for j in range(3)]

    assert same(*rates()) == "1.23 ± 0.23"
    page.type("Factor y[0]", 5)
    yield [same(*rates())]
    assert page.slide("f_theta", MIDDLE + 20) == "sd 10"
    yield [same(*rates())]
    page.slide("f_theta", RIGHT)
    yield rates()


def evidence(page):
    found = page.search("spread")
    best = max(found, key=found.get)
    yield [*tenths(found["exactly 0"], found[best]), best, *tenths(found["sd 20"])]
    page.type("Factor y[0]", 4)
    page.type("Factor y[2]", 4)
    found = page.search("spread")
    yield [best := max(found, key=found.get), *tenths(found[best])]
    page.slide("spread", LEFT)
    assert page.slide("prior", MIDDLE + 15) == "sd 17"
    mu, before = page.exact("mu"), page.evidence()
    assert page.slide("prior", MIDDLE + 35) == "sd 170"
    yield [same(mu, page.exact("mu")), *tenths(before, page.evidence())]


def sampling(page):
    page.press("Draws")
    page.slide("drift", LEFT)
    draws = page.frame.locator("#plot .draw")
    spans = draws.evaluate_all("all => all.map(e => [e.getBBox().y, e.getBBox().height])")
    assert len({top for top, _ in spans}) > 6
    assert [height for _, height in spans] == [0] * 12
    yield [page.exact("x[5]")]
    page.press("Undo")
    page.type("Variable x[1]", 2)
    yield [page.exact("x[0]")]
    before = page.exact("x[5]")
    page.type("Factor y[5]", 10)
    yield [before, page.exact("x[5]"), page.exact("x[0]")]


def crossed_effects(page):
    def both():
        return [page.belief("alpha[0]"), page.exact("alpha[0]")]

    page.settle()
    before = both()
    page.press("Reset")
    assert page.slide("y", MIDDLE - 10) == "sd 0.32"
    page.settle()
    yield before + both()
    page.press("Reset", "Factor y[3]", "Remove", "Sweep")
    yield [same(*both())]
    page.press("Undo")
    assert page.frame.locator("#cycle").is_visible()
    page.type("Variable beta[0]", 0)
    page.press("Sweep")
    assert page.frame.locator("#cycle").is_hidden()
    yield [same(*both())]


def gibbs(page):
    def hold(*effects):
        for j, effect in enumerate(effects):
            page.type(f"Variable a[{j}]", effect)
        return page.exact("mu")

    assert page.exact("mu") == "0.00 ± 0.71"
    yield [hold(1, -1)]
    yield [hold(0, -2)]
    assert page.slide("y", MIDDLE - 20) == "sd 0.014"
    yield [page.exact("mu"), hold("", "")]


def loopy(rooms, parcels):
    rooms.settle()
    before = rooms.belief("a")
    rooms.type("Factor y3", 30)
    rooms.frame.wait_for_selector("#status:has-text('Settled')")
    yield [before, rooms.belief("a"), rooms.exact("a")]
    assert rooms.slide("Links", MIDDLE + 10) == "sd 3.2"
    rooms.frame.wait_for_selector("#status:has-text('Settled')")
    yield [same(rooms.belief("a"), rooms.exact("a"))]

    parcels.named("Schedule").select_option("Flooding")
    parcels.named("Pace").select_option("Fast")
    parcels.settle()
    sds = (parcels.belief(f"w[{k}]").partition(" ± ")[2] for k in range(4))
    yield [parcels.text("#status").partition(".")[0], same(*sds)]
    parcels.press("Reset")
    parcels.frame.locator("#damping").fill("0.5")
    parcels.settle()
    yield [parcels.belief("w[0]"), parcels.exact("w[0]")]


TASKS = [two_rules, one_message, kalman, pooling, singular]
TASKS += [evidence, sampling, crossed_effects, gibbs, loopy]


def playgrounds(page):
    """Those that the lesson's own code opens."""
    namespace = {}
    for _, language, _, body in BLOCK.findall(page.partition("## Exercises")[0]):
        if body.startswith("gbp.play("):
            yield eval(body, namespace)
        elif language == "python":
            exec(body, namespace)
    pyplot.close("all")


@pytest.mark.parametrize(
    ("lesson", "tasks"), list(zip(LESSONS, TASKS, strict=True)), ids=[p.stem for p in LESSONS]
)
def test_the_page_shows_each_answer(lesson, tasks, browse, serve, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = lesson.read_text("utf-8")
    section = page.partition("## Predict, then try")[2].partition("## Exercises")[0]
    answers = re.findall(r"<details>(.*?)</details>", section.replace("\n", " "))
    readers = [Reader(browse(serve(each).url)) for each in playgrounds(page)]
    assert list(tasks(*readers)) == [re.findall(r"\*\*(.*?)\*\*", answer) for answer in answers]
