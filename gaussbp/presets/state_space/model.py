"""`state_space`: a chain of states, each with an observation."""

from operator import length_hint

import numpy as np
from numpy.typing import ArrayLike

from gaussbp._util.arrays import Floats, as_count, some
from gaussbp._util.dates import check_dates
from gaussbp._util.gaps import filled
from gaussbp._util.labels import Axis, Index, Labelled, as_labelled, labels_of
from gaussbp.errors import ModelError
from gaussbp.graph.covariances import Unknown
from gaussbp.graph.model import FactorGraph
from gaussbp.presets.arguments import Run, with_labels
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
    first equation, and T in the second. Axes of length 1 may be left out. Labelled
    arguments are aligned with the dates and columns of y, and with each other.

    Parameters
    ----------
    y : (T,) or (T, p) array
        NaN marks a missing value, in any coordinates. The second equation may hold NaN there too.
    transition : (d, d) array
        A number, or (T − 1,) numbers, make the state a scalar.
    state_cov, obs_cov : matrix, variances, number or Covariance
        Either may be singular, or zero. An infinite variance in obs_cov leaves its value out.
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
    data, labels = _observations(y)
    dates, columns = (*labels, None, None)[:2]
    steps = steps_of(len(data), dates, series, as_count(forecast, "forecast"))
    rows, moves = steps.rows, steps.moves
    given = as_labelled(transition, "transition")
    matrices = given.values
    if matrices.ndim > 1 and not 0 < matrices.shape[-1] == matrices.shape[-2]:
        raise ModelError(f"transition must be square, but has shape {matrices.shape}.")
    if matrices.ndim == 1 and len(matrices) not in (1, moves.size):
        raise ModelError(
            f"transition has {len(matrices)} numbers, but a scalar state needs one, or one for "
            f"each of {moves.words}. For a diagonal matrix, use np.diag."
        )

    if ahead := rows.size - len(data):
        data = np.concatenate([data, np.full((ahead, *data.shape[1:]), np.nan)])
    d, p = matrices.shape[-1] if matrices.ndim > 1 else 1, data[0].size
    view = as_labelled(design, "design", missing=design is not None)
    if not view.values.ndim and p == d:
        view = Labelled(view.values * np.eye(d))
    outputs = Run(p, "", Axis("the columns of y", columns, columns=True))
    of_state = given, state_cov, state_offset, initial, flat, state_input
    states = Run(d, "", _state_axis(view, outputs.axis, of_state))
    dynamics = Dynamics(
        moves.stack(given, (states, states), "transition"),
        moves.vectors(state_offset, states, "state_offset"),
        moves.spread(state_cov, states, "state_cov"),
    )
    noise, data, marks = rows.spread(obs_cov, outputs, "obs_cov", gaps=True).beside(data, _row)

    def where_seen(array: Floats, what: str) -> Floats:
        nonlocal marks
        array, more = filled(array, data.reshape(-1, p), what, _row)
        marks = marks | more
        return array

    matrix = where_seen(rows.stack(view, (outputs, states), "design"), "design")
    offset = as_labelled(obs_offset, "obs_offset", missing=obs_offset is not None)
    shift = where_seen(rows.vectors(offset, outputs, "obs_offset"), "obs_offset")
    push = dynamics.offset

    if (inputs is None) != (state_input is None and obs_input is None):
        raise ModelError("Give inputs= together with state_input=, obs_input= or both.")
    if inputs is not None:
        known, causes = _inputs(inputs, rows)
        if state_input is not None:
            weights = moves.stack(state_input, (states, causes), "state_input")
            push = push + _effect(weights, known[steps.before])
            if (lost := np.isnan(push).any(axis=1)).any():
                raise ModelError(
                    f"inputs is NaN in row {steps.before[lost.argmax()]}, which moves the next "
                    "state through state_input. Fill it in, or make that input a part of the state."
                )
        if obs_input is not None:
            effects = as_labelled(obs_input, "obs_input", missing=True)
            weights = where_seen(rows.stack(effects, (outputs, causes), "obs_input"), "obs_input")
            shift = shift + where_seen(_effect(weights, known), "inputs")

    graph = FactorGraph()
    state = graph.add_variable("state", d if matrices.ndim > 1 else None, rows.size)
    seen = graph.add_variable("y", p if data.ndim > 1 else None, rows.size, data)
    for variable, run in (state, states), (seen, outputs):
        with_labels(variable, rows.axis, run.axis)
    seen._mark(marks)
    define_start(graph, state[steps.first], steps.starts, states, initial, flat, dynamics)
    moved, viewed = state[steps.before].__rmatmul__(dynamics.transition), state.__rmatmul__(matrix)
    with_labels(state, None, states.axis)  # `initial` may have been the first to name them
    dynamics.noise.define(graph, state[steps.later], moved + push if some(push) else moved)
    noise.define(graph, seen, viewed + shift if some(shift) else viewed)
    is_constant = len(dynamics.transition) == 1 and dynamics.noise.is_shared
    check_dates(dates, steps.before, steps.later, is_constant)
    return graph


def _row(i: int) -> str:
    return f"row {i} of y"


def _state_axis(design: Labelled, outputs: Axis, arguments: tuple[object, ...]) -> Axis:
    """The state has the order of its first labelled argument, or that of the columns it shows."""
    states, matrix = Axis("the state's coordinates", columns=True), design.values
    if outputs.labels is None or design.labels or matrix.shape[-2:] != (len(outputs.labels),) * 2:
        return states
    if some(np.nan_to_num(matrix) * (1 - np.eye(len(outputs.labels)))):
        return states
    for argument in arguments:
        for part in argument if type(argument) in (tuple, list) else [argument]:  # type: ignore[attr-defined]
            if any(map(outputs.fits, _labels_in(part))):
                return Axis(states.whose, outputs.labels, columns=True)
    return states


def _labels_in(value: object) -> tuple[Index, ...]:
    if isinstance(value, Unknown):
        return value._labels + (() if (side := value._left) is None else side.labels)
    return value.labels if isinstance(value, Labelled) else labels_of(value)


def _observations(y: ArrayLike) -> Labelled:
    try:
        data = _table(as_labelled(y, "y", missing=True))
    except ModelError:
        parts = y if isinstance(y, list | tuple) else ()
        if isinstance(y, dict) or len(set(map(length_hint, parts)) - {0}) > 1:
            raise ModelError(
                "y must be one array. For several series, put them end to end, and say with "
                "series= which rows belong to which."
            ) from None
        raise
    if data.values.ndim not in (1, 2) or not data.values.size:
        shape = data.values.shape
        raise ModelError(f"y must have shape (T,) or (T, p), and not be empty, not {shape}.")
    return data


def _table(given: Labelled) -> Labelled:
    """Column vectors, (T, p, 1), or row vectors, (T, 1, p), as (T, p)."""
    values, labels = given
    if values.ndim != 3 or 1 not in values.shape[1:]:
        return given
    spare = 2 if values.shape[2] == 1 else 1
    return Labelled(values.squeeze(spare), labels[:spare] + labels[spare + 1 :])


def _inputs(inputs: ArrayLike, rows: Run) -> tuple[Floats, Run]:
    given = _table(as_labelled(inputs, "inputs", missing=True))
    columns = Axis("the columns of inputs", columns=True)
    known = given.along((rows.axis, columns), "inputs")
    if known.ndim not in (1, 2) or len(known) != rows.size:
        raise ModelError(
            f"inputs has shape {known.shape}, but needs a row for each of {rows.words}."
        )
    return known.reshape(len(known), -1), Run(known[0].size, "", columns)


def _effect(weights: Floats, known: Floats) -> Floats:
    """weights[t] · known[t]. A missing input gives NaN, unless its weight is zero."""
    is_missing = np.isnan(known)[:, :, None]
    effect: Floats = weights @ np.where(is_missing, 0.0, known[:, :, None])
    if some(is_missing):
        effect[(weights != 0) @ is_missing] = np.nan
    return effect[:, :, 0]
