"""`state_space`: a chain of states, each with an observation."""

import numpy as np
from numpy.typing import ArrayLike

from gaussbp._util.arrays import Floats, as_count, as_floats, some
from gaussbp.errors import ModelError
from gaussbp.graph.covariances import Unknown
from gaussbp.graph.model import FactorGraph
from gaussbp.presets.arguments import Run
from gaussbp.presets.state_space.start import Dynamics, Initial, define_start
from gaussbp.presets.state_space.steps import steps_of


def state_space(
    y: ArrayLike,
    transition: ArrayLike,
    state_cov: ArrayLike | Unknown,
    design: ArrayLike,
    obs_cov: ArrayLike | Unknown,
    initial: Initial = None,
    *,
    flat: ArrayLike | None = None,
    state_offset: ArrayLike = 0,
    obs_offset: ArrayLike = 0,
    inputs: ArrayLike | None = None,
    state_input: ArrayLike | None = None,
    obs_input: ArrayLike | None = None,
    series: ArrayLike | None = None,
    forecast: int = 0,
) -> FactorGraph:
    """A linear Gaussian state-space model, as a graph with the plates "state" and "y".

        state[t + 1] ~ N(transition · state[t] + state_offset + state_input · inputs[t], state_cov)
        y[t]         ~ N(design · state[t] + obs_offset + obs_input · inputs[t], obs_cov)

    A matrix, covariance or offset that varies has time as its first axis: T − 1 entries in the
    first equation, and T in the second. Axes of length 1 may be left out.

    Parameters
    ----------
    y : (T,) or (T, p) array
        NaN marks a missing value, in any coordinates.
    transition : (d, d) array
        A number, or (T − 1,) numbers, make the state a scalar.
    state_cov, obs_cov : matrix, variances, number or Covariance
        Either may be singular, or zero.
    design : (p, d) array
    initial : (mean, cov), "stationary" or None
        Of the first state, before its observation. None is exactly flat.
    flat : sequence of int, optional
        Coordinates of the first state that are flat, while the others follow `initial`.
    state_offset, obs_offset : (d,) and (p,) arrays
    inputs : (T, k) array, optional
        Known values, which act through `state_input`, (d, k), and `obs_input`, (p, k).
    series : (T,) array, optional
        Each row's label, if y holds several series. Each has its own first state.
    forecast : int
        So many unobserved steps follow each series. Their rows come last, and count in T.

    Examples
    --------
    >>> import gaussbp as gbp
    >>> g = gbp.state_space([1, 5], transition=1, state_cov=2, design=1, obs_cov=1, forecast=1)
    >>> post = gbp.infer(g)
    >>> post.mean("state"), post.filtered("state").mean, post.var("y")
    (array([2., 4., 4.]), array([1., 4., 4.]), array([0.  , 0.  , 3.75]))
    """
    data = _observations(y)
    steps = steps_of(len(data), series, as_count(forecast, "forecast"))
    rows, moves = steps.rows, steps.moves
    matrices = as_floats(transition, "transition")
    if matrices.ndim > 1 and not 0 < matrices.shape[-1] == matrices.shape[-2]:
        raise ModelError(f"transition must be square, but has shape {matrices.shape}.")
    if matrices.ndim == 1 and len(matrices) not in (1, moves.size):
        raise ModelError(
            f"transition has {len(matrices)} numbers, but a scalar state needs one, or one for "
            f"each of {moves.words}. For a diagonal matrix, use np.diag."
        )

    graph = FactorGraph()
    if ahead := rows.size - len(data):
        data = np.concatenate([data, np.full((ahead, *data.shape[1:]), np.nan)])
    state = graph.add_variable(
        "state", matrices.shape[-1] if matrices.ndim > 1 else None, rows.size
    )
    seen = graph.add_variable("y", data.shape[1] if data.ndim > 1 else None, rows.size, data)
    d, p = state.dim or 1, seen.dim or 1
    dynamics = Dynamics(
        moves.stacked(matrices, (d, d), "transition"),
        moves.vectors(state_offset, d, "state_offset"),
        moves.spread(state_cov, d, "state_cov"),
    )
    view = as_floats(design, "design")
    view = rows.stacked(view * np.eye(d) if not view.ndim and p == d else view, (p, d), "design")
    push, shift = dynamics.offset, rows.vectors(obs_offset, p, "obs_offset")

    if (inputs is None) != (state_input is None and obs_input is None):
        raise ModelError("Give inputs= together with state_input=, obs_input= or both.")
    if inputs is not None:
        known = _inputs(inputs, rows)
        if state_input is not None:
            push = push + _effect(state_input, known[steps.before], moves, d, "state_input")
        if obs_input is not None:
            shift = shift + _effect(obs_input, known, rows, p, "obs_input")

    define_start(graph, state[steps.first], steps.starts, initial, flat, dynamics)
    moved, viewed = state[steps.before].__rmatmul__(dynamics.transition), state.__rmatmul__(view)
    dynamics.noise.define(graph, state[steps.later], moved + push if some(push) else moved)
    rows.spread(obs_cov, p, "obs_cov").define(
        graph, seen, viewed + shift if some(shift) else viewed
    )
    return graph


def _observations(y: ArrayLike) -> Floats:
    is_list = isinstance(y, list | tuple) and all(hasattr(part, "__len__") for part in y)
    if isinstance(y, dict) or (is_list and len({np.size(part) for part in y}) > 1):  # type: ignore[union-attr]
        raise ModelError(
            "y must be one array. For several series, put them end to end, and say with series= "
            "which rows belong to which."
        )
    data = as_floats(y, "y", missing=True)
    if data.ndim not in (1, 2) or not data.size:
        raise ModelError(f"y must have shape (T,) or (T, p), and not be empty, not {data.shape}.")
    return data


def _inputs(inputs: ArrayLike, rows: Run) -> Floats:
    known = as_floats(inputs, "inputs")
    if known.ndim not in (1, 2) or len(known) != rows.size:
        raise ModelError(
            f"inputs has shape {known.shape}, but needs a row for each of {rows.words}."
        )
    return known.reshape(len(known), -1)


def _effect(matrix: ArrayLike, known: Floats, run: Run, dim: int, what: str) -> Floats:
    effect: Floats = run.stack(matrix, (dim, known.shape[1]), what) @ known[:, :, None]
    return effect[:, :, 0]
