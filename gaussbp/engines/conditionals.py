"""What follows from each node's conditional given the one above it, in NumPy."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats, Ints, starts
from gaussbp.engines.passes import GROWTH, SMALLEST_SD
from gaussbp.messages.elimination import Conditional
from gaussbp.planning.tree import Tree


class Conditionals(NamedTuple):
    """One for each position of the tree. The nodes of a group share their noise."""

    tree: Tree
    of: Sequence[Conditional]

    def span(self, node: int) -> slice:
        return slice(self.tree.start[node], self.tree.start[node + 1])

    @np.errstate(over="ignore", invalid="ignore")
    def deviations(self, noise: Floats) -> Floats:
        """Backward sampling: (draws, coordinates) standard normals to draws minus the mean."""
        tree, draws = self.tree, np.empty_like(noise)
        for node, conditional in enumerate(self.of):
            first = tree.start[tree.group[node]]
            shared = noise[:, first : first + conditional.root.shape[1]]
            above = draws[:, self.span(tree.above[node])]
            draws[:, self.span(node)] = above @ conditional.gain.T + shared @ conditional.root.T
        return draws

    @np.errstate(over="ignore", invalid="ignore")
    def covariance(self, a: int, b: int, marginals: Sequence[Floats]) -> Floats:
        """Climb from both nodes until the paths meet. Only noise from there up is shared.

        `marginals` has the posterior covariance of each position.
        """
        tree = self.tree
        left, right = np.eye(tree.dim[a]), np.eye(tree.dim[b])
        total = np.zeros((tree.dim[a], tree.dim[b]))
        while a != b:
            together = tree.group[a] == tree.group[b]
            if together:
                total += left @ self.of[a].root @ (right @ self.of[b].root).T
            a_climbs, b_climbs = together or a > b, together or b > a
            if a_climbs:
                left, a = left @ self.of[a].gain, tree.above[a]
            if b_climbs:
                right, b = right @ self.of[b].gain, tree.above[b]
        return total + left @ marginals[a] @ right.T

    def gains(self) -> tuple[Ints, Floats]:
        """As in `Pass`."""
        block = starts(self.tree.dim.astype(np.int64) * self.tree.span)
        matrix, widths = np.zeros(block[-1]), self.tree.width.tolist()
        for node, own in enumerate(self.of[1:], 1):
            rows = matrix[block[node] : block[node + 1]].reshape(len(own.gain), -1)
            rows[:, : own.root.shape[1]], rows[:, widths[node] :] = own.root, own.gain
        return block, matrix

    def squared(self, roots: Sequence[Floats]) -> tuple[Ints, Floats]:
        """Each position's root, padded to a square, as `Pass.marginal_roots` lays them out."""
        square = starts(self.tree.dim.astype(np.int64) ** 2)
        pool = np.zeros(square[-1])
        for node, root in enumerate(roots[1:], 1):
            pool[square[node] : square[node + 1]].reshape(len(root), -1)[:, : root.shape[1]] = root
        return square, pool

    def substituted(self, values: Floats) -> Floats:
        """From the roots down, each node's `values` gain what it inherits from above, in place."""
        parts = [values[first:stop] for first, stop in pairwise(self.tree.start.tolist())]
        for part, own, above in zip(parts, self.of, self.tree.above.tolist(), strict=True):
            part += own.gain.dot(parts[above])
        return values

    def means(self) -> Floats:
        """(coordinates, sides)."""
        return self.substituted(np.concatenate([own.offset for own in self.of]))

    @np.errstate(over="ignore", invalid="ignore")
    def amplify(self, mean: Floats, sd: Floats) -> bool:
        """Put an error of each value's own size on it, and see whether the sum outgrows it."""
        size = abs(mean) + sd + SMALLEST_SD
        error = self.substituted(size * np.random.default_rng(0).uniform(-1, 1, len(size)))
        # A known value may be a difference of large terms, and is judged beside them.
        pairs = zip(self.of, self.tree.above, strict=True)
        terms = np.concatenate([abs(own.gain) @ size[self.span(above)] for own, above in pairs])
        return bool((abs(error) > GROWTH * (size + np.where(sd > 0, 0.0, terms))).any())
