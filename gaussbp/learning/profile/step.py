"""One step of the search: the maximum of a quadratic model, under a profile's constraints.

    maximise gᵀd − ½ dᵀHd   subject to   cᵀd = change,   room + d ⪰ 0,   low ≤ d ≤ high

That is a small convex problem. If the equality alone does not settle it, a primal-dual
interior-point method does, with the direction of Helmberg, Kojima and Monteiro.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.learning.profile.surface import packed, unpacked
from gaussbp.planning.blocks import Blocks

_ITERATIONS = 80
_TO_BOUNDARY = 0.95  # the part of the way that one iteration may go
_CENTRING = 0.05  # what a full iteration leaves of the duality gap


class Constraints(NamedTuple):
    """`normal` is c. `room` is laid out by `blocks`; `low` and `high` bound the step in θ."""

    blocks: Blocks
    normal: Floats
    change: float
    room: Floats
    low: Floats
    high: Floats


class Step(NamedTuple):
    """
    Attributes
    ----------
    gain : the model's value there
    shortfall : a bound on how much higher the model's maximum is
    multiplier : the derivative of that maximum by `change`
    """

    d: Floats
    gain: float
    shortfall: float
    multiplier: float


def best_step(hessian: Floats, gradient: Floats, limits: Constraints, accuracy: float) -> Step:
    """The shortfall is below `accuracy`, unless rounding prevents that."""
    blocks, length = limits.blocks, float(np.linalg.norm(limits.normal))
    limits = limits._replace(normal=limits.normal / length, change=limits.change / length)
    d, multiplier = _on_plane(hessian, gradient, limits.normal, limits.change)
    shortfall, in_theta = 0.0, d[blocks.free :]
    is_within = ((limits.low < in_theta) & (in_theta < limits.high)).all()
    if not (is_within and (blocks.eigh(limits.room + unpacked(blocks, d))[0] > 0).all()):
        d, multiplier, shortfall = _from_inside(hessian, gradient, limits, accuracy)
    return Step(d, float(d @ (gradient - hessian @ d / 2)), shortfall, multiplier / length)


def _on_plane(
    hessian: Floats, gradient: Floats, normal: Floats, change: float
) -> tuple[Floats, float]:
    """The maximum under the equality alone, and its Lagrange multiplier."""
    system = np.zeros((len(normal) + 1,) * 2)
    system[:-1, :-1], system[-1, :-1], system[:-1, -1] = hessian, normal, normal
    solution = np.linalg.solve(system, np.append(gradient, change))
    return solution[:-1], float(solution[-1])


def _from_inside(
    hessian: Floats, gradient: Floats, limits: Constraints, accuracy: float
) -> tuple[Floats, float, float]:
    """The step, its multiplier, and the duality gap; which is infinite if no step was found.

    S and s are the slacks of the matrices and the bounds, and Z and z their multipliers.
    Each iteration is a Newton step towards S Z = μ I and s z = μ, for a shrinking μ.
    """
    blocks, normal, change, room, low, high = limits
    free, identity = blocks.free, blocks.identity()
    bounds, in_theta = np.append(-low, high), np.eye(len(low), len(gradient), free)
    sides = np.vstack([in_theta, -in_theta])[np.isfinite(bounds)]
    bounds = bounds[np.isfinite(bounds)]
    margin = np.minimum((high - low) / 4, 1.0)
    d = np.append(packed(blocks, identity), np.clip(0.0, low + margin, high - margin))
    size = 1 + abs(gradient).max() + abs(change)
    Z, z = size * identity, size / (bounds + sides @ d)
    directions = blocks.directions(blocks.distinct)
    multiplier, unsolved, length, best = 0.0, 1.0, 1.0, (0 * d, 0.0, np.inf)
    with np.errstate(all="raise", under="ignore"), suppress(np.linalg.LinAlgError, ArithmeticError):
        for _ in range(_ITERATIONS):
            S, s = room + unpacked(blocks, d), bounds + sides @ d
            gap = float(S @ Z + s @ z)
            if unsolved < 1e-12:  # the part of the first residual in the linear equations
                best = d, multiplier, gap
                if gap <= accuracy:
                    break
            mu = max(_CENTRING, (1 - length) ** 2) * gap / (len(blocks.diagonal) + len(s))
            whiten = _inverse_root(blocks, S)
            inverse = blocks.squared(whiten)
            system = hessian + sides.T * (z / s) @ sides
            system[:free, :free] += packed(
                blocks, blocks.product(blocks.product(Z, directions), inverse)
            )
            force = gradient - hessian @ d + mu / s @ sides
            force[:free] += mu * packed(blocks, inverse)
            move, aim = _on_plane(system, force, normal, change - float(normal @ d))
            dS, ds = unpacked(blocks, move), sides @ move
            turn = blocks.product(blocks.product(Z, dS), inverse)
            dZ, dz = mu * inverse - Z - (turn + turn[blocks.transpose]) / 2, (mu - z * ds) / s - z
            rates = [ds / s, dz / z]
            for root, own in ((whiten, dS), (_inverse_root(blocks, Z), dZ)):
                rates.append(blocks.eigh(blocks.congruent(root[blocks.transpose], own))[0])
            length = _TO_BOUNDARY / max(-np.concatenate(rates).min(), _TO_BOUNDARY)
            d, Z, z = d + length * move, Z + length * dZ, z + length * dz
            multiplier, unsolved = multiplier + length * (aim - multiplier), unsolved * (1 - length)
    return best


def _inverse_root(blocks: Blocks, matrices: Floats) -> Floats:
    values, axes = blocks.eigh(matrices)
    return axes / np.sqrt(values)[blocks.column_of]
