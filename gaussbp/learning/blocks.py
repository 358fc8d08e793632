"""All of a model's unknown covariances in one vector."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from gaussbp._arrays import Bools, Floats, Ints, ranges, starts
from gaussbp.graph.covariances import Covariance


class Blocks:
    """Each covariance is a set of full blocks, which lie in the vector by size, row by row.

    Blocks of one size form a stack, so thousands of variances cost one NumPy call.

    Attributes
    ----------
    places : by name, where each entry of the matrix lies; −1 where it is held at zero
    block, row, column : per place, its block, and its row and column in that block
    free : the number of distinct entries
    """

    def __init__(self, covariances: Iterable[Covariance]) -> None:
        self.covariances = {unknown.name: unknown for unknown in covariances}
        found = [
            (name, np.flatnonzero(unknown.mask[first]))
            for name, unknown in self.covariances.items()
            for first in np.unique(unknown.mask.argmax(axis=1)[unknown.mask.diagonal()])
        ]
        found.sort(key=lambda entry: len(entry[1]))
        sizes = np.array([len(members) for _, members in found], int)
        self.places = {name: np.full(c.mask.shape, -1) for name, c in self.covariances.items()}
        for (name, members), at, size in zip(found, starts(sizes**2), sizes, strict=False):
            self.places[name][np.ix_(members, members)] = at + np.arange(size**2).reshape(size, -1)
        self.block: Ints = np.repeat(np.arange(len(sizes)), sizes**2)
        self.row, self.column = np.divmod(ranges(0, sizes**2), sizes[self.block])
        self.free = int((self.row >= self.column).sum())
        self._owners = [name for name, _ in found]
        self._shapes = [(count, size, size) for size, count in Counter(sizes.tolist()).items()]

    def identity(self) -> Floats:
        return np.asarray(self.row == self.column, float)

    def stacks(self, vector: Floats) -> list[Floats]:
        """Views of shape (blocks, size, size)."""
        ends = np.cumsum([count * size * size for count, size, _ in self._shapes], dtype=int)
        parts = np.split(vector, ends)
        return [part.reshape(shape) for part, shape in zip(parts, self._shapes, strict=False)]

    def squared(self, roots: Floats) -> Floats:
        """F Fᵀ, for each block's root F."""
        return joined(F @ F.mT for F in self.stacks(roots))

    def matrices(self, vector: Floats, names: Iterable[str]) -> list[Floats]:
        padded = np.append(vector, 0.0)
        return [padded[self.places[name]] for name in names]

    def values(self, vector: Floats) -> dict[str, Floats | float]:
        """As users give them: a float for a variance, and otherwise a matrix."""
        pairs = zip(self.covariances.values(), self.matrices(vector, self.places), strict=True)
        return {c.name: matrix.item() if c.dim is None else matrix for c, matrix in pairs}

    def names(self, flagged: Bools | Floats) -> list[str]:
        """The covariances that own any flagged block, in the model's order."""
        owners = {self._owners[block] for block in np.flatnonzero(flagged)}
        return [name for name in self.covariances if name in owners]


def joined(stacks: Iterable[Any]) -> Floats:
    """The inverse of `Blocks.stacks`."""
    return np.concatenate([np.zeros(0), *(stack.ravel() for stack in stacks)])
