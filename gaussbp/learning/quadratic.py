"""A quadratic model of the log-likelihood, and its maximum over positive semidefinite matrices."""

from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.messages.rows import ROUNDING
from gaussbp.planning.blocks import Blocks

_TRIES = 12  # of Newton's method on the constraints, before the model is damped
_SOLVED = 1e-6  # of the step


class Projection:
    """The positive semidefinite x that is nearest to z: its negative eigenvalues become zero.

    Attributes
    ----------
    values, axes : the eigenvalues of x, and its eigenvectors
    slope : per place in those axes, the derivative of x by z. It is 1 between positive eigenvalues,
        0 between negative ones, and λ₊ / (λ₊ − λ₋) between one of each.
    """

    def __init__(self, blocks: Blocks, z: Floats) -> None:
        values, self.axes = blocks.eigh(z)
        self._blocks, self.z, self.values = blocks, z, np.maximum(values, 0.0)
        self.x, self.slope, self.is_inside = z, np.ones(len(z)), bool((values > 0).all())
        if not self.is_inside:
            self.x = blocks.from_eigh(self.values, self.axes)
            kept, whole = (
                a[blocks.row_of] + a[blocks.column_of] for a in (self.values, abs(values))
            )
            self.slope = kept / np.where(whole > 0, whole, 1.0)

    def derivative(self, changes: Floats) -> Floats:
        """How x follows these (..., places) changes in z."""
        return changes if self.is_inside else self._weighted(self.slope, changes)

    def bend(self, changes: Floats) -> Floats:
        """What the boundary adds to the curvature, times these changes in x.

        A singular matrix that turns follows a curve, against the gradient z − x.
        """
        if self.is_inside:
            return np.zeros_like(changes)
        return self._weighted(1 / np.where(self.slope > 0, self.slope, 1.0) - 1, changes)

    def _weighted(self, weights: Floats, changes: Floats) -> Floats:
        turned = self._blocks.congruent(self.axes[self._blocks.transpose], changes)
        return self._blocks.congruent(self.axes, weights * turned)


class Quadratic(NamedTuple):
    """Minus the Hessian in a chart, as H = I + leftᵀ right.

    Both factors are (m, places), so thousands of unknowns need no square matrix.
    """

    left: Floats
    right: Floats

    @classmethod
    def along(cls, directions: Floats, information: Floats) -> "Quadratic":
        """With this information in these orthonormal directions."""
        return cls(directions, information @ directions - directions)

    def times(self, changes: Floats) -> Floats:
        return changes + changes @ self.right.T @ self.left

    def corrected(self, steps: Floats, falls: Floats, at: Projection) -> "Quadratic | None":
        """The BFGS update, after which the gradient falls by `falls` over each of these steps.

        None unless the likelihood curves downwards along them, on the boundary that `at` is on.
        """
        bend = at.bend(steps)
        added, removed = (whitened(steps, own + bend) for own in (falls, self.times(steps)))
        if added is None or removed is None:
            return None
        left = np.concatenate([self.left, added, removed])
        return Quadratic(left, np.concatenate([self.right, added, -removed]))

    def maximum(self, blocks: Blocks, origin: Floats, gradient: Floats) -> Projection:
        """The x ⪰ 0 that maximises gᵀd − ½ dᵀHd, where d = x − origin.

        There the model's gradient is negative semidefinite, and orthogonal to x. So x is the
        projection of z = x + g − Hd, an equation that Newton's method solves. For variances alone,
        that is the active-set method. If it fails, or d sets out downhill, H moves towards I.
        """
        identity, first = np.eye(len(self.left)), Projection(blocks, origin + gradient)
        noise = ROUNDING * abs(first.z).max(initial=0)
        least = min(float((first.x - origin) @ gradient), 0.0) - ROUNDING
        for weight in (1.0, 0.999, 0.99, 0.9, 0.7, 0.4, 0.1):
            at, right = first, weight * self.right
            for _ in range(_TRIES):
                step = at.x - origin
                error = first.z - at.z - right @ step @ self.left
                if (abs(error) <= _SOLVED * abs(step).max(initial=0) + noise).all():
                    if step @ gradient >= least:
                        return at
                    break
                turned = at.derivative(right)
                try:
                    amounts = np.linalg.solve(identity + turned @ self.left.T, turned @ error)
                except np.linalg.LinAlgError:
                    break
                at = Projection(blocks, at.z + error - amounts @ self.left)
        return first


def whitened(steps: Floats, falls: Floats, rows: Floats | None = None) -> Floats | None:
    """L⁻¹ times the falls, or other rows, where L Lᵀ = steps fallsᵀ. None if there is no such L."""
    matrix, rows = steps @ falls.T, falls if rows is None else rows
    if not np.isfinite(matrix).all() or (matrix.diagonal() <= 0).any():
        return None
    if len(matrix) == 1:
        return rows / np.sqrt(matrix)
    try:
        return np.linalg.solve(np.linalg.cholesky((matrix + matrix.T) / 2), rows)
    except np.linalg.LinAlgError:
        return None
