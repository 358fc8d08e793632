"""Where REML cannot compare two values of a parameter.

It integrates the flat variables out at density 1. So if a parameter changes how they reach the
data, the evidence changes by a Jacobian that has nothing to do with the fit.
"""

import numpy as np

from gaussbp._util.arrays import Bools, Floats
from gaussbp.graph.flat import FlatGraph
from gaussbp.inference.simulation import propagated
from gaussbp.learning.parameters.surface import Built, Surface
from gaussbp.messages.rows import ROUNDING


def reaching_flat(surface: Surface, built: Built) -> Bools:
    """The parameters on which the design of the flat variables depends."""
    graph, found = built.solver.graph, np.zeros(len(built.theta), bool)
    if not (graph.latent & ~graph.defined).any():
        return found
    design, size = _design(graph)
    for j, step in enumerate(np.diag(surface.scale / 100)):
        if near := surface.built(built.theta + step) or surface.built(built.theta - step):
            with np.errstate(invalid="ignore"):
                found[j] = (abs(_design(near.solver.graph)[0] - design) > ROUNDING * size).any()
    return found


@np.errstate(all="ignore")
def _design(graph: FlatGraph) -> tuple[Floats, Floats]:
    """How the data's means move with one arbitrary change in the flat variables; and its terms."""
    is_latent, matrix = np.isnan(graph.value), graph.matrix(graph.parents)
    change = np.random.default_rng(0).uniform(1, 2, len(is_latent))
    change *= is_latent & ~graph.defined.repeat(graph.dim)
    x = propagated(graph, matrix.multiply(is_latent[:, None]).tocsr(), change[None])[0]
    return (matrix @ x)[~is_latent], (abs(matrix) @ abs(x))[~is_latent]
