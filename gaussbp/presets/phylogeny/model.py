"""`phylogeny`, and the graph that it returns."""

import os
import re
from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gaussbp.errors import ModelError
from gaussbp.graph.covariances import Unknown, as_variances
from gaussbp.graph.model import FactorGraph
from gaussbp.graph.variables import Members
from gaussbp.presets.arguments import Run
from gaussbp.presets.phylogeny.branches import branches, define_directly, define_with_optimum
from gaussbp.presets.phylogeny.newick import NewickTree, read_newick
from gaussbp.presets.phylogeny.traits import by_trait, labelled, matched, noise_of, require_distinct

_SUPPORT = re.compile(r"[0-9.][0-9.eE+\-/%]*")  # 95, 0.98 or 80.1/100
_ONCE = Run(1, "")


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
        The text of a tree with branch lengths, or a file that holds it.
    traits : dict, Series or table
        A number or a vector for each tip label. NaN is missing, as is a tip that is left out.
        A table has its labels as the index, or as its one column of text.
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
    data = labelled(traits, "traits")
    rows, values = matched(data.labels, tree.tips.label, "traits"), data.values
    rate, pull, optimum = (by_trait(value, data.names) for value in (rate, pull, optimum))
    dim, tips = values.shape[1] if values.ndim > 1 else None, tree.tips.label
    speed = _ONCE.spread(rate, dim or 1, "rate")
    error = noise_of(noise, traits, data, rows, tips)
    alpha = _ONCE.vectors(as_variances(pull, "pull"), dim or 1, "pull")[0]
    alpha = alpha[:1] if (alpha == alpha[0]).all() else alpha
    goal = None if optimum is None else _ONCE.vectors(optimum, dim or 1, "optimum")

    graph, at_tips = Phylogeny(tree), None
    count = len(tree.ancestors.parent)
    ancestor = graph.add_variable("ancestor", dim, count, labels=_names(tree.ancestors.label))
    if error.unknown is None and not error.known.any():
        at_tips = np.full((len(tips), *values.shape[1:]), np.nan)
        at_tips[rows] = values
    tip = graph.add_variable("tip", dim, observed=at_tips, labels=tips)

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
    if at_tips is None:
        y = graph.add_variable("y", dim, observed=values, labels=[tips[i] for i in rows.tolist()])
        error.define(graph, y, tip[rows])
    return graph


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
