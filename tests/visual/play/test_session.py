"""Edits, undo and messages, as the page asks for them."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gaussbp as gbp
from gaussbp.visual.play.scenes import SCENES
from gaussbp.visual.play.stepping import SCHEDULES
from tests.models import seeds
from tests.visual import models
from tests.visual.play.asking import Client, assert_matches, moments


def beliefs(answer):
    return moments(answer, answer["passing"]["beliefs"])


def test_dragging_and_sliding_to_both_ends():
    client = Client("one-message")
    np.testing.assert_allclose(
        moments(client("set", name="f_y", value=[5]))["x"], [[4], [0.8**0.5]]
    )
    np.testing.assert_allclose(moments(client("set", name="f_x", offset=[5]))["x"][0], 5)
    assert moments(client("scale", group="Prior", scale=None))["x"] == (5, 1)
    assert moments(client("scale", name="f_y", scale=0))["x"] == (5, 0)
    answer = client("scale", name="f_y", scale=None)
    assert moments(answer)["x"][1] == np.inf
    assert answer["evidence"] == {"value": None, "words": "none: nothing pins down 'x'"}


def test_contradictory_data_are_named_and_can_be_mended():
    client = Client("one-message")
    client("scale", name="f_x", scale=0)
    answer = client("scale", name="f_y", scale=0)
    assert answer["exact"] is None
    assert "'y'" in answer["trouble"]
    assert "repeat each other" in client("set", name="y", value=[0])["evidence"]["words"]


def test_building_from_nothing():
    client, g = Client("blank"), gbp.FactorGraph()
    client("add variable")
    client("add prior", name="x1")
    client("add variable", parent="x1")
    client("set", name="f_x2", terms={"x1": [[2]]}, offset=[1])
    answer = client("add data", name="x2", value=[3])
    x1, x2 = g.add_variable("x1"), g.add_variable("x2")
    g.add_factor(x1, var=1)
    g.add_factor(x2, mean=2 * x1 + 1, var=1)
    g.observe(x2, 3, var=1)
    assert_matches(answer, gbp.infer(g, engine="reference"))
    assert_matches(client("remove", name="f_x1"), gbp.infer(g.without("f_x1"), engine="reference"))


def test_a_removed_member_leaves_the_others_their_names():
    client = Client(g := models.star(3))
    client("remove", name="theta[1]")
    assert client.playground.graph["y"].observed.tolist() == [0, 2]
    post = gbp.infer(g.given({"y[1]": np.nan}), engine="reference")
    assert client.posterior().mean("theta[2]") == pytest.approx(post.mean("theta[2]"))
    assert g["theta"].size == 3


def test_a_drag_is_undone_as_one_and_so_is_a_change_of_scene():
    client = Client("one-message")
    for value in (4, 5, 6):
        client("set", name="y", value=[value], gesture="drag")
    client("scene", name="kalman")
    assert [client(do)["values"][1] for do in ("undo", "undo", "undo", "redo")] == [
        [6],
        [3],
        [3],
        [6],
    ]
    assert client("set", name="y", value=[7])["can"] == {"undo": True, "redo": False}


def test_the_outline_is_sent_only_when_it_changes():
    client = Client("kalman")
    stamp = client()["stamp"]
    assert "outline" not in client("set", name="y[0]", value=[1], stamp=stamp)
    assert "outline" not in client("move", name="x[0]", at=[0, 1], stamp=stamp)
    assert "outline" in client("remove", name="y[0]", stamp=stamp)


def test_labels_do_not_depend_on_the_scenes_before():
    client = Client("line")  # has y4, where the next has y[4]
    client()
    assert client("scene", name="crossed")["outline"] == Client("crossed")()["outline"]


def test_a_message_too_narrow_for_any_axis_keeps_its_numbers():
    client = Client("one-message")
    client("set", name="y", value=[1e50])
    client("set", name="f_y", terms={"x": [[1e-200]]})
    client("scale", name="f_x", scale=None)
    client("scale", name="f_y", scale=1e-300)
    assert "final" in client("send", **{"from": "f_y", "to": "x"})["passing"]["panel"]


def test_closing_a_loop_shows_the_checkers_cycle_and_offers_clumps():
    client = Client("three-variables")
    outline = client("join", name="a", to="c")["outline"]
    with pytest.raises(gbp.NotATreeError) as caught:
        gbp.check_tree(client.playground.graph)
    assert (outline["cycle"], outline["method"]) == (caught.value.cycle, None)
    client("choose", method="clump")
    assert (
        client.playground.graph.clumps == list(map(tuple, outline["clumps"])) == [("a", "b", "c")]
    )
    assert client("scale", name="link1", scale=None)["outline"]["cycle"] == []


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_every_schedule_ends_with_exact_beliefs_on_a_tree(schedule):
    client = Client(models.tracking())
    client("choose", schedule=schedule, damping=0.5)
    client("step")
    answer = client("sweep")
    assert answer["passing"]["verdict"] == "final"
    assert_matches(answer, client.posterior(), answer["passing"]["beliefs"])


@pytest.mark.parametrize(("schedule", "damping"), [*zip(SCHEDULES, [0, 0, 0.3, 0], strict=True)])
def test_loopy_beliefs_settle_where_loopy_does(schedule, damping):
    client = Client("loop")
    client("choose", schedule=schedule, damping=damping)
    answer = next(a for _ in range(150) if (a := client("sweep"))["passing"]["verdict"])
    assert answer["passing"]["verdict"] == "settled"
    assert "<polyline" in answer["passing"]["progress"]
    loopy = gbp.loopy(client.playground.graph)
    for name, (mean, sd) in beliefs(answer).items():
        np.testing.assert_allclose([mean[0], sd[0] ** 2], [loopy.mean(name), loopy.var(name)], 1e-5)
        assert sd < moments(answer)[name][1]


@pytest.mark.thorough
def test_messages_that_diverge_say_so_and_damping_mends_them():
    g = gbp.FactorGraph()
    x = g.add_variable("x", size=4)
    g.add_factor(x, var=1)
    g.observe(x.sum(), [1.0, 2, 4], var=0.1)
    for damping, verdict in [(0, "diverged"), (0.7, "")]:
        client = Client(g)
        client("choose", schedule="Flooding", damping=damping)
        for _ in range(120):
            if (answer := client("step"))["passing"]["verdict"]:
                break
        assert answer["passing"]["verdict"] == verdict
    assert beliefs(answer)["x[0]"][0] == pytest.approx(moments(answer)["x[0]"][0], abs=0.01)


@pytest.mark.parametrize(("schedule", "do"), [("Flooding", "step"), ("Two passes", "sweep")])
def test_an_iteration_leaves_out_the_messages_that_are_final(schedule, do):
    client = Client("loop")
    client("choose", schedule=schedule)
    answers = [client(do)["passing"] for _ in range(7)]
    assert [answer["iteration"] for answer in answers] == [[k, 0, 3] for k in range(1, 8)]
    assert answers[-1]["count"] == 18 + 6 * 15


def test_the_first_pass_on_a_chain_is_the_filter():
    client = Client("kalman")
    answer = [client("step") for _ in range(27)][-1]
    filtered = client.posterior().filtered("x")
    np.testing.assert_allclose([mean for mean, _ in beliefs(answer).values()], filtered.mean)


def test_an_edge_sends_one_way_and_then_the_other_and_back_takes_it_back():
    client, edge = Client("one-message"), {"from": "x", "to": "f_y"}
    first = client("send", **edge)
    assert first["passing"]["sent"] == [["f_y", "x", True]]
    assert f"{client.posterior().message('f_y', 'x').log_c:.6g}"[1:] in first["passing"]["panel"]
    assert client("send", **edge)["passing"]["sent"][1] == ["x", "f_y", False]
    assert client("back")["passing"] == first["passing"]
    assert client("reset")["passing"] is None


def test_a_few_messages_follow_an_edit_at_once_and_many_go_on_from_where_they_stand():
    client = Client("loop")
    client("send", **{"from": "y1", "to": "a"})
    assert beliefs(client("set", name="y1", value=[7]))["a"] == (7, 2)
    before = [client("sweep") for _ in range(4)][-1]
    assert beliefs(client("set", name="y1", value=[0])) == beliefs(before)
    after = [client("sweep") for _ in range(15)][-1]
    assert beliefs(after)["a"][0] == pytest.approx(client.posterior().mean("a"), abs=1e-5)


BAD = [
    "",
    "[]",
    "[" * 100_000,
    " " * 2**21,
    b"\xff",
    '{"do": "exec"}',
    '{"do": ["set"]}',
    '{"do": "set", "name": "nobody", "value": [1]}',
    '{"do": "set", "name": "y", "value": [NaN]}',
    '{"do": "set", "name": "y", "value": [1e999]}',
    '{"do": "set", "name": "y", "value": ["1"]}',
    '{"do": "set", "name": "y", "value": [1, 2]}',
    '{"do": "set", "name": "f_y", "value": [1], "terms": {"x": [1]}}',
    '{"do": "scale", "name": "f_y", "scale": -1}',
    '{"do": "add prior", "name": "x"}',
    '{"do": "join", "name": "x", "to": "x"}',
    '{"do": "send", "from": "x", "to": "y"}',
    '{"do": "choose", "draws": 5, "damping": 1}',
    '{"do": "scene", "name": "../kalman"}',
    '{"do": "open", "base64": "e30="}',
    '{"do": "open", "base64": "{}"}',
    '{"do": "open"}',
]


@pytest.mark.parametrize("text", BAD, ids=lambda text: repr(text[:60]))
def test_a_bad_request_is_explained_and_loses_nothing(text):
    client = Client("one-message")
    client("set", name="y", value=[4])
    before, answer = client("step"), client.raw(text)
    assert answer.pop("error").endswith((".", "?"))
    assert answer == before


@pytest.mark.thorough
@given(st.sampled_from([name for name in SCENES if name != "grid"]), seeds)
def test_any_run_of_edits_shows_what_infer_gives_and_can_be_undone(scene, seed):
    client, rng = Client(scene), np.random.default_rng(seed)
    first, answer = client("python")["python"], client()
    edits = ["add variable", "add data", "add prior", "join", "remove", "scale", "set", "move"]
    for do in rng.choice([*edits, "step", "sweep", "back", "send"], 14).tolist():
        outline = answer["outline"]
        names = [node["name"] for node in outline["variables"] * 2 + outline["factors"]] or [""]
        request = {key: str(rng.choice(names)) for key in ("name", "to", "from", "parent")}
        request |= {"do": do, "scale": rng.choice([0, 0.5, None]), "at": [1, 1]}
        request |= {"value": [rng.choice([None, 1.5])]} if do == "set" else {}
        answer = client.raw(json.dumps(request))
    if answer["evidence"]["value"] is None:
        with pytest.raises(gbp.GaussBPError):
            _ = client.posterior().log_evidence
    else:
        assert_matches(answer, client.posterior())
    while answer["can"]["undo"]:
        answer = client("undo")
    assert client("python")["python"].splitlines()[:-1][:20] == first.splitlines()[:-1][:20]
