"""Coordinates for covariances in which units do not matter, and a step of 1 is about one sd."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Bools, Floats
from gaussbp.engines.interface import Score
from gaussbp.learning.likelihood import Likelihood
from gaussbp.planning.blocks import Blocks, joined


class Frame(NamedTuple):
    """A stack of blocks, in the basis B that makes the mean K the identity, and Σ diagonal.

    Attributes
    ----------
    size : (blocks, 1), about how many factors inform each block
    basis : (blocks, d, d)
    share : (blocks, d), descending
        Σ = B diag(share) Bᵀ. It is about the part of an effect's spread that is not noise.
    ratio : (blocks, d, d)
        The mean r rᵀ. At a maximum it is the identity, or below that where the share is zero.
    """

    size: Floats
    basis: Floats
    share: Floats
    ratio: Floats

    @classmethod
    def of(cls, root: Floats, observed: Floats, expected: Floats, sizes: Floats) -> "Frame":
        size = diagonals(sizes).mean(axis=1, keepdims=True)
        metric = np.linalg.cholesky(expected / size[:, :, None]).mT
        rotation, sd, _ = np.linalg.svd(metric @ root)
        rank = root.any(axis=1).sum(axis=1, keepdims=True)
        basis = np.linalg.solve(metric, rotation)
        share = np.where(np.arange(sd.shape[1]) < rank, sd**2, 0.0)
        return cls(size, basis, share, basis.mT @ observed @ basis / size[:, :, None])

    @property
    def excess(self) -> Floats:
        """About how much each share would change in a Newton step on the variance scale."""
        return diagonals(self.ratio) - 1

    def root(self, share: Floats) -> Floats:
        return self.basis * np.sqrt(share)[:, None, :]


class Point(NamedTuple):
    roots: Floats
    score: Score
    frames: list[Frame]

    @property
    def lacks_rank(self) -> Floats:
        """1 for each singular block, and 0 for the others."""
        return joined(frame.share[:, -1] == 0 for frame in self.frames)


def score_at(likelihood: Likelihood, roots: Floats) -> Score | None:
    score = likelihood.score(roots)
    return score if score is not None and np.isfinite(score.gradient).all() else None


def point_at(likelihood: Likelihood, roots: Floats, score: Score | None = None) -> Point | None:
    """None if the data have no density there, or rounding has consumed the gradient."""
    if (score := score or score_at(likelihood, roots)) is None:
        return None
    stacks = map(likelihood.blocks.stacks, (roots, *score[1:4]))
    try:
        with np.errstate(all="raise", under="ignore"):
            return Point(roots, score, [Frame.of(*stack) for stack in zip(*stacks, strict=True)])
    except (np.linalg.LinAlgError, FloatingPointError):
        return None


class Chart:
    """Σ = (B L)(B L)ᵀ around a point, where x holds the entries of the lower triangle L.

    Every x gives valid covariances, so there are no bounds. Columns whose share is zero stay
    zero, so the rank cannot grow.

    Attributes
    ----------
    origin : the x of the point
    extent : per coordinate, the size of the diagonal entry in its column
    reach : per coordinate, a distance over which the likelihood is about quadratic
    block : per coordinate, its block
    """

    def __init__(self, blocks: Blocks, point: Point) -> None:
        def by_column(values: Iterable[Floats]) -> Floats:
            return joined(np.repeat(v[:, None, :], v.shape[1], axis=1) for v in values)

        frames = point.frames
        sd = np.sqrt(by_column(f.share for f in frames))
        curvature = by_column(
            2 * f.size * np.maximum(f.share, np.minimum(abs(f.excess), 1)) for f in frames
        )
        self._blocks, self._bases = blocks, [f.basis for f in frames]
        self._free: Bools = (blocks.row >= blocks.column) & (sd > 0)
        self._scale = np.sqrt(curvature[self._free])
        self.origin = (sd * blocks.identity())[self._free] * self._scale
        self.extent = sd[self._free] * self._scale
        self.reach = np.minimum(self.extent, 1.0)
        self.block = blocks.block[self._free]

    def roots(self, x: Floats) -> Floats:
        lower = np.zeros(len(self._free))
        lower[self._free] = x / self._scale
        return joined(B @ L for B, L in zip(self._bases, self._blocks.stacks(lower), strict=True))

    def pull(self, gradient: Floats, x: Floats) -> Floats:
        """A gradient in Σ, as one in the chart at x."""
        roots = self.roots(x)
        stacks = zip(self._bases, *map(self._blocks.stacks, (gradient, roots)), strict=True)
        return joined(2 * B.mT @ G @ F for B, G, F in stacks)[self._free] / self._scale


def diagonals(stack: Floats) -> Floats:
    return stack.diagonal(axis1=1, axis2=2)
