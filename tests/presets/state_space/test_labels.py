"""Labelled arguments, dates and gaps, against the same model from plain arrays."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import gaussbp as gbp

DAYS = pd.date_range("2021-03-01", periods=6)
SEEN, STATES, CAUSES = ["gdp", "cpi"], ["level", "slope", "cycle"], ["oil", "tax", "war", "rain"]
RNG = np.random.default_rng(0)


def frame(index, columns):
    return pd.DataFrame(RNG.uniform(0.2, 1, (len(index), len(columns))), index, columns)


def cov(names):
    root = frame(names, names)
    return root @ root.T


ALL = {
    "y": frame(DAYS, SEEN),
    "transition": frame(STATES, STATES),
    "state_cov": cov(STATES),
    "design": frame(SEEN, STATES),
    "obs_cov": cov(SEEN),
    "initial": (frame(STATES, [0])[0], cov(STATES)),
    "state_offset": frame(DAYS[1:], STATES),
    "obs_offset": frame(DAYS, SEEN),
    "inputs": frame(DAYS, CAUSES),
    "state_input": frame(STATES, CAUSES),
    "obs_input": frame(SEEN, CAUSES),
}


def plain(value):
    if isinstance(value, tuple | list):
        return type(value)(map(plain, value))
    return value.to_numpy() if hasattr(value, "to_numpy") else value


def rolled(value):
    """Each axis in another order, which is not its own inverse."""
    if isinstance(value, tuple | list):
        return type(value)(map(rolled, value))
    return value.iloc[
        tuple(np.roll(np.arange(n), i + 1 if n > 2 else 1) for i, n in enumerate(value.shape))
    ]


def solved(**arguments):
    post = gbp.infer(gbp.state_space(**arguments), engine="reference")
    return np.append(post.mean("state"), post.log_evidence)


def walk(y, **changes):
    return solved(**{"y": y, "transition": 1, "state_cov": 1, "design": 1, "obs_cov": 1} | changes)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *((name, ALL[name]) for name in list(ALL)[2:]),
        ("state_cov", frame(STATES, [0])[0]),
        ("state_cov", frame(DAYS[:-1], STATES)),
        ("obs_cov", frame(SEEN, [0])[0]),
        ("obs_cov", frame(DAYS, SEEN)),
        ("obs_cov", [cov(SEEN) for _ in DAYS]),
        ("obs_offset", frame(SEEN, [0])[0]),
    ],
)
def test_every_argument_is_aligned(name, value):
    want = solved(**{key: plain(x) for key, x in (ALL | {name: value}).items()})
    assert_allclose(solved(**ALL | {name: rolled(value)}), want, rtol=1e-12)


def test_the_state_has_the_order_of_the_transition_s_rows():
    assert_allclose(solved(**ALL | {"transition": ALL["transition"][STATES[::-1]]}), solved(**ALL))


def test_a_state_that_is_seen_directly_has_the_order_of_the_columns():
    F, Q, y = frame(SEEN, SEEN), cov(SEEN), ALL["y"]
    want = walk(plain(y), transition=plain(F), state_cov=plain(Q))
    assert_allclose(walk(y, transition=rolled(F), state_cov=rolled(Q)), want)
    assert_allclose(walk(y, transition=plain(F), state_cov=rolled(Q), design=np.eye(2)), want)


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x.set_axis(DAYS.date).iloc[::-1, ::-1],
        lambda x: x.to_period().iloc[::-1],
        lambda x: x.set_axis(DAYS.astype(str)).iloc[::-1].rename(columns=str.upper).iloc[:, ::-1],
        lambda x: x.set_axis(pd.CategoricalIndex(SEEN), axis=1).iloc[:, ::-1],
        lambda x: x.reset_index(drop=True).iloc[:, ::-1],
        lambda x: x.set_axis(["gdp_base", "cpi_base"], axis=1),
        lambda x: pl.from_pandas(x.iloc[:, ::-1]),
        lambda x: xr.DataArray(rolled(x)),
        lambda x: [row if day.day % 2 else row[::-1] for day, row in x[SEEN[::-1]].iterrows()],
    ],
)
def test_forms_of_labels(form):
    assert_allclose(solved(**ALL | {"obs_offset": form(ALL["obs_offset"])}), solved(**ALL))


def test_a_forecast_s_inputs_follow_the_data():
    u, y = frame(DAYS, [0])[0], ALL["y"]["gdp"][:4]
    for name, value in (("obs_offset", u), ("state_offset", u[1:]), ("state_offset", u[:-1])):
        want = walk(plain(y), forecast=2, **{name: plain(value)})
        assert_allclose(walk(y, forecast=2, **{name: value}), want)
        assert_allclose(walk(y, forecast=2, **{name: value[::-1]}), want)
    with pytest.raises(gbp.ModelError, match="only in part"):
        walk(ALL["y"]["gdp"][2:], forecast=2, obs_offset=u)


def test_a_panel():
    rows = pd.MultiIndex.from_product([["b", "a"], DAYS[:3]])
    y, series = frame(rows, [0])[0], pd.Series(list("bbbaaa"), rows)
    want = walk(plain(y), series=plain(series), initial=([1, 2], 1), obs_offset=[5, 6, 8] * 2)
    start, shift = pd.Series({"a": 2, "b": 1}), pd.Series([5, 6, 8] * 2, rows)
    got = walk(y, series=rolled(series), initial=(start, 1), obs_offset=rolled(shift))
    assert_allclose(got, want)
    shift = pd.Series([8, 6, 5], DAYS[2::-1])
    inputs = {"inputs": shift, "obs_input": 1, "initial": (start, 1)}
    assert_allclose(walk(y.droplevel(0), series=plain(series), **inputs), want)


def test_flat_coordinates_by_label():
    flat = pd.Series([False, False, True], STATES[::-1])
    assert_allclose(solved(**ALL, flat=flat), solved(**ALL, flat=[0]))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"inputs": ALL["inputs"].shift(freq="D")}, "lacks '2021-03-01', and has '2021-03-07'"),
        ({"obs_cov": cov(["gdp", "m3"])}, "obs_cov .* the columns of y only in part"),
        ({"obs_input": frame(SEEN, [*CAUSES[1:], "fog"])}, "columns of inputs .* lacks 'oil'"),
        ({"y": ALL["y"][:2], "state_offset": 0, "obs_cov": frame(DAYS[:2], SEEN)}, "rows of y on"),
        ({"y": ALL["y"].reset_index()}, "column 'index' holds dates"),
        ({"y": pl.DataFrame({"day": DAYS.date.tolist(), "x": [1.0] * 6})}, "'day' holds dates"),
        ({"inputs": pa.table({"day": DAYS, "x": [1.0] * 6})}, "'day' holds dates"),
        ({"y": [[day, 1.0] for day in DAYS.to_numpy()]}, "holds dates"),
        ({"y": pd.DataFrame({"day": DAYS.date, "x": 1.0})}, "datetime.date"),
        ({"series": np.ma.masked_equal([1, 1, 1, 0, 2, 2], 0)}, "missing label in row 3"),
    ],
)
def test_labels_that_do_not_fit(changes, words):
    with pytest.raises(gbp.ModelError, match=words):
        solved(**ALL | changes)


@pytest.mark.parametrize(
    ("index", "other", "words"),
    [
        (DAYS[:3], DAYS[3:], "by position, as their labels differ"),
        (range(3), [2, 0, 1], "numbered in different orders"),
        ([2, 0, 1], range(3), "numbered in different orders"),
        (range(2, 5), range(1, 4), "by position"),
    ],
)
def test_doubtful_labels_go_by_position_with_a_warning(index, other, words):
    with pytest.warns(UserWarning, match=words) as told:
        got = walk(pd.Series([1.0, 2, 4], index), obs_offset=pd.Series([3.0, 1, 9], other))
    assert_allclose(got, walk([-2.0, 1, -5]))
    assert told[0].filename == __file__


def dates(freq, start="2021-03-12", **more):
    return pd.date_range(start, periods=14, freq=freq, **more)


@pytest.mark.parametrize(
    "index",
    [
        *map(dates, ["D", "B", "W", "MS", "ME", "BME", "SMS", "QE", "YS", "250ms"]),
        dates("D", tz="America/New_York"),
        dates("h", "2021-11-07", tz="America/New_York"),
        dates("h", "2021-11-07", tz="America/New_York").astype(str),
        dates("B").date,
        dates("B") + pd.to_timedelta(np.arange(14) % 3, "min"),
        dates("MS").strftime("%Y-%m"),
        dates("ME").to_period(),
        pd.Index(range(1990, 2060, 5), name="year"),
        [5, 3, 9, 10],
    ],
)
def test_regular_dates_get_no_warning(index):
    y = pd.Series(1.0, pd.Index(list(index), name=getattr(index, "name", None)))
    assert gbp.state_space(y, 1, 1, 1, 1)["y"].size == len(y)


@pytest.mark.parametrize(
    ("index", "words"),
    [
        (DAYS[::-1], "backwards, from 2021-03-06 to 2021-03-05"),
        (DAYS.astype(str)[::-1], "backwards"),
        (DAYS.to_period()[[0, 2, 1]], "backwards"),
        (DAYS[[0, 1, 1, 2]], "repeat.*series="),
        (DAYS.delete(3), "another from 2021-03-03 to 2021-03-05"),
        (dates("B").delete(3), "another from 2021-03-16 to 2021-03-18"),
        (dates("ME").delete(3), "skip"),
        (dates("QE").to_period().delete(3), "skip"),
        ([datetime.date(2020, 1, day) for day in (1, 2, 4)], "skip"),
        (pd.to_timedelta([0, 1, 3], "s"), "skip"),
        (pd.Index([2001, 2002, 2004], name="Year"), "skip"),
        (pd.MultiIndex.from_product([["a"], DAYS.delete(3)]), "skip"),
    ],
)
def test_irregular_dates_get_a_warning(index, words):
    with pytest.warns(UserWarning, match=words):
        gbp.state_space(pd.Series(1.0, index), 1, 1, 1, 1)


def test_uneven_dates_are_fine_if_the_steps_differ_or_a_calendar_explains_them():
    y = pd.Series([1.0, 2, 4], DAYS[[0, 1, 4]])
    assert_allclose(walk(y, state_cov=[1, 3]), walk(plain(y), state_cov=[1, 3]))
    open_days = pd.bdate_range(DAYS[0], periods=3, freq="C", holidays=[DAYS[1]])
    assert_allclose(walk(y.set_axis(open_days)), walk(plain(y)))


Y = np.array([[1.0, 2], [np.nan, np.nan], [3, np.nan], [4, 6]])
H = np.tile([[2.0, 1], [1, 2]], (4, 1, 1))


@pytest.mark.parametrize(
    "y",
    [
        [[1, 2], None, [3, None], [4, 6]],
        [Y[0], np.nan, (3, pd.NA), Y[3]],
        [[1, 2], np.ma.masked, [3, np.ma.masked], [4, 6]],
        list(np.ma.masked_equal(np.nan_to_num(Y, nan=-9), -9)),
        [[row] for row in np.ma.masked_equal(np.nan_to_num(Y, nan=-9), -9)],
        Y[:, :, None],
        [Y[0, :, None], None, Y[2, :, None], Y[3, :, None]],
    ],
)
def test_forms_of_gaps(y):
    assert_allclose(walk(y, transition=np.eye(2)), walk(Y, transition=np.eye(2)))


@pytest.mark.parametrize(
    ("name", "value", "gaps"),
    [
        ("design", H, np.isnan(Y)),
        ("obs_cov", H, np.isnan(Y)),
        ("obs_cov", H, np.isnan(Y[:, :, None] + Y[:, None])),
        ("obs_cov", H[:, 0], np.isnan(Y)),
        ("obs_offset", H[:, 0], np.isnan(Y)),
        ("obs_input", H, np.isnan(Y)),
        ("inputs", H[:, 0], np.isnan(Y)),
    ],
)
def test_nan_where_y_is_missing_too(name, value, gaps):
    base = {"transition": np.eye(2), "inputs": H[:, 1], "obs_input": np.eye(2)}
    holed = value.copy()
    holed[gaps] = np.nan
    assert_allclose(walk(Y, **base | {name: holed}), walk(Y, **base | {name: value}))
    holed[3, 1] = np.nan
    with pytest.raises(gbp.ModelError, match=f"{name} must be finite wherever .* row 3 of y"):
        walk(Y, **base | {name: holed})


def test_none_for_a_step_s_design_and_noise():
    gappy, base = [H[0], None, H[0], H[0]], {"transition": np.eye(2)}
    got = walk(Y, design=gappy, obs_cov=gappy, **base)
    assert_allclose(got, walk(Y, design=H, obs_cov=H, **base))


def test_an_input_that_moves_the_state_cannot_be_missing():
    y = [1, np.nan, 3]
    got = walk(y, inputs=[1, 2, np.nan], state_input=1)
    assert_allclose(got, walk(y, state_offset=[1, 2]))
    with pytest.raises(gbp.ModelError, match="inputs is NaN in row 1, which moves"):
        walk(y, inputs=[1, np.nan, 2], state_input=1)


@pytest.mark.parametrize("noise", [H, H[:, 0]])
def test_an_infinite_variance_leaves_a_value_out(noise):
    y, wide = Y.copy(), noise.copy()
    y[3, 0] = np.nan
    wide[(3, 0, 0)[: noise.ndim]] = np.inf
    got = walk(Y, transition=np.eye(2), obs_cov=wide)
    assert_allclose(got, walk(y, transition=np.eye(2), obs_cov=noise))
    with pytest.raises(gbp.ModelError, match="negative"):
        walk(Y, transition=np.eye(2), obs_cov=np.where(wide == np.inf, -np.inf, wide))


def test_an_infinite_initial_variance_is_flat():
    base = {"y": Y, "transition": np.eye(2)}
    assert_allclose(walk(**base, initial=(3, np.inf)), walk(**base))
    want = walk(**base, initial=(3, 2), flat=[0])
    assert_allclose(walk(**base, initial=(3, [np.inf, 2])), want)
    assert_allclose(walk(**base, initial=(3, [[np.inf, 0], [0, 2]])), want)
