"""What a posterior asks of an engine."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp.messages.rows import Clash, Rows
from gaussbp.planning.tree import Tree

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


class Moments(NamedTuple):
    """Means and variances, laid out by `Tree.start`.

    `amplifies` says that substituting through the conditionals would lose the answer to
    rounding, as along a noise-free moving average. These moments are right regardless.
    """

    mean: Floats
    variance: Floats
    amplifies: bool


class Engine(Protocol):
    """Runs the upward pass when it is made, and the rest on demand."""

    def __init__(self, tree: Tree) -> None: ...

    @property
    def upward(self) -> Upward: ...

    @property
    def moments(self) -> Moments: ...

    def covariances(self, a: Ints, b: Ints) -> Floats:
        """Cov(a[i], b[i]) by the conditionals, for positions of one dim in `a` and one in `b`."""

    def deviations(self, noise: Floats) -> Floats:
        """Backward sampling: (draws, coordinates) standard normals to draws minus the mean."""

    def means_for(self, targets: Floats) -> Floats:
        """(coordinates, k) means, from both sides' messages, had W·target been `targets`."""

    def from_above(self, groups: Sequence[Ints]) -> list[tuple[Floats, Floats]]:
        """The downward messages to n positions of one dim d, for each such group.

        Each is the rows' table, (n, d, d + 1), and variances, (n, d). Spare rows are zero.
        """


def noise_for(engine: Engine, tree: Tree, count: int, rng: np.random.Generator) -> Floats:
    """The standard normals that `joint_draws` takes, a row for each draw."""
    mean, _, amplifies = engine.moments
    return rng.standard_normal((count, len(tree.equations.variance if amplifies else mean)))


def joint_draws(engine: Engine, tree: Tree, noise: Floats) -> Floats:
    """(count, coordinates), by a route that is safe from rounding."""
    mean, _, amplifies = engine.moments
    if not amplifies:
        return mean + engine.deviations(noise)
    # The mean is linear in the targets, and each row's own noise on them gives an exact draw.
    return mean + engine.means_for((np.sqrt(tree.equations.variance) * noise).T).T
