"""The page on a projector and on a phone."""

import numpy as np
import pytest

import gaussbp as gbp
from gaussbp._util.text import plus_minus
from tests.visual import models

PROJECTOR, PHONE = {"width": 1280, "height": 720}, {"width": 390, "height": 720}

OUT_OF_SIGHT = """(selector) => [...document.querySelectorAll(selector)].filter((element) => {
  const box = element.getBoundingClientRect();
  const pane = (element.closest("#cards, .scroll") ?? document.body).getBoundingClientRect();
  return !box.width || box.left < Math.max(0, pane.left) - 1 || box.top < Math.max(0, pane.top) - 1
    || box.right > Math.min(innerWidth, pane.right) + 1
    || box.bottom > Math.min(innerHeight, pane.bottom) + 1;
}).map((element) => element.textContent)"""
SMALLEST = """() => Math.min(...[...document.querySelectorAll("#graph .scroll :is(text, tspan)")]
  .map((text) => parseFloat(getComputedStyle(text).fontSize) * text.getScreenCTM().a))"""
NODES = "#graph .scroll :is(.variable, .factor)"


def assert_all_in_sight(page):
    assert page.evaluate(OUT_OF_SIGHT, f"{NODES}, .card, nav button") == []
    page.set_viewport_size(PHONE)
    for share in (0, 0.5, 1):
        page.evaluate(f"scrollTo(0, {share} * document.body.scrollHeight)")
        assert page.evaluate(OUT_OF_SIGHT, f"{NODES}, nav button") == []
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]


@pytest.mark.parametrize(
    "model", [models.star, pytest.param(models.chain, marks=pytest.mark.thorough)]
)
def test_the_graph_and_the_beliefs_are_in_sight_and_can_be_read(visit, model):
    page = visit(gbp.explain(model(8)).to_html(), viewport=PROJECTOR)
    page.get_by_role("slider").fill("6")
    assert page.evaluate(SMALLEST) >= 14  # pixels, in a subscript
    assert_all_in_sight(page)


@pytest.mark.thorough
def test_a_long_chain_starts_enlarged_and_follows_the_message(visit):
    page = visit(gbp.explain(models.chain(18)).to_html(), viewport=PHONE)
    page.get_by_role("slider").fill("45")
    assert page.evaluate(SMALLEST) >= 13
    assert page.evaluate(OUT_OF_SIGHT, ".arrow.now polygon") == []
    assert page.evaluate(OUT_OF_SIGHT, NODES) != []
    page.get_by_role("button", name="Enlarge").click()
    assert page.evaluate(OUT_OF_SIGHT, NODES) == []


@pytest.mark.thorough
def test_a_grid_of_six_by_six(visit):
    g, positions = models.grid(6)
    page = visit(gbp.explain(g, positions=positions).to_html(), viewport=PROJECTOR)
    page.locator("#scrub").press("End")
    result = gbp.loopy(g)
    readings = map(plus_minus, result.mean("x"), np.sqrt(result.var("x")))
    assert page.locator("dd.belief").all_inner_texts() == list(readings)
    places = "(all) => all.map((c) => [c.cx.baseVal.value, -c.cy.baseVal.value])"
    at = np.array(page.locator("#graph .variable circle").evaluate_all(places))
    np.testing.assert_allclose((at - at[0]) / (at[1] - at[0])[0], positions["x"], atol=1e-3)
    assert_all_in_sight(page)
    page.get_by_role("button", name="Enlarge").click()
    assert page.evaluate(SMALLEST) >= 13
