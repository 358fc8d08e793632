"""The distribution of each series' first state."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gaussbp._arrays import Bools, Floats
from gaussbp.errors import ModelError
from gaussbp.graph.covariances import Unknown
from gaussbp.graph.expressions import Affine
from gaussbp.graph.model import FactorGraph
from gaussbp.graph.variables import Members
from gaussbp.presets.arguments import Run, Spread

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
    initial: Initial,
    flat: ArrayLike | None,
    dynamics: Dynamics,
) -> None:
    if initial is None:
        if flat is not None:
            raise ModelError("flat= needs initial=. Without that, the whole first state is flat.")
        return
    dim = first.dim or 1
    is_flat = _flags(flat, dim)
    if isinstance(initial, str) and initial == "stationary":
        centre, spread = _stationary(dynamics, is_flat)
    elif isinstance(initial, tuple | list) and len(initial) == 2:
        centre = starts.vectors(initial[0], dim, "initial mean")
        spread = starts.spread(initial[1], dim, "initial cov")
    else:
        raise ModelError('initial must be (mean, cov), "stationary", or None for a flat start.')

    mean: Affine | Floats = centre if first.dim else centre[:, 0]
    if is_flat.any():
        if spread.has_unknown_correlations:
            raise ModelError("With flat=, the initial cov cannot have unknown correlations.")
        free = graph.add_variable("start", dim=int(is_flat.sum()), size=len(first))
        mean = free.__rmatmul__(np.eye(dim)[:, is_flat]) + centre * ~is_flat
        spread = spread.times(np.outer(~is_flat, ~is_flat)[None].astype(float))
    spread.define(graph, first, mean)


def _flags(flat: ArrayLike | None, dim: int) -> Bools:
    flags = np.zeros(dim, bool)
    try:
        if flat is not None and np.size(flat):
            flags[np.asarray(flat)] = True
    except (IndexError, ValueError):
        raise ModelError(
            f"flat must list coordinates of the state, from 0 to {dim - 1}, not {flat!r}."
        ) from None
    return flags


@np.errstate(all="ignore")  # an explosive transition overflows, and is refused
def _stationary(dynamics: Dynamics, is_flat: Bools) -> tuple[Floats, Spread]:
    """Σ Fᵏc and Σ FᵏQFᵏᵀ, by doubling: unlike a Lyapunov solver, it keeps every zero exact."""
    transition, offset, (_, known, unknown) = dynamics
    if any((array != array[:1]).any() or not len(array) for array in (transition, offset, known)):
        raise ModelError(
            'initial="stationary" needs a constant transition, state_cov and state_offset.'
        )
    dim, keep = len(is_flat), ~is_flat
    if unknown is not None and (unknown.dim or 1) > 1:
        raise ModelError(
            f'initial="stationary" cannot follow the entries of {unknown.name!r}. It takes a known '
            "state_cov, or a known matrix times one unknown variance."
        )
    if transition[0][np.ix_(keep, is_flat)].any():
        raise ModelError(
            "The coordinates outside flat= are not stationary: the transition feeds flat "
            "coordinates into them."
        )
    power, mean = transition[0] * np.outer(keep, keep), offset[0] * keep
    cov = (known[0] if known.ndim == 3 else known[0] * np.eye(dim)) * np.outer(keep, keep)
    for _ in range(_DOUBLINGS):
        mean, cov, power = mean + power @ mean, cov + power @ cov @ power.T, power @ power
        if not power.any():
            return mean[None], Spread("stationary start", (cov + cov.T)[None] / 2, unknown)
    raise ModelError(
        "The state has no stationary distribution: the transition has an eigenvalue of modulus 1 "
        "or more. List the coordinates of a trend or season in flat=, or use initial=None."
    )
