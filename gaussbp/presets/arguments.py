"""A preset's matrices and covariances, each given once or once for every member."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gaussbp._util.arrays import Floats, as_floats
from gaussbp._util.memory import require_memory
from gaussbp.errors import ModelError
from gaussbp.graph.covariances import Covariance, Unknown, as_variances
from gaussbp.graph.expressions import Affine
from gaussbp.graph.model import FactorGraph
from gaussbp.graph.variables import Members
from gaussbp.messages.noise import decorrelate


class Run(NamedTuple):
    """How many members an argument serves, and what an error calls them."""

    size: int
    words: str

    def stack(self, value: object, shape: tuple[int, ...], what: str) -> Floats:
        """(1, *shape) or (count, *shape). The user may leave out any axis of length 1."""
        return self.stacked(as_floats(value, what), shape, what)

    def stacked(self, array: Floats, shape: tuple[int, ...], what: str) -> Floats:
        if array.shape == shape:
            return array[None]
        for count in (1, self.size):
            if _long_axes(array.shape) == _long_axes((count, *shape)):
                return array.reshape(count, *shape)
        raise self.mismatch(array, shape, what)

    def mismatch(self, array: Floats, shape: tuple[int, ...], what: str) -> ModelError:
        each = f", or {(self.size, *shape)} to give one for each of {self.words}"
        return ModelError(
            f"{what} has shape {array.shape}; expected {shape}{each * (self.size != 1)}."
        )

    def vectors(self, value: object, dim: int, what: str) -> Floats:
        """(1, dim) or (count, dim). One number serves every coordinate."""
        array = as_floats(value, what)
        return self.stacked(array if array.ndim else array.repeat(dim), (dim,), what)

    def spread(self, value: ArrayLike | Unknown, dim: int, what: str) -> Spread:
        """A number, variances or a matrix; or one of those each; or a scaled `Covariance`."""
        unknown = value._covariance if isinstance(value, Unknown) else None
        array = value._scale if isinstance(value, Unknown) else as_floats(value, what)
        if unknown is not None and unknown.dim not in (None, dim):
            raise ModelError(f"{what} must have dim {dim}, but is {unknown!r}.")
        takes_matrices = unknown is None or unknown.dim is None
        if takes_matrices and dim > 1 and (array.ndim > 2 or array.shape == (dim, dim)):
            known = self.stacked(array, (dim, dim), what)
            variances = known.diagonal(0, 1, 2)
            if np.count_nonzero(known) == np.count_nonzero(variances > 0):
                return Spread(what, variances, unknown)
            if len(known) == 1:
                decorrelate(known, lambda _: what)
            return Spread(what, known, unknown)
        # As in `lengths * rate`, a flat array on an unknown may have one scale for each member.
        each = array.size == 1 or (
            unknown is not None and array.shape in ((self.size,), (self.size, 1))
        )
        if each and dim > 1 and array.shape == (dim,):
            raise ModelError(
                f"The {dim} scales in {what} could be one for each coordinate, or one for each of "
                f"{self.words}. Give them the shape (1, {dim}) or ({dim}, 1)."
            )
        try:
            known = self.stacked(array, (1 if each else dim,), what)
        except ModelError:
            is_number = dim == 1 or (unknown is not None and array.ndim == 1)
            shape = () if is_number else (dim, dim) if takes_matrices else (dim,)
            raise self.mismatch(array, shape, what) from None
        as_variances(array, what)
        return Spread(what, known, unknown)


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]


class Spread(NamedTuple):
    """`known`, times `unknown` if there is one.

    `known` is (n, d, d) for matrices, and (n, d) or (n, 1) for variances; n may be 1.
    """

    what: str
    known: Floats
    unknown: Covariance | None = None

    @property
    def has_unknown_correlations(self) -> bool:
        return self.unknown is not None and not self.unknown._is_diagonal

    def times(self, weights: Floats) -> Spread:
        """Entry by entry, with (n, 1, 1) weights, or (n, d, d) if no correlation is unknown."""
        weights = weights if self.known.ndim == 3 else weights.diagonal(axis1=1, axis2=2)
        shape = np.broadcast_shapes(self.known.shape, weights.shape)
        require_memory(4 * np.prod(shape, dtype=float), f"{self.what}, for {shape[0]:,} members,")
        with np.errstate(over="ignore"):  # the factor reports it
            return self._replace(known=self.known * weights)

    def define(self, graph: FactorGraph, child: Members, mean: Affine | ArrayLike) -> None:
        """Add the factor child ~ N(mean, this)."""
        if not child.size:
            return
        known = self.known
        # As variances, a long vector never becomes a dense node.
        if known.ndim == 3 and np.count_nonzero(known) == np.count_nonzero(known.diagonal(0, 1, 2)):
            known = known.diagonal(0, 1, 2)
        key = "cov" if known.ndim == 3 or self.has_unknown_correlations else "var"
        known = known[:, 0] if child.dim is None else known
        try:
            noise: dict[str, Any] = {key: known if self.unknown is None else self.unknown * known}
            graph.add_factor(child, mean=mean, **noise)
        except ModelError as error:
            raise type(error)(f"With this {self.what}: {error}") from None
