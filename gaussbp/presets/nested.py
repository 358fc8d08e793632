"""The nested multilevel regression of Papaspiliopoulos and Zanella, from arrays."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.gaps import filled, finite_noise
from gaussbp._util.labels import Axis, Labelled, as_labelled, labels_of
from gaussbp.errors import ModelError
from gaussbp.graph.covariances import Unknown, require_no_negatives
from gaussbp.graph.expressions import Affine, dot
from gaussbp.graph.model import FactorGraph
from gaussbp.graph.variables import Members, Variable
from gaussbp.presets.arguments import as_noise, with_labels

Spread: TypeAlias = ArrayLike | Unknown | Sequence[ArrayLike | Unknown]


@dataclass(frozen=True, eq=False)
class Level:
    """One level of `nested`: each group's coefficients are N(design · its parent's, cov).

    Parameters
    ----------
    cov : array, Covariance, or one of those for each parent
        (d, d) for the whole level, or (parents, d, d). For scalar coefficients, a number or
        (parents,). It may be singular.
    parent : (size,) array
        Each group's parent on the level above: its label if that level has labels, else its
        position. The first level has none, as all its groups hang from the root.
    design : (d, parent's d) or (size, d, parent's d) array, optional
        The identity by default.
    size : int, optional
        The number of groups. Needed only if the last ones are empty and nothing else counts them.
    labels : sequence, optional
    name : str, optional
        "beta_1" for the first level, and so on.
    """

    cov: Spread
    _: KW_ONLY
    parent: ArrayLike | None = None
    design: ArrayLike | None = None
    size: int | None = None
    labels: Iterable[Any] | None = None
    name: str | None = None


def nested(
    y: ArrayLike,
    group: ArrayLike,
    levels: Level | Sequence[Level],
    *,
    noise_var: Spread,
    design: ArrayLike | None = None,
    prior: tuple[ArrayLike, ArrayLike | Unknown] | None = None,
) -> FactorGraph:
    """A regression whose coefficients vary over nested groups, at any depth.

    The graph has the root "beta", a plate for each level, and the plate "y". Labelled arguments
    are aligned with the index of y, the levels' labels and the columns of the design.

    Parameters
    ----------
    y : (n,) array
        In any order. NaN leaves a response latent, to be predicted. Its row of the design may
        be NaN too.
    group : (n,) array
        Each row's group on the last level: its label if that level has labels, else its position.
        Groups may differ in size, and may be empty.
    levels : Level, or a list of them from the root down
    noise_var : number or Covariance, or one of those for each group on the last level
    design : (n, d) array, optional
        Row i of y is N(design[i] · its group's coefficients, noise_var). Without it, each
        group has a scalar mean.
    prior : (mean, cov), optional
        Of the root, which is flat by default.

    Examples
    --------
    >>> import gaussbp as gbp
    >>> g = gbp.nested([1, 3, 8, 10], [0, 0, 1, 1], gbp.Level(cov=6), noise_var=4)
    >>> gbp.infer(g).mean("beta_1")
    array([2.875, 8.125])
    """
    levels = [levels] if isinstance(levels, Level) else levels
    if (
        not isinstance(levels, Sequence)
        or not levels
        or not all(isinstance(x, Level) for x in levels)
    ):
        raise ModelError("levels must be a gbp.Level, or a list of them from the root down.")
    response, labels = as_labelled(y, "y", missing=True)
    response = response[:, 0] if response.shape[1:] == (1,) else response
    rows, columns = Axis("the rows of y", *labels[:1]), Axis("the coefficients", columns=True)
    X = None
    if design is not None:
        X = as_labelled(design, "design", missing=True).along((rows, columns), "design")
    if response.ndim != 1:
        raise ModelError(f"y must have one value per row, but has shape {response.shape}.")
    if X is not None and (X.ndim != 2 or len(X) != len(response)):
        raise ModelError(f"design has shape {X.shape}; expected ({len(response)}, d).")

    names = [level.name or f"beta_{depth}" for depth, level in enumerate(levels, 1)]
    designs = [_design(level, name) for level, name in zip(levels, names, strict=True)]
    dims, coefficients = [None if X is None else X.shape[1]], [columns]
    for name, matrix in zip(reversed(names), reversed(designs), strict=True):
        shape = () if matrix is None else matrix.values.shape
        if shape and shape[-2] != (dims[0] or 1):
            raise ModelError(
                f"The design of {name!r} has shape {shape}, but needs a row for each of "
                f"the {dims[0] or 1} coefficients that the design below it uses."
            )
        dims.insert(0, shape[-1] if shape else dims[0])
        if matrix is not None:
            own = (*matrix.labels[::-1], None)[0] if shape[-1] > 1 else None
            columns = Axis(f"the columns of the design of {name!r}", own, columns=True)
        coefficients.insert(0, columns)

    graph = FactorGraph()
    above = _Plate(graph.add_variable("beta", dim=dims[0]), Axis(""), coefficients[0])
    if prior is not None:
        _add_prior(graph, above, prior)
    below = [level.parent for level in levels[1:]] + [group]
    for depth, (level, name, matrix) in enumerate(zip(levels, names, designs, strict=True)):
        if (level.parent is None) != (above.variable.size is None):
            rule = "hangs from the root, so it takes no" if above.variable.size is None else "needs"
            raise ModelError(f"The level {name!r} {rule} parent=.")
        size = _size(level, matrix, below[depth])
        variable = graph.add_variable(name, dims[depth + 1], size, labels=level.labels)
        own = _Plate(variable, _groups(variable, level), coefficients[depth + 1])
        what = f"The parent of {name!r}"
        parent = _positions(level.parent, above.variable, own.members, len(variable), what)
        axes = own.members, own.coordinates, above.coordinates
        A = matrix and matrix.along(axes[-matrix.values.ndim :], f"The design of {name!r}")
        noises = _noises(level.cov, own, above, parent, f"The cov of {name!r}")
        with_labels(above.variable, above.members, above.coordinates)
        with_labels(variable, own.members, own.coordinates)
        _add(graph, variable, above.variable, parent, A, noises)
        above = own

    leaf = _positions(group, above.variable, rows, len(response), "group")
    noises, data, marks = [], response[:, None], np.zeros((len(response), 1), np.int8)
    for which, noise in _noises(noise_var, rows, above, leaf, "noise_var"):
        if isinstance(noise, np.ndarray) and not np.isfinite(noise).all():
            data, row = data.copy(), partial(_row, among=np.arange(len(data))[which])
            noise, data[which], marks[which] = finite_noise(
                noise.reshape(-1, 1), data[which], "noise_var", row
            )
            noise = noise[:, 0]
        noises.append((which, noise))
    if X is not None:
        X, more = filled(X[:, None], data, "design", _row)
        X, marks = X[:, 0], marks | more
    seen = graph.add_variable("y", size=len(response), observed=data[:, 0])
    with_labels(seen, rows, None)._mark(marks)
    _add(graph, seen, above.variable, leaf, X, noises)
    return graph


class _Plate(NamedTuple):
    variable: Variable
    members: Axis
    coordinates: Axis


def _row(i: int, among: Ints | None = None) -> str:
    return f"row {i if among is None else among[i]} of y"


def _groups(plate: Variable, level: Level) -> Axis:
    """A level's labels. If they are a column of a table, its other columns match as they stand."""
    whose = f"the groups of {plate.name!r}"
    if plate.labels is None:
        return Axis(whose)
    return Axis(whose, plate.labels, *labels_of(level.labels)[:1], stated=True)


def _add_prior(graph: FactorGraph, root: _Plate, prior: Any) -> None:
    if not isinstance(prior, tuple | list) or len(prior) != 2:
        raise ModelError("prior must be (mean, cov), or None for a flat root.")
    mean, cov, axes = prior[0], prior[1], (root.coordinates,) * 2
    if labels_of(mean):
        mean = as_labelled(mean, "The prior mean").along(axes, "The prior mean")
    if isinstance(cov, Unknown):
        cov = _in_order(cov, None, root.coordinates, "The prior cov")
    else:
        cov = as_noise(cov, "The prior cov", gaps=True).along(axes, "The prior cov")
        is_flat = (cov.diagonal() if cov.ndim == 2 else cov) == np.inf
        if is_flat.size and is_flat.all():
            return
        if cov.shape == root.variable.shape * 2 and is_flat.any():
            free = graph.add_variable("flat", dim=int(is_flat.sum()))
            mean = free.__rmatmul__(np.eye(len(cov))[:, is_flat]) + mean
            cov = np.where(is_flat[:, None] | is_flat, 0.0, cov)
    graph.add_factor(root.variable, mean=mean, cov=cov)


def _design(level: Level, name: str) -> Labelled | None:
    if level.design is None:
        return None
    matrix = as_labelled(level.design, f"The design of {name!r}")
    if matrix.values.ndim not in (2, 3):
        raise ModelError(
            f"The design of {name!r} has shape {matrix.values.shape}; expected (d, parent's d) "
            "or (size, d, parent's d), where d is 1 for scalar coefficients."
        )
    return matrix


def _size(level: Level, design: Labelled | None, used: ArrayLike | None) -> int | None:
    if level.size is not None or level.labels is not None:
        return level.size
    if level.parent is not None:
        return int(np.size(level.parent))
    if design is not None and design.values.ndim == 3:
        return len(design.values)
    codes = np.asarray(used)
    return int(codes.max(initial=-1)) + 1 if codes.dtype.kind in "iu" and codes.size else 0


def _positions(keys: Any, plate: Variable, rows: Axis, count: int, what: str) -> Ints:
    if keys is None and plate.size is None:
        return np.zeros(count, int)
    if isinstance(keys, str) or not hasattr(keys, "__len__") or len(keys) != count:
        raise ModelError(f"{what} must have {count} entries, one for each row or group.")
    if isinstance(keys, np.ma.MaskedArray) and np.ma.is_masked(keys):
        raise ModelError(f"{what} is masked in row {np.ma.getmaskarray(keys).argmax()}.")
    if labels := labels_of(keys):
        order = rows.order(labels[0], what)
        keys = np.asarray(keys) if order is None else np.asarray(keys)[order]
    if plate.labels is not None:
        return plate.loc[list(keys) if isinstance(keys, tuple) else keys]._members
    codes = np.asarray(keys)
    if codes.size and (codes.dtype.kind not in "iu" or codes.min() < 0):
        raise ModelError(
            f"{what} must hold positions in {plate.name!r}: integers from 0. "
            "To use labels instead, give that Level its labels=."
        )
    return plate[codes]._members


def _noises(
    spread: Spread, child: _Plate | Axis, above: _Plate, parent: Ints, what: str
) -> list[tuple[Ints | slice, Floats | Unknown]]:
    """Which members of a level, or rows of y, have which covariance."""
    dim = None if isinstance(child, Axis) else child.variable.dim
    members = child if isinstance(child, Axis) else child.members
    matrix = [None if isinstance(child, Axis) or (dim or 1) == 1 else child.coordinates] * 2

    def read(value: Any) -> Labelled:
        given = as_noise(value, what, gaps=isinstance(child, Axis))
        if dim is None:
            require_no_negatives(given.values, what)
        return given

    def shared(value: Any, members: Axis | None = None) -> Floats | Unknown:
        if isinstance(value, Unknown):
            return _in_order(value, members, matrix[0], what)
        return read(value).along(matrix, what)

    if isinstance(spread, Unknown):
        return [(slice(None), shared(spread, members))]
    if isinstance(spread, list | tuple) and any(isinstance(item, Unknown) for item in spread):
        _require_one_each(len(spread), above.variable, what)
        order = np.argsort(parent, kind="stable")
        runs = np.split(order, np.searchsorted(parent[order], np.arange(1, len(spread))))
        return [(run, shared(cov)) for run, cov in zip(runs, spread, strict=True) if len(run)]
    given = read(spread)
    if not (given.values.ndim == 3 or (given.values.ndim == 1 and (dim or 1) == 1)):
        return [(slice(None), shared(given))]
    values = given.along([_parents(above, given), *matrix], what)
    _require_one_each(len(values), above.variable, what)
    return [(slice(None), values[parent])]


def _in_order(unknown: Unknown, members: Axis | None, columns: Axis | None, what: str) -> Unknown:
    if not unknown._waits:
        return unknown
    is_one_matrix = unknown._has_matrices and unknown._scale.ndim == 2
    axes = (members, columns, columns)[is_one_matrix:]
    scale, side = Labelled(unknown._scale, unknown._labels).along(axes, what), unknown._left
    if side is not None and side.labels:
        side = Labelled(side.along((members, columns), what), (None, None, side.labels[2]))
    return Unknown(unknown._covariance, scale, (side, side))


def _parents(above: _Plate, given: Labelled) -> Axis | None:
    """Groups without labels go by their numbers, which `groupby` gives as a named index."""
    index, plate = (*given.labels, None)[0], above.variable
    if index is None or plate.size is None:
        return None
    if plate.labels is None and index.name is not None:
        numbers = Axis(above.members.whose, np.arange(plate.size), stated=True)
        if numbers.fits(index):
            return numbers
    return above.members


def _add(
    graph: FactorGraph,
    child: Variable,
    above: Variable,
    parent: Ints,
    design: Floats | None,
    noises: list[tuple[Ints | slice, Floats | Unknown]],
) -> None:
    """child[i] ~ N(design[i] · above[parent[i]], its noise)."""
    if design is not None and design.ndim == 3 and len(design) != len(child):
        raise ModelError(
            f"The design of {child.name!r} has {len(design)} matrices for {len(child)} groups."
        )
    for which, cov in noises:
        source: Members = above if above.size is None else above[parent[which]]
        mean: Affine = source
        if design is not None and child.observed is not None:
            mean = dot(design[which], source)
        elif design is not None:
            mean = source.__rmatmul__(design[which] if design.ndim == 3 else design)
        graph.add_factor(child if isinstance(which, slice) else child[which], mean=mean, cov=cov)


def _require_one_each(count: int, above: Variable, what: str) -> None:
    if count != above._count:
        raise ModelError(
            f"{what} has {count} entries, but there is one for each member of {above.name!r}, "
            f"which has {above._count}."
        )
