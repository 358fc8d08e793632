"""Exact rewrites that keep every dense step small, so the engines need no special cases."""

from dataclasses import replace

import numpy as np

from gaussbp._util.arrays import Ints, ranges, starts
from gaussbp._util.memory import require_memory
from gaussbp.graph.flat import FlatGraph, Links
from gaussbp.graph.traversal import grouped
from gaussbp.graph.variables import Variable
from gaussbp.planning.clumped import clumped
from gaussbp.planning.equations import Equations, Extension

LONG = 32
_FAN_IN = 8


def as_tree(equations: Equations, graph: FlatGraph) -> Equations:
    """The whole graph's equations, ready to be hung."""
    return rewritten(clumped(equations, graph), graph)


def rewritten(equations: Equations, graph: FlatGraph, whole: int | None = None) -> Equations:
    """Both rewrites. The node `whole` is left in one piece."""
    keep = None if whole is None else graph.member(whole)[0]
    long = [v for v in graph.variables.values() if v._width > LONG and v is not keep]
    if long:
        equations = _split_long_leaves(equations, graph, long)
    if not graph.has_sums and all(len(factor._mean.terms) < _FAN_IN for factor in graph.factors):
        return equations
    return with_partial_sums(equations)


def _split_long_leaves(equations: Equations, graph: FlatGraph, long: list[Variable]) -> Equations:
    """A long, childless vector with independent noise becomes a scalar node per missing value."""
    links, count = equations.links, len(graph.dim)
    own = (links.factor < count) & (links.factor != links.node)
    parent_width = np.bincount(links.factor[own], equations.dim[links.node[own]], count)
    eligible = (equations.whiten_at[:count] < 0) & (parent_width < graph.dim)
    eligible &= equations.rows[:count] > 0
    eligible[graph.parents.node] = False
    chosen = {}
    for variable in long:
        nodes = graph.nodes(variable)
        if graph.latent[nodes].any() and eligible[nodes[graph.latent[nodes]]].all():
            chosen[variable] = nodes
    if not chosen:
        return equations

    gone = np.zeros(len(equations.dim), bool)
    gone[np.concatenate(list(chosen.values()))] = True
    gone &= equations.dim > 0
    base = equations.without(links.factor[gone[links.node]])
    extension, split = Extension(replace(base, dim=base.dim * ~gone)), {}
    parents = np.flatnonzero(own)
    order, bounds = grouped(links.factor[parents], count)
    for variable, nodes in chosen.items():
        missing = np.isnan(graph.view(graph.value, variable))
        pieces = extension.nodes(missing.ravel().astype(int)).reshape(missing.shape)
        split[variable.name] = int(pieces[0, 0])
        for member in np.flatnonzero(gone[nodes]):
            node = nodes[member]
            own_links = parents[order[bounds[node] : bounds[node + 1]]]
            _split(equations, extension, graph, node, own_links, pieces[member])
    return replace(extension.done(), split=split)


def _split(
    old: Equations, new: Extension, graph: FlatGraph, node: int, links: Ints, pieces: Ints
) -> None:
    rows = np.arange(graph.start[node], graph.start[node + 1])
    missing = np.isnan(graph.value[rows])
    seen = rows[~missing]
    at = new.rows(
        old.target[seen] + graph.value[seen],
        old.variance[seen],
        abs(old.target_terms[seen]) + abs(graph.value[seen]),
    )
    observation = new.factors(at, np.array([len(seen)]), node) if len(seen) else rows[:0]
    predictions = new.factors(rows[missing], np.ones(missing.sum(), int))
    new.link(Links.of(predictions, pieces[missing], new.coef(-np.ones(1))))
    if len(links):
        matrix = np.hstack([old.matrix(link) for link in links])
        hub = joined(old, new, old.links.node[links])
        new.link(Links.of(observation, hub, new.coef(matrix[~missing])))
        first = new.coef(matrix[missing])
        new.link(Links.of(predictions, hub, first + matrix.shape[1] * np.arange(missing.sum())))


def joined(old: Equations, new: Extension, nodes: Ints) -> int:
    """One node that holds all of `nodes`, so that many factors can share them without a cycle."""
    if len(nodes) == 1:
        return int(nodes[0])
    width = int(old.dim[nodes].sum())
    require_memory(8 * width**2, f"A factor on {width:,} coordinates")
    (hub,) = new.nodes(np.array([width]))
    copy = new.factors(new.rows(np.zeros(width), 0.0), np.array([width]))
    new.link(Links.of(copy, hub, new.coef(-np.ones(width)), True))
    blocks = np.split(np.eye(width), np.cumsum(old.dim[nodes])[:-1], axis=1)
    new.link(Links.of(copy, nodes, [new.coef(block) for block in blocks]))
    return int(hub)


def with_partial_sums(equations: Equations) -> Equations:
    """A sum of k nodes costs k³ in one step, and k as a tree of exact partial sums."""
    while True:
        links, rows = equations.links, equations.rows
        count = np.bincount(links.factor, minlength=len(rows))
        if count.max(initial=0) <= _FAN_IN:
            return equations
        width = np.bincount(links.factor, equations.dim[links.node], len(rows))
        wide = ((count > _FAN_IN) & (width / _FAN_IN > rows))[links.factor]
        if not wide.any():
            return equations
        moved = links.take(wide)
        moved = moved.take(np.argsort(moved.factor, kind="stable"))
        # An adder also links to its own sum, and must not come out wide itself.
        opens = ranges(0, np.unique(moved.factor, return_counts=True)[1]) % (_FAN_IN - 1) == 0
        owner = moved.factor[opens]
        dims = rows[owner]

        extension = Extension(replace(equations, links=links.take(~wide)))
        sums = extension.nodes(dims)
        zeros = np.zeros(dims.sum())
        adders = extension.factors(extension.rows(zeros, 0.0) + starts(dims)[:-1], dims)
        extension.link(moved._replace(factor=adders[np.cumsum(opens) - 1].astype(np.int32)))
        extension.link(Links.of(adders, sums, extension.coef(-np.ones(dims.max())), True))
        extension.link(Links.of(owner, sums, extension.coef(np.ones(dims.max())), True))
        equations = extension.done()


def row_by_row(equations: Equations, wanted: Ints) -> Equations:
    """A long observed vector would have a dense K, so it becomes a factor for each row."""
    links, rows = equations.links, equations.rows
    if rows.max(initial=0) <= LONG:
        return equations
    width = np.bincount(links.factor, equations.dim[links.node], len(rows))
    long = np.flatnonzero((rows > np.maximum(LONG, width)) & (equations.whiten_at < 0))
    long = long[wanted[equations.row_at[long] + rows[long]] > wanted[equations.row_at[long]]]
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
