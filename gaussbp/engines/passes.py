"""What the tree's sweep asks of a pass, which is one way to send a tree's messages."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

from gaussbp._util.arrays import Floats, Ints
from gaussbp.messages.rows import Clash, Rows

GROWTH = 1e4
"""The most that substitution from the root down may multiply a rounding error."""

SMALLEST_SD = 1e-145
"""Below this a variance has underflowed, so its loss is a rounding error too."""


class Upward(NamedTuple):
    """The outcome of the upward pass.

    If some direction is flat, `flat` is a solution of the equations with zero noise and zero
    targets, laid out by `Tree.start`. `root` is the product of all messages at the root, at
    least where the tree was hung for that alone.
    """

    log_evidence: float
    clash: Clash | None
    flat: Floats | None
    root: Rows | None

    @property
    def has_density(self) -> bool:
        return not self.clash and self.flat is None and math.isfinite(self.log_evidence)


class Moments(NamedTuple):
    """Means and variances, laid out by `Tree.start`.

    `amplifies` says that substituting through the conditionals would lose the answer to
    rounding, as along a noise-free moving average. These moments are right regardless.
    """

    mean: Floats
    variance: Floats
    amplifies: bool


class Residuals(NamedTuple):
    """The evidence as a function of a shift δ in W·target: it is ∝ exp(−rᵀδ − ½δᵀKδ).

    Attributes
    ----------
    r : (rows, sides), and zero in rows that were not asked for
    K : the entries that `wanted` lays out; none if there were `targets`
    mean : (coordinates, sides), laid out by `Tree.start`. With `targets`, a quick pass does not
        check that substitution was safe.
    terms : if K is a difference, what it was taken from
    coupling : if the pass has it: for (n, m) rows and n positions of one dim, G·S and S, where
        G is the slope of r in the node and S Sᵀ its covariance. None for other nodes than r's.
    """

    log_evidence: float
    r: Floats
    K: Floats
    mean: Floats
    terms: Floats | None = None
    coupling: Callable[[Ints, Ints], tuple[Floats, Floats] | None] | None = None


class Pass(Protocol):
    """Made once for a tree, whose variances, W and targets may change in place between calls.

    A quick pass returns None wherever rounding would decide, and a careful one takes over.
    """

    batch: int
    """How many numbers it likes to draw at a time."""

    def run(self) -> Upward | None:
        """The upward pass, on which the next methods draw."""

    def moments(self) -> Moments | None:
        """A quick pass returns None where substitution `amplifies`."""

    def covariances(self, a: Ints, b: Ints) -> Floats:
        """Cov(a[i], b[i]) after `moments`, for positions of one dim in `a` and one in `b`."""

    def deviations(self, noise: Floats) -> Floats:
        """Backward sampling: (draws, coordinates) standard normals to draws minus the mean."""

    def gains(self) -> tuple[Ints, Floats]:
        """Where each position's rows [root, gain] start, and the numbers."""

    def marginal_roots(self) -> tuple[Ints, Floats]:
        """The same for a square root of each position's covariance, after `moments`."""

    def residuals(self, wanted: Ints, targets: Floats | None = None) -> Residuals | None:
        """Both passes afresh. None also if the data have no density.

        Row i of the equations has the entries `wanted[i]` to `wanted[i + 1]` of K: none, its own
        diagonal entry, or one for each row of its factor. (rows, sides) `targets` replace W·target.
        """


class CarefulPass(Pass, Protocol):
    """It takes every tree."""

    def run(self) -> Upward: ...

    def moments(self) -> Moments: ...

    def means_for(self, targets: Floats) -> Floats:
        """(coordinates, k) means, from both sides' messages, had W·target been `targets`."""

    def from_below(self, nodes: Ints) -> tuple[Floats, Floats]:
        """After a fresh upward pass, the messages from below on n positions of one dim d.

        They are the rows' table, (n, d, d + 1), and variances, (n, d). Spare rows are zero.
        """
