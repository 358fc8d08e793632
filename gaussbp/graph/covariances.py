"""Unknown covariances: placeholders that get their values at inference time."""

from __future__ import annotations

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
from gaussbp._util.memory import require_memory
from gaussbp.errors import ModelError
from gaussbp.messages.noise import Noise, decorrelate
from gaussbp.messages.rows import ROUNDING

_Sides = tuple[Floats | None, Floats | None]


class Unknown:
    """An unknown covariance times known scales, or an unknown variance times known matrices.

    It may also stand between the two `sides` R and Rᵀ, which are both held as R.
    """

    __array_ufunc__ = None
    __pandas_priority__ = 5000

    def __init__(self, covariance: Covariance, scale: Floats, sides: _Sides = (None, None)) -> None:
        self._covariance, self._scale, self._sides = covariance, scale, sides

    def __mul__(self, scale: ArrayLike) -> Unknown:
        what = f"The scale of the covariance {self._covariance.name!r}"
        weights = self._checked(scale, what)
        try:
            with np.errstate(over="ignore"):
                product = self._scale * weights
        except ValueError:
            raise ModelError(
                f"{what} has shapes {self._scale.shape} and {weights.shape}."
            ) from None
        return Unknown(self._covariance, self._checked(product, what), self._sides)

    __rmul__ = __mul__

    def __rmatmul__(self, matrix: ArrayLike) -> Unknown:
        left = self._passed(self._sides[0], self._side(matrix))
        return Unknown(self._covariance, self._scale, (left, self._sides[1]))

    def __matmul__(self, matrix: ArrayLike) -> Unknown:
        side = self._side(matrix)
        right = self._passed(self._sides[1], side.mT if side.ndim > 1 else side)
        return Unknown(self._covariance, self._scale, (self._sides[0], right))

    def _side(self, matrix: ArrayLike) -> Floats:
        return as_floats(matrix, f"The matrix beside the covariance {self._covariance.name!r}")

    def _passed(self, inner: Floats | None, outer: Floats) -> Floats:
        name, dim = self._covariance.name, self._covariance.dim
        if self._has_matrices and self._sides[0] is None and self._sides[1] is None:
            raise ModelError(
                f"{name!r} already multiplies a matrix M. Write (R @ M @ R.T) * the covariance."
            )
        columns = dim if inner is None else inner.shape[1]
        fits = 1 <= outer.ndim <= 3 and 0 not in outer.shape and columns in (None, outer.shape[-1])
        matrices = outer[(None,) * (3 - outer.ndim)]
        if not fits or (inner is not None and len({len(inner), len(matrices)} - {1}) > 1):
            raise ModelError(
                f"In R @ S @ R.T for the covariance {name!r}, R must have shape "
                f"(m, {columns or 'k'}), or one such matrix for each member, not {outer.shape}."
            )
        return matrices if inner is None else matrices @ inner

    @property
    def _through(self) -> Floats | None:
        """R, (n, m, k), once both sides have been checked."""
        left, right = self._sides
        if left is None and right is None:
            return None
        if (
            left is None
            or right is None
            or left.shape != right.shape
            or some(abs(left - right) > ROUNDING * abs(left).max(axis=2, keepdims=True))
        ):
            raise ModelError(
                f"The covariance {self._covariance.name!r} needs the same matrix on both sides: "
                "R @ S @ R.T, or R @ S @ R.mT with a matrix for each member."
            )
        return left

    def _checked(self, scale: object, what: str) -> Floats:
        """What may be a matrix is left for its factor to judge, as it may have negative entries."""
        array = as_floats(scale, what)
        is_square = array.ndim > 1 and array.shape[-1] == array.shape[-2] > 1
        return array if is_square else as_variances(array, what)

    @property
    def _has_matrices(self) -> bool:
        """Whether, in `cov=`, the scale is (d, d) or (n, d, d) rather than a number per member."""
        return self._scale.ndim > 2 or (self._scale.ndim == 2 and self._scale.shape[1] > 1)

    def __truediv__(self, divisor: ArrayLike) -> Unknown:
        values = as_floats(divisor, f"The divisor of the covariance {self._covariance.name!r}")
        with np.errstate(divide="ignore", over="ignore"):
            return self * (1 / values)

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
        self._mask = _mask(structure, self._dim or 1, name)
        self._mask.flags.writeable = False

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
        matrix = as_floats(value, what)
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
    array = as_floats(value, what)
    if some(array < 0):
        raise ModelError(f"{what} must not be negative, but holds {first_entry(array, array < 0)}.")
    return array


def _mask(structure: str | ArrayLike, dim: int, name: str) -> Bools:
    what = f"The structure of {name!r}"
    require_memory(dim * dim, f"The covariance {name!r}, of dim {dim:,},")
    if isinstance(structure, str):
        if structure not in ("full", "diagonal"):
            raise ModelError(f'{what} must be "full", "diagonal" or a mask, not {structure!r}.')
        return np.ones((dim, dim), bool) if structure == "full" else np.eye(dim, dtype=bool)
    entries = as_floats(structure, what)
    mask: Bools = entries == 1
    if mask.shape != (dim, dim) or (entries != mask).any():
        raise ModelError(f"{what} must be a boolean mask of shape {(dim, dim)}.")
    block, active = mask.argmax(axis=1), mask.diagonal()
    if (mask != ((block[:, None] == block) & active & active[:, None])).any():
        raise ModelError(
            f"{what} must consist of blocks: coordinates that may covary are all true with "
            "each other and on the diagonal, and false with the rest."
        )
    return mask
