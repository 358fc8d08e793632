"""Unknown covariances: placeholders that get their values at inference time."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from gaussbp._util.arrays import (
    Bools,
    Floats,
    as_count,
    as_floats,
    as_name,
    first_entry,
    some,
    suggest,
)
from gaussbp._util.labels import Axis, Index, Labelled, as_labelled
from gaussbp._util.memory import require_memory
from gaussbp.errors import ModelError
from gaussbp.graph.interop import Symbolic, claim_operators
from gaussbp.messages.noise import Noise, decorrelate
from gaussbp.messages.rows import ROUNDING

_Sides = tuple[Labelled | None, Labelled | None]


class Unknown(Symbolic):
    """An unknown covariance times known scales, or an unknown variance times known matrices.

    It may also stand between the two `sides` R and Rᵀ, which are both held as R.
    """

    __array_ufunc__ = None

    def __init__(
        self,
        covariance: Covariance,
        scale: Floats,
        sides: _Sides = (None, None),
        labels: tuple[Index, ...] = (),
    ) -> None:
        """`labels` are those of the scale's axes."""
        self._covariance, self._scale, self._sides, self._labels = covariance, scale, sides, labels
        self._waits = bool(labels) or any(side is not None and side.labels for side in sides)

    def __mul__(self, scale: ArrayLike) -> Unknown:
        what = f"The scale of the covariance {self._covariance.name!r}"
        given, labels = self._checked(scale, what), self._labels
        weights = given.values
        if labels or given.labels:
            own = (None,) * (max(weights.ndim, self._scale.ndim) - len(labels)) + labels
            axes = [Axis("the scales before it", each, columns=True) for each in own]
            weights = given.along(axes[len(axes) - weights.ndim :], what)
            labels = tuple(axis.labels for axis in axes)
        try:
            with np.errstate(over="raise", invalid="ignore"):
                product = self._scale * weights
        except ValueError:
            raise ModelError(
                f"{what} has shapes {self._scale.shape} and {weights.shape}."
            ) from None
        except FloatingPointError:
            raise ModelError(f"{what} must be finite, but overflows.") from None
        return Unknown(self._covariance, np.asarray(product), self._sides, labels)

    __rmul__ = __mul__

    def __rmatmul__(self, matrix: ArrayLike) -> Unknown:
        left = self._passed(self._sides[0], self._side(matrix))
        return Unknown(self._covariance, self._scale, (left, self._sides[1]), self._labels)

    def __matmul__(self, matrix: ArrayLike) -> Unknown:
        values, labels = side = self._side(matrix)
        if values.ndim > 1:
            side = Labelled(values.mT, labels[:-2] + labels[:-3:-1])
        right = self._passed(self._sides[1], side)
        return Unknown(self._covariance, self._scale, (self._sides[0], right), self._labels)

    def _side(self, matrix: ArrayLike) -> Labelled:
        return as_labelled(matrix, f"The matrix beside the covariance {self._covariance.name!r}")

    def _passed(self, inner: Labelled | None, given: Labelled) -> Labelled:
        name, dim, outer = self._covariance.name, self._covariance.dim, given.values
        if self._has_matrices and self._sides[0] is None and self._sides[1] is None:
            raise ModelError(
                f"{name!r} already multiplies a matrix M. Write (R @ M @ R.T) * the covariance."
            )
        columns = dim if inner is None else inner.values.shape[1]
        fits = 1 <= outer.ndim <= 3 and 0 not in outer.shape and columns in (None, outer.shape[-1])
        matrices = outer[(None,) * (3 - outer.ndim)]
        if not fits or (inner is not None and len({len(inner.values), len(matrices)} - {1}) > 1):
            raise ModelError(
                f"In R @ S @ R.T for the covariance {name!r}, R must have shape "
                f"(m, {columns or 'k'}), or one such matrix for each member, not {outer.shape}."
            )
        side = Labelled(matrices, given.labels and (None,) * (3 - outer.ndim) + given.labels)
        if inner is None:
            return side
        members, rows, sources = _axes_of(inner)
        matrices = side.along((members, None, rows), f"The matrix beside the covariance {name!r}")
        labels = members.labels, _axes_of(side)[1].labels, sources.labels
        return Labelled(matrices @ inner.values, labels if inner.labels or side.labels else ())

    @property
    def _left(self) -> Labelled | None:
        """R, (n, m, k), once both sides have been checked."""
        left, right = self._sides
        if left is None and right is None:
            return None
        if left is not None and right is not None and left.values.shape == right.values.shape:
            R, other = left.values, right.along(_axes_of(left), "The matrix on the right")
            if not some(abs(R - other) > ROUNDING * abs(R).max(axis=2, keepdims=True)):
                return left
        raise ModelError(
            f"The covariance {self._covariance.name!r} needs the same matrix on both sides: "
            "R @ S @ R.T, or R @ S @ R.mT with a matrix for each member."
        )

    @property
    def _through(self) -> Floats | None:
        return None if (left := self._left) is None else left.values

    def _checked(self, scale: object, what: str) -> Labelled:
        """What may be a matrix is left for its factor to judge, as it may have negative entries."""
        given = as_labelled(scale, what, missing=scale is not None, infinite=True)
        if not given.values.ndim:
            as_floats(given.values, what)
        if not (given.values.ndim > 1 and given.values.shape[-1] == given.values.shape[-2] > 1):
            require_no_negatives(given.values, what)
        return given

    @property
    def _has_matrices(self) -> bool:
        """Whether, in `cov=`, the scale is (d, d) or (n, d, d) rather than a number per member."""
        return self._scale.ndim > 2 or (self._scale.ndim == 2 and self._scale.shape[1] > 1)

    def __truediv__(self, divisor: ArrayLike) -> Unknown:
        what = f"The divisor of the covariance {self._covariance.name!r}"
        values, labels = as_labelled(divisor, what, missing=divisor is not None)
        with np.errstate(divide="ignore", over="ignore"):
            return self * Labelled(1 / values, labels)

    def __array__(self, *args: object, **kwargs: object) -> NoReturn:
        raise TypeError(
            "it holds a Covariance, which can only be the whole of a cov= or var=. For several "
            'unknown variances, use one Covariance with structure="diagonal".'
        )

    def __add__(self, other: object) -> NoReturn:
        raise ModelError(
            f"Nothing can be added to the covariance {self._covariance.name!r}. Make the other "
            "noise a variable of its own, and add that to the mean."
        )

    __radd__ = __add__

    def __repr__(self) -> str:
        return f"<{self._covariance!r} times scales of shape {self._scale.shape}>"


def _axes_of(side: Labelled) -> list[Axis]:
    return [Axis("the other matrix", own, columns=True) for own in side.labels or (None,) * 3]


class Covariance(Unknown):
    """An unknown that stands for `cov` or `var` in any number of factors.

    Multiply it by known scales, one per member, as in `lengths * rate`. In `cov`, a variance
    may also multiply known matrices, and `R @ Covariance(...) @ R.T` passes a noise through a
    known matrix. Give its value with `infer(g, covariances={name: value})`.

    Parameters
    ----------
    name : str
    dim : int, optional
        Without it, the unknown is one variance.
    structure : "full", "diagonal" or (dim, dim) boolean array
        The entries that may be non-zero. A mask must consist of blocks, which need not be
        contiguous. A coordinate whose row is all false is held at variance zero.

    Examples
    --------
    >>> Covariance("Sigma", dim=3, structure=np.diag([False, True, True])).mask.sum(axis=1)
    array([0, 1, 1])
    """

    def __init__(
        self, name: str, dim: int | None = None, structure: str | ArrayLike = "full"
    ) -> None:
        super().__init__(self, np.ones(()))
        self._name = as_name(name, "a covariance")
        self._dim = None if dim is None else as_count(dim, f"The dim of {name!r}", 1)
        self._mask, names = _mask(structure, self._dim or 1, name)
        self._mask.flags.writeable = False
        self._names, self._origin = names, object()
        claim_operators()

    def _named(self, names: Index) -> Covariance:
        """The same unknown in a graph that has labels for its coordinates."""
        if names is None or self._names is not None or (self.dim or 1) == 1:
            return self
        twin = copy.copy(self)
        twin._covariance, twin._names = twin, names
        return twin

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Covariance) and other._origin is self._origin

    def __hash__(self) -> int:
        return hash(self._origin)

    @property
    def name(self) -> str:
        return self._name

    @property
    def dim(self) -> int | None:
        return self._dim

    @property
    def mask(self) -> Bools:
        """The entries that may be non-zero; (1, 1) for a variance."""
        return self._mask

    @property
    def _is_diagonal(self) -> bool:
        return bool(self._mask.sum() == self._mask.trace())

    @property
    def _structure(self) -> str | list[list[bool]]:
        if self._mask.all():
            return "full"
        if self._is_diagonal and self._mask.diagonal().all():
            return "diagonal"
        return list(self._mask.tolist())

    def _noise(self, value: object) -> Noise:
        what, dim = f"The value of the covariance {self.name!r}", self.dim or 1
        axis = Axis(f"the covariance {self.name!r}", self._names, columns=True)
        matrix = as_labelled(value, what).along((axis, axis), what)
        if self._is_diagonal and matrix.ndim < 2 and matrix.size == dim:
            matrix = np.diag(matrix.reshape(dim))
        if matrix.shape != (dim, dim):
            wanted = "a number" if self.dim is None else f"of shape {(dim, dim)}"
            raise ModelError(f"{what} must be {wanted}, but has shape {matrix.shape}.")
        outside = (matrix != 0) & ~self._mask
        if outside.any():
            raise ModelError(
                f"{what} has {first_entry(matrix, outside)}, where its structure holds a zero."
            )
        if self._is_diagonal:
            return Noise(np.eye(dim)[None], as_variances(matrix.diagonal(), what)[None])
        return decorrelate(matrix[None], lambda _: what)

    def __repr__(self) -> str:
        dim = "" if self.dim is None else f", dim={self.dim}"
        structure = "" if self._structure == "full" else f", structure={self._structure!r}"
        return f"Covariance({self.name!r}{dim}{structure})"


Values = Mapping[Any, ArrayLike] | None
"""What `covariances=` takes: values by name, or by the `Covariance` itself."""


def resolve(unknowns: Mapping[str, Covariance], values: Values) -> dict[str, Noise]:
    """Check that `values` has exactly one valid value for each unknown, and factor each."""
    if not isinstance(values, Mapping | None):
        raise ModelError("covariances must be a dictionary from names to values.")
    given = {k.name if isinstance(k, Covariance) else k: v for k, v in (values or {}).items()}
    for name in given:
        if name not in unknowns:
            raise ModelError(f"The graph has no covariance {name!r}.{suggest(name, unknowns)}")
    for name in unknowns:
        if name not in given:
            raise ModelError(
                f"The covariance {name!r} has no value. Pass covariances={{{name!r}: ...}}."
            )
    return {name: unknown._noise(given[name]) for name, unknown in unknowns.items()}


def as_variances(value: object, what: str) -> Floats:
    require_no_negatives(array := as_floats(value, what), what)
    return array


def require_no_negatives(variances: Floats, what: str) -> None:
    if some(bad := variances < 0):
        raise ModelError(f"{what} must not be negative, but holds {first_entry(variances, bad)}.")


def _mask(structure: str | ArrayLike, dim: int, name: str) -> tuple[Bools, Index]:
    """The entries that may be non-zero, and the labels of a table that gave them."""
    what = f"The structure of {name!r}"
    require_memory(dim * dim, f"The covariance {name!r}, of dim {dim:,},")
    if isinstance(structure, str):
        if structure not in ("full", "diagonal"):
            raise ModelError(f'{what} must be "full", "diagonal" or a mask, not {structure!r}.')
        return np.ones((dim, dim), bool) if structure == "full" else np.eye(dim, dtype=bool), None
    axis = Axis("its rows", columns=True)
    entries = as_labelled(structure, what).along((axis, axis), what)
    mask: Bools = entries == 1
    if mask.shape != (dim, dim) or (entries != mask).any():
        raise ModelError(f"{what} must be a boolean mask of shape {(dim, dim)}.")
    block, active = mask.argmax(axis=1), mask.diagonal()
    if (mask != ((block[:, None] == block) & active & active[:, None])).any():
        raise ModelError(
            f"{what} must consist of blocks: coordinates that may covary are all true with "
            "each other and on the diagonal, and false with the rest."
        )
    return mask, axis.labels
