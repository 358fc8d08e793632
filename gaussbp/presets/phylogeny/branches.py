"""What a branch does to the traits: child ~ N(decay · parent + (1 − decay) · optimum, noise)."""

from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp.errors import ModelError
from gaussbp.graph.expressions import Affine
from gaussbp.graph.model import FactorGraph
from gaussbp.graph.variables import Members, Variable
from gaussbp.presets.arguments import Spread


class Branches(NamedTuple):
    """Those that end in `child`. `decay` is (n, 1) or (n, d)."""

    child: Members
    parent: Ints
    decay: Floats
    noise: Spread


def branches(child: Members, parent: Ints, length: Floats, rate: Spread, pull: Floats) -> Branches:
    """Over a length t, entry (i, j) of the rate is multiplied by ∫₀ᵗ exp(−(αᵢ + αⱼ)s) ds."""
    if len(pull) > 1 and rate.has_unknown_correlations:
        raise ModelError(
            "With a different pull on each trait, the rate cannot have unknown correlations, "
            "nor be R @ S @ R.T. "
            'Give one pull, a known rate, or structure="diagonal".'
        )
    both, t = pull[:, None] + pull, length[:, None, None]
    with np.errstate(over="ignore"):
        elapsed = np.where(both > 0, -np.expm1(-both * t) / np.where(both > 0, both, 1.0), t)
        decay = np.exp(-length[:, None] * pull)
    return Branches(child, parent, decay, rate.times(elapsed))


def define_directly(
    graph: FactorGraph, ancestor: Variable, own: Branches, optimum: Floats | None
) -> None:
    """Towards a known optimum, or with None under Brownian motion."""
    above = ancestor[own.parent]
    mean = above if optimum is None else above * own.decay + (1 - own.decay) * optimum
    own.noise.define(graph, own.child, mean)


def define_with_optimum(
    graph: FactorGraph, ancestor: Variable, inner: Branches, outer: Branches
) -> None:
    """Towards an unknown optimum, which is also the root's state.

    Shared by all branches, the optimum would close cycles, so a lineage holds the deviation from
    it beside an exact copy of it. The noise enters as a shock, so the rate keeps the traits' dim.
    """
    dim = ancestor.dim or 1
    deviation, copy = np.eye(2 * dim, dim), np.eye(2 * dim, dim, -dim)
    traits = (deviation + copy).T
    optimum = graph.add_variable("optimum", ancestor.dim)
    lineage = graph.add_variable("lineage", 2 * dim, len(ancestor), labels=ancestor.labels)

    def decayed(own: Branches) -> Affine:
        decay = np.broadcast_to(own.decay, (len(own.decay), dim))
        return lineage[own.parent] * np.hstack([decay, np.ones_like(decay)])

    graph.add_factor(lineage[0], mean=optimum.__rmatmul__(copy), var=0)
    if len(ancestor) > 1:
        labels = np.arange(1, len(ancestor)) if ancestor.labels is None else ancestor.labels[1:]
        shock = graph.add_variable("shock", ancestor.dim, labels=labels)
        inner.noise.define(graph, shock, 0)
        graph.add_factor(lineage[1:], mean=decayed(inner) + shock.__rmatmul__(deviation), var=0)
    graph.add_factor(ancestor, mean=lineage.__rmatmul__(traits), var=0)
    outer.noise.define(graph, outer.child, decayed(outer).__rmatmul__(traits))
