"""The distribution of each series' first state."""

from functools import reduce
from operator import add
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gaussbp._util.arrays import Bools, Floats, as_floats, some
from gaussbp._util.labels import labels_of
from gaussbp.errors import ModelError
from gaussbp.graph.covariances import Unknown
from gaussbp.graph.expressions import Affine
from gaussbp.graph.model import FactorGraph
from gaussbp.graph.variables import Members
from gaussbp.presets.arguments import ONE, Run, Spread

Initial: TypeAlias = tuple[ArrayLike, ArrayLike | Unknown] | Literal["stationary"] | None

_DOUBLINGS = 40  # an eigenvalue within about 1e-9 of the unit circle counts as on it


class Dynamics(NamedTuple):
    """next ~ N(transition · state + offset, noise). Each has one entry, or one per transition."""

    transition: Floats
    offset: Floats
    noise: Spread


def define_start(
    graph: FactorGraph,
    first: Members,
    starts: Run,
    states: Run,
    initial: Initial,
    flat: ArrayLike | None,
    dynamics: Dynamics,
) -> None:
    if initial is None:
        if flat is not None:
            raise ModelError("flat= needs initial=. Without that, the whole first state is flat.")
        return
    dim = first.dim or 1
    is_flat = _flags(flat, states)
    if isinstance(initial, str) and initial == "stationary":
        centre, spread, past = _stationary(dynamics, ~is_flat)
    elif isinstance(initial, tuple | list) and len(initial) == 2:
        centre, past = starts.vectors(initial[0], states, "initial mean"), None
        spread = starts.spread(initial[1], states, "initial cov", gaps=True)
        spread, is_flat = _finite(spread, is_flat)
        if is_flat.all() and flat is None:
            return
    else:
        raise ModelError('initial must be (mean, cov), "stationary", or None for a flat start.')

    parents: list[Affine] = []
    if past is not None:
        shocks = graph.add_variable("past", dim, len(past) * len(first))
        spread.define(graph, shocks, 0)
        parents += [shocks[k :: len(past)].__rmatmul__(A) for k, A in enumerate(past)]
        spread = Spread(spread.what, np.zeros((1, 1)))
    if some(is_flat):
        if spread.has_unknown_correlations and spread.through is None:
            raise ModelError("With flat=, the initial cov cannot have unknown correlations.")
        free = graph.add_variable("start", dim=int(is_flat.sum()), size=len(first))
        parents.append(free.__rmatmul__(np.eye(dim)[:, is_flat]))
        spread = spread.within(~is_flat)
    centre = centre * ~is_flat
    mean = reduce(add, parents) + centre if parents else centre if first.dim else centre[:, 0]
    spread.define(graph, first, mean)


def _finite(spread: Spread, is_flat: Bools) -> tuple[Spread, Bools]:
    """An infinite variance makes its coordinate flat."""
    known = spread.known
    if np.isfinite(known).all():
        return spread, is_flat
    is_infinite = (known.diagonal(0, 1, 2) if known.ndim == 3 else known) == np.inf
    if (is_infinite != is_infinite[0]).any():
        raise ModelError("initial cov must be infinite in the same coordinates for all series.")
    is_flat = is_flat | is_infinite[0]
    known = np.where(is_flat[:, None] | is_flat if known.ndim == 3 else is_flat, 0.0, known)
    return spread._replace(known=as_floats(known, spread.what)), is_flat


def _flags(flat: ArrayLike | None, states: Run) -> Bools:
    dim = states.size
    flags = np.zeros(dim, bool)
    if labels_of(flat) and np.asarray(flat).dtype == bool:
        return ONE.vectors(flat, states, "flat").ravel() > 0
    try:
        if flat is not None and np.size(flat):
            flags[np.asarray(flat)] = True
    except (IndexError, ValueError):
        raise ModelError(
            f"flat must list coordinates of the state, from 0 to {dim - 1}, not {flat!r}."
        ) from None
    return flags


def _stationary(dynamics: Dynamics, keep: Bools) -> tuple[Floats, Spread, Floats | None]:
    """The mean Σ Fᵏc of the coordinates `keep`, and their covariance Σ FᵏQFᵏᵀ.

    If Q has unknown entries, it comes back as it is, with matrices A such that Σ AQAᵀ is that sum.
    """
    transition, offset, (_, known, unknown, through) = dynamics
    arrays = transition, offset, known, known if through is None else through.values
    if any((array != array[:1]).any() or not len(array) for array in arrays):
        raise ModelError(
            'initial="stationary" needs a constant transition, state_cov and state_offset.'
        )
    if transition[0][np.ix_(keep, ~keep)].any():
        raise ModelError(
            "The coordinates outside flat= are not stationary: the transition feeds flat "
            "coordinates into them."
        )
    within, what = np.outer(keep, keep), "stationary start"
    powers, mean = _doublings(transition[0] * within), offset[0] * keep
    for power in powers:
        mean = mean + power @ mean
    if unknown is not None and (through or (unknown.dim or 1) > 1) and keep.any():
        through = through and through._replace(values=through.values[:1])
        return mean[None], Spread(what, known[:1], unknown, through), _effects(powers, keep)
    cov = (dynamics.noise.mended()[0] if known.ndim == 3 else known[0] * np.eye(len(keep))) * within
    for power in powers:
        cov = cov + power @ cov @ power.T
    return mean[None], Spread(what, (cov + cov.T)[None] / 2, unknown if cov.any() else None), None


@np.errstate(all="ignore")  # an explosive transition overflows, and is refused
def _doublings(transition: Floats) -> list[Floats]:
    """F, F², F⁴, … down to zero. Unlike a Lyapunov solver, summing by these keeps zeros exact."""
    powers = [transition]
    while powers[-1].any():
        if len(powers) > _DOUBLINGS:
            raise ModelError(
                "The state has no stationary distribution: the transition has an eigenvalue of "
                "modulus 1 or more. List the coordinates of a trend or season in flat=, or use "
                "initial=None."
            )
        powers.append(powers[-1] @ powers[-1])
    return powers


def _effects(powers: list[Floats], keep: Bools) -> Floats:
    """All powers of F span at most d matrices, and rotating them leaves Σ AQAᵀ as it is."""
    effects = np.diag(keep.astype(float))[None]
    for power in powers:
        table = np.concatenate([effects, power @ effects]).reshape(-1, power.size)
        size = abs(table).max(axis=0)
        rotation = np.linalg.svd(table / np.where(size > 0, size, 1.0), full_matrices=False)[0]
        effects = (rotation[:, : keep.sum()].T @ table).reshape(-1, *power.shape)
    return effects
