import io
import sys

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import stats

import gaussbp as gbp
from tests.presets.multilevel.data import PASTES, SLEEP, fit
from tests.visual.models import NAMES, chain, grid, tracking


@pytest.fixture
def ax():
    return Figure().subplots()


def independent(labels, mean, sd):
    g = gbp.FactorGraph()
    g.add_factor(g.add_variable("$x$", labels=labels), mean=mean, var=np.square(sd))
    return gbp.infer(g)


def test_intervals_are_central_and_follow_their_labels(ax):
    gbp.plot.intervals(
        independent(["A", "B", "C"], [3, 1, 2], [1, 2, 0]), "$x$", level=0.8, sort=True, ax=ax
    )
    assert [label.get_text() for label in ax.get_yticklabels()] == ["B", "C", "A"]
    ends = ax.lines[0].get_xdata().reshape(3, 3)[:, :2]
    expected = [stats.norm(1, 2).interval(0.8), (2, 2), stats.norm(3, 1).interval(0.8)]
    np.testing.assert_allclose(ends, expected)


def test_names_are_not_read_as_tex():
    names = [*(name for name in NAMES if name.isascii()), r"$\nonsense$"]
    ax = gbp.plot.intervals(independent(names, 0, 1), "$x$")
    with pyplot.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg := io.StringIO(), format="svg")
    pyplot.close(ax.figure)
    assert all(f">{text}" in svg.getvalue() for text in (r"$\nonsense$", "$x$: ", "50%_$"))


@pytest.mark.parametrize("size", [5, 9000])
def test_a_band_covers_every_interval(ax, size):
    post = gbp.infer(chain(size))
    gbp.plot.band(post, "x", at=2.0 * np.arange(size), ax=ax)
    low, high = stats.norm(post.mean("x"), np.sqrt(post.var("x"))).interval(0.95)
    np.testing.assert_allclose(
        ax.lines[0].get_xydata(), np.c_[2.0 * np.arange(size), post.mean("x")]
    )
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == pytest.approx((low.min(), high.max()))
    assert size > 5 or np.isclose(np.r_[low, high][:, None], heights).any(axis=1).all()


def test_an_ellipse_holds_its_probability_and_a_singular_one_is_a_segment(ax):
    post = gbp.infer(tracking())
    gbp.plot.ellipses(post, "x", (1, 0), level=0.9, ax=ax)
    curves = ax.lines[0].get_xydata().reshape(3, -1, 2)[:, :-1, ::-1]
    offsets = curves[0] - post.mean("x[0]")
    squares = (offsets @ np.linalg.inv(post.cov("x[0]")) * offsets).sum(axis=1)
    np.testing.assert_allclose(squares, stats.chi2(2).ppf(0.9))
    np.testing.assert_allclose(curves[2, :, 0], 3.0)


def test_loopy_beliefs_are_plotted_and_called_approximate():
    result, (left, right) = gbp.loopy(grid(2)[0]), Figure().subplots(1, 2)
    gbp.plot.intervals(result, "x", ax=left)
    expected = stats.norm(result.mean("x"), np.sqrt(result.var("x"))).interval(0.95)
    np.testing.assert_allclose(left.lines[0].get_xdata().reshape(4, 3).T[:2], expected)
    assert "approximate 95% interval" in left.get_xlabel()
    gbp.plot.band(result, "x", ax=right)
    assert right.collections[0].get_label() == "approximate 95% interval"


def test_a_loopy_ellipse_has_the_correlation_of_its_belief(ax):
    g = gbp.FactorGraph()
    x = g.add_variable("x", dim=2, size=3)
    g.observe(x, [[0, 1], [2, 0], [1, 3]], cov=[[2, 1], [1, 1]])
    g.observe(x[[1, 2, 0]] - x, cov=[[1, 0.3], [0.3, 3]])
    mp = gbp.MessagePassing(g, cycles=True)
    for _ in range(15):
        mp.run()
    gbp.plot.ellipses(gbp.loopy(g), x, level=0.9, ax=ax)
    belief = mp.belief("x[1]")
    offsets = ax.lines[0].get_xydata().reshape(3, -1, 2)[1, :-1] - belief.mean
    squares = (offsets @ belief.C * offsets).sum(axis=1)
    np.testing.assert_allclose(squares, stats.chi2(2).ppf(0.9), rtol=1e-6)


@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        (gbp.plot.intervals, {}, "'x' has dim 2. Pick a coordinate"),
        (gbp.plot.band, {"coordinate": 2}, "from 0 to 1, not 2"),
        (gbp.plot.band, {"coordinate": 0, "at": [1, 2]}, "has 3 members"),
        (gbp.plot.ellipses, {"level": 95}, "between 0 and 1"),
        (gbp.plot.ellipses, {"coordinates": (1, 1)}, "two different"),
    ],
)
def test_bad_arguments_draw_nothing(ax, plot, options, message):
    with pytest.raises(gbp.ModelError, match=message):
        plot(gbp.infer(tracking()), "x", ax=ax, **options)
    assert not ax.has_data()


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        gbp.plot.band(gbp.infer(chain(2)), "x")


def test_a_caterpillar_has_a_panel_for_each_column_in_one_order():
    result = fit("Reaction ~ Days + (Days | Subject)", SLEEP)
    axes = gbp.plot.caterpillar(result, level=0.8, axes=Figure().subplots(1, 2))
    effects = result.ranef["Subject"].sort_values("Intercept", ascending=False)
    assert [label.get_text() for label in axes[0].get_yticklabels()] == list(
        map(str, effects.index)
    )
    for ax, column, variance in zip(axes, effects, [145.70509, 5.3122735], strict=True):
        expected = stats.norm(effects[column], variance**0.5).interval(0.8)
        np.testing.assert_allclose(ax.lines[1].get_xdata().reshape(18, 3).T[:2], expected, 1e-5)
    with pytest.raises(gbp.ModelError, match="one for each column"):
        gbp.plot.caterpillar(result, axes=axes[0])
    with pytest.raises(gbp.ModelError, match="'batch' and 'batch:cask'"):
        gbp.plot.caterpillar(fit("strength ~ (1 | batch/cask)", PASTES))
