"""A preset's matrices and covariances, each given once or once for every member."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gaussbp._util.arrays import Bools, Floats, as_floats
from gaussbp._util.gaps import NO_MARKS, Marks, finite_noise
from gaussbp._util.labels import Axis, Labelled, as_labelled
from gaussbp._util.memory import require_memory
from gaussbp.errors import ModelError
from gaussbp.graph.axes import ROWS, learnt_from
from gaussbp.graph.covariances import Covariance, Unknown, require_no_negatives
from gaussbp.graph.expressions import Affine
from gaussbp.graph.model import FactorGraph
from gaussbp.graph.variables import Members, Variable
from gaussbp.messages.noise import CACHED, decorrelate, mended


class Run(NamedTuple):
    """The members or coordinates that an axis runs over: their number, description and labels."""

    size: int
    words: str
    axis: Axis

    def stack(self, value: object, over: tuple[Run, ...], what: str) -> Floats:
        """(1, *shape) or (count, *shape). The user may leave out any axis of length 1."""
        given, shape = as_labelled(value, what), tuple([run.size for run in over])
        have = given.values.shape
        for count in (1, self.size):
            if have == shape or _long_axes(have) == _long_axes((count, *shape)):
                runs = over if count == 1 else (self, *over)
                array = self._aligned(given, runs, what) if given.labels else given.values
                return array.reshape(count, *shape)
        raise self.mismatch(given.values, shape, what)

    def _aligned(self, given: Labelled, runs: tuple[Run, ...], what: str) -> Floats:
        long = iter([run.axis for run in runs if run.size != 1])
        axes = [None if length == 1 else next(long) for length in given.values.shape]
        # Where two lengths are equal, the shape alone may mislead.
        for labels, own in zip(given.labels, axes, strict=True):
            for other in (self.axis, *(axes if own and own.labels is not None else ())):
                if own and other and other is not own and other.fits(labels) > own.fits(labels):
                    raise ModelError(
                        f"{what} has the labels of {other.whose} on an axis that, by its shape, "
                        f"runs over {own.whose}. Transpose it, or give an array with all its axes."
                    )
        return given.along(axes, what)

    def mismatch(self, array: Floats, shape: tuple[int, ...], what: str) -> ModelError:
        each = f", or {(self.size, *shape)} to give one for each of {self.words}"
        return ModelError(
            f"{what} has shape {array.shape}; expected {shape}{each * (self.size != 1)}."
        )

    def vectors(self, value: object, over: Run, what: str) -> Floats:
        """(1, dim) or (count, dim). One number serves every coordinate."""
        given = as_labelled(value, what)
        if not given.values.ndim:
            return given.values.repeat(over.size)[None]
        return self.stack(given, (over,), what)

    def spread(
        self, value: ArrayLike | Unknown | Labelled, over: Run, what: str, gaps: bool = False
    ) -> Spread:
        """A number, variances or a matrix; or one of those each; or a scaled `Covariance`.

        With `gaps` it may hold NaN and inf, for the caller to deal with.
        """
        unknown, dim = value._covariance if isinstance(value, Unknown) else None, over.size
        given = as_noise(value, what, gaps)
        array = given.values
        if isinstance(value, Unknown) and (side := value._left) is not None:
            return self._passed(value._covariance, given, side, over, what)
        if unknown is not None and unknown.dim not in (None, dim):
            raise ModelError(f"{what} must have dim {dim}, but is {unknown!r}.")
        takes_matrices = unknown is None or unknown.dim is None
        if takes_matrices and dim > 1 and (array.ndim > 2 or array.shape == (dim, dim)):
            known = self.stack(given, (over, over), what)
            variances = known.diagonal(0, 1, 2)
            if np.count_nonzero(known) == np.count_nonzero(variances > 0):
                return Spread(what, variances, unknown)
            if len(known) == 1 and dim <= CACHED and np.isfinite(known).all():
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
        lengths = _long_axes(array.shape)
        if not each and lengths not in (_long_axes((dim,)), _long_axes((self.size, dim))):
            is_number = dim == 1 or (unknown is not None and array.ndim == 1)
            shape = () if is_number else (dim, dim) if takes_matrices else (dim,)
            raise self.mismatch(array, shape, what)
        require_no_negatives(array, what)
        return Spread(what, self.stack(given, (ONE if each else over,), what), unknown)

    def _passed(
        self, unknown: Covariance, scale: Labelled, side: Labelled, over: Run, what: str
    ) -> Spread:
        """R @ unknown @ R.T, with one R and one scale, or one of either for each member."""
        count, rows, _ = side.values.shape
        if rows != over.size or count not in (1, self.size):
            shape = np.empty((count,) * (count > 1) + (rows, rows), "V0")
            raise self.mismatch(shape, (over.size,) * 2, what)
        axes = self.axis if count > 1 else None, over.axis
        R, scales = side.along(axes, what), self.stack(scale, (ONE,), f"The scale in {what}")
        require_no_negatives(scales, what)
        if unknown.dim is None:  # a variance passes through to the front
            return Spread(what, scales[:, :, None] * (R @ R.mT), unknown)
        return Spread(
            what, scales, unknown, Labelled(R, side.labels and (None, None, side.labels[2]))
        )


ONE = Run(1, "", Axis(""))


def as_noise(value: object, what: str, gaps: bool = False) -> Labelled:
    """A known covariance, or the scales on an unknown one."""
    if isinstance(value, Unknown):
        return Labelled(value._scale if gaps else as_floats(value._scale, what), value._labels)
    if value is None:
        gaps = False
    return as_labelled(value, what, missing=gaps, infinite=gaps)


def with_labels(variable: Variable, rows: Axis | None, columns: Axis | None) -> Variable:
    """So that later data and factors are aligned as the preset's arguments were."""
    for at, (axis, length) in enumerate(((rows, variable.size), (columns, variable.dim))):
        is_stated = at == ROWS and variable._labels is not None
        if axis is not None and length and not is_stated and axis.labels is not None:
            variable._learn(at, learnt_from(axis.labels, "data"))
    return variable


def _long_axes(shape: tuple[int, ...]) -> list[int]:
    return [length for length in shape if length != 1]


class Spread(NamedTuple):
    """`known`, times `unknown` if there is one.

    `known` is (n, d, d) for matrices, and (n, d) or (n, 1) for variances; n may be 1.
    With `through`, the (n, d, k) R of R·unknown·Rᵀ, it holds one scale for each member.
    """

    what: str
    known: Floats
    unknown: Covariance | None = None
    through: Labelled | None = None

    @property
    def has_unknown_correlations(self) -> bool:
        return self.unknown is not None and not (self.unknown._is_diagonal and self.through is None)

    @property
    def is_shared(self) -> bool:
        return len(self.known) == 1 and (self.through is None or len(self.through.values) == 1)

    def beside(self, data: Floats, name: Callable[[int], str]) -> tuple[Spread, Floats, Marks]:
        """As `finite_noise`, for data of shape (n,) or (n, p)."""
        table = data.reshape(len(data), -1)
        known, table, marks = finite_noise(self.known, table, self.what, name)
        if marks is NO_MARKS:
            return self, data, marks
        return self._replace(known=known), table.reshape(data.shape), marks

    def of(self, members: Bools) -> Spread:
        known, side = self.known if len(self.known) == 1 else self.known[members], self.through
        if side is not None and len(side.values) > 1:
            side = side._replace(values=side.values[members])
        return self._replace(known=known, through=side)

    def within(self, keep: Bools) -> Spread:
        """With no noise in the other coordinates."""
        if self.through is None:
            return self.times(np.outer(keep, keep)[None].astype(float))
        return self._replace(
            through=self.through._replace(values=self.through.values * keep[:, None])
        )

    def mended(self) -> Floats:
        """`known`, rid of its rounding while that can still be told, if it is one matrix."""
        is_one = self.known.ndim == 3 and len(self.known) == 1
        return mended(self.known, lambda _: self.what) if is_one else self.known

    def times(self, weights: Floats) -> Spread:
        """Entry by entry, with (n, 1, 1) weights, or (n, d, d) if no correlation is unknown."""
        weights = weights if self.known.ndim == 3 else weights.diagonal(axis1=1, axis2=2)
        shape = np.broadcast_shapes(self.known.shape, weights.shape)
        require_memory(4 * np.prod(shape, dtype=float), f"{self.what}, for {shape[0]:,} members,")
        with np.errstate(over="ignore"):  # the factor reports it
            return self._replace(known=self.mended() * weights)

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
            noise: Any = known
            if self.unknown is not None:
                as_floats(known, f"The scale of the covariance {self.unknown.name!r}")
                noise = Unknown(self.unknown, known, (self.through, self.through))
            elif not np.isfinite(known).all():
                raise ModelError(
                    f"The {key} of {child._describe()!r} must be finite, but overflows."
                )
            graph.add_factor(child, mean=mean, **{key: noise})
        except ModelError as error:
            raise type(error)(f"With this {self.what}: {error}") from None
