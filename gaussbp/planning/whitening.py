"""The W of all of a graph's factors, along the diagonal of one sparse matrix."""

from typing import Any

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp.graph.flat import FlatGraph, Links
from gaussbp.messages.noise import unwhitening


def whitening_matrix(graph: FlatGraph, whiten_at: Ints, whiten: Floats) -> Any:
    """Each W starts at `whiten_at` in `whiten`, or is the identity where that is −1."""
    nodes, at = np.arange(len(graph.dim)), whiten_at[: len(graph.dim)]
    links = Links.of(nodes, nodes, np.where(at < 0, len(whiten), at), at < 0)
    return graph.matrix(links, np.append(whiten, np.ones(graph.dim.max(initial=0))))


def unwhitening_matrix(graph: FlatGraph, whiten_at: Ints, whiten: Floats) -> Any:
    """Its inverse."""
    inverses, is_mixed = np.zeros_like(whiten), whiten_at >= 0
    for dim in np.unique(graph.dim[is_mixed]).tolist():
        at = np.unique(whiten_at[is_mixed & (graph.dim == dim)])[:, None] + np.arange(dim**2)
        inverses[at] = unwhitening(whiten[at].reshape(-1, dim, dim)).reshape(at.shape)
    return whitening_matrix(graph, whiten_at, inverses)
