"""The posterior as one sparse precision matrix and one information vector."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gaussbp._util.arrays import Bools, Ints
from gaussbp._util.memory import require_memory
from gaussbp.errors import InconsistentObservationsError, ModelError
from gaussbp.graph.covariances import Values, resolve
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.gaps import without_hidden_gaps
from gaussbp.graph.model import FactorGraph, flatten
from gaussbp.graph.names import Names
from gaussbp.graph.tree import require_well_founded
from gaussbp.messages.rows import ROUNDING, drop_rounding
from gaussbp.planning.whitening import whitening_matrix


@dataclass(frozen=True, eq=False)
class SparseForm:
    """The posterior density of the n latent coordinates x is ∝ exp(−½ xᵀJx + hᵀx).

    Attributes
    ----------
    precision : (n, n) scipy.sparse.csr_array
        J, which is singular if the posterior is improper.
    information : (n,) scipy.sparse.csr_array
        h.
    index : dict
        By name, each coordinate's place in x, in the variable's shape; −1 where it is observed.
    """

    precision: Any
    information: Any
    index: Mapping[str, Ints]


def sparse_form(graph: FactorGraph, covariances: Values = None) -> SparseForm:
    """The posterior's precision and information vector, for any graph, cycles included.

    Raises
    ------
    ModelError
        If a singular factor constrains latent coordinates, so that the precision is infinite.
    InconsistentObservationsError
        If a singular factor involves observed values alone, and they break it.

    Examples
    --------
    >>> g = FactorGraph()
    >>> x = g.add_variable("x", size=3, observed=[4, np.nan, np.nan])
    >>> _ = g.add_factor(x[1:], mean=x[:-1], var=0.5)
    >>> form = sparse_form(g)
    >>> form.precision.toarray().tolist(), form.information.toarray(), form.index["x"]
    ([[4.0, -2.0], [-2.0, 2.0]], array([8., 0.]), array([-1,  0,  1]))
    """
    from scipy.sparse import csr_array, diags_array

    flat = flatten(graph, clumped=False)
    require_well_founded(flat)
    flat = without_hidden_gaps(flat, values := resolve(flat.covariances, covariances))
    noise, is_latent = flat.noise(values), np.isnan(flat.value)
    has_row = np.repeat(flat.defined, flat.dim)

    # Each factor says that W (x − Ax − b) has independent entries, of known variances.
    W = whitening_matrix(flat, noise.whiten_at, noise.whiten)
    residual = diags_array(has_row.astype(float), format="csr") - flat.matrix(flat.parents)
    known, offsets = np.where(is_latent, 0.0, flat.value), flat.offsets()
    coef, target = residual[:, is_latent], W @ (offsets - residual @ known)
    rows = W @ coef

    if (is_exact := has_row & (noise.variance == 0)).any():
        sizes = abs(W[is_exact])
        binds = (abs(rows[is_exact]) > ROUNDING * (sizes @ abs(coef))).sum(axis=1) > 0
        miss = drop_rounding(target[is_exact], sizes @ (abs(offsets) + abs(residual) @ abs(known)))
        _require_idle(flat, np.flatnonzero(is_exact), binds, miss != 0)

    require_memory(6 * _most_entries(flat, rows), "The precision matrix")
    with np.errstate(over="ignore"):
        weighted = (diags_array(1 / np.where(noise.variance > 0, noise.variance, np.inf)) @ rows).T
    half, information = csr_array(weighted @ rows) / 2, weighted @ target
    if not (np.isfinite(half.data).all() and np.isfinite(information).all()):
        raise ModelError("The precision is beyond the floating-point range. Rescale the model.")
    precision = csr_array(half + half.T)
    precision.sort_indices()
    places = np.where(is_latent, np.cumsum(is_latent) - 1, -1)
    index = {name: flat.view(places, v).reshape(v.shape) for name, v in flat.named.items()}
    return SparseForm(precision, csr_array(information), index)


def _require_idle(graph: FlatGraph, rows: Ints, binds: Bools, is_broken: Bools) -> None:
    """A noise-free row is harmless only if it has no latent coordinate, and holds."""
    if not (binds | is_broken).any():
        return
    nodes = np.searchsorted(graph.start, rows[binds if binds.any() else is_broken], "right") - 1
    factor, child = Names(graph).factor(int(nodes[0])), Names(graph).variable(int(nodes[0]))
    if not binds.any():
        fault = "cannot hold" if child == factor else f"breaks its factor {factor!r}"
        raise InconsistentObservationsError(
            f"The noise-free observation {child!r} {fault}. "
            "Correct the data, or give the noise a variance."
        )
    gives = "has" if child == factor else f"gives {child!r}"
    others = len(np.unique(nodes)) - 1
    raise ModelError(
        f"The posterior has no precision matrix: the factor {factor!r} {gives} no variance "
        f"in some direction{f' (and {others:,} more are singular too)' * bool(others)}, so the "
        "precision is infinite there. gbp.infer takes singular factors; for a matrix, substitute "
        "what is determined, or give it a variance."
    )


def _most_entries(graph: FlatGraph, rows: Any) -> float:
    """A bound that counts by rows, or by blocks of nodes, whichever is less."""
    links, dim = graph.parents, (graph.dim * graph.latent).astype(float)
    width, squares = (
        own + np.bincount(links.factor, own[links.node], len(dim)) for own in (dim, dim**2)
    )
    by_blocks = dim @ dim + (width**2 - squares).sum()
    by_rows = (np.diff(rows.indptr).astype(float) ** 2).sum()
    return float(min(by_blocks, by_rows, rows.shape[1] ** 2))
