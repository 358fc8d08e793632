"""The nested multilevel regression of Papaspiliopoulos and Zanella, from arrays."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gaussbp._util.arrays import Floats, Ints, as_floats
from gaussbp.errors import ModelError
from gaussbp.graph.covariances import Unknown, as_variances
from gaussbp.graph.expressions import Affine, dot
from gaussbp.graph.model import FactorGraph
from gaussbp.graph.variables import Members, Variable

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

    The graph has the root "beta", a plate for each level, and the plate "y".

    Parameters
    ----------
    y : (n,) array
        In any order. NaN leaves a response latent, to be predicted.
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
    response = as_floats(y, "y", missing=True)
    X = None if design is None else as_floats(design, "design")
    if response.ndim != 1:
        raise ModelError(f"y must have one value per row, but has shape {response.shape}.")
    if X is not None and (X.ndim != 2 or len(X) != len(response)):
        raise ModelError(f"design has shape {X.shape}; expected ({len(response)}, d).")

    names = [level.name or f"beta_{depth}" for depth, level in enumerate(levels, 1)]
    designs = [_design(level, name) for level, name in zip(levels, names, strict=True)]
    dims = [None if X is None else X.shape[1]]
    for name, matrix in zip(reversed(names), reversed(designs), strict=True):
        if matrix is not None and matrix.shape[-2] != (dims[0] or 1):
            raise ModelError(
                f"The design of {name!r} has shape {matrix.shape}, but needs a row for each of "
                f"the {dims[0] or 1} coefficients that the design below it uses."
            )
        dims.insert(0, dims[0] if matrix is None else matrix.shape[-1])

    graph = FactorGraph()
    above = graph.add_variable("beta", dim=dims[0])
    if prior is not None:
        if not isinstance(prior, tuple | list) or len(prior) != 2:
            raise ModelError("prior must be (mean, cov), or None for a flat root.")
        graph.add_factor(above, mean=prior[0], cov=prior[1])
    below = [level.parent for level in levels[1:]] + [group]
    for level, name, matrix, dim, used in zip(levels, names, designs, dims[1:], below, strict=True):
        if (level.parent is None) != (above.size is None):
            rule = "hangs from the root, so it takes no" if above.size is None else "needs"
            raise ModelError(f"The level {name!r} {rule} parent=.")
        own = graph.add_variable(name, dim, _size(level, matrix, used), labels=level.labels)
        parent = _positions(level.parent, above, len(own), f"The parent of {name!r}")
        _add(graph, own, above, parent, matrix, level.cov, f"The cov of {name!r}")
        above = own

    rows = graph.add_variable("y", size=len(response), observed=response)
    leaf = _positions(group, above, len(response), "group")
    _add(graph, rows, above, leaf, X, noise_var, "noise_var")
    return graph


def _design(level: Level, name: str) -> Floats | None:
    matrix = None if level.design is None else as_floats(level.design, f"The design of {name!r}")
    if matrix is not None and matrix.ndim not in (2, 3):
        raise ModelError(
            f"The design of {name!r} has shape {matrix.shape}; expected (d, parent's d) or "
            "(size, d, parent's d), where d is 1 for scalar coefficients."
        )
    return matrix


def _size(level: Level, design: Floats | None, used: ArrayLike | None) -> int | None:
    if level.size is not None or level.labels is not None:
        return level.size
    if level.parent is not None:
        return int(np.size(level.parent))
    if design is not None and design.ndim == 3:
        return len(design)
    codes = np.asarray(used)
    return int(codes.max(initial=-1)) + 1 if codes.dtype.kind in "iu" and codes.size else 0


def _positions(keys: ArrayLike | None, plate: Variable, count: int, what: str) -> Ints:
    if keys is None and plate.size is None:
        return np.zeros(count, int)
    if isinstance(keys, str) or not hasattr(keys, "__len__") or len(keys) != count:  # type: ignore[arg-type]
        raise ModelError(f"{what} must have {count} entries, one for each row or group.")
    if plate.labels is not None:
        return plate.loc[list(keys) if isinstance(keys, tuple) else keys]._members
    codes = np.asarray(keys)
    if codes.size and (codes.dtype.kind not in "iu" or codes.min() < 0):
        raise ModelError(
            f"{what} must hold positions in {plate.name!r}: integers from 0. "
            "To use labels instead, give that Level its labels=."
        )
    return plate[codes]._members


def _add(
    graph: FactorGraph,
    child: Variable,
    above: Variable,
    parent: Ints,
    design: Floats | None,
    spread: Spread,
    what: str,
) -> None:
    """child[i] ~ N(design[i] · above[parent[i]], spread or spread[parent[i]])."""

    def add(which: Ints | slice, cov: Any) -> None:
        source: Members = above if above.size is None else above[parent[which]]
        mean: Affine = source
        if design is not None and child.observed is not None:
            mean = dot(design[which], source)
        elif design is not None:
            mean = source.__rmatmul__(design[which] if design.ndim == 3 else design)
        graph.add_factor(child if isinstance(which, slice) else child[which], mean=mean, cov=cov)

    if design is not None and design.ndim == 3 and len(design) != len(child):
        raise ModelError(
            f"The design of {child.name!r} has {len(design)} matrices for {len(child)} groups."
        )
    if isinstance(spread, Unknown):
        return add(slice(None), spread)
    if isinstance(spread, list | tuple) and any(isinstance(item, Unknown) for item in spread):
        _require_one_each(len(spread), above, what)
        order = np.argsort(parent, kind="stable")
        runs = np.split(order, np.searchsorted(parent[order], np.arange(1, len(spread))))
        for members, cov in zip(runs, spread, strict=True):
            if len(members):
                add(members, cov)
        return None
    values = (as_variances if child.dim is None else as_floats)(spread, what)
    if values.ndim in (1, 3) and (values.ndim == 3 or (child.dim or 1) == 1):
        _require_one_each(len(values), above, what)
        values = values[parent]
    return add(slice(None), values)


def _require_one_each(count: int, above: Variable, what: str) -> None:
    if count != above._count:
        raise ModelError(
            f"{what} has {count} entries, but there is one for each member of {above.name!r}, "
            f"which has {above._count}."
        )
