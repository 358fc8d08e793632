"""Grids and other meshes: drawn whole, with no edge through a node."""

import numpy as np
import pytest
from hypothesis import given, settings

import gaussbp as gbp
from tests.dense import build
from tests.models import cyclic_graph, seeds
from tests.visual import models
from tests.visual.pictures import Picture


def tidy(g, *view, **options):
    shown = Picture(gbp.draw(g, *view, legend=False, **options))
    shown.assert_tidy()
    shown.assert_edges_miss_other_nodes()
    return shown


@pytest.mark.parametrize(
    ("side", "kind"),
    [
        (6, "observe"),
        (4, "children"),
        (4, "directed"),
        pytest.param(6, "children", marks=pytest.mark.thorough),
        pytest.param(6, "directed", marks=pytest.mark.thorough),
    ],
)
def test_a_grid_is_drawn_whole_with_or_without_positions(side, kind):
    g, positions = models.grid(side, kind)
    free, placed = tidy(g), tidy(g, positions=positions)
    assert set(free.nodes) == set(placed.nodes) == set(g.to_networkx())
    at = np.array([placed.at(f"x[{k}]") for k in range(side**2)])
    np.testing.assert_allclose((at - at[0]) / (at[1] - at[0])[0], positions["x"], atol=1e-3)
    data = np.array([placed.at(f"y[{k}]") for k in range(side**2)])
    assert len(np.unique(np.sign((data - at).round()), axis=0)) == 1  # all in the same corner


def test_a_grid_that_ranks_would_tangle_comes_out_as_a_grid():
    g, positions = models.grid(6, "directed")
    shown = tidy(g, "directed", plates=False)
    at = np.array([shown.at(f"x[{k}]") for k in range(36)])
    np.testing.assert_allclose((at - at[0]) / (at[1] - at[0])[0], positions["x"], atol=0.3)


def test_crossed_effects_keep_their_ranks():
    shown = tidy(models.crossed(3, 3))
    assert len({shown.at(name)[1] for name in shown.nodes}) == 3


def test_a_larger_grid_folds_unless_asked():
    g, positions = models.grid(7)
    assert Picture(gbp.draw(g)).stubs
    assert set(tidy(g, positions=positions, max_nodes=49).nodes) == set(g.to_networkx())


def test_an_edge_goes_round_the_nodes_in_its_way():
    g, line = models.poses(4, closed=True), [(k, 0) for k in range(4)]
    tidy(g, positions={"x": line})
    assert ("x[0]", "loop") in tidy(g, positions={"x": line, "loop": (4, 0)}).edges()


@settings(max_examples=8)
@given(seed=seeds)
def test_no_edge_runs_through_a_node_wherever_the_nodes_are_put(seed):
    g = build(cyclic_graph(seed)[0])
    names = sorted(tidy(g).marked("variable"))
    cells = np.random.default_rng(seed).permutation(len(names) + 3)
    tidy(g, positions={name: divmod(cell, 4) for name, cell in zip(names, cells, strict=False)})


def test_messages_on_edges_that_cross_stay_apart():
    g = models.crossed(2, 2)
    shown = Picture(gbp.draw(g, messages=gbp.MessagePassing(g, cycles=True).run(), legend=False))
    at = np.array([[text.get("x"), text.get("y")] for text in shown.root.findall("text")], float)
    assert len(at) == 16
    assert np.sort(np.linalg.norm(at - at[:, None], axis=2))[:, 1].min() > 12
