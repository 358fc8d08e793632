import itertools
import json
import re

import numpy as np
import pytest
from hypothesis import given, settings

import gaussbp as gbp
from gaussbp.cli.main import main
from gaussbp.graph.parts import ancestry, submodel
from gaussbp.visual.cloud import Cloud
from gaussbp.visual.labels import Labeller
from gaussbp.visual.page.beliefs import Density, Ellipse
from gaussbp.visual.page.rules import Rules
from tests.dense import build
from tests.models import proper_tree, schools, seeds
from tests.visual import models


def data_of(page):
    return json.loads(re.search(r'id="data">(.*?)</script>', page.to_html())[1])


def headline(page):
    data = data_of(page)
    return re.sub("<.*?>", "", data["pieces"][data["total"]["evidence"]]).replace("−", "-")


@pytest.mark.thorough
@settings(max_examples=15)
@given(seeds)
def test_any_tree_gets_a_page_with_its_evidence(seed):
    nodes, dense = proper_tree(seed, 4)
    g = build(nodes)
    if dense.inconsistent or not any(v._is_latent for v in g.variables.values()):
        with pytest.raises(gbp.GaussBPError):
            gbp.explain(g)
        return
    page = gbp.explain(g)
    assert not re.search(r"\bnan\b|\binf\b", page.to_html())
    if dense.redundant:
        assert "there is none" in headline(page)
    else:
        assert float(headline(page).split()[-1]) == pytest.approx(
            dense.log_evidence, rel=1e-5, abs=1e-9
        )


def evaluate(equation, values):
    """The right side of a displayed equation, read as Python with np.matrix's operators."""
    code = equation.partition("=")[2].replace("$", "").replace("−", "-")
    code = code.replace("^-1", ".I").replace("^T", ".T").replace(" 0", " zero")
    code = re.sub(r"(?<=[\w)])\s+(?=[\w(])", " @ ", code)
    return np.asarray(eval(code, {name: value.view(np.matrix) for name, value in values.items()}))


@pytest.mark.filterwarnings("ignore:the matrix subclass")
@pytest.mark.parametrize(("plain", "offset"), list(itertools.product([True, False], [0.0, 1.0])))
def test_the_displayed_formulas_give_the_messages(plain, offset):
    A = np.eye(2) if plain else np.array([[1.0, 2.0], [0.5, -1.0]])
    b, S, y = (
        offset * np.array([1.0, -2.0]),
        np.array([[2.0, 0.7], [0.7, 1.0]]),
        np.array([3.0, 1.0]),
    )
    g = gbp.FactorGraph()
    p, x = g.add_variable("p", dim=2), g.add_variable("x", dim=2)
    g.add_factor(p, mean=b, cov=S)
    g.add_factor(x, mean=(p if plain else A @ p) + b, cov=S)
    g.add_factor(g.add_variable("y", dim=2, observed=y), mean=(x if plain else A @ x) + b, cov=S)
    mp = gbp.MessagePassing(g).run()
    rules = Rules(mp._graph, {}, Labeller(mp._graph))
    values = {
        "A": A,
        "b": b[:, None],
        "Σ": S,
        "y": y[:, None],
        "I": np.eye(2),
        "zero": np.zeros((2, 1)),
    }
    for edge in (edge for edge in mp._board.edges if not edge.to_factor):
        sent, incoming = mp._board.latest(edge), list(map(mp._board.latest, mp._board.inputs(edge)))
        values |= {"C_out": sent.C}
        for message in incoming:
            values |= {"C_in": message.C, "u_in": message.u[:, None]}
        precision, information = rules.equations(edge, incoming, sent)
        np.testing.assert_allclose(evaluate(precision, values), sent.C)
        np.testing.assert_allclose(evaluate(information, values).ravel(), sent.u)


def attributes(markup, *names):
    return [float(re.search(rf' {name}="(.*?)"', markup)[1]) for name in names]


def test_a_density_is_drawn_to_the_scale_of_its_axis():
    exact, wide = (Cloud.of(gbp.Message.gaussian(m, v)) for m, v in ((10.0, 4.0), (11.0, 9.0)))
    plot = Density(exact, [wide], 0)
    ticks = re.findall(r'<text x="(.*?)".*?>(.*?)<', plot.frame())
    to_value = np.poly1d(np.polyfit(*np.array(ticks, float).T, 1))
    curves = [
        np.array(re.findall(r"(-?[\d.]+),(-?[\d.]+)", plot.shape(c)), float) for c in (exact, wide)
    ]
    areas = []
    for points, mean in zip(curves, (10, 11), strict=True):
        x, height = to_value(points[1:-1, 0]), points[0, 1] - points[1:-1, 1]
        areas.append(np.trapezoid(height, x))
        assert np.trapezoid(height * x, x) / areas[-1] == pytest.approx(mean, rel=0.02)
    assert areas[1] == pytest.approx(areas[0], rel=0.04)
    assert "polygon" in plot.shape(Cloud.of(gbp.Message.gaussian(1e9, 1.0)))


def test_an_ellipse_leans_with_the_correlation():
    cloud = Cloud.of(gbp.Message.gaussian([0, 0], [[1, 0.8], [0.8, 1]]))
    markup = Ellipse(cloud, [], [0, 1]).shape(cloud)
    rx, ry = attributes(markup, "rx", "ry")
    angle = np.radians(float(re.search(r"rotate\((\S+)", markup)[1]))
    root = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) * [rx, ry]
    cov = root @ root.T
    assert -cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]) == pytest.approx(
        0.8, rel=1e-3
    )  # y runs down


def test_a_part_is_the_model_of_its_own_data():
    def model(y):
        g = gbp.FactorGraph()
        top, beta = g.add_variable("top", dim=2), g.add_variable("beta", dim=2, size=40)
        g.add_factor(top, mean=[1, 2], cov=[[2, 1], [1, 2]])
        g.add_factor(
            beta[::-1], mean=top, cov=np.arange(1, 41) * gbp.Covariance("S", 2), name="pool"
        )
        design = np.arange(160).reshape(80, 2) % 7
        mean = gbp.dot(design, beta[np.arange(80) // 2]) + np.arange(80)
        g.add_factor(g.add_variable("y", size=80, observed=y), mean=mean, var=1 + np.arange(80))
        g.add_factor(g.add_variable("other"), var=gbp.Covariance("v"))
        return g

    values, chosen = {"S": [[1, 0.5], [0.5, 1]], "v": 1}, [6, 7, 50]
    y, masked = np.arange(80.0) % 9, np.full(80, np.nan)
    masked[chosen] = y[chosen]
    g, expected = model(y), gbp.infer(model(masked), values)
    page = gbp.explain(g, covariances=values, part=g["y"][chosen], root="beta[25]")
    assert float(headline(page).split()[-1]) == pytest.approx(expected.log_evidence, rel=1e-5)
    assert ["pool[36]", "beta[3]"] in [edge["ends"] for edge in data_of(page)["edges"]]
    flat = g._flat()
    part = submodel(flat, ancestry(flat, flat.nodes(g["y"][chosen]).tolist(), 50))
    found = gbp.infer(part, {"S": values["S"]})
    np.testing.assert_allclose(found.cov("beta[25]"), expected.cov("beta[25]"))


def test_the_advice_for_a_large_graph_works():
    g = models.star(1000)
    with pytest.raises(gbp.TooLargeError, match=r"room for 50 variable nodes.* 2,001") as caught:
        gbp.explain(g)
    advice = re.search(r"as in (gbp.explain\(.*\)),", str(caught.value))[1]
    assert "11 of its 2,001 variable nodes" in eval(advice).to_html()


def test_your_own_schedule_is_offered_first_and_may_stop_early():
    page = gbp.explain(schools(), [("data[0]", "theta[0]"), ("theta[0]", "mu")])
    assert '<option selected="">Your schedule' in page.to_html()
    assert len(data_of(page)["schedules"][-2]) == 1 + 3


def test_the_same_call_saves_the_same_page(tmp_path):
    gbp.explain(schools()).save(tmp_path / "a.html")
    assert (tmp_path / "a.html").read_text("utf-8") == gbp.explain(schools()).to_html()


def wide():
    g = gbp.FactorGraph()
    g.add_factor(g.add_variable("x", dim=7), var=1)
    return g


@pytest.mark.parametrize(
    ("graph", "options", "error", "message"),
    [
        (wide(), {}, gbp.TooLargeError, "'x' has dim 7"),
        (models.chain(99), {"part": "y[80]"}, gbp.TooLargeError, "nearer the start"),
        (models.chain(99), {"part": "y[1]", "root": "x[5]"}, gbp.ModelError, "not in the part"),
        (models.crossed(2, 2), {}, gbp.ImproperPosteriorError, "'alpha"),
        (models.nested(2), {}, gbp.ImproperPosteriorError, "'top'"),
        (gbp.FactorGraph(), {}, gbp.ModelError, "nothing to explain"),
        (schools(), {"draws": 10}, gbp.ModelError, "room for 9 draws"),
        (schools(), {"schedule": gbp.schedules.Flooding}, gbp.ModelError, "not its class"),
        (schools(), {"schedule": "flooding"}, gbp.ModelError, "pairs"),
        (schools(), {"schedule": itertools.repeat([])}, gbp.TooLargeError, "schedule sends more"),
        (schools(), {"part": "z"}, gbp.ModelError, "no variable 'z'"),
    ],
)
def test_refusals(graph, options, error, message):
    with pytest.raises(error, match=message):
        gbp.explain(graph, **options)


def singles(size):
    g = gbp.FactorGraph()
    x = [g.add_variable(f"x[{t}]") for t in range(size)]
    for t in range(1, size):
        g.add_factor(x[t], mean=x[t - 1], var=1)
    for t in range(size):
        g.observe(x[t], t, var=1)
    return g


@pytest.mark.parametrize("model", [models.chain, models.poses, singles])
def test_a_chain_is_filtered_forwards_and_then_smoothed(model):
    data = data_of(gbp.explain(model(4)))
    sends = [send for frame in data["schedules"][0] for send in frame.get("sends", ())]
    targets = [data["edges"][send["edge"]]["ends"][1] for send in sends]
    times = [
        int(name[2]) for name, _ in itertools.groupby(n for n in targets if n.startswith("x["))
    ]
    assert times == [0, 1, 2, 3, 2, 1, 0]


def test_positions_hold_in_a_part_and_from_the_command(tmp_path, monkeypatch):
    g, positions = models.star(60), {"theta[7]": (0, 0), "theta[9]": (3, 4)}
    html = gbp.explain(g, part=g["y"][[7, 9]], positions=positions, title="g").to_html()
    found = re.findall(r'<title>theta\[\d\]</title><circle cx="(.*?)" cy="(.*?)"', html)
    across, down = np.diff(np.array(found, float), axis=0)[0]
    assert -down / across == pytest.approx(4 / 3, rel=1e-3)
    monkeypatch.chdir(tmp_path)
    gbp.save(g, "g.json")
    flags = "--part y[7] --part y[9] --position theta[7]=0,0 --position theta[9]=3,4"
    assert main(["explain", "g.json", *flags.split()]) == 0
    assert (tmp_path / "g.html").read_text("utf-8") == html


@pytest.mark.parametrize(("mean", "var"), [(1.5e50, 1e-100), (1.5, 1e-40)])
def test_an_sd_far_below_the_mean_s_last_digit_gets_one_tick(mean, var):
    g = gbp.FactorGraph()
    g.add_factor(g.add_variable("x"), mean=mean, var=var)
    assert gbp.explain(g).to_html().count(f">{mean:.12g}</text>") == 1
