"""Graphs go in and come out as the same model, and the page's numbers are the posterior's."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given

import gaussbp as gbp
from gaussbp.graph import traversal
from gaussbp.visual.play.scenes import SCENES
from tests.dense import Dense, build, random_tree
from tests.models import seeds
from tests.visual import models
from tests.visual.play.asking import Client, assert_matches, moments


def reference(graph, **options):
    return gbp.infer(gbp.clump(graph), engine="reference", **options)


def unusual():
    """Sums, gaps, a message, repeated parents, broadcasts, and names that Python cannot use."""
    g = gbp.FactorGraph()
    x = g.add_variable("lambda", dim=2, labels=[10, 20, 30])
    s, one = g.add_variable("g"), g.add_variable("np", dim=1)
    g.add_factor(x, mean=np.array([1, -2]) * s + 0.5, cov=[[2, 1], [1, 3]])
    g.add_factor(one, mean=s, var=2)
    g.observe(x, [[1, np.nan], [np.nan, np.nan], [0, 2]], cov=[[1, 0.5], [0.5, 1]])
    g.observe(x.sum(), [1, 2], var=[1, 3])
    g.observe(x[[0]] + x[[0]], [[1, 1]], var=1)
    g.observe(x[1], gbp.Message(-3.0, [[2, 0], [0, 0]], [1, 0]))
    g.observe(-one, [4], var=1)
    g.add_factor(g.add_variable("v", dim=2, observed=[np.nan, 1]), mean=-x[2], var=[1, 0])
    return g


def assert_comes_back(client, tmp_path):
    answer, namespace = client(), {}
    exec(client("python")["python"], namespace)
    (tmp_path / "model.json").write_text(client("file")["file"], "utf-8")
    for graph in (client.playground.graph, namespace["g"], gbp.load(tmp_path / "model.json")):
        assert_matches(answer, reference(graph))


@pytest.mark.parametrize("name", SCENES)
def test_a_scene_shows_what_infer_gives_in_every_view(name, tmp_path):
    client = Client(name)
    assert_comes_back(client, tmp_path)
    for view in client()["outline"]["views"]:
        assert client("choose", view=view, draws=3)["outline"]["view"] == view


@pytest.mark.parametrize(
    "make", [unusual, models.awkward_names, models.tracking, partial(models.poses, 4)]
)
def test_a_graph_comes_back_as_a_graph_as_python_and_as_a_file(make, tmp_path):
    client = Client(g := make())
    assert_matches(client(), reference(g))
    assert_comes_back(client, tmp_path)
    back = client.playground.graph
    assert {n: v.shape for n, v in back.variables.items()} == {n: g[n].shape for n in g}


@given(seeds)
def test_singular_flat_and_cyclic_graphs_against_the_dense_answer(seed):
    nodes = random_tree(np.random.default_rng(seed), 5, cycles=seed % 2)
    dense, answer = Dense(nodes), Client(build(nodes))()
    for name, (mean, sd) in moments(answer).items():
        i = int(name[1:])
        np.testing.assert_array_equal(np.isinf(sd), flat := dense.is_flat(i))
        np.testing.assert_allclose(mean[~flat], dense.mean(i)[~flat], 1e-8, 1e-8)
        np.testing.assert_allclose(sd[~flat] ** 2, dense.cov(i).diagonal()[~flat], 1e-8, 1e-10)
    expected = None if dense.improper or dense.redundant else pytest.approx(dense.log_evidence)
    assert answer["evidence"]["value"] == expected


def test_joint_draws_have_the_posterior_covariance():
    client = Client("three-variables")
    batches = [client("choose", draws=20)["draws"]["nodes"] for _ in range(150)]
    draws, joint = np.concatenate(batches, axis=1)[..., 0], client.posterior().joint("a", "b", "c")
    np.testing.assert_allclose(draws.mean(axis=1), joint.mean, atol=0.07)
    np.testing.assert_allclose(np.cov(draws), joint.cov, atol=0.09)


def test_ellipses_bands_and_fitted_values_are_the_posterior():
    client = Client(models.tracking())
    axes = np.array(client("choose", view="map")["exact"]["nodes"][1]["axes"])
    np.testing.assert_allclose(axes.T @ axes, client.posterior().cov("x[1]"), atol=1e-12)
    client = Client("line")
    t, mean, sd = np.array(client()["exact"]["line"])[:, 70]
    w = client.posterior().joint("w")
    np.testing.assert_allclose([mean, sd**2], [w.mean @ [1, t], w.cov @ [1, t] @ [1, t]])
    client = Client("crossed")
    both, (mean, sd) = client.posterior().joint("a[1]", "b[2]"), client()["handles"][-1]["fitted"]
    np.testing.assert_allclose([mean, sd**2], [both.mean.sum(), both.cov.sum()])


def test_unknown_covariances_start_from_the_given_values_or_the_identity():
    g = gbp.FactorGraph()
    x = g.add_variable("x", dim=2, size=2)
    g.add_factor(x, cov=gbp.Covariance("Q", dim=2))
    g.observe(x, [[1, 2], [3, 4]], var=gbp.Covariance("r"))
    Q = [[2, 1], [1, 1]]
    answer = Client(g, covariances={"Q": Q})()
    assert_matches(answer, reference(g, covariances={"Q": Q, "r": 1}))
    assert [group for group, _ in answer["outline"]["groups"]] == ["Q", "r"]


def test_a_model_gets_the_axes_that_suit_it():
    lattice = {"x": [(i % 3, i // 3) for i in range(6)]}
    cases = [(models.star(5), None), (models.chain(6), None), (models.chain(6), lattice)]
    views = [Client(g, positions=at)()["outline"]["view"] for g, at in cases]
    assert views == ["intervals", "chain", "grid"]


@pytest.mark.parametrize("graph", [models.star(8), models.crossed(3, 3), models.chain(20)])
def test_the_layout_keeps_nodes_apart(graph):
    places = np.array(Client(graph)()["places"]) @ [1, 1j]
    assert np.sort(abs(places - places[:, None]))[:, 1].min() > 0.12


def test_what_is_too_large_is_refused_with_the_limit():
    with pytest.raises(gbp.TooLargeError, match=r"up to 300 nodes.* 100 latent.* 400,001"):
        gbp.play(models.star(100_000))
    (g := gbp.FactorGraph()).add_variable("wide", dim=7)
    with pytest.raises(gbp.TooLargeError, match="up to 6 coordinates, and 'wide' has 7"):
        gbp.play(g)
    (g := gbp.FactorGraph()).add_variable("x", size=100)
    assert "100 latent" in Client(g).raw('{"do": "add variable"}')["error"]


@pytest.mark.parametrize(
    ("graph", "options", "words"),
    [
        ("kalmann", {}, "Did you mean 'kalman'"),
        ("kalman", {"covariances": {"q": 1}}, "not a scene"),
        (3, {}, "Expected a FactorGraph"),
        (models.star(2), {"positions": {"theta": (0, 0)}}, "for each node of 'theta'"),
        (models.star(2), {"positions": {"theta": [(0, 0), (0, 0)]}}, "same place"),
        (models.star(2), {"covariances": {"q": 1}}, "no covariance 'q'"),
    ],
)
def test_bad_arguments(graph, options, words):
    with pytest.raises(gbp.ModelError, match=words):
        gbp.play(graph, **options)


@pytest.mark.parametrize("count", [5, 13, 50])
def test_a_chain_runs_left_to_right_in_rows_with_room_between_its_nodes(count):
    g = gbp.FactorGraph()
    x, y = g.add_variable("x", size=count), g.add_variable("y", size=count, observed=[0] * count)
    g.add_factor(x[1:], mean=x[:-1], var=1)
    g.add_factor(y, mean=x, var=1)
    places = np.array(Client(g)()["places"]) @ [1, 1j]
    assert places[:5].tolist() == [0, 1, 2, 3, 4]
    assert np.ptp(places.real) <= 15
    assert np.sort(abs(places - places[:, None]))[:, 1].min() > 0.3


@given(seeds)
def test_the_walks_for_a_browser_agree_with_scipy(seed):
    a, b = np.random.default_rng(seed).integers(9, size=(2, 10))

    def walks():
        edges = traversal.adjacency(9, a, b)
        labels = [traversal.components(edges, strong=strong)[1] for strong in (False, True)]
        searches = [traversal.breadth_first(edges, a[0], directed=way) for way in (False, True)]
        found = [*(own == own[:, None] for own in labels), *traversal.grouped(a, 9)]
        return found + [array.clip(-1) for search in searches for array in search]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(traversal, "_IN_A_BROWSER", True)
        plain = walks()
    np.testing.assert_equal(plain, walks())
