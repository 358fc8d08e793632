import copy
import pickle

import networkx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gaussbp as gbp
from tests.models import schools

RNG = np.random.default_rng(0)
SHAPES = {"s": (None, None), "v": (3, None), "p": (None, 4), "m": (3, 4)}
VALUES = {n: RNG.normal(size=[k for k in (size, dim) if k]) for n, (dim, size) in SHAPES.items()}
A, B, X, w = (RNG.normal(size=shape) for shape in [(2, 3), (4, 2, 3), (4, 3), 4])
at = np.array([2, 0, 0, -1])


def rowwise(rows, x):
    return (rows * x).sum(axis=-1) if isinstance(x, np.ndarray) else gbp.dot(rows, x)


def each(matrices, x):
    return (matrices @ x[..., None])[..., 0] if isinstance(x, np.ndarray) else matrices @ x


EXPRESSIONS = [
    ({}, lambda s, **_: 2 - 3 * s / 4),
    ({}, lambda s, v, p, **_: A[0] @ v + p[1] - s + p[-1] + p[1]),
    ({"dim": 2}, lambda v, m, **_: A @ (v - m[2] + 1) + [1, 2]),
    ({"dim": 2}, lambda v, s, **_: (v * X[0] + s) @ A.T),
    ({"dim": 3}, lambda v, **_: v + v - X[0] * v),
    ({"dim": 3}, lambda v, **_: v + X[:3] @ v),
    ({"dim": 4}, lambda s, v, **_: s * w + X @ v),
    ({"size": 4}, lambda s, **_: s),
    ({"size": 4}, lambda s, **_: w),
    ({"size": 4}, lambda s, v, p, **_: s * w + X @ v + p[at] + w),
    ({"size": 4}, lambda p, **_: w * p[::-1] - p[at] + p[2]),
    ({"size": 2}, lambda p, **_: p[np.array([True, False, False, True])]),
    ({"size": 2}, lambda p, **_: p[at][1:3]),
    ({"size": 4}, lambda m, v, **_: rowwise(X, m[at] + v) + w + m @ A[1]),
    ({"size": 4}, lambda v, **_: rowwise(X, v + 1)),
    ({"size": 4, "dim": 2}, lambda m, v, **_: each(B, m[at] + X) + each(A, m) - each(B, v)),
    ({"size": 4, "dim": 3}, lambda m, v, s, **_: w[:, None] * m + X * v + X[0] * m[at] - s * X),
    ({"size": 4, "dim": 3}, lambda v, **_: v + w[:, None]),
    ({"size": 4, "dim": 3}, lambda **_: X[0]),
    ({"size": 0, "dim": 3}, lambda m, **_: X[:0] * m[:0]),
]


@pytest.mark.parametrize("observed", [False, True])
@pytest.mark.parametrize(("shape", "expression"), EXPRESSIONS)
def test_expressions_mean_what_they_do_in_numpy_also_after_saving(
    shape, expression, observed, tmp_path
):
    g = gbp.FactorGraph()
    for name, (dim, size) in SHAPES.items():
        variable = g.add_variable(name, dim, size, observed=VALUES[name] if observed else None)
        if not observed:
            g.add_factor(variable, mean=VALUES[name], var=0)
    child = g.add_variable("child", **shape)
    g.add_factor(child, mean=expression(**{name: g[name] for name in SHAPES}), var=0)
    expected = np.broadcast_to(expression(**VALUES), child.shape)
    gbp.save(g, tmp_path / "g.json")
    for graph in (g, gbp.load(tmp_path / "g.json")):
        assert_allclose(gbp.simulate(graph, 1)["child"][0], expected, atol=1e-13)
        if observed:
            assert_allclose(gbp.infer(graph).mean("child"), expected, atol=1e-13)


def test_a_parent_named_twice_is_one_parent(engine):
    g = gbp.FactorGraph()
    x, y = g.add_variable("x", size=3), g.add_variable("y", size=2)
    g.add_factor(x, var=1.0)
    g.add_factor(y, mean=x[[0, 1]] + 2 * x[[0, 2]], var=0)
    assert_allclose(gbp.infer(g, engine=engine).var(y), [9, 5])


def test_pandas_and_masked_arrays():
    g = gbp.FactorGraph()
    mu = g.add_variable("mu", labels=pd.Index(["a", "b"]))
    y = g.add_variable("y", size=3, observed=np.ma.array([2.0, 99.0, 6.0], mask=[0, 1, 0]))
    g.add_factor(
        y, mean=pd.Series([1, 1, 2]) * mu.loc[pd.Series(["b", "b", "a"])], var=pd.Series([1, 2, 3])
    )
    assert_allclose(gbp.infer(g).mean(y), [2, 2, 6])
    assert gbp.infer(g).mean(mu.loc["a"]) == gbp.infer(g).mean("mu[a]") == pytest.approx(3)


def test_a_table_with_nullable_columns():
    table = pd.DataFrame({"a": [1, None], "b": [0.5, 2.0]}).convert_dtypes()
    observed = gbp.FactorGraph().add_variable("y", dim=2, size=2, observed=table).observed
    assert_allclose(observed, [[1, 0.5], [np.nan, 2]])


def test_later_changes_to_an_array_do_not_reach_the_graph():
    data, index, scale = np.array([1.0, 2.0]), np.array([0, 1]), np.ones(2)
    g = gbp.FactorGraph()
    x, y = g.add_variable("x", size=2), g.add_variable("y", size=2, observed=data)
    g.add_factor(y, mean=scale * x[index], var=scale)
    data[:], index[:], scale[:] = 7, 0, 9
    assert_allclose([gbp.infer(g).mean(x), gbp.infer(g).var(x)], [[1, 2], [1, 1]])


def test_copies_are_independent():
    g = schools()
    for twin in (copy.deepcopy(g), pickle.loads(pickle.dumps(g))):
        assert gbp.infer(twin).log_evidence == gbp.infer(g).log_evidence
        twin.add_factor(twin["mu"], var=1.0)
    assert len(g.factors) == 2


other = gbp.FactorGraph().add_variable("x", size=3)
BAD_CALLS = [
    (lambda g, x, v: g.add_variable("x"), "'x' is taken by a variable"),
    (lambda g, x, v: g.add_variable("tau"), "'tau' is taken by a covariance"),
    (lambda g, x, v: g.add_variable(3), "non-empty string"),
    (lambda g, x, v: g.add_variable("z", dim=0), "dim of 'z'"),
    (lambda g, x, v: g.add_variable("z", size=2.5), "size of 'z'"),
    (lambda g, x, v: g.add_variable("z", size=10**15), r"1,000,000,000,000,000.* 128 PB"),
    (lambda g, x, v: g.add_variable("z", observed=[1, 2]), "Give size="),
    (lambda g, x, v: g.add_variable("z", size=2, observed=[1, np.inf]), r"inf at \[1\]"),
    (lambda g, x, v: g.add_variable("z", size=2, observed=["1", "2"]), "text"),
    (lambda g, x, v: g.add_variable("z", size=2, observed=[None, "2"]), "text"),
    (lambda g, x, v: g.add_variable("z", observed=1j), "complex"),
    (lambda g, x, v: g.add_variable("z", size=2, observed=[1, [2]]), "'z' must be a number"),
    (lambda g, x, v: g.add_variable("z", labels=["a", "b", "a"]), "'a' appears twice"),
    (lambda g, x, v: g.add_variable("z", labels=["a", np.nan]), "missing value"),
    (lambda g, x, v: g.add_variable("z", labels=["a", pd.NA]), "missing value"),
    (lambda g, x, v: g.add_variable("z", labels="ab"), "ordered sequence"),
    (lambda g, x, v: g.add_variable("z", size=3, labels=["a"]), "size 3, but 1 labels"),
    (lambda g, x, v: x[3], "Index 3 is out of range for 'x'"),
    (lambda g, x, v: x[[0, -4]], "Index -4"),
    (lambda g, x, v: x[[0.0]], "integer array"),
    (lambda g, x, v: x[0, 1], "not coordinates"),
    (lambda g, x, v: x[::0], "step other than zero"),
    (lambda g, x, v: v[0], "'v' is a single node"),
    (lambda g, x, v: x.loc["twoo"], "Did you mean 'two'"),
    (lambda g, x, v: v.loc["a"], "no labels"),
    (lambda g, x, v: g["vv"], "Did you mean 'v'"),
    (lambda g, x, v: x * x, "must be affine"),
    (lambda g, x, v: x / 0, "by zero"),
    (lambda g, x, v: x + [1, 2], r"'x', of shape \(3,\)"),
    (lambda g, x, v: np.eye(3) @ v, "has dim 2"),
    (lambda g, x, v: np.eye(2) @ x, "one column for each"),
    (lambda g, x, v: gbp.dot(np.ones((2, 1)), x), "2 matrices or rows to the 3 members"),
    (lambda g, x, v: gbp.dot(v, np.ones(2)), "array first"),
    (lambda g, x, v: g.add_factor(x, var=1), r"'x\[one\]' would have two defining factors"),
    (lambda g, x, v: g.add_factor(x[[1, 2, 1]], var=1), r"'x\[two\]' would have two"),
    (
        lambda g, x, v: g.add_factor(x[1:], mean=x[2], var=1),
        r"'x\[three\]' is defined in terms of itself",
    ),
    (lambda g, x, v: g.add_factor(v), "exactly one of"),
    (lambda g, x, v: g.add_factor(v, cov=0, var=0), "exactly one of"),
    (lambda g, x, v: g.add_factor(2 * v, var=1), "must be a variable"),
    (lambda g, x, v: g.add_factor(v, mean=other[0], var=gbp.Covariance("new")), "another graph"),
    (lambda g, x, v: g.add_factor(v, mean=x, var=1, name="new"), "mean of 'v' has size 3"),
    (lambda g, x, v: g.add_factor(v, mean=[x[0], x[1]], var=1), "holds variables"),
    (lambda g, x, v: g.add_factor(v, mean=np.nan, var=1), "mean of 'v' must be finite"),
    (lambda g, x, v: g.add_factor(v, var=[1, -1]), r"-1.0 at \[1\]"),
    (lambda g, x, v: g.add_factor(v, var=np.nan), "var of 'v' must be finite"),
    (lambda g, x, v: g.add_factor(v, var=[1, 2, 3]), "does not broadcast"),
    (lambda g, x, v: g.add_factor(v, cov=2.0), "use var="),
    (lambda g, x, v: g.add_factor(v, cov=[[1, 2], [2, 1]]), "cov of 'v' is not positive"),
    (lambda g, x, v: g.add_factor(x[1:], cov=[[[1]], [[-1]]]), r"cov of 'x\[three\]'"),
    (lambda g, x, v: g.add_factor(v, var=1, name="x"), "taken by a variable"),
    (lambda g, x, v: g.add_factor(v, cov=gbp.Covariance("S", dim=3)), "'S' has dim 3"),
    (lambda g, x, v: g.add_factor(v, var=gbp.Covariance("S", dim=2)), "Pass it as cov="),
    (lambda g, x, v: g.add_factor(v, cov=gbp.Covariance("tau", dim=2)), "differs from"),
    (lambda g, x, v: g.add_factor(v, cov=[1, 2] * gbp.Covariance("S", dim=2)), "per member"),
    (lambda g, x, v: g.add_factor(v, var=gbp.Covariance("v")), "taken by a variable"),
]


@pytest.mark.parametrize(("call", "words"), BAD_CALLS)
def test_a_bad_call_is_explained_and_changes_nothing(call, words):
    g = gbp.FactorGraph()
    x, v = g.add_variable("x", labels=["one", "two", "three"]), g.add_variable("v", dim=2)
    g.add_factor(x[0], var=gbp.Covariance("tau"))
    assert x.loc["one"].shape == ()  # builds the index of labels, which is kept
    before = pickle.dumps(g)
    with pytest.raises(gbp.ModelError, match=words):
        call(g, x, v)
    assert pickle.dumps(g) == before


def test_reprs():
    g = schools()
    assert repr(g).splitlines() == [
        "FactorGraph with 7 variable nodes and 6 factor nodes",
        "  mu: scalar, flat prior",
        "  theta: plate of 3, scalar",
        "  y: plate of 3, scalar, observed",
        "  theta ~ N(mu, 25)",
        "  y ~ N(theta, v)",
    ]
    assert repr(g["theta"]) == "<Variable 'theta': plate of 3, scalar>"
    assert repr(g["theta"][1:]) == "<theta[[1, 2]], shape (2,)>"
    assert repr(g.factors[1]) == "<Factor 'data': y ~ N(theta, v)>"
    assert [repr(f[2]) for f in g.factors] == [
        "<Factor node 'f_theta[2]'>",
        "<Factor node 'data[2]'>",
    ]
    for i in range(100):
        g.add_variable(f"z{i}")
    assert "... and 91 more variables" in repr(g)


def test_to_networkx():
    graph = schools().to_networkx()
    assert networkx.is_tree(graph)
    assert networkx.shortest_path(graph, "mu", "y[1]") == [
        "mu",
        "f_theta[1]",
        "theta[1]",
        "data[1]",
        "y[1]",
    ]
    assert graph.nodes["y[1]"] == {
        "kind": "variable",
        "bipartite": 0,
        "variable": "y",
        "member": 1,
        "dim": 1,
        "observed": True,
    }
    assert [graph.edges["data[1]", end]["role"] for end in ("y[1]", "theta[1]")] == [
        "child",
        "parent",
    ]


def test_nodes_whose_names_collide_stay_apart():
    g = gbp.FactorGraph()
    g.add_factor(g.add_variable("x", size=1), var=1.0)
    g.add_factor(g.add_variable("x[0]"), var=2.0)
    assert set(g.to_networkx()) == {"x[0]", "x[0]'", "f_x[0]", "f_x[0]'"}
    mp = gbp.MessagePassing(g).run()
    assert [mp.belief(x).var[0] for x in (g["x"][0], "x[0]")] == pytest.approx([1, 2])
