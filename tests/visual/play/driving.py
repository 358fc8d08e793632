"""The playground, used in a browser as a student would."""

import pytest

import gaussbp as gbp


class Student:
    """`frame` holds the playground: the page itself, or a frame in a notebook."""

    def __init__(self, page, frame=None):
        self.page, self.frame = page, frame or page.main_frame
        self.wait()

    def wait(self):
        self.frame.wait_for_selector("body[aria-busy=false] main:visible, #error:visible")
        assert not (words := self.text("#error")), words

    def text(self, selector):
        return self.frame.locator(selector).text_content()

    def named(self, label):
        return self.frame.get_by_label(label, exact=True)

    def press(self, *buttons):
        for name in buttons:
            self.frame.get_by_role("button", name=name, exact=True).click()
            self.wait()

    def keys(self, *keys):
        for key in keys:
            self.page.keyboard.press(key)
            self.wait()

    def drag(self, label, dx, dy):
        self.named(label).hover()
        box = self.named(label).bounding_box()
        self.page.mouse.down()
        x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
        self.page.mouse.move(x + dx, y + dy, steps=6)
        self.page.mouse.up()
        self.wait()

    def value(self, factor):
        return float(self.named(f"Value of {factor}").get_attribute("aria-valuenow"))

    def shown(self, column=2):
        """The table of numbers, as rows of a node's name, its mean and its sd."""
        script = f"rows => rows.map(row => [row.title, row.children[{column}].textContent])"
        rows = self.frame.locator("#rows tr").evaluate_all(script)
        return [
            (name, *f"{words.removeprefix('exactly ')} ± 0".replace("−", "-").split(" ± ")[:2])
            for name, words in rows
        ]

    def assert_shows(self, graph, column=2):
        """To the digits on the page."""
        post = gbp.infer(gbp.clump(graph), engine="reference")
        assert [name for name, *_ in self.shown(column)] == [n for n in graph if n != "y"]
        for name, mean, sd in self.shown(column):
            half = 0.51 * 10.0 ** -len(sd.partition(".")[2]) if float(sd) else 1e-5
            assert float(mean) == pytest.approx(post.mean(name), abs=half)
            assert float(sd) == pytest.approx(post.var(name) ** 0.5, abs=half)
        evidence = float(self.text("#evidence").replace("−", "-"))
        assert evidence == pytest.approx(post.log_evidence, rel=1e-5)


def three_variables(y=4, noise=1, prior=True):
    """The scene of that name, written afresh."""
    g = gbp.FactorGraph()
    a, b, c = (g.add_variable(name) for name in "abc")
    g.add_factor(a, var=1)
    g.add_factor(b, mean=a, var=1)
    g.add_factor(c, mean=b, var=1)
    g.add_factor(g.add_variable("y", observed=y), mean=c, var=noise)
    return g if prior else g.without("f_a")


def work_through(student, folder):
    """Drag, slide, add, close a loop, pass messages and undo. Returns the graph that is left."""
    student.assert_shows(three_variables())
    student.drag("Value of f_y", -90, 0)
    y = student.value("f_y")
    assert y < 3.5
    student.assert_shows(three_variables(y))

    student.named("Noise: Measurement").press("Home")
    student.wait()
    student.assert_shows(three_variables(y, noise=0))
    student.drag("Noise: Prior on a", 200, 0)
    student.assert_shows(g := three_variables(y, noise=0, prior=False))

    student.press("Send a message between f_y and c")
    assert "final" in student.text("#panel h2")
    student.press("Sweep")
    student.assert_shows(g, column=1)
    student.press("Reset", "Variable b", "+ Child", "+ Data")
    student.drag("Value of obs1", -60, 0)
    g.add_factor(x := g.add_variable("x1"), mean=g["b"], var=1)
    g.observe(x, student.value("obs1"), var=0)  # as exact as the other datum
    student.assert_shows(g)

    student.press("Join", "Variable a")
    g.observe(g["a"] - x, var=1, name="link")
    assert student.frame.locator("#graph .body.marked").count() == 6
    student.press("Clump: exact")
    assert student.text("#clumps button") == "a b x1"
    student.assert_shows(g)
    student.press("Loopy propagation")
    student.frame.wait_for_selector("#status:has-text('Settled')")
    for (_, believed, _), (_, exact, sd) in zip(student.shown(1), student.shown(), strict=True):
        assert float(believed) == pytest.approx(float(exact), abs=0.1 * float(sd))

    student.press("Reset", "Undo")
    assert student.frame.locator("#cycle").is_hidden()
    student.assert_shows(g := g.without("link"))
    with student.page.expect_download() as download:
        student.press("Save")
    download.value.save_as(folder / "saved.json")
    student.assert_shows(gbp.load(folder / "saved.json"))
    return g
