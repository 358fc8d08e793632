"""The likelihood as a function of covariances and further parameters θ, and its points."""

from typing import NamedTuple, Protocol

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.engines.choice import Solver
from gaussbp.engines.interface import Score
from gaussbp.learning.likelihood import Method
from gaussbp.planning.blocks import Blocks, joined


class Surface(Protocol):
    """
    Attributes
    ----------
    theta, scale : the estimates of θ, and about a standard error of each if all else were known
    low, high : their open bounds, which may be infinite
    """

    theta: Floats
    scale: Floats
    low: Floats
    high: Floats

    def at(self, theta: Floats, roots: Floats) -> tuple[float, Floats | None, Score] | None:
        """The log-likelihood, its gradient in θ, and the score. None at an impossible point."""


class Covariances:
    """The surface of a model that has no further parameters."""

    def __init__(self, solver: Solver, method: Method) -> None:
        self._solver, self._restricted = solver, method == "reml"
        self.theta = self.scale = self.low = self.high = np.zeros(0)

    def at(self, theta: Floats, roots: Floats) -> tuple[float, Floats, Score] | None:
        score = self._solver.score(roots, self._restricted)
        return None if score is None else (score.value, theta, score)


class Quantity(NamedTuple):
    """What a profile holds fixed: a linear function of the covariances, or one entry of θ.

    Attributes
    ----------
    label : its name for users
    weights : on the covariances as `Blocks` lays them out, and then on θ
    low, high : the limits of its range
    block, parameter : its block, or its index in θ. The other is None.
    """

    label: str
    weights: Floats
    low: float = -np.inf
    high: float = np.inf
    block: int | None = None
    parameter: int | None = None

    @property
    def is_variance(self) -> bool:
        return self.block is not None and self.low == 0


class Point:
    """A point of the surface, with local coordinates in which 1 is about a standard error.

    Each block is Σ = B X Bᵀ, as in a `Chart`, but B varies smoothly from point to point, so a
    Hessian that is known at one point roughly holds at the next. A step lists the changes in the
    distinct entries of each X, with those off the diagonal times √2, and then those in θ / `scale`.

    Attributes
    ----------
    x, unit : the X; and per place, the size of an X that would make up all of its effects' spread
    position, slopes : the covariances and θ themselves, and the gradient in them
    gradient : in the coordinates of a step
    """

    def __init__(
        self,
        blocks: Blocks,
        where: tuple[Floats, Floats],
        found: tuple[float, Floats | None, Score],
        scale: Floats,
    ) -> None:
        self.blocks, (self.theta, self.roots), (self.value, by_theta, score) = blocks, where, found
        size = blocks.totals(score.sample_size[blocks.diagonal]) / blocks.sizes
        self.unit = np.sqrt(size / 2)[blocks.block]
        metric = joined(map(np.linalg.cholesky, blocks.stacks(score.expected / (2 * self.unit))))
        self._inverse = metric[blocks.transpose]
        self.basis = blocks.inverse(metric)[blocks.transpose]
        self.x = blocks.squared(self.roots, self._inverse)
        self.scale = scale
        self.position = np.append(blocks.squared(self.roots), self.theta)
        self.slopes = np.append(score.gradient, () if by_theta is None else by_theta)
        self.gradient = self.pull(self.slopes)

    def pull(self, slopes: Floats) -> Floats:
        """A gradient in the covariances and θ, in the coordinates of a step."""
        blocks, count = self.blocks, len(self.x)
        in_x = blocks.congruent(self.basis[blocks.transpose], slopes[:count])
        return np.append(packed(blocks, in_x), slopes[count:] * self.scale)

    def step_to(self, other: "Point") -> Floats:
        change = self.blocks.squared(other.roots, self._inverse) - self.x
        return np.append(packed(self.blocks, change), (other.theta - self.theta) / self.scale)

    def after(self, step: Floats) -> tuple[Floats, Floats]:
        """θ and the roots at the end of a step."""
        blocks = self.blocks
        values, axes = blocks.eigh(self.x + unpacked(blocks, step))
        roots = blocks.product(self.basis, axes * np.sqrt(values.clip(0))[blocks.column_of])
        return self.theta + step[blocks.free :] * self.scale, roots


def packed(blocks: Blocks, matrices: Floats) -> Floats:
    """The distinct entries of the symmetric parts, scaled so that inner products are kept."""
    at, mirror = blocks.distinct, blocks.transpose[blocks.distinct]
    return (matrices[..., at] + matrices[..., mirror]) * np.where(at == mirror, 0.5, 0.5**0.5)


def unpacked(blocks: Blocks, step: Floats) -> Floats:
    """The inverse of `packed`. Entries for θ are left out."""
    at, mirror = blocks.distinct, blocks.transpose[blocks.distinct]
    result = np.empty(len(blocks.block))
    result[at] = result[mirror] = step[: blocks.free] * np.where(at == mirror, 1.0, 0.5**0.5)
    return result
