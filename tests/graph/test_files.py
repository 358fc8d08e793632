import datetime
import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import gaussbp as gbp
from tests.dense import build
from tests.models import proper_tree, schools, seeds

VERSION_1, VERSION_2 = (Path(__file__).with_name(f"version_{n}.json") for n in (1, 2))
"""Each uses every new feature of its format. They must never change, and must always load."""


def test_version_1():
    g = gbp.load(VERSION_1)
    post = gbp.infer(g, covariances={"rate": 2.0, "Q": [[1, 0], [0, 0]]})
    assert g["x"].labels.tolist() == ["é", 7, ("a", 1), datetime.date(2020, 1, 2)]
    assert g["y"].labels.tolist() == [datetime.datetime(2020, 1, 2, 3), 0.5]
    assert_allclose(post.mean("x"), [1, 3, 7, 15])
    assert_allclose(post.var("x"), [0, 2, 12, 54])
    assert_allclose(post.mean("v"), [15, -30])
    assert_allclose(post.cov("v"), [[55, -108], [-108, 216]])
    assert_allclose(post.mean("y"), [[3, 2], [3, 4]])
    assert g.factors[1].name == "step"


def test_version_2(tmp_path):
    gbp.save(gbp.load(VERSION_2), tmp_path / "g.json")
    for g in map(gbp.load, (VERSION_2, tmp_path / "g.json")):
        post = gbp.infer(g, covariances={"q": [[3.0]]})
        assert_allclose([post.mean("x"), post.var("x")], [[1, 2, 7], [1, 1, 2]])
        assert_allclose(post.cov("v"), [[6, 12], [12, 24]])
        assert_allclose([post.mean("w"), post.var("w")], [4, 0.5])
        assert post.log_evidence == pytest.approx(0.5 - np.log(4 * np.pi) / 2)
        assert [factor.name for factor in g.factors] == ["prior", "obs1", None, "twice", "message"]


def test_the_lowest_version_that_holds_the_graph_is_written(tmp_path):
    g, path = gbp.load(VERSION_1), tmp_path / "g.json"
    g.add_factor(g.add_variable("total"), mean=g["x"].sum(), var=1.0)
    observed = g.given({})
    observed.observe(g["x"], var=1.0)
    for graph, version in ((g, 1), (observed, 2), (observed.without("obs1"), 1)):
        gbp.save(graph, path)
        assert json.loads(path.read_text())["version"] == version
    path.write_text(VERSION_2.read_text().replace('"version": 2', '"version": 1'))
    with pytest.raises(gbp.ModelError, match='needs "version": 2'):
        gbp.load(path)


@given(seeds)
def test_round_trip_to_the_last_bit(tmp_path_factory, seed):
    path = tmp_path_factory.mktemp("files") / "g.json"
    g = build(proper_tree(seed, 3, rounded=True)[0])
    gbp.save(g, path)
    text, loaded = path.read_text(), gbp.load(path)
    before, after = gbp.infer(g).sample(2, rng=0), gbp.infer(loaded).sample(2, rng=0)
    assert_array_equal(np.hstack(list(before.values())), np.hstack(list(after.values())))
    gbp.save(loaded, path)
    assert path.read_text() == text


def test_large_arrays_are_packed_and_shared_ones_stay_shared(tmp_path):
    rng, n, g = np.random.default_rng(0), 5000, gbp.FactorGraph()
    data = np.where(rng.random((n, 2)) < 0.1, np.nan, rng.normal(size=(n, 2)))
    x, y = g.add_variable("x", dim=2, size=n), g.add_variable("y", dim=2, size=n, observed=data)
    g.add_factor(
        x[1:], mean=[[0.5, 0], [0.1, 0.5]] @ x[rng.integers(np.arange(1, n))], cov=np.eye(2)
    )
    g.add_factor(y, mean=x, var=[1, 2])
    gbp.save(g, tmp_path / "g.json")
    assert (tmp_path / "g.json").stat().st_size < 3 * n * 8 * 4 / 3 + 1000
    assert gbp.infer(gbp.load(tmp_path / "g.json")).log_evidence == gbp.infer(g).log_evidence


@pytest.mark.parametrize("name", ['a"b', "</script>", "x\n", "学校", "\udc80", "__import__('os')"])
def test_names_and_labels_stay_as_typed(tmp_path, name):
    g = gbp.FactorGraph()
    g.add_factor(g.add_variable(name, labels=[name, "01", 1]), var=1.0)
    gbp.save(g, tmp_path / "g.json")
    assert gbp.load(tmp_path / "g.json")[name].labels.tolist() == [name, "01", 1]


def test_dates_as_labels(tmp_path):
    g, days = gbp.FactorGraph(), pd.date_range("2024-01-01", periods=3)
    g.add_factor(g.add_variable("x", labels=days), mean=[1, 2, 3], var=1.0)
    gbp.save(g, tmp_path / "g.json")
    g = gbp.load(tmp_path / "g.json")
    assert_allclose(gbp.infer(g).mean(g["x"].loc[days[::-1]]), [3, 2, 1])
    assert_allclose(gbp.infer(g).mean(g["x"].loc[days.to_numpy("datetime64[ns]")[1:]]), [2, 3])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_encodings_and_windows_line_ends(tmp_path, encoding):
    (tmp_path / "g.json").write_text(VERSION_1.read_text("utf-8"), encoding, newline="\r\n")
    assert gbp.load(tmp_path / "g.json")["x"].labels[0] == "é"


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "g.json"
    path.write_text("old")
    g = gbp.FactorGraph()
    g.add_variable("x", labels=[object()])
    with pytest.raises(gbp.ModelError, match="cannot be saved"):
        gbp.save(g, path)

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"No space.*g\.json"):
        gbp.save(schools(), path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("g.json", "old")]


def model(*factors, **variable):
    entry = {"name": "x"} | variable
    return json.dumps({"format": "gaussbp", "version": 1, "variables": [entry], "factors": factors})


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        ("{'format': 1}", "Line 1, column 2"),
        ('{\n"format": "é"}'.encode("cp1252"), "Line 2 is not UTF-8"),
        (b"\x80\x04\x95 a pickle", "not UTF-8"),
        pytest.param("[" * 100_000, "nested too deeply", id="deep"),
        pytest.param("9" * 5000, "too many digits", id="digits"),
        ("[]", "not a model file"),
        ('{"format": "gaussbp", "version": 3}', "version 3.*Upgrade"),
        ('{"format": "gaussbp", "version": 1}', "'variables' is missing"),
        ('{"format": "gaussbp", "format": "gaussbp"}', "'format' appears twice"),
        (model(observd=1), r"variables\[0\]: Unknown key 'observd'. Did you mean 'observed'"),
        (model(size=10**13), "10,000,000,000,000.*1.28 PB"),
        (model(size=10**400), "PB"),
        (model(dim=1e300), "PB"),
        (model(observed="1,5"), "text"),
        (model(observed=float("inf")), "finite"),
        (model(observed={"dtype": "object", "shape": [], "base64": ""}), "dtype"),
        (model(observed={"dtype": "float64", "shape": [2], "base64": "AAAA"}), "does not hold"),
        (model(observed={"dtype": "float64", "shape": [10**14], "base64": ""}), "800 TB"),
        (model({"child": "xx", "var": 1}), r"factors\[0\]: .*Did you mean 'x'"),
        (model({"child": "x", "var": 1, "mean": None}), "'mean' is null"),
        (model({"child": "x", "var": "tau"}), "nor declared"),
        (model({"child": "x", "var": 1, "mean": [None]}), "finite"),
        (model({"child": {"variable": "x", "index": 5}, "var": 1}, size=2), "out of range"),
    ],
)
def test_a_bad_file_is_explained(tmp_path, content, words):
    path = tmp_path / "bad.json"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(gbp.ModelError, match=f"bad.json: .*{words}"):
        gbp.load(path)


JUNK = None, True, -1, 1.5, 10**30, "", "x", [], [[]], [None], [{}], {}, {"sum": []}, {"start": "x"}


@settings(max_examples=400)
@given(st.randoms(use_true_random=False), st.sampled_from(JUNK))
def test_any_wrong_value_loads_or_gives_a_model_error(tmp_path_factory, random, junk):
    document = json.loads(VERSION_1.read_text("utf-8"))
    containers, places = [document], []
    for container in containers:
        for key in container if isinstance(container, dict) else range(len(container)):
            places.append((container, key))
            if isinstance(container[key], dict | list):
                containers.append(container[key])
    container, key = random.choice(places)
    container[key] = junk
    path = tmp_path_factory.getbasetemp() / "junk.json"
    path.write_text(json.dumps(document))
    try:
        outcome = repr(gbp.load(path))
    except gbp.ModelError as error:
        outcome = str(error)
    assert outcome.startswith(("FactorGraph", str(path)))
