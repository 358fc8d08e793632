"""`phylogeny`, and the graph that it returns."""

import os
import re
from collections import Counter
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.labels import Axis
from gaussbp._util.text import listed
from gaussbp.errors import ModelError
from gaussbp.graph.covariances import Unknown, as_variances
from gaussbp.graph.model import FactorGraph
from gaussbp.graph.variables import Members
from gaussbp.presets.arguments import ONE, Run, with_labels
from gaussbp.presets.phylogeny.branches import branches, define_directly, define_with_optimum
from gaussbp.presets.phylogeny.newick import NewickTree, read_newick
from gaussbp.presets.phylogeny.traits import (
    from_xarray,
    labelled,
    matched,
    noise_of,
    require_distinct,
)

_SUPPORT = re.compile(r"[0-9.][0-9.eE+\-/%]*")  # 95, 0.98 or 80.1/100
_ROUNDING = 1e-10  # of the longest branch; a length is often a difference of two heights


class Phylogeny(FactorGraph):
    """A `FactorGraph` that can also find a node by the tips below it. Made by `phylogeny`."""

    def __init__(self, tree: NewickTree) -> None:
        super().__init__()
        self._above, self._above_tip = tree.ancestors.parent, tree.tips.parent

    def common_ancestor(self, *tips: str) -> Members:
        """The most recent member of "ancestor" from which all these tips descend."""
        if not tips or not all(isinstance(tip, str | int | np.integer) for tip in tips):
            raise ModelError('Name one tip or more, as in common_ancestor("cat", "dog").')
        tip, names = self["tip"], list(map(str, tips))
        known = tip._labels.by_text if tip._labels else {}
        names = [name if name in known else name.replace(" ", "_") for name in names]
        nodes = self._above_tip[tip.loc[names]._members]
        # An ancestor's descendants follow it without a gap, so the two extremes decide.
        low, high = int(nodes.min()), int(nodes.max())
        while low != high:
            low, high = sorted((low, int(self._above[high])))
        return self["ancestor"][low]


def phylogeny(
    newick: str | os.PathLike[str],
    traits: Any,
    rate: ArrayLike | Unknown,
    noise: Any = 0,
    *,
    pull: ArrayLike = 0,
    optimum: ArrayLike | None = None,
) -> Phylogeny:
    """Traits that evolve along a tree, by Brownian motion or an Ornstein–Uhlenbeck process.

    The graph has the plate "ancestor", whose first member is the flat root, and the plate "tip",
    by label. With `noise`, the tips are latent, and the plate "y" holds their measurements.

    Parameters
    ----------
    newick : str or Path
        The text of a tree with branch lengths, or a file that holds it; also as NEXUS.
    traits : dict, Series or table
        A number or a vector for each tip label. NaN is missing, as is a tip that is left out.
        A table has its labels as the index, or as its one column of text. A label may also be
        that of an inner node, and with `noise` it may have several rows.
    rate : matrix, variances, number or Covariance
        The covariance that the traits gain per unit of branch length.
    noise : the same, or variances by tip label
        The covariance of a measurement. An array may have an entry for each row of `traits`.
    pull : number, or one for each trait
        The α of dx = −α (x − optimum) dt + noise. Zero gives Brownian motion.
    optimum : number or vector, optional
        By default it is a flat variable "optimum", at which the root starts.

    Examples
    --------
    >>> import gaussbp as gbp
    >>> g = gbp.phylogeny("((cat:1,lynx:1):1.5,dog:2);", {"cat": 1, "lynx": 3, "dog": 6}, rate=1)
    >>> post = gbp.infer(g)
    >>> print(post.mean("ancestor"), post.var(g.common_ancestor("cat", "lynx")).round(4))
    [4.  2.5] 0.4375
    """
    tree = read_newick(newick)
    require_distinct(tree.tips.label, "The tips of the tree")
    traits, noise = from_xarray(traits), from_xarray(noise)
    data = labelled(traits, "traits")
    tips, names = tree.tips.label, _names(tree.ancestors.label)
    find = partial(matched, tips=tips, inner=names or ())
    nodes, values = find(data.labels, what="traits"), data.values
    dim = values.shape[1] if values.ndim > 1 else None
    columns = Run(dim or 1, "", Axis("the traits", data.names, columns=True))
    speed = ONE.spread(rate, columns, "rate")
    error = noise_of(noise, traits, data, columns, nodes, find)
    error, values, marks = error.beside(values, lambda i: repr(data.labels[i]))
    alpha = as_variances(ONE.vectors(pull, columns, "pull")[0], "pull")
    alpha = alpha[:1] if (alpha == alpha[0]).all() else alpha
    goal = None if optimum is None else ONE.vectors(optimum, columns, "optimum")

    graph, count = Phylogeny(tree), len(tree.ancestors.parent)
    is_exact, is_tip = error.unknown is None and not error.known.any(), nodes < len(tips)
    at_tips = at_ancestors = None
    if is_exact:
        at_nodes = _exact(values, nodes, len(tips) + count, data.labels)
        at_tips, at_ancestors = (
            at_nodes[: len(tips)],
            None if is_tip.all() else at_nodes[len(tips) :],
        )
    ancestor = graph.add_variable("ancestor", dim, count, at_ancestors, names)
    tip = graph.add_variable("tip", dim, observed=at_tips, labels=tips)
    for variable in ancestor, tip:
        with_labels(variable, None, columns.axis)

    tree = _without_rounding(tree)
    _require_lengths(tree)
    inner = branches(
        ancestor[1:], tree.ancestors.parent[1:], tree.ancestors.length[1:], speed, alpha
    )
    outer = branches(tip, tree.tips.parent, tree.tips.length, speed, alpha)
    if alpha.any() and goal is None:
        define_with_optimum(graph, ancestor, inner, outer)
    else:
        for own in (inner, outer):
            define_directly(graph, ancestor, own, goal if alpha.any() else None)
    if is_exact:
        return graph
    known = [*tips, *(names or ())]
    labels = [known[i] for i in nodes.tolist()] if np.bincount(nodes).max() == 1 else None
    y = graph.add_variable("y", dim, len(values), values, labels)
    with_labels(y, None, columns.axis)._mark(marks)
    if is_tip.all():
        error.define(graph, y, tip[nodes])
    else:
        error.of(is_tip).define(graph, y[is_tip], tip[nodes[is_tip]])
        error.of(~is_tip).define(graph, y[~is_tip], ancestor[nodes[~is_tip] - len(tips)])
    return graph


def _exact(values: Floats, nodes: Ints, count: int, labels: list[str]) -> Floats:
    """Each node's traits. They may come in several rows, but each has only one value."""
    table = values.reshape(len(values), -1)
    rows, traits = np.nonzero(~np.isnan(table))
    cells = nodes[rows] * table.shape[1] + traits
    if (is_repeated := np.bincount(cells)[cells] > 1).any():
        twice = {nodes[i]: labels[i] for i in rows[is_repeated].tolist()}
        raise ModelError(
            f"Without noise, a trait has one value at each node, but in traits these repeat: "
            f"{listed(list(twice.values()))}. Give the variance within a species, as in "
            'noise=gbp.Covariance("within").'
        )
    result = np.full((count, *values.shape[1:]), np.nan)
    result.flat[cells] = table[rows, traits]
    return result


def _without_rounding(tree: NewickTree) -> NewickTree:
    """Lengths that are negative by no more than rounding become zero."""
    lengths = np.concatenate([tree.ancestors.length[1:], tree.tips.length])
    least = -_ROUNDING * lengths[np.isfinite(lengths)].max(initial=0)
    return NewickTree(
        *(
            own._replace(length=np.where((least <= own.length) & (own.length < 0), 0.0, own.length))
            for own in tree
        )
    )


def _names(labels: list[str]) -> list[str | int] | None:
    """An ancestor goes by its label, unless that repeats or is a support value."""
    usable = {
        label
        for label, count in Counter(labels).items()
        if label and count == 1 and not _SUPPORT.fullmatch(label)
    }
    return [label if label in usable else i for i, label in enumerate(labels)] if usable else None


def _require_lengths(tree: NewickTree) -> None:
    for nodes, first in ((tree.tips, 0), (tree.ancestors, 1)):
        bad = first + np.flatnonzero(~(np.isfinite(nodes.length) & (nodes.length >= 0))[first:])
        if not len(bad):
            continue
        end = repr(nodes.label[bad[0]])
        if nodes is tree.ancestors:
            below = np.flatnonzero(tree.tips.parent >= bad[0])[0]
            end = f"the clade that begins with {tree.tips.label[below]!r}"
        length = nodes.length[bad[0]]
        raise ModelError(
            f"The branch to {end} has {'no length' if np.isnan(length) else f'length {length:g}'}"
            f"{f', and {len(bad) - 1:,} more are at fault' * (len(bad) > 1)}. Every branch below "
            "the root needs a finite length of zero or more, as in (a:1.5,b:0)."
        )
