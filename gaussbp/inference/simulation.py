"""`simulate`: draws from the prior."""

from typing import Any

import numpy as np

from gaussbp._util.arrays import Floats, Seed, as_count, as_generator, ranges
from gaussbp._util.memory import require_memory
from gaussbp._util.text import counted
from gaussbp.errors import ImproperPosteriorError, ModelError
from gaussbp.graph.covariances import Values, resolve
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.model import FactorGraph, flatten
from gaussbp.graph.names import Names
from gaussbp.graph.tree import parents_first, require_well_founded
from gaussbp.planning.whitening import unwhitening_matrix


def simulate(
    graph: FactorGraph, n: int, rng: Seed = None, covariances: Values = None
) -> dict[str, Floats]:
    """Joint draws from the prior, observed variables included. The graph may have cycles.

    An observed variable that no factor defines is an input, and keeps its value.

    Parameters
    ----------
    graph : FactorGraph
    n : int
    rng : int or numpy.random.Generator, optional
    covariances : dict, optional
        A value for each `Covariance` in the graph, by name.

    Returns
    -------
    dict
        For each variable's name, an array with the draws on the first axis.

    Raises
    ------
    ImproperPosteriorError
        If a latent variable has a flat prior, from which nothing can be drawn.
    ModelError
        If the graph has a factor from `observe`, which has no direction to draw in.

    Examples
    --------
    >>> g = FactorGraph()
    >>> x = g.add_variable("x", size=5)
    >>> _ = g.add_factor(x[0], var=1), g.add_factor(x[1:], mean=x[:-1], var=1)
    >>> simulate(g, 100, rng=0)["x"].shape
    (100, 5)
    """
    flat = flatten(graph, clumped=False)
    n, generator = as_count(n, "The number of draws"), as_generator(rng)
    values, count = resolve(flat.covariances, covariances), len(flat.value)
    require_well_founded(flat)
    if flat.shown < len(flat.dim):
        name = flat.member(flat.shown)[0].name
        raise ModelError(
            f"simulate draws each variable from its parents, but the factor {name!r} of observe "
            f"defines no variable. For the prior without it, pass g.without({name!r}); for draws "
            "that respect it, use gbp.infer(g).sample."
        )
    undefined = flat.latent & ~flat.defined
    if undefined.any():
        raise ImproperPosteriorError(
            f"{Names(flat).variable(int(undefined.argmax()))!r} has a flat prior, from which "
            "nothing can be drawn. Give it a prior with add_factor, or an observed value."
        )
    require_memory(
        4 * n * max(count, 1),
        f"{counted(n, 'draw')} of {counted(count, 'coordinate')}",
        "Draw in batches, passing the same Generator each time.",
    )

    # x = A x + b + noise is a triangular system once parents come before children.
    whiten_at, whiten, variance = flat.noise(values)
    draws = generator.standard_normal((n, count)) * np.sqrt(variance)
    if len(whiten):
        draws = np.ascontiguousarray(draws @ unwhitening_matrix(flat, whiten_at, whiten).T)
    draws += np.where(np.repeat(flat.defined, flat.dim), flat.offsets(), flat.value)
    parts = flat.by_variable(propagated(flat, flat.matrix(flat.parents), draws))
    return {name: flat.named[name]._with_marks(own, "draws") for name, own in parts.items()}


def propagated(graph: FlatGraph, matrix: Any, shocks: Floats) -> Floats:
    """Solves x = A x + shock in place, for each row. Parents come first, so A is triangular."""
    from scipy.sparse import eye_array, safely_cast_index_arrays
    from scipy.sparse.linalg import spsolve_triangular

    if shocks.size:
        nodes = parents_first(graph)
        order = ranges(graph.start[nodes], graph.dim[nodes])
        system: Any = eye_array(len(order), format="csr") - matrix[order][:, order]
        # In SciPy 1.15, the solver does not narrow its own indices.
        system.indices, system.indptr = safely_cast_index_arrays(system, np.intc)
        shocks[:, order] = spsolve_triangular(system, shocks[:, order].T, unit_diagonal=True).T
    return shocks
