"""What the rest of a tree says of each of some factor nodes' residuals."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats, Ints, some, starts
from gaussbp._util.memory import require_memory
from gaussbp.engines.tree import Passes
from gaussbp.engines.wide import WidePass
from gaussbp.messages.noise import unwhitening
from gaussbp.planning.equations import Equations


class LeftOut(NamedTuple):
    """Without node i, the density of W·residual is ∝ exp(rᵀx − ½xᵀKx).

    Attributes
    ----------
    r, K : (nodes, dim) and (nodes, dim, dim)
    unwhiten : W⁻¹, (nodes or 1, dim, dim), unless it is the identity
    terms : (nodes, dim), what the diagonal of K was taken from, if K is a difference
    """

    r: Floats
    K: Floats
    unwhiten: Floats | None
    terms: Floats | None


def left_out(passes: Passes, factors: Ints) -> Iterator[LeftOut]:
    """For factors of one dim, in ascending order: what each pass finds, the quickest first."""
    equations = passes.tree.equations
    dim = int(equations.rows[factors[0]])
    require_memory(8 * (len(factors) + 1) * dim**2, f"Leaving out nodes of dim {dim:,}")
    rows = equations.row_at[factors, None] + np.arange(dim)
    entries = np.zeros(len(equations.target), np.int64)
    entries[rows] = dim
    wanted, unwhiten = starts(entries), _unwhitening(equations, factors, dim)
    for each in passes:
        if (found := each.residuals(wanted)) is None:
            continue
        terms = None
        if found.terms is not None:
            terms = found.terms.reshape(-1, dim * dim)[:, :: dim + 1]
        elif isinstance(each, WidePass):  # its rounding is relative to each row's own weight
            with np.errstate(divide="ignore"):
                terms = 1 / equations.variance[rows]
        yield LeftOut(found.r[rows, 0], found.K.reshape(-1, dim, dim), unwhiten, terms)


def _unwhitening(equations: Equations, factors: Ints, dim: int) -> Floats | None:
    at = equations.whiten_at[factors]
    if not some(at >= 0):
        return None
    at = at if np.ptp(at) else at[:1]
    whiten = equations.whiten[at.clip(0)[:, None] + np.arange(dim * dim)].reshape(-1, dim, dim)
    whiten[at < 0] = np.eye(dim)
    return unwhitening(whiten)
