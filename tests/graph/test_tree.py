import pickle

import networkx
import numpy as np
import pytest
from hypothesis import given

import gaussbp as gbp
from tests.models import seeds


def rejection(g):
    errors = []
    for action in (gbp.check_tree, gbp.infer, gbp.MessagePassing):
        with pytest.raises(gbp.NotATreeError) as caught:
            action(g)
        errors.append(caught.value)
    assert len({str(error) for error in errors}) == 1
    return errors[0]


@given(seeds)
def test_the_verdict_and_the_cycle_agree_with_networkx(seed):
    rng, g = np.random.default_rng(seed), gbp.FactorGraph()
    options = [None, None, [1.0, np.nan], [1.0, 2.0]]
    nodes = [g.add_variable(f"v{i}", dim=2, observed=options[rng.integers(4)]) for i in range(9)]
    nodes = [nodes[i] for i in rng.permutation(9)]
    for i, node in enumerate(nodes):
        g.add_factor(node, mean=sum(nodes[j] for j in rng.permutation(i)[: rng.integers(4)]), var=1)
    graph = g.to_networkx()
    graph.remove_nodes_from([n for n, seen in graph.nodes(data="observed") if seen])
    if networkx.is_forest(graph):
        assert gbp.check_tree(g) is None
        assert np.isfinite(gbp.infer(g).log_evidence)
    else:
        cycle = rejection(g).cycle
        assert len(set(cycle)) == len(cycle) >= 4
        assert networkx.is_path(graph, [*cycle, cycle[0]])
        assert graph.nodes[cycle[0]]["kind"] == "variable"


def two_way(rows, columns, intercept=False, hierarchy=False):
    g = gbp.FactorGraph()
    mu = g.add_variable("mu")
    a, b = (
        g.add_variable("plate", size=max(rows) + 1),
        g.add_variable("sample", size=max(columns) + 1),
    )
    for effect in (a, b):
        g.add_factor(effect, mean=mu if hierarchy else 0, var=1)
    y = g.add_variable("y", size=len(rows), observed=np.zeros(len(rows)))
    g.add_factor(y, mean=a[rows] + b[columns] + (mu if intercept else 0), var=1)
    return g


@pytest.mark.parametrize("replicates", [1, 3])
@pytest.mark.parametrize("options", [{}, {"intercept": True}, {"hierarchy": True}])
def test_crossed_effects_are_called_so(replicates, options):
    rows, columns = np.indices((60, 50, replicates))[:2].reshape(2, -1)
    error = rejection(two_way(rows, columns, **options))
    assert len(error.cycle) <= 8
    for words in ("crossed effects", "'plate[", "'sample[", "clump", "loopy", *error.cycle):
        assert words in str(error)
    assert pickle.loads(pickle.dumps(error)).cycle == error.cycle


def test_nested_effects_written_as_a_sum_are_not_called_crossed():
    inner = np.arange(24) // 2
    message = str(rejection(two_way(inner // 3, inner)))
    assert "crossed" not in message
    assert "make the outer effect the mean of the inner one" in message


@pytest.mark.parametrize("lag", [2, 3])
def test_an_autoregression_is_not_called_crossed(lag):
    g = gbp.FactorGraph()
    x = g.add_variable("x", size=30)
    g.add_factor(x[lag:], mean=x[lag - 1 : -1] - x[:-lag], var=1)
    assert "crossed" not in str(rejection(g))


def test_a_long_cycle_is_abridged():
    g = gbp.FactorGraph()
    x = g.add_variable("x", size=50_000)
    g.add_factor(x[1:], mean=x[:-1], var=1)
    g.add_factor(g.add_variable("gap", observed=0), mean=x[-1] - x[0], var=1)
    error = rejection(g)
    assert len(error.cycle) == 100_000
    assert len(str(error)) < 600


@pytest.mark.parametrize(("observed", "is_tree"), [([1, 2], True), ([1, np.nan], False)])
def test_only_a_wholly_observed_node_cuts_a_cycle(observed, is_tree):
    g = gbp.FactorGraph()
    top, side = g.add_variable("top", dim=2), g.add_variable("side", dim=2, observed=observed)
    g.add_factor(side, mean=top, var=1)
    g.add_factor(g.add_variable("bottom", dim=2), mean=top + side, var=1)
    if is_tree:
        assert gbp.infer(g).mean("bottom") == pytest.approx([2, 4])
    else:
        assert {"top", "side"} <= set(rejection(g).cycle)


@pytest.mark.parametrize("action", [gbp.check_tree, gbp.infer, lambda g: gbp.simulate(g, 1)])
@pytest.mark.parametrize("observed", [None, 1.0])
def test_a_variable_defined_through_others_by_itself(action, observed):
    g = gbp.FactorGraph()
    a, b, c = g.add_variable("a"), g.add_variable("b", observed=observed), g.add_variable("c")
    for child, parent in ((a, b), (b, c), (c, a)):
        g.add_factor(child, mean=parent, var=1)
    with pytest.raises(gbp.ModelError, match="'a' is defined in terms of itself: a ← b ← c ← a"):
        action(g)
