"""Models to start from. To add one, write a function and list it in `SCENES`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from gaussbp._util.arrays import suggest
from gaussbp.errors import ModelError
from gaussbp.graph.model import FactorGraph
from gaussbp.visual import schools
from gaussbp.visual.play.importing import Positions, model_of
from gaussbp.visual.play.model import Method, Model, View


@cache
def scene(name: str) -> Model:
    if name not in SCENES:
        raise ModelError(
            f"There is no scene {name!r}.{suggest(name, SCENES)} "
            f"The scenes are {', '.join(SCENES)}."
        )
    return replace(SCENES[name][1](), scene=name)


def _staged(
    graph: FactorGraph,
    view: View,
    positions: Positions,
    sliders: Mapping[str, str],
    note: str,
    flat: str = "",
    method: Method | None = None,
) -> Model:
    """`sliders` gives the groups of factors their titles. The group `flat` starts out flat."""
    model = model_of(graph, positions=positions)
    factors = (
        replace(f, group=sliders[f.group], scale=math.inf if f.group == flat else f.scale)
        for f in model.factors.values()
    )
    return replace(model.having(*factors), view=view, note=note, method=method)


def _one_message() -> Model:
    g = FactorGraph()
    x, y = g.add_variable("x"), g.add_variable("y", observed=3)
    g.add_factor(x, var=4)
    g.add_factor(y, mean=x, var=1)
    return _staged(
        g,
        "curves",
        {"f_x": (0, 0), x: (1, 0), "f_y": (2, 0), y: (3, 0)},
        {"f_x": "Prior", "f_y": "Measurement"},
        "A prior on x, and one measurement y. Drag y, and slide either noise to its ends. "
        "Then click the edges at x, to send its two messages yourself.",
    )


def _three_variables() -> Model:
    g = FactorGraph()
    a, b, c = (g.add_variable(name) for name in "abc")
    g.add_factor(a, var=1)
    g.add_factor(b, mean=a, var=1)
    g.add_factor(c, mean=b, var=1)
    g.add_factor(g.add_variable("y", observed=4), mean=c, var=1)
    names = "f_a", "a", "f_b", "b", "f_c", "c", "f_y", "y"
    return _staged(
        g,
        "curves",
        {name: (k, 0) for k, name in enumerate(names)},
        {"f_a": "Prior on a", "f_b": "From a to b", "f_c": "From b to c", "f_y": "Measurement"},
        "The prior speaks from the left, and the measurement from the right. "
        "Which messages must you send before the belief in b is exact?",
    )


def _eight_schools() -> Model:
    g = schools.eight_schools()
    g.add_factor(g["mu"], var=100)
    row = np.arange(8) - 3.5
    heights = {"f_theta": 1.4, "theta": 0.7, "f_y": 0.0, "y": -0.7}
    positions = {name: np.column_stack([row, np.full(8, y)]) for name, y in heights.items()}
    return _staged(
        g,
        "intervals",
        {"mu": (0, 2.7), "f_mu": (1.5, 2.7), **positions},
        {"f_theta": "Between schools", "f_y": "Within schools", "f_mu": "Prior on μ"},
        "Coaching effects in eight schools (Rubin, 1981). Slide the spread between schools from "
        "zero, where all share one effect, to flat, where each stands alone.",
        flat="f_mu",
    )


def _kalman_track() -> Model:
    g, seen = FactorGraph(), [0.2, 1.6, 1.9, 3.8, np.nan, np.nan, 4.6, 3.1, 3.3, 1.4]
    x = g.add_variable("x", dim=2, size=len(seen))
    g.add_factor(x[0], var=4, name="start")
    shock = 0.3 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]])  # of an acceleration that is white noise
    g.add_factor(x[1:], mean=np.array([[1.0, 1], [0, 1]]) @ x[:-1], cov=shock)
    g.observe(x.coords[0], seen, var=0.25, name="y")
    return _staged(
        g,
        "chain",
        {x: [(t, 0) for t in range(len(seen))], "start": (0, 0.6)},
        {"f_x": "Motion", "y": "Measurements", "start": "Start"},
        "Each x holds a position and a speed; the plot shows the position. Press Play: the first "
        "pass is the Kalman filter, and the pass back is the smoother.",
    )


def _line() -> Model:
    g, t = FactorGraph(), np.array([-3.0, -2.2, -1, 0.4, 1.5, 2.4, 3.2])
    w = g.add_variable("w", dim=2)
    g.add_factor(w, var=4, name="prior")
    for k, value in enumerate([-1.3, 0.2, -0.1, 1.6, 1.3, 2.9, 2.6]):
        g.observe(np.array([1, t[k]]) @ w, value, var=0.25, name=f"y{k + 1}")
    return _staged(
        g,
        "line",
        {w: (0, 1.4), "prior": (1.5, 1.4)} | {f"y{k + 1}": (k - 3, 0) for k in range(len(t))},
        {"y": "Points", "prior": "Prior"},
        "w holds a line's height and slope. Drag the points, or double-click to add one. "
        "One point's message is a strip: it fixes no line, but two do.",
    )


def _robot() -> Model:
    path = np.array([[0, 0], [3, 0], [6, 0], [6, 3], [6, 6], [3, 6], [0, 6], [0, 3]], float)
    marks, drift = np.array([[3.6, 2.2], [2.4, 4.0]]), np.array([0.16, 0.1])
    g = FactorGraph()
    x, landmark = g.add_variable("x", dim=2, size=8), g.add_variable("m", dim=2, size=2)
    g.add_factor(x[0], var=0.01, name="start")
    g.observe(x[1:] - x[:-1], (np.diff(path, axis=0) + drift).round(2), var=0.09, name="odometry")
    poses, which = [1, 3, 5], [0, 0, 1]
    g.observe(
        landmark[which] - x[poses], (marks[which] - path[poses]).round(2), var=0.09, name="sight"
    )
    g.observe(x[0] - x[7], path[0] - path[7], var=0.01, name="closure")
    return _staged(
        g,
        "map",
        {x: path, landmark: marks, "start": (-1, -1)},
        {"odometry": "Odometry", "sight": "Sightings", "closure": "Loop closure", "start": "Start"},
        "A robot drives round a block and sights two landmarks, m. Its odometry drifts. "
        "Slide the loop closure in from flat, and watch the whole path tighten.",
        flat="closure",
        method="clump",
    )


def _grid() -> Model:
    side, g = 6, FactorGraph()
    index, image = np.arange(side**2).reshape(side, side), np.zeros((side, side))
    image[1:5, 1:3] = image[3:5, 1:5] = 1
    noisy = image + 0.3 * np.random.default_rng(3).standard_normal(image.shape)
    x = g.add_variable("x", size=side**2)
    g.observe(x, noisy.ravel().round(2), var=0.09, name="pixel")
    g.observe(x[index[1:].ravel()] - x[index[:-1].ravel()], var=0.25, name="down")
    g.observe(x[index[:, 1:].ravel()] - x[index[:, :-1].ravel()], var=0.25, name="across")
    cells = np.column_stack([index.ravel() % side, -(index.ravel() // side)])
    return _staged(
        g,
        "grid",
        {x: cells, "pixel": cells + [0.42, -0.42]},
        {"pixel": "Pixel noise", "down": "Between neighbours", "across": "Between neighbours"},
        "Each noisy pixel is like its neighbours; drag one up or down. Loopy propagation finds the "
        "exact means. Tie the neighbours closer, and it grows too sure of them.",
        method="loopy",
    )


def _crossed_effects() -> Model:
    g = FactorGraph()
    a, b = g.add_variable("a", size=2), g.add_variable("b", size=3)
    g.add_factor(a, var=4)
    g.add_factor(b, var=4)
    g.observe(a[[0, 0, 0, 1, 1, 1]] + b[[0, 1, 2] * 2], [3, 1, 2.5, 0.5, -2, -1], var=1, name="y")
    rows: dict[str, Any] = {"f_a": [(-1.5, 1.6), (1.5, 1.6)], "a": [(-1.5, 1), (1.5, 1)]}
    rows |= {name: [(x, y) for x in (-2, 0, 2)] for name, y in (("b", -1), ("f_b", -1.6))}
    return _staged(
        g,
        "intervals",
        {**rows, "y": [(x, 0) for x in (-2.5, -0.9, 0.3, -0.3, 0.9, 2.5)]},
        {"y": "Marks", "f_a": "Between pupils", "f_b": "Between judges"},
        "Two pupils, a, are marked by three judges, b. Crossed effects make cycles. "
        "Clump them, or pass messages round them; or remove marks until a tree is left.",
    )


def _loop() -> Model:
    g = FactorGraph()
    a, b, c = (g.add_variable(name) for name in "abc")
    g.observe(a, -2, var=4, name="y1")
    g.observe(b, 1, var=4, name="y2")
    g.observe(c, 4, var=4, name="y3")
    for k, (left, right) in enumerate([(a, b), (b, c), (c, a)], 1):
        g.observe(right - left, var=1, name=f"link{k}")
    ends = {"y1": (-2, 0), "y2": (1, 1.6), "y3": (2, 0)}
    return _staged(
        g,
        "curves",
        {a: (-1, 0), b: (0, 1.6), c: (1, 0), **ends},
        {"y": "Measurements", "link": "Links"},
        "The smallest loop. Send messages round it: the means come right, but each measurement "
        "comes back to be counted again, so the beliefs end up too narrow.",
    )


def _blank() -> Model:
    return Model(note="Add a variable, then give it a prior, data and neighbours.")


SCENES: dict[str, tuple[str, Callable[[], Model]]] = {
    "one-message": ("One message", _one_message),
    "three-variables": ("Three variables", _three_variables),
    "eight-schools": ("Eight schools", _eight_schools),
    "kalman": ("A Kalman track", _kalman_track),
    "line": ("A line through noisy points", _line),
    "loop": ("A loop of three", _loop),
    "crossed": ("Crossed effects", _crossed_effects),
    "robot": ("A robot closes a loop", _robot),
    "grid": ("A grid denoises an image", _grid),
    "blank": ("A blank page", _blank),
}
