"""The junction tree itself. Its results are in tests/inference/test_clumped.py."""

import json
import re
from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from networkx.algorithms.approximation import treewidth_min_degree
from numpy.testing import assert_allclose, assert_equal

import gaussbp as gbp
from gaussbp._util import loops
from gaussbp.graph.clumping import ordering
from gaussbp.graph.clumping.blocks import blocks_of
from gaussbp.graph.clumping.search import find_clumps
from gaussbp.graph.tree import parents_first
from tests.models import autoregression, crossing, schools, seeds, sums


def on(edges):
    return sums(list(edges), np.zeros(len(edges)))


@given(seed=seeds)
def test_blocks_are_those_of_networkx(seed):
    graph = nx.gnm_random_graph(14, 5 + seed % 17, seed)
    edges = np.array(graph.edges)
    block = blocks_of(14, *edges.T)
    ours = {frozenset(map(frozenset, edges[block == k].tolist())) for k in set(block) - {-1}}
    theirs = (own for own in nx.biconnected_component_edges(graph) if len(own) > 1)
    assert ours == {frozenset(map(frozenset, own)) for own in theirs}


@pytest.mark.parametrize(
    ("graph", "dim"),
    [
        (nx.cycle_graph(30), 3),
        (nx.complete_graph(7), 7),
        (nx.complete_bipartite_graph(40, 5), 6),
        (nx.ladder_graph(20), 3),
        (nx.wheel_graph(30), 4),
        (nx.barbell_graph(5, 3), 5),
    ],
)
def test_the_largest_node_is_the_least_possible(graph, dim):
    tree = gbp.clump(on(graph.edges))
    assert tree.largest_dim == max(map(len, tree.clumps)) == dim
    assert f"the largest has dim {dim}: x[" in repr(tree)
    assert nx.is_tree(tree.to_networkx())


def test_it_is_about_as_narrow_as_the_heuristic_of_networkx():
    graphs = [nx.gnm_random_graph(40, 80, seed) for seed in range(10)]
    ours = sum(gbp.clump(on(graph.edges)).largest_dim for graph in graphs)
    assert ours <= 1.05 * sum(treewidth_min_degree(graph)[0] + 1 for graph in graphs)


def test_the_search_is_the_same_compiled_and_in_stretches(monkeypatch):
    graphs = [on(nx.gnm_random_graph(120, 110 + 40 * k, k).edges) for k in range(6)]
    graphs.append(sums(np.random.default_rng(0).integers(0, 150, (60, 5)), np.zeros(60)))
    found = []
    for limit, stretch in [(np.inf, 10**9), (np.inf, 50), (-1, ordering._STRETCH)]:
        monkeypatch.setattr(loops, "SMALL", limit)
        monkeypatch.setattr(loops, "TINY", limit)
        monkeypatch.setattr(ordering, "_STRETCH", stretch)
        found.append([tuple(find_clumps(graph._flat(), 500)) for graph in graphs])
    assert_equal(found[1], found[0])
    assert_equal(found[2], found[0])


def test_a_hub_with_many_neighbours_is_in_every_clump():
    tree = gbp.clump(on(nx.wheel_graph(20_000).edges))
    assert tree.largest_dim == 4
    assert all(clump[0] == "x[0]" for clump in tree.clumps)


@pytest.mark.parametrize("count", [30, 60_000])
def test_parents_come_first(count):
    rng, g = np.random.default_rng(0), gbp.FactorGraph()
    x, order = g.add_variable("x", size=count), rng.permutation(count)
    parents = order[rng.integers(0, np.arange(1, count), (2, count - 1))]
    g.add_factor(x[order[1:]], mean=x[parents[0]] + x[parents[1]], var=1)
    found = parents_first(g._flat())
    assert_equal(np.sort(found), np.arange(count))
    assert (np.argsort(found)[parents] < np.argsort(found)[order[1:]]).all()


def test_dims_count_and_not_nodes():
    g = gbp.FactorGraph()
    a, b = g.add_variable("a", size=3, dim=10), g.add_variable("b", size=8)
    i, j = np.divmod(np.arange(24), 8)
    g.add_factor(g.add_variable("y", size=24), mean=np.ones(10) @ a[i] + b[j], var=1)
    assert gbp.clump(g).largest_dim == 18


def test_an_autoregression_merges_three_steps_at_a_time():
    assert gbp.clump(autoregression(np.zeros(2000))).clumps == [
        (f"x[{t}]", f"x[{t + 1}]", f"x[{t + 2}]") for t in range(1, 1997)
    ]


def test_factors_on_the_same_nodes_merge_at_no_cost():
    tree = gbp.clump(sums([range(30)] * 3, [1, 2, 3]), max_dim=1)
    assert (tree.clumps, tree.largest_dim) == ([], 1)
    assert "3 factors that involve the same nodes" in repr(tree)


def test_a_tree_stays_as_it_is():
    tree = gbp.clump(schools())
    assert (tree.clumps, tree.largest_dim) == ([], 1)
    assert repr(tree).endswith("it is a tree already")
    assert nx.utils.graphs_equal(tree.to_networkx(), schools().to_networkx())


def test_the_two_graphs_grow_apart():
    g = on(crossing(2, 2))
    tree = gbp.clump(g)
    x = tree["x"]
    tree.add_factor(tree.add_variable("z", observed=1), mean=sum(x), var=1)
    g.add_variable("w", observed=0)
    assert (list(g), list(tree), tree.largest_dim) == (["x", "y", "w"], ["x", "y", "z"], 4)
    gbp.check_tree(tree)
    with pytest.raises(gbp.NotATreeError):
        gbp.check_tree(g)


def test_a_refusal_names_the_limit_that_works():
    g = on(nx.convert_node_labels_to_integers(nx.grid_2d_graph(25, 25)).edges)
    with pytest.raises(gbp.TooLargeError, match=r"of 'x' .* about \de\+\d+ operations") as caught:
        gbp.clump(g, max_dim=10)
    needed = int(re.search(r"Pass max_dim=(\d+)", str(caught.value))[1])
    assert gbp.clump(g, max_dim=needed).largest_dim == needed
    with pytest.raises(gbp.TooLargeError):
        gbp.clump(g, max_dim=needed - 1)


def test_the_search_gives_up_past_the_limit(monkeypatch):
    monkeypatch.setattr(ordering, "_PATIENCE", 50)
    with pytest.raises(gbp.TooLargeError, match=r"dim at least .* more than .* Raise max_dim"):
        gbp.clump(on(list(combinations(range(30), 2))), max_dim=10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gbp.clump("g"), "Expected a FactorGraph"),
        (lambda: gbp.clump(schools(), max_dim=0), "max_dim must be"),
        (lambda: gbp.clump(schools(), max_dim=None), "max_dim must be"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(gbp.ModelError, match=message):
        call()


def test_a_node_defined_by_itself_is_no_cycle_to_clump():
    g = gbp.FactorGraph()
    x = g.add_variable("x", size=3)
    g.add_factor(x, mean=x[[1, 2, 0]], var=1)
    for treat in (gbp.clump, gbp.loopy):
        with pytest.raises(gbp.ModelError, match="in terms of itself"):
            treat(g)


def test_a_file_keeps_the_clumping_and_its_limit(tmp_path):
    tree, path = gbp.clump(sums(crossing(3, 2), range(6)), max_dim=7), tmp_path / "g.json"
    gbp.save(tree, path)
    document = json.loads(path.read_text())
    assert document["clump"] == {"max_dim": 7}
    assert gbp.load(path).clumps == tree.clumps
    assert_allclose(gbp.infer(gbp.load(path)).mean("x"), gbp.infer(tree).mean("x"), rtol=0)

    path.write_text(json.dumps(document | {"clump": {"max_dim": 2}}))
    with pytest.raises(gbp.TooLargeError, match="max_dim=3"):
        gbp.infer(gbp.load(path))
    assert gbp.clump(gbp.load(path)).clumps == tree.clumps
    for entry in (True, {"max_dim": "7"}, {"limit": 7}):
        path.write_text(json.dumps(document | {"clump": entry}))
        with pytest.raises(gbp.ModelError, match="clump: "):
            gbp.load(path)
