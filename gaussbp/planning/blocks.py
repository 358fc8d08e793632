"""All of a model's unknown covariances in one vector."""

from collections import Counter
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from gaussbp._util.arrays import Bools, Floats, Ints, ranges, starts
from gaussbp.graph.covariances import Covariance

_LARGE = 512  # rows of a triangle, from which its inverse repays loading SciPy


class Blocks:
    """Each covariance is a set of full blocks, which lie in the vector by size, row by row.

    Blocks of one size form a stack, so thousands of variances cost one NumPy call.

    Attributes
    ----------
    places : by name, where each entry of the matrix lies; −1 where it is held at zero
    block, row, column : per place, its block, and its row and column in that block
    diagonal, distinct : the places on the diagonals; and those on or below them
    transpose : per place, its mirror image in the block
    row_of, column_of : per place, which of `diagonal` is in its row, and which in its column
    sizes, owners, members : per block, its size, its covariance's name, and its coordinates there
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
        self.distinct = np.flatnonzero(self.row >= self.column)
        self.free = len(self.distinct)
        self.transpose = starts(sizes**2)[self.block] + self.column * sizes[self.block] + self.row
        self.diagonal = np.flatnonzero(self.row == self.column)
        self.row_of = starts(sizes)[self.block] + self.row
        self.column_of = self.row_of - self.row + self.column
        self.sizes, self.owners = sizes, [name for name, _ in found]
        self.members = [members for _, members in found]
        self._stacks, at = [], 0
        for size, count in Counter(sizes.tolist()).items():
            self._stacks.append((slice(at, at := at + count * size**2), (count, size, size)))
        self._matrices = [(at, shape) for at, shape in self._stacks if shape[1] > 1]

    def identity(self) -> Floats:
        return np.asarray(self.row == self.column, float)

    def stacks(self, vector: Floats) -> list[Floats]:
        """Views of shape (..., blocks, size, size)."""
        return [vector[..., at].reshape(vector.shape[:-1] + shape) for at, shape in self._stacks]

    def directions(self, places: Ints) -> Floats:
        """For each place, the symmetric change of length 1 there and in its mirror image."""
        result, each = np.zeros((len(places), len(self.block))), np.arange(len(places))
        size = np.where(self.transpose[places] == places, 1.0, 0.5**0.5)
        result[each, places] = result[each, self.transpose[places]] = size
        return result

    def totals(self, values: Floats | Bools) -> Floats:
        """Per block, the sum of values that are given for each of `diagonal`."""
        return np.asarray(np.bincount(self.block[self.diagonal], values), float)

    def squared(self, roots: Floats, units: Floats | None = None) -> Floats:
        """F Fᵀ, for each block's root F; or for T F, where `units` holds T."""
        roots = roots if units is None else self.product(units, roots)
        return self.product(roots, roots[..., self.transpose])

    def congruent(self, outer: Floats, inner: Floats) -> Floats:
        """A M Aᵀ, block by block. M may have leading axes."""
        return self.product(self.product(outer, inner), outer[self.transpose])

    def eigh(self, symmetric: Floats) -> tuple[Floats, Floats]:
        """Each block's eigenvalues, ascending, for each of `diagonal`; and its eigenvectors."""
        values, axes = symmetric[self.diagonal], np.ones(len(symmetric))
        for at, shape in self._matrices:
            own, turn = np.linalg.eigh(symmetric[at].reshape(shape))
            first = self.row_of[at.start]
            values[first : first + own.size], axes[at] = own.ravel(), turn.ravel()
        return values, axes

    def from_eigh(self, values: Floats, axes: Floats) -> Floats:
        return self.product(axes * values[self.column_of], axes[self.transpose])

    def inverse(self, roots: Floats) -> Floats:
        """L⁻¹, for each block's lower triangular root L."""
        return joined(map(inverse_lower, self.stacks(roots)))

    def lower(self, roots: Floats) -> Floats:
        """For each root F, the lower triangular L with L Lᵀ = F Fᵀ. For any leading axes."""
        result = np.empty(roots.shape)
        for F, out in zip(self.stacks(roots), self.stacks(result), strict=True):
            L = F if F.shape[-1] == 1 else np.asarray(np.linalg.qr(F.mT, mode="r")).mT
            out[...] = L * np.sign(L.diagonal(0, -2, -1))[..., None, :]
        return result

    def product(self, left: Floats, right: Floats) -> Floats:
        """Block by block. Either may have leading axes."""
        result = left * right  # which is right for variances
        for at, shape in self._matrices:
            A = left[..., at].reshape(left.shape[:-1] + shape)
            B = right[..., at].reshape(right.shape[:-1] + shape)
            np.matmul(A, B, out=result[..., at].reshape(result.shape[:-1] + shape))
        return result

    def matrices(self, vector: Floats, names: Iterable[str]) -> list[Floats]:
        padded = np.append(vector, 0.0)
        return [padded[self.places[name]] for name in names]

    def values(
        self, vector: Floats, names: Collection[str] | None = None
    ) -> dict[str, Floats | float]:
        """As users give them: a float for a variance, and otherwise a matrix."""
        names = self.places if names is None else names
        pairs = zip(names, self.matrices(vector, names), strict=True)
        return {n: matrix if self.covariances[n].dim else matrix.item() for n, matrix in pairs}

    def names(self, flagged: Bools | Floats) -> list[str]:
        """The covariances that own any flagged block, in the model's order."""
        owners = {self.owners[block] for block in np.flatnonzero(flagged)}
        return [name for name in self.covariances if name in owners]


def inverse_lower(stack: Floats) -> Floats:
    if stack.shape[-1] >= _LARGE and stack.size == stack.shape[-1] ** 2:
        from scipy.linalg.lapack import dtrtri  # an eighth of the work of a general inverse

        inverse, failed = dtrtri(stack.reshape(stack.shape[-2:]).T)
        if not failed:
            return np.asarray(inverse.T).reshape(stack.shape)
    # An upper triangle gives LAPACK nothing to pivot on, so this is plain substitution.
    return 1 / stack if stack.shape[-1] == 1 else np.asarray(np.linalg.inv(stack.mT), float).mT


def joined(stacks: Iterable[Any]) -> Floats:
    """The inverse of `Blocks.stacks`."""
    return np.concatenate([np.zeros(0), *(stack.ravel() for stack in stacks)])
