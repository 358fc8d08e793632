"""Partly missing values of `observe` factors, for whatever must not meet a hidden latent node."""

import math
from collections.abc import Mapping

import numpy as np

from gaussbp.graph.expressions import Expression
from gaussbp.graph.factors import Factor
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.spreads import Spread, spread_of
from gaussbp.messages.noise import Noise, unwhitening


def without_hidden_gaps(graph: FlatGraph, values: Mapping[str, Noise]) -> FlatGraph:
    """Each missing coordinate becomes 0 ~ N(0, 1/2π), which is the constant 1."""
    if not graph.latent[graph.shown :].any():
        return graph
    factors = [
        _filled(f, values) if f.child._variable._is_hidden and f.child._variable._is_latent else f
        for f in graph.factors
    ]
    return FlatGraph(graph.named, factors, graph.covariances)


def _filled(whole: Factor, values: Mapping[str, Noise]) -> Factor:
    factor, child, mean = whole._copy(), whole.child._variable._twin(), whole._mean
    is_seen = ~np.isnan(observed := np.asarray(child.observed)).reshape(-1, child._width)
    factor.child, child._observed = child, np.nan_to_num(observed)
    terms = tuple(term.scaled(is_seen * 1.0) for term in mean.terms)
    factor._mean = Expression(mean.size, mean.dim, terms, mean.offset * is_seen)
    whiten, variance = whole._spread.resolved(values)
    if whiten is None:
        factor._spread = Spread(np.where(is_seen, variance, 1 / math.tau))
    else:
        root = unwhitening(whiten) * np.sqrt(variance)[:, None] * is_seen[:, :, None]
        cov = root @ root.mT + ~is_seen[:, :, None] * np.eye(child._width) / math.tau
        factor._spread = spread_of(child, cov, None)
    return factor
