"""Coordinates for covariances in which units do not matter, and 1 is about a standard error."""

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp._util.threads import cached_property
from gaussbp.engines.interface import Score
from gaussbp.learning.likelihood import Likelihood, score_at
from gaussbp.planning.blocks import Blocks, joined


class Chart:
    """Σ = B X Bᵀ in each block, around one point. A vector x holds the X, laid out by `Blocks`.

    At that point B makes the expected spread a multiple of the identity, and the observed spread
    diagonal. If the factors' noises were estimated independently of each other, the Fisher
    information in x would be the identity. Where it is known to be a block's `stiffness` times
    that, x is stretched to make up for it.

    Attributes
    ----------
    centre, origin, score : the roots of the point, its x, and its score
    unit : per place, √(n/2), where about n factors inform the block. On a diagonal, x / unit is
        about the *share* of an effect's spread that is not noise.
    ratio : for each of `blocks.diagonal`, the observed over the expected spread. At a maximum it is
        1, or less where the variance is zero.
    """

    def __init__(
        self, blocks: Blocks, roots: Floats, score: Score, stiffness: Floats | float = 1.0
    ) -> None:
        self.blocks, self.centre, self.score = blocks, roots, score
        size = blocks.totals(score.sample_size[blocks.diagonal]) / blocks.sizes
        self.unit = np.sqrt(size / 2 / stiffness)[blocks.block]
        metric = joined(map(_cholesky, blocks.stacks(score.expected / (2 * self.unit))))
        whiten = blocks.inverse(metric)
        self.ratio, axes = blocks.eigh(blocks.congruent(whiten, score.observed / (2 * self.unit)))
        self._inverse = blocks.product(metric, axes)[blocks.transpose]
        self._basis = blocks.product(whiten[blocks.transpose], axes)
        self.origin = self.coordinates(roots)

    def coordinates(self, roots: Floats) -> Floats:
        return self.blocks.squared(roots, self._inverse)

    def roots(self, x: Floats, least: float = 0.0) -> Floats:
        """With any eigenvalues of x below `least` raised to that."""
        values, axes = self.blocks.eigh(x)
        return self.from_axes(np.maximum(values, least), axes)

    def from_axes(self, values: Floats, axes: Floats) -> Floats:
        """The roots, from the eigenvalues and eigenvectors of x."""
        return self.blocks.product(self._basis, axes * np.sqrt(values)[self.blocks.column_of])

    def rescaled(self, x: Floats, least: Floats | float) -> Floats:
        """x times the `ratio`, or the least that is allowed."""
        sd = np.sqrt(np.maximum(self.ratio, least))
        return x * sd[self.blocks.row_of] * sd[self.blocks.column_of]

    def pull(self, gradient: Floats) -> Floats:
        """A gradient in Σ, as one in x."""
        return self.blocks.congruent(self._basis[self.blocks.transpose], gradient)

    @cached_property
    def information(self) -> Floats:
        """The average information at the origin, in the `directions` of `blocks.distinct`."""
        directions = self.blocks.directions(self.blocks.distinct)
        matrix = self.score.information(self.blocks.congruent(self._basis, directions))
        return matrix if np.isfinite(matrix).all() else np.zeros_like(matrix)


def chart_at(likelihood: Likelihood, roots: Floats, score: Score | None = None) -> Chart | None:
    """None if the data have no density there, or rounding has consumed the gradient."""
    if (score := score or score_at(likelihood, roots)) is None:
        return None
    try:
        with np.errstate(all="raise", under="ignore"):
            return Chart(likelihood.blocks, roots, score)
    except (np.linalg.LinAlgError, FloatingPointError):
        return None


def stiffened(likelihood: Likelihood, chart: Chart) -> Chart:
    """The same, stretched by the rows' sums in Fisher's matrix, which take only one sweep."""
    blocks, step = chart.blocks, 1e-4 * chart.unit * chart.blocks.identity()
    if (near := score_at(likelihood, chart.roots(chart.origin + step))) is None:
        return chart
    fall = chart.pull(chart.score.expected - near.expected) / 2
    stiffness = blocks.totals(fall[blocks.diagonal]) / blocks.totals(step[blocks.diagonal])
    return Chart(blocks, chart.centre, chart.score, stiffness.clip(1))


def _cholesky(stack: Floats) -> Floats:
    return np.sqrt(stack) if stack.shape[-1] == 1 else np.asarray(np.linalg.cholesky(stack))
