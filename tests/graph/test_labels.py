"""Labelled arguments in any order, against the same model from plain arrays."""

import copy
import datetime
import json
import pickle
from collections import deque

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import gaussbp as gbp

ROWS, SEEN, STATES = list("pqrst"), ["gdp", "cpi", "oil"], ["u", "v", "w", "z"]
RNG = np.random.default_rng(0)


def frame(index, columns):
    return pd.DataFrame(RNG.uniform(0.5, 2, (len(index), len(columns))), index, columns)


def series(index):
    return frame(index, [0])[0]


def square(names):
    root = frame(names, names)
    return root @ root.T


def plain(value):
    return [*map(plain, value)] if isinstance(value, list) else value.to_numpy()


def rolled(value):
    """Each axis in another order, which is not its own inverse."""
    if isinstance(value, list):
        return [*map(rolled, value)]
    return value.iloc[tuple(np.roll(np.arange(n), i + 1) for i, n in enumerate(value.shape))]


DATA, TABLE, X, Z = series(ROWS), frame(ROWS, SEEN), frame(ROWS, STATES), frame(SEEN, STATES)
W, V, BY_COLUMN, BY_STATE, H = (
    series(ROWS),
    series(ROWS),
    series(SEEN),
    series(STATES),
    square(SEEN),
)
SCALES, EACH, R = frame(ROWS, SEEN), [square(SEEN) for _ in ROWS], frame(SEEN, ["a", "b"])
GROUP = pd.Series([0, 2, 2, 1, 3], ROWS)
ARRAY, MASK = np.arange(1.0, 6), pd.Series([True, False, True, True, False], ROWS)
UNKNOWNS = {"q": 0.7, "S": [[1, 0.3], [0.3, 2]], "D": [1, 2, 3]}
Q, S, D = gbp.Covariance("q"), gbp.Covariance("S", 2), gbp.Covariance("D", 3, "diagonal")


def start(t):
    """Every variable has a proper prior or data, and `t` transforms the tables."""
    g = gbp.FactorGraph()
    g.add_factor(g.add_variable("a"), 1.0, var=1)
    g.add_factor(g.add_variable("x", size=5), ARRAY, var=ARRAY)
    g.add_factor(g.add_variable("u", labels=STATES), [1, 2, 3, 4], var=1)
    g.add_factor(g.add_variable("b", dim=4), BY_STATE if t is rolled else plain(BY_STATE), var=1)
    g.add_factor(g.add_variable("c", dim=3, size=5), plain(SCALES), var=1)
    g.add_variable("y", labels=ROWS, observed=t(DATA))
    g.add_variable("Y", dim=3, size=5, observed=TABLE if t is rolled else plain(TABLE))
    return g


def solved(g, covariances=UNKNOWNS):
    values = {name: covariances[name] for name in g.covariances}
    post = gbp.infer(gbp.clump(g), values, engine="reference")
    return np.concatenate([[post.log_evidence], *(np.ravel(post.mean(name)) for name in g)])


def through(matrix):
    return matrix @ S @ matrix.T


FACTORS = {
    "mean": lambda g, t: g.add_factor(g["y"], t(W), var=t(V)),
    "sum": lambda g, t: g.add_factor(g["y"], t(W) + g["x"] - t(V), var=1),
    "difference": lambda g, t: g.add_factor(g["y"], t(W) - g["x"], var=1),
    "weights": lambda g, t: g.add_factor(g["y"], t(W) * (g["x"] * ARRAY) / t(V), var=1),
    "weights on one node": lambda g, t: g.add_factor(g["y"], t(W) * g["a"] + ARRAY, var=1),
    "negated": lambda g, t: g.add_factor(g["y"], -(+(g["x"] * t(W))), var=1),
    "design": lambda g, t: g.add_factor(g["y"], t(X) @ g["b"] + g["x"], var=1),
    "transposed design": lambda g, t: g.add_factor(g["y"], g["b"] @ t(X).T, var=1),
    "np.dot": lambda g, t: g.add_factor(g["y"], np.dot(t(X), g["b"]), var=1),
    "dot": lambda g, t: g.add_factor(g["y"], gbp.dot(t(X), g["b"] * t(BY_STATE)), var=1),
    "across a plate": lambda g, t: g.add_factor(g["y"], t(X) @ g["u"], var=1),
    "one row": lambda g, t: g.add_factor(g["y"], t(BY_STATE) @ g["b"], var=1),
    "index": lambda g, t: g.add_factor(g["y"], ARRAY * g["u"][t(GROUP)], var=1),
    "loc": lambda g, t: g.add_factor(g["y"], g["u"].loc[t(GROUP.map(STATES.__getitem__))], var=1),
    "index of a product": lambda g, t: g.add_factor(
        g["y"], (t(BY_STATE) * g["u"])[t(GROUP)], var=1
    ),
    "total": lambda g, t: g.add_factor(g["y"], (t(BY_STATE) * g["u"]).sum(), var=1),
    "mask": lambda g, t: g.add_factor(g["y"][t(MASK)], t(W[MASK]), var=t(V[MASK])),
    "part": lambda g, t: g.add_factor(g["y"][1:], t(W[1:]) * g["x"][:-1], var=t(V[1:])),
    "scales": lambda g, t: g.add_factor(g["y"], g["x"], var=t(W) * Q / t(V)),
    "scalar cov": lambda g, t: g.add_factor(g["y"], g["x"], cov=t(V)),
    "table": lambda g, t: g.add_factor(g["Y"], t(SCALES) * g["c"], var=t(SCALES)),
    "by column": lambda g, t: g.add_factor(g["Y"], g["c"] + t(BY_COLUMN), var=t(BY_COLUMN)),
    "matrices": lambda g, t: g.add_factor(g["Y"], t(Z) @ g["b"], cov=t(H)),
    "list of matrices": lambda g, t: g.add_factor(g["Y"], g["c"], cov=t(EACH)),
    "one member": lambda g, t: g.add_factor(g["Y"][2], t(BY_COLUMN), cov=t(H)),
    "unknown times a matrix": lambda g, t: g.add_factor(g["Y"], g["c"], cov=t(H) * Q),
    "unknown times a table": lambda g, t: g.add_factor(g["Y"], g["c"], var=t(SCALES) * D),
    "unknown by member": lambda g, t: g.add_factor(g["Y"], g["c"], cov=t(W) * D),
    "through": lambda g, t: g.add_factor(g["Y"], g["c"], cov=t(W) * through(t(R))),
    "stack": lambda g, t: g.add_factor(g["Y"], gbp.stack([g["x"], t(W) * g["x"], t(V)]), var=1),
    "observe": lambda g, t: g.observe(t(BY_STATE) * g["u"], t(BY_STATE), var=t(BY_STATE)),
    "observe some": lambda g, t: g.observe(g["u"][1:] - g["u"][:-1], t(BY_STATE[1:]), var=1),
    "observe coordinates": lambda g, t: g.observe(g["b"].coords[1:], t(BY_STATE[1:]), var=1),
    "observe a design": lambda g, t: g.observe(t(X) @ g["b"], t(DATA), var=t(V)),
    "message": lambda g, t: g.observe(t(BY_STATE) * g["u"], gbp.Message.gaussian(1, 2)),
}


def built(name, t):
    g = start(t)
    FACTORS[name](g, t)
    return g


@pytest.mark.parametrize("name", FACTORS)
def test_every_argument_is_aligned_and_survives_a_file(name, tmp_path):
    g, want = built(name, rolled), solved(built(name, plain))
    assert_allclose(solved(g), want, rtol=1e-9)
    gbp.save(g, tmp_path / "g.json")
    assert_array_equal(solved(loaded := gbp.load(tmp_path / "g.json")), solved(g))
    new = {"y": rolled(W), "Y": rolled(SCALES)}
    want = solved(built(name, plain).given({"y": plain(W), "Y": plain(SCALES)}))
    for graph in g, loaded, pickle.loads(pickle.dumps(g)):
        assert_allclose(solved(graph.given(new)), want, rtol=1e-9)


def test_new_values_are_aligned():
    g = start(rolled)
    g["y"].observed = rolled(W)
    assert_array_equal(g["y"].observed, W)
    assert_array_equal(g.given({"Y[1]": rolled(BY_COLUMN)})["Y"].observed[1], BY_COLUMN)
    g.observe(g["u"], BY_STATE * 0, var=1, name="seen")
    post = gbp.infer(g.given({"seen": rolled(BY_STATE)}))
    assert_allclose(post.mean("u"), (BY_STATE + np.arange(1, 5)) / 2)


def test_other_libraries_are_aligned():
    g = start(rolled)
    array = xr.DataArray(rolled(SCALES))
    assert_array_equal(g.given({"Y": array})["Y"].observed, SCALES)
    other = copy.copy(g)
    other.add_factor(other["Y"], array * other["c"], var=array)
    assert_allclose(solved(other), solved(built("table", plain)))
    table = pl.from_pandas(X[STATES[::-1]])
    g.add_factor(g["y"], table @ g["b"] + g["x"], var=1)
    assert_allclose(solved(g), solved(built("design", plain)))


def pair(first, second, **more):
    g = gbp.FactorGraph()
    return g, g.add_variable("x", labels=first), g.add_variable("y", labels=second, **more)


def test_whole_plates_are_paired_by_label_and_picked_ones_by_position():
    for mean, want in (lambda x: 2 * x, [1, 1.5, 0.5]), (lambda x: 2 * x[:], [0.5, 1, 1.5]):
        g, x, y = pair(list("qrp"), list("pqr"), observed=[1, 2, 3])
        g.add_factor(y, mean(x), var=1)
        assert_allclose(gbp.infer(g).mean(x), want)
    g, x, y = pair(list("qrp"), list("pqr"), observed=[1, 2, 3])
    for i in range(3):
        g.observe((x - y)[i], var=1)
    assert_allclose(gbp.infer(g).mean(x), [2, 3, 1])


def test_an_array_beside_plates_in_two_orders_is_refused():
    g, x, y = pair(list("qrp"), list("pqr"), observed=[1, 2, 3])
    with pytest.raises(gbp.ModelError, match=r"could follow either.*x\.loc"):
        g.add_factor(y, [1, 2, 3] * x, var=1)


def test_a_table_may_follow_the_parents():
    g, x, y = pair(ROWS, ROWS, observed=DATA)
    partner = [1, 2, 0, 4, 3]
    g.add_factor(y, W.iloc[partner] * x[partner], var=1)
    assert_allclose(gbp.infer(g).mean(x[partner]), plain(DATA) / plain(W)[partner])


def test_a_variable_without_labels_takes_those_that_it_meets_first(tmp_path):
    g = gbp.FactorGraph()
    x, y = g.add_variable("x", size=5), g.add_variable("y", size=5)
    g.add_factor(x, W, var=1)
    g.add_factor(y, x, var=1)
    gbp.save(g, tmp_path / "g.json")
    for graph in g, gbp.load(tmp_path / "g.json"):
        assert_allclose(gbp.infer(graph.given({"y": rolled(DATA)})).mean("x"), (W + DATA) / 2)


def test_a_variable_has_one_order_throughout_a_factor():
    def chain(F, Q):
        g = gbp.FactorGraph()
        x = g.add_variable("x", dim=3, size=2)
        g.add_factor(x[1], F @ x[0], cov=Q)
        g.add_factor(x[0], [1, 2, 3], var=1)
        return solved(g)

    F = frame(SEEN, SEEN)
    assert_allclose(chain(F[SEEN[::-1]], rolled(H)), chain(plain(F), plain(H)))


def test_a_refused_factor_teaches_no_labels():
    g = gbp.FactorGraph()
    x = g.add_variable("x", size=5)
    with pytest.raises(gbp.ModelError, match="negative"):
        g.add_factor(x, rolled(W), var=-1)
    twin = copy.copy(g)
    twin.add_factor(x, rolled(W), var=1)
    g.add_factor(x, W, var=1)
    assert_allclose(gbp.infer(g).mean(x), W)


def test_a_long_sum_needs_no_recursion_and_keeps_its_own_copy():
    g, x, y = pair(ROWS, ROWS, observed=DATA)
    part = rolled(W).copy()
    mean = sum([part] * 1100, x)
    part[:] = 0
    g.add_factor(y, mean, var=1)
    assert_allclose(gbp.infer(g).mean(x), DATA - 1100 * W)


@pytest.mark.parametrize("index", [list("pqrsZ"), list("ppqrs"), list("pq"), ["p"]])
@pytest.mark.parametrize(
    "call",
    [
        lambda g, s: g.add_variable("z", labels=ROWS, observed=s),
        lambda g, s: setattr(g["y"], "observed", s),
        lambda g, s: g.given({"y": s}),
        lambda g, s: g.add_factor(g["y"], var=s),
        lambda g, s: g.add_factor(g["y"], var=s * Q),
        lambda g, s: g.add_factor(g["y"], s * g["a"], var=1),
        lambda g, s: g.add_factor(g["Y"], cov=s * D),
        lambda g, s: g.observe(g["y"] + g["x"], s, var=1),
    ],
)
def test_a_partial_match_is_an_error(call, index):
    with pytest.raises(gbp.ModelError, match="only in part" if len(index) != 2 else "in part|2"):
        call(start(rolled), series(index))


def test_default_and_unrelated_labels_go_by_position():
    g, x, y = pair(ROWS, ROWS, observed=DATA.reset_index(drop=True))
    assert_array_equal(y.observed, DATA)
    with pytest.warns(UserWarning, match="by position, as their labels differ") as said:
        g.add_factor(x, W.set_axis(list("ABCDE")), var=1)
    assert said[0].filename == __file__
    assert_allclose(gbp.infer(g).mean(x), W)


@pytest.mark.parametrize("rows", [slice(None), [4, 1, 3], [3, 0, 2, 1, 4]])
def test_columns_of_one_table_match_as_they_stand(rows):
    d = pd.DataFrame({"id": [1, 2, 3, 4, 0], "y": plain(DATA), "w": plain(W)}).iloc[rows]
    g, x, y = pair(d.id, d.id, observed=d.y)
    g.add_factor(y, d.w * x, var=d.w)
    g.add_factor(g.add_variable("z", size=len(d), observed=d.y), d.w * x.loc[d.id], var=d.w)
    assert_allclose(gbp.infer(g).mean(x), d.y / d.w)


def test_labels_on_the_wrong_axis_get_a_warning():
    g = gbp.FactorGraph()
    x = g.add_variable("x", dim=5, labels=ROWS)
    with pytest.warns(UserWarning, match="labels of the members of 'x'.* other axis"):
        g.add_factor(x, var=W)


def test_an_unknown_has_the_columns_of_its_child(tmp_path):
    g = built("unknown by member", rolled)
    assert g.covariances["D"] == D
    gbp.save(g, tmp_path / "g.json")
    for graph in g, gbp.load(tmp_path / "g.json"):
        assert_allclose(solved(graph, {"D": rolled(pd.Series([1, 2, 3], SEEN))}), solved(g))
    with pytest.raises(gbp.ModelError, match="'D' has the coordinates"):
        g.add_factor(g.add_variable("Z", 3, 5, rolled(TABLE)), cov=D)
    mask = pd.DataFrame(np.diag([True, False, True]), SEEN, SEEN)
    assert_array_equal(gbp.Covariance("M", 3, mask[SEEN[::-1]]).mask, mask)


DAYS = pd.date_range("2021-03-26", periods=5)
INDEXES = [
    DAYS,
    DAYS.tz_localize("Europe/Paris"),
    DAYS.to_period("D"),
    pd.period_range("2020Q1", periods=5, freq="Q"),
    DAYS - DAYS[0],
    pd.Index([day.date() for day in DAYS]),
    pd.interval_range(0, 5),
    pd.CategoricalIndex(ROWS),
    pd.MultiIndex.from_arrays([list("aabbc"), DAYS]),
    pd.RangeIndex(3, 8),
    pd.RangeIndex(5, name="t"),
    pd.Index([0.5, 1, 2, 3, 4]),
    pd.Index([7, 1, 5, 10**17, 10**17 + 1]),
]


@pytest.mark.parametrize("is_stated", [False, True])
@pytest.mark.parametrize("index", INDEXES, ids=lambda index: str(index[0]))
def test_labels_of_every_kind_survive_a_file(index, is_stated, tmp_path):
    g, data = gbp.FactorGraph(), DATA.set_axis(index)
    g.add_variable("y", size=5, observed=data, labels=index if is_stated else None)
    gbp.save(g, tmp_path / "g.json")
    loaded = gbp.load(tmp_path / "g.json")
    assert_array_equal(loaded.given({"y": rolled(2 * data)})["y"].observed, 2 * data)
    if is_stated:
        assert list(loaded["y"].labels) == list(index)


def test_labels_without_a_form_in_files_do_not_stop_saving(tmp_path):
    g = gbp.FactorGraph()
    g.add_variable("y", size=2, observed=pd.Series([1, 2], [datetime.time(9), datetime.time(10)]))
    gbp.save(g, tmp_path / "g.json")
    assert_array_equal(gbp.load(tmp_path / "g.json")["y"].observed, [1, 2])


@pytest.mark.parametrize(
    ("notes", "words"),
    [
        ({"rows": {"labels": list("abc")}}, "3 labels for 2 rows"),
        ({"rows": {"range": [0, 2], "labels": []}}, "Give one of"),
        ({"rows": {"range": "ab"}}, "not valid"),
        ({"rows": {"range": [0, 10**30]}}, "not valid"),
        ({"rows": {"integers": [1, 2], "unit": "week"}}, "not valid"),
        ({"rows": {"integers": [1.5, 2]}}, "not valid"),
        ({"rows": {"labels": [{"period": 3}, 1]}}, "not a valid period"),
        ({"columns": {"labels": ["a"]}}, "for 0 columns"),
        ({"undefined": {"mean": [0]}}, "only values that are missing"),
        ({"undefined": {"mean": [2]}}, "out of range"),
    ],
)
def test_bad_notes_in_a_file_are_explained(notes, words, tmp_path):
    variable = {"name": "y", "size": 2, "observed": [1, None]} | notes
    path = tmp_path / "g.json"
    path.write_text(json.dumps({"format": "gaussbp", "version": 2, "variables": [variable]}))
    with pytest.raises(gbp.ModelError, match=words):
        gbp.load(path)


def believed(mean, cov):
    g = gbp.FactorGraph()
    x = g.add_variable("x", dim=3)
    g.observe(x, BY_COLUMN, var=1.0)
    g.observe(x, gbp.Message.gaussian(mean, cov))
    return gbp.infer(g).mean(x)


def test_a_message_is_aligned_with_the_variable_that_it_is_on():
    mean, cov = series(SEEN), square(SEEN)
    expected = np.linalg.solve(cov + np.eye(3), plain(mean) + plain(cov) @ plain(BY_COLUMN))
    assert_allclose(believed(rolled(mean), rolled(cov)), expected)
    assert_allclose(believed(plain(mean), plain(cov)), expected)


def test_a_message_aligns_the_arguments_of_its_methods():
    mean, cov, noise, point = series(SEEN), square(SEEN), square(STATES), series(SEEN)

    def results(first, later):
        m = gbp.Message.gaussian(first(mean), later(cov))
        both = m * gbp.Message(0, later(cov), later(point))
        up = m.to_parent(later(Z), later(point), cov=later(cov))
        down = m.to_child(later(Z.T), later(BY_STATE), cov=later(noise))
        part = m.condition([0, 1], later(point.iloc[:2]))
        at_states = [message.logpdf(later(BY_STATE)) for message in (up, down)]
        return [*both.mean, *both.logpdf(later(TABLE)).round(9).tolist(), *at_states, *part.mean]

    assert_allclose(sorted(results(lambda x: x, rolled)), sorted(results(plain, plain)))


def test_new_values_of_an_observation_must_have_all_its_labels():
    g = gbp.FactorGraph()
    g.observe(g.add_variable("x", labels=ROWS), DATA, var=1.0, name="seen")
    with pytest.raises(gbp.ModelError, match="lacks 'p'"):
        g.given({"seen": DATA.rename({"p": "z"})})


def test_column_vectors_serve_as_data():
    g = gbp.FactorGraph()
    x = g.add_variable("x", labels=ROWS, observed=rolled(DATA).to_frame())
    assert_array_equal(x.observed, DATA)
    columns, z = plain(TABLE)[:, :, None], g.add_variable("z", dim=3, size=5)
    g.observe(z, columns, var=1.0, name="seen")
    assert_allclose(gbp.infer(g).mean(z), TABLE)
    assert_allclose(gbp.infer(g.given({"seen": 2 * columns})).mean(z), 2 * TABLE)


def test_gaps_survive_in_any_sequence_of_vectors():
    rows = list(np.ma.masked_equal([[1, 2], [9, 9], [3, 9]], 9))
    for given in deque(rows), pd.Series([[1, 2], None, rows[2]]):
        x = gbp.FactorGraph().add_variable("x", dim=2, size=3, observed=given)
        assert_array_equal(x.observed, [[1, 2], [np.nan, np.nan], [3, np.nan]])
