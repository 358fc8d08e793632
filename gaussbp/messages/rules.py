"""The two sum-product rules, and the factor that they act on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from gaussbp._util.arrays import Floats, starts
from gaussbp.messages.elimination import Conditional, compress, integrate
from gaussbp.messages.rows import Rows, stack


@dataclass(frozen=True)
class Potential:
    """A factor's density, as rows on its neighbours' coordinates laid end to end.

    For child ~ N(A·parent + b, Σ) and W Σ Wᵀ = diag(v), the rows are W(A·parent − child) = −W b.
    They treat the child like any other neighbour, so one rule serves both directions.
    """

    rows: Rows
    dims: Sequence[int]


def whitened(rows: Rows, whiten: Floats) -> Rows:
    """Rows whose noise has covariance Σ, made independent by its W."""
    return replace(rows, table=whiten @ rows.table, terms=abs(whiten) @ rows.terms)


def product(messages: Sequence[Rows]) -> Rows:
    """Variable to factor, and a belief: m(x) = ∏ₖ mₖ(x)."""
    return compress(stack(messages))


def pass_through(
    factor: Potential, incoming: Sequence[Rows | None]
) -> tuple[Rows, list[Conditional]]:
    """Factor to variable: m(t) = ∫ f(x, t) ∏ⱼ mⱼ(xⱼ) dx.

    `incoming` has a message for each neighbour, and None for the target t. Also returns each
    other neighbour's conditional given t, which is what backward sampling draws from.
    """
    own = np.split(np.arange(factor.rows.dim), starts(np.array(factor.dims, int))[1:-1])
    sources = [(j, message) for j, message in enumerate(incoming) if message is not None]
    bounds = starts(np.array([message.dim for _, message in sources], int)).tolist()
    if not sources:
        return factor.rows, []

    # Lay the sources' coordinates first, as they are the ones to integrate out.
    order = [j for j, _ in sources] + [j for j, message in enumerate(incoming) if message is None]
    columns = np.argsort(np.concatenate([own[j] for j in order]))
    joint = [message.placed(columns[own[j]], len(columns)) for j, message in sources]
    joint.append(factor.rows.placed(columns, len(columns)))
    message, conditional = integrate(stack(joint), bounds[-1])
    return message, [conditional.part(slice(*span)) for span in pairwise(bounds)]
