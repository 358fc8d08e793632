"""The likelihood of any tree, and its exact gradient. The tree is hung only once."""

import math
from dataclasses import replace

import numpy as np

from gaussbp._util.arrays import Bools, Floats, Ints
from gaussbp.engines.interface import Score
from gaussbp.engines.passes import Engine, Upward
from gaussbp.engines.probes import Probes, probed
from gaussbp.engines.solution import EngineName, Solution, choose_engine
from gaussbp.graph.flat import FlatGraph
from gaussbp.learning.likelihood import Method
from gaussbp.messages.pooling import WIDEST
from gaussbp.planning.blocks import Blocks, joined
from gaussbp.planning.equations import pinned
from gaussbp.planning.tree import Tree, hang
from gaussbp.planning.unknowns import UnknownNoise

_SWEEPS = 200  # about what a fit costs, in upward passes


class TreeLikelihood:
    """For REML, the evidence. For ML, the evidence with flat variables held at their means.

    Those means maximise the likelihood, so their change with Σ adds nothing to the gradient.
    """

    def __init__(self, graph: FlatGraph, method: Method, engine: EngineName) -> None:
        self._graph, self.blocks = graph, Blocks(graph.covariances.values())
        self._noise = noise = UnknownNoise(graph, self.blocks)
        self._plain = plain = hang(noise.equations)
        self.engine = choose_engine(engine, plain, _SWEEPS)

        is_flat = np.repeat(~graph.defined, graph.dim) & np.isnan(graph.value)
        flat = np.flatnonzero(is_flat & (method == "ml"))
        node = np.searchsorted(graph.start, flat, side="right") - 1
        self._flat = plain.start[plain.position[node]] + flat - graph.start[node]
        self._pins = len(noise.equations.target) + np.arange(len(flat))
        equations = pinned(noise.equations, graph, flat, np.zeros(len(flat)))
        self._probed, self._probes = probed(equations, plain, noise.is_unknown)
        self._entries = np.concatenate([np.zeros(0, int), *map(self._entries_of, self._probes)])
        self._scales = joined(
            np.repeat(noise.scale[probes.rows], probes.rows.shape[1]) for probes in self._probes
        )

    def fits_exactly(self, zero: Bools) -> bool:
        """Whether, with these blocks at zero, some of the data hold by necessity."""
        roots = self.blocks.identity() * ~zero[self.blocks.block]
        clash = self._solve(self._noise.fill(self._plain, roots)).upward.clash
        return bool(clash and not clash.contradiction)

    @np.errstate(all="ignore")
    def score(self, roots: Floats) -> Score | None:
        if not np.isfinite(self.blocks.squared(roots)).all():
            return None
        tree = self._noise.fill(self._probed, roots)
        if len(self._flat):
            free = self._solve(self._noise.fill(self._plain, roots))
            if not _has_density(free.upward):
                return None
            target, terms = tree.equations.target.copy(), tree.equations.target_terms.copy()
            target[self._pins] = terms[self._pins] = free.moments.mean[self._flat]
            equations = replace(tree.equations, target=target, target_terms=terms)
            tree = replace(tree, equations=equations)
        engine = self._solve(tree)
        if not _has_density(engine.upward):
            return None

        products, precisions = [], []
        for table, variance in engine.from_above([probes.positions for probes in self._probes]):
            if ((variance > 0) & (variance < 1 / WIDEST)).any():
                return None  # the engines' variances stop falling there, so it would look level
            weighted = table[:, :, :-1] / np.where(variance > 0, variance, np.inf)[:, :, None]
            triplet = weighted.mT @ table  # [K, r]
            precisions.append(triplet[:, :, :-1])
            products.append(triplet[:, :, -1:] * triplet[:, :, -1:].mT)
        each = self._scales * joined(precisions)
        expected = self._total(each)
        share = each / np.append(expected, 1.0)[self._entries]
        observed = self._total(self._scales * joined(products))
        return Score(
            engine.upward.log_evidence,
            observed,
            expected,
            1 / self._total(share**2),
            NotImplemented,
        )

    def _solve(self, tree: Tree) -> Engine:
        return Solution(tree, self._graph, self.engine).engine

    def _total(self, values: Floats) -> Floats:
        return np.bincount(self._entries + 1, values, len(self.blocks.block) + 1)[1:].astype(float)

    def _entries_of(self, probes: Probes) -> Ints:
        """The place to which each entry of each probe's K belongs, or −1."""
        place = self._noise.place[probes.rows]
        block, column = (np.append(a, -1)[place] for a in (self.blocks.block, self.blocks.column))
        shift = column[:, None, :] - column[:, :, None]
        # One variance may serve a whole vector, whose coordinates it leaves independent.
        inside = (block[:, None, :] == block[:, :, None]) & (shift != 0)
        return np.where(
            inside | np.eye(place.shape[1], dtype=bool), place[:, :, None] + shift, -1
        ).ravel()


def _has_density(upward: Upward) -> bool:
    return not upward.clash and upward.flat is None and math.isfinite(upward.log_evidence)
