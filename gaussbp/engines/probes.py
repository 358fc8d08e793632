"""A rewrite that makes the downward pass deliver the gradient.

A probe is a node δ that is added to one factor's mean and held at zero, so it changes nothing.
The message that reaches it is the likelihood as a function of δ, which `Score` needs. No
covariance is inverted, and the engines need nothing new.
"""

from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Bools, Ints
from gaussbp.graph.flat import Links
from gaussbp.graph.traversal import grouped
from gaussbp.messages.noise import unwhitening
from gaussbp.planning.equations import Equations, Extension
from gaussbp.planning.rewrite import LONG, joined
from gaussbp.planning.tree import GROUND, Tree, hang


class Probes(NamedTuple):
    """Those of one dim d: their n positions in the tree, and the (n, d) rows that they shift."""

    positions: Ints
    rows: Ints


def probed(equations: Equations, tree: Tree, unknown: Bools) -> tuple[Tree, list[Probes]]:
    """`equations`, hung as `tree` is, with a probe on each factor that has an `unknown` row."""
    equations = _row_by_row(equations, _factors_with(equations, unknown))
    factors = _factors_with(equations, unknown)
    dims, extension = equations.rows[factors], Extension(equations)
    ones = extension.coef(np.ones(dims.max(initial=1)))
    zeros = extension.rows(np.zeros(dims.max(initial=1)), 0.0)

    # A factor without latent neighbours hangs from an anchor, as a root gets no message.
    anchor, probes = extension.nodes(np.ones(1, int)), extension.nodes(dims)
    extension.link(Links.of(extension.factors(zeros, np.ones(1, int)), anchor, ones))
    lone = factors[~np.isin(factors, equations.links.factor)]
    extension.link(Links.of(lone, anchor, extension.coef(np.zeros(dims.max(initial=1)))))
    extension.link(_shifts(equations, extension, Links.of(factors, probes, ones, True)))
    extension.link(Links.of(extension.factors(zeros, dims), probes, ones, True))

    tree = hang(extension.done(), tops=np.append(tree.node[tree.above == GROUND], anchor))
    return tree, [
        Probes(
            tree.position[probes[dims == dim]],
            equations.row_at[factors[dims == dim], None] + np.arange(dim),
        )
        for dim in np.unique(dims)
    ]


def _shifts(equations: Equations, extension: Extension, links: Links) -> Links:
    """Where a variance multiplies a known matrix, δ enters through W⁻¹, to shift each noise alone.

    The W of a correlated unknown is not in `whiten` yet, and its δ shifts the mean itself.
    """
    at, dims = equations.whiten_at[links.factor], equations.rows[links.factor]
    known, coef_at = (at >= 0) & (at < len(equations.whiten)), links.coef_at.copy()
    for dim in np.unique(dims[known]):
        own = known & (dims == dim)
        first, which = np.unique(at[own], return_inverse=True)
        W = equations.whiten[first[:, None] + np.arange(dim * dim)].reshape(-1, dim, dim)
        coef_at[own] = extension.coef(unwhitening(W)) + dim * dim * which
    return links._replace(coef_at=coef_at, diagonal=~known)


def _factors_with(equations: Equations, rows: Bools) -> Ints:
    present = np.flatnonzero(equations.rows)
    return present[np.isin(equations.row_at[present], np.flatnonzero(rows))]


def _row_by_row(equations: Equations, factors: Ints) -> Equations:
    """A long observed vector would need a dense probe, so it becomes a factor for each row."""
    links, rows = equations.links, equations.rows
    width = np.bincount(links.factor, equations.dim[links.node], len(rows))
    long = factors[((rows > np.maximum(LONG, width)) & (equations.whiten_at < 0))[factors]]
    if not len(long):
        return equations
    extension = Extension(equations.without(long))
    order, bounds = grouped(links.factor, len(rows))
    for factor in long:
        own, each = order[bounds[factor] : bounds[factor + 1]], np.arange(rows[factor])
        pieces = extension.factors(
            equations.row_at[factor] + each, np.ones_like(each), equations.observes[factor]
        )
        if len(own):
            matrix = np.hstack([equations.matrix(link) for link in own])
            hub = joined(equations, extension, links.node[own])
            extension.link(Links.of(pieces, hub, extension.coef(matrix) + matrix.shape[1] * each))
    return extension.done()
