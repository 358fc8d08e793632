"""The page of a graph with cycles, message by message."""

from functools import cache

import numpy as np
import pytest

import gaussbp as gbp
from gaussbp.schedules import Flooding, TwoPass
from tests.models import crossing, sums
from tests.visual import models
from tests.visual.test_browser import READ, assert_reads_as, click_edge, triplet

SQUARE = sums(crossing(2, 2), [1, 2, 0, 3])

SEND_AT_RANDOM = f"""(picks) => picks.map((pick) => {{
  const offers = document.querySelectorAll("#offers button");
  offers[pick % offers.length].click();
  return ({READ})();
}})"""
STEPS = f"""(count) => Array.from({{length: count}}, () => {{
  document.querySelector("#next").click();
  return ({READ})();
}})"""


@cache
def square_page():
    return gbp.explain(SQUARE).to_html()


def assert_follows_the_library(views):
    """Sends the same messages in the same order. Gives each view's edge."""
    mp, edges = gbp.MessagePassing(SQUARE, cycles=True), []
    for view in views:
        edges.append(tuple(view["now"][0].split()))
        assert view["outgoing"] == [triplet(mp.send(*edges[-1]))]
        for k, words in enumerate(view["beliefs"]):
            assert_reads_as(words, mp.belief(f"x[{k}]"))
    return edges


@pytest.mark.thorough
def test_each_message_of_an_iteration_can_be_seen(visit):
    page, mp = visit(square_page()), gbp.MessagePassing(SQUARE, cycles=True)
    page.get_by_label("Step by").select_option("message")
    steps = mp.run(TwoPass()).run(TwoPass()).steps
    edges = assert_follows_the_library(page.evaluate(STEPS, len(steps)))
    assert edges == [(step.source, step.target) for step in steps]

    page.get_by_label("Schedule").select_option("Flooding")
    page.get_by_label("Step by").select_option("iteration")
    click_edge(page, "x[2]", "f_y[0]")
    assert page.get_by_label("Step by").input_value() == "message"
    view = page.evaluate(READ)
    ends = tuple(view["now"][0].split())
    first = gbp.MessagePassing(SQUARE, cycles=True).run(Flooding()).steps
    assert set(ends) == {"x[2]", "f_y[0]"}
    step = next(step for step in first if (step.source, step.target) == ends)
    assert view["outgoing"] == [triplet(step.message)]


def test_doing_it_yourself_round_a_cycle(visit):
    page = visit(square_page())
    page.get_by_label("Schedule").select_option("Do it yourself")
    picks = np.random.default_rng(0).integers(60, size=60).tolist()
    edges = assert_follows_the_library(page.evaluate(SEND_AT_RANDOM, picks))
    assert max(map(edges.count, edges)) > 2


@pytest.mark.thorough
def test_a_message_that_waits_can_be_sent_with_all_before_it(visit):
    page = visit(square_page())
    page.get_by_label("Schedule").select_option("Do it yourself")
    click_edge(page, "x[2]", "f_y[0]")
    page.get_by_role("button", name="Send these, then it").first.click()
    count = int(page.get_attribute("#scrub", "max"))
    page.locator("#scrub").press("Home")
    edges = assert_follows_the_library(page.evaluate(STEPS, count))
    assert (count > 1, set(edges[-1])) == (True, {"x[2]", "f_y[0]"})


def test_a_grid_past_the_limit_is_refused():
    with pytest.raises(gbp.TooLargeError, match="room for 50 variable nodes"):
        gbp.explain(models.grid(8)[0])
