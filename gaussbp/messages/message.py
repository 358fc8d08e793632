"""`Message`: the paper's triplet (c, C, u) and its algebra."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from gaussbp._util.arrays import Floats, Ints, as_count, as_floats
from gaussbp._util.display import markup
from gaussbp._util.labels import Axis, Index, as_labelled, has_labels
from gaussbp._util.text import one_line
from gaussbp._util.threads import cached_property
from gaussbp.errors import ImproperPosteriorError, InconsistentObservationsError, ModelError
from gaussbp.messages.elimination import Conditional, compress, integrate
from gaussbp.messages.noise import SLACK, decorrelate
from gaussbp.messages.rows import Rows, log_normal, stack
from gaussbp.messages.rules import Potential, pass_through, whitened


class Message:
    """The function m(x) = c · exp(−½ xᵀCx + uᵀx) · δ(Ex − e) of a vector x.

    It need not integrate to 1, or at all: C may be singular. The δ stands for exact
    `constraints`, which most messages do not have. Messages are immutable.

    Parameters
    ----------
    log_c : float
    C : (d, d) array
        Positive semidefinite. A number will do for d = 1.
    u : (d,) array
        In the column space of C, as for every message of a Gaussian model.

    Examples
    --------
    >>> prior = Message.gaussian(0.0, 4.0)
    >>> likelihood = Message.gaussian(3.0, 0.0).to_parent(1.0, cov=2.0)   # y = 3, y ~ N(x, 2)
    >>> belief = prior * likelihood
    >>> belief.C, belief.u, belief.mean
    (array([[0.75]]), array([1.5]), array([2.]))
    """

    _rows: Rows
    _labels: Index = None  # of the coordinates, if its arguments had some

    def __init__(self, log_c: float, C: ArrayLike, u: ArrayLike) -> None:
        own = _coordinates()
        u, C, self._labels = _along(u, "u", own), _along(C, "C", own, own), own.labels
        linear = _vector(u, "u")
        whiten, weight = _noise(C, len(linear), "C")
        # C = L diag(weight) Lᵀ with L = W⁻¹, so the rows are Lᵀ, of variance 1/weight.
        tilt, kept = whiten @ linear, weight > 0
        if (abs(tilt) > SLACK * (abs(whiten) @ abs(linear)))[~kept].any():
            raise ModelError("u must lie in the column space of C: no Gaussian has this triplet.")
        variance = 1 / weight[kept]
        lower = np.asarray(np.linalg.inv(whiten), float)
        rows = Rows.of(lower.T[kept], tilt[kept] * variance, variance)
        at_zero = log_normal(rows.target[:, 0], variance).sum()
        log_scale = float(_vector(log_c, "log_c", 1)[0] - at_zero)
        self._rows = compress(replace(rows, log_scale=log_scale))

    @classmethod
    def _of(cls, rows: Rows, labels: Index = None) -> "Message":
        message = cls.__new__(cls)
        message._rows, message._labels = compress(rows), labels
        if message._rows.clash and message._rows.clash.contradiction:
            raise InconsistentObservationsError("The exact constraints contradict each other.")
        return message

    @classmethod
    def flat(cls, dim: int = 1) -> "Message":
        """The function 1, which says nothing."""
        return cls._of(Rows.flat(as_count(dim, "dim", 1)))

    @classmethod
    def gaussian(cls, mean: ArrayLike, cov: ArrayLike) -> "Message":
        """The density N(x; mean, cov). `cov` may be singular; zero gives a point mass."""
        own = _coordinates()
        mean, cov = _along(mean, "mean", own), _along(cov, "cov", own, own)
        centre = _vector(mean, "mean")
        whiten, variance = _noise(cov, len(centre), "cov")
        rows = Rows.of(np.eye(len(centre)), centre, variance)
        return cls._of(whitened(rows, whiten), own.labels)

    @property
    def dim(self) -> int:
        """The number of coordinates of x."""
        return self._rows.dim

    @property
    def log_c(self) -> float:
        """log c. It is infinite after the same constraint has been multiplied in twice."""
        _, z, v = self._soft
        return self._log_scale + float(log_normal(z, v).sum())

    @property
    def C(self) -> Floats:
        """The precision, (d, d)."""
        R, _, v = self._soft
        root = R / np.sqrt(v)[:, None]
        return root.T @ root

    @property
    def u(self) -> Floats:
        """The information vector, (d,)."""
        R, z, v = self._soft
        return R.T @ (z / v)

    @property
    def constraints(self) -> tuple[Floats, Floats]:
        """(E, e), of shapes (k, d) and (k,): the message is zero unless Ex = e."""
        exact = self._rows.variance == 0
        return self._rows.coef[exact], self._rows.target[exact, 0]

    @property
    def is_proper(self) -> bool:
        """Whether no direction is flat, so that `mean` and `cov` exist."""
        return len(self._rows.table) == self.dim

    @property
    def mean(self) -> Floats:
        """The mean of the normalised message, (d,)."""
        return self._distribution.offset[:, 0].copy()

    @property
    def cov(self) -> Floats:
        """The covariance of the normalised message, (d, d)."""
        return self._distribution.root @ self._distribution.root.T

    @property
    def var(self) -> Floats:
        """The diagonal of `cov`."""
        return self.cov.diagonal().copy()

    @property
    def log_integral(self) -> float:
        """log ∫ m(x) dx, infinite if a direction is flat. For a belief, it is the log evidence."""
        return self._log_scale if self.is_proper else np.inf

    def logpdf(self, x: ArrayLike) -> float | Floats:
        """log m(x), not normalised, at one point (d,) or at many (..., d); −inf off a constraint.

        For d = 1 the last axis may be left out.
        """
        points = as_floats(_along(x, "x", _coordinates(self._labels)) if self.dim > 1 else x, "x")
        if self.dim == 1 and points.shape[-1:] != (1,):
            points = points[..., None]
        if points.shape[-1:] != (self.dim,):
            raise ModelError(f"x has shape {points.shape}, but the message has dim {self.dim}.")
        (R, z, v), (E, e) = self._soft, self.constraints
        value = self._log_scale + log_normal(points @ R.T - z, v).sum(axis=-1)
        off = abs(points @ E.T - e) > SLACK * (abs(points) @ abs(E.T) + self._constraint_terms)
        result = np.where(off.any(axis=-1), -np.inf, value)
        return result if result.ndim else float(result)

    def __mul__(self, other: "Message") -> "Message":
        """The product: log c, C and u add."""
        if not isinstance(other, Message):
            return NotImplemented
        if other.dim != self.dim:
            raise ModelError(f"Messages of dims {self.dim} and {other.dim} cannot be multiplied.")
        own, rows = _coordinates(self._labels), other._rows
        if (order := own.order(other._labels, "The second message")) is not None:
            rows = rows.placed(np.argsort(order), self.dim)
        return Message._of(stack([self._rows, rows]), own.labels)

    def to_parent(self, A: ArrayLike, b: ArrayLike = 0.0, *, cov: ArrayLike) -> "Message":
        """From x to p through x ~ N(Ap + b, cov): the function ∫ m(x) N(x; Ap + b, cov) dx."""
        own, parent = _coordinates(self._labels), _coordinates()
        matrix = _matrix(_along(A, "A", own, parent), "A", rows=self.dim)
        rows, _ = pass_through(_factor(matrix, b, cov, own), [None, self._rows])
        return Message._of(rows, parent.labels)

    def to_child(self, A: ArrayLike, b: ArrayLike = 0.0, *, cov: ArrayLike) -> "Message":
        """From x to y through y ~ N(Ax + b, cov): the function ∫ m(x) N(y; Ax + b, cov) dx."""
        own, child = _coordinates(self._labels), _coordinates()
        matrix = _matrix(_along(A, "A", child, own), "A", columns=self.dim)
        rows, (conditional,) = pass_through(_factor(matrix, b, cov, child), [self._rows, None])
        require_proper(conditional)
        return Message._of(rows, child.labels)

    def marginal(self, keep: ArrayLike) -> "Message":
        """Integrate out all but the coordinates `keep`."""
        kept, others = self._split(keep)
        rows = self._rows.placed(np.argsort(np.append(others, kept)), self.dim)
        rows, conditional = integrate(rows, len(others))
        require_proper(conditional)
        return Message._of(rows, self._labels_at(kept))

    def condition(self, coordinates: ArrayLike, values: ArrayLike) -> "Message":
        """Fix some coordinates at `values`: a function of the others, not normalised."""
        fixed, others = self._split(coordinates)
        values = _along(values, "values", _coordinates(self._labels_at(fixed)))
        point = _vector(values, "values", len(fixed))
        pins = Rows.of(np.eye(self.dim)[fixed], point, np.zeros(len(fixed)))
        return Message._of(stack([self._rows, pins]), self._labels).marginal(others)

    def _labels_at(self, coordinates: Ints) -> Index:
        return None if self._labels is None else self._labels[coordinates]

    def _unscaled(self) -> "Message":
        """The same C, u and constraints, with the scale of a density."""
        message = Message.__new__(Message)
        message._rows = replace(self._rows, log_scale=0.0, clash=None)
        return message

    def _distance(self, other: "Message") -> float:
        """The largest difference in C or u, in units of the precision; infinite if ranks differ."""
        if len(self._rows.table) != len(other._rows.table) or len(self._soft[2]) != len(
            other._soft[2]
        ):
            return np.inf
        root = np.sqrt(np.maximum(self.C.diagonal(), other.C.diagonal()))
        root[root == 0] = 1.0
        changes = abs(self.C - other.C) / root / root[:, None], abs(self.u - other.u) / root
        return float(max(change.max() for change in changes))

    def __repr__(self) -> str:
        E, e = self.constraints
        exact = f", where {one_line(E)} @ x = {one_line(e)}" if len(e) else ""
        triplet = f"log_c={self.log_c:.6g}, C={one_line(self.C)}, u={one_line(self.u)}"
        return f"<Message {triplet}{exact}>"

    def _repr_html_(self) -> str:
        return markup(self)

    @property
    def _log_scale(self) -> float:
        return np.inf if self._rows.clash else self._rows.log_scale

    @property
    def _soft(self) -> tuple[Floats, Floats, Floats]:
        soft = self._rows.variance > 0
        return self._rows.coef[soft], self._rows.target[soft, 0], self._rows.variance[soft]

    @property
    def _constraint_terms(self) -> Floats:
        return np.sqrt(self._rows.blur).compress(self._rows.variance == 0)

    @cached_property
    def _distribution(self) -> Conditional:
        return require_proper(integrate(self._rows, self.dim)[1])

    def _split(self, coordinates: ArrayLike) -> tuple[Ints, Ints]:
        chosen = np.atleast_1d(coordinates)
        valid = chosen.ndim == 1 and (chosen.dtype.kind in "iu" or not chosen.size)
        if not valid or len(set(chosen.tolist()) & set(range(self.dim))) != len(chosen):
            raise ModelError(
                f"Give distinct coordinates from 0 to {self.dim - 1}, not {coordinates!r}."
            )
        return chosen.astype(int), np.setdiff1d(np.arange(self.dim), chosen)


def require_proper(conditional: Conditional) -> Conditional:
    if conditional.flat.size:
        raise ImproperPosteriorError(
            "The integral diverges: the message is flat along a direction that it runs over. "
            "Multiply in a message that informs that direction first."
        )
    return conditional


def _factor(A: Floats, b: ArrayLike, cov: ArrayLike, child: Axis) -> Potential:
    """child ~ N(A·parent + b, cov), with the parent as its first neighbour."""
    size, b, cov = len(A), _along(b, "b", child), _along(cov, "cov", child, child)
    whiten, variance = _noise(cov, size, "cov")
    offset = _vector(b, "b", size) if np.ndim(b) else np.full(size, as_floats(b, "b"))
    rows = Rows.of(np.hstack([A, -np.eye(size)]), -offset, variance)
    return Potential(whitened(rows, whiten), [A.shape[1], size])


def _coordinates(labels: Index = None) -> Axis:
    return Axis("the message's coordinates", labels, columns=True)


def _along(value: ArrayLike, what: str, *axes: Axis | None) -> ArrayLike:
    """With its last axes in the order of these. An axis without labels takes the value's."""
    if not has_labels(value):
        return value
    given = as_labelled(value, what)
    return given.along(((None,) * given.values.ndim + axes)[-given.values.ndim :], what)


def _noise(value: ArrayLike, dim: int, what: str) -> tuple[Floats, Floats]:
    matrix = as_floats(value, what)
    if matrix.ndim == 0 and matrix == 0:
        matrix = np.zeros((dim, dim))
    whiten, variance = decorrelate(_matrix(matrix, what, dim, dim)[None], lambda _: what)
    return whiten[0], variance[0]


def _vector(value: ArrayLike, what: str, length: int | None = None) -> Floats:
    vector = np.atleast_1d(as_floats(value, what))
    if vector.ndim != 1 or length not in (None, len(vector)):
        raise ModelError(f"{what} has shape {vector.shape}; expected ({length or 'd'},).")
    return vector


def _matrix(
    value: ArrayLike, what: str, rows: int | None = None, columns: int | None = None
) -> Floats:
    matrix = np.atleast_2d(as_floats(value, what))
    if matrix.ndim != 2 or rows not in (None, len(matrix)) or columns not in (None, len(matrix.T)):
        raise ModelError(
            f"{what} has shape {matrix.shape}; expected ({rows or 'm'}, {columns or 'd'})."
        )
    return matrix
