"""The likelihood of any tree, and its exact gradient. The tree is hung only once."""

import math
from dataclasses import replace

import numpy as np

from gaussbp._arrays import Floats, Ints, ranges, starts
from gaussbp.graph.flat import FlatGraph
from gaussbp.inference.engine import Engine, Upward
from gaussbp.inference.equations import equations_of, pinned
from gaussbp.inference.rewrite import rewritten
from gaussbp.inference.solution import EngineName, Solution, choose_engine
from gaussbp.inference.tree import Tree, hang
from gaussbp.learning.blocks import Blocks, joined
from gaussbp.learning.likelihood import Method, Score
from gaussbp.learning.probes import Probes, probed
from gaussbp.messages.noise import decorrelate
from gaussbp.messages.pooling import WIDEST

_SWEEPS = 200  # about what a fit costs, in upward passes


class TreeLikelihood:
    """For REML, the evidence. For ML, the evidence with flat variables held at their means.

    Those means maximise the likelihood, so their change with Σ adds nothing to the gradient.
    """

    def __init__(self, graph: FlatGraph, method: Method, engine: EngineName) -> None:
        self._graph, self.blocks = graph, Blocks(graph.covariances.values())
        self._noise = noise = _UnknownNoise(graph, self.blocks)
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

    def evidence(self, roots: Floats) -> Upward:
        """The upward pass alone, with flat variables integrated out."""
        return self._solve(self._noise.fill(self._plain, roots)).upward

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
        return Score(engine.upward.log_evidence, observed, expected, 1 / self._total(share**2))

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


class _UnknownNoise:
    """The graph's equations, and where unknown covariances enter them.

    Attributes
    ----------
    is_unknown, scale, place : per row; its variance is `scale` times the entry at `place`
    """

    def __init__(self, graph: FlatGraph, blocks: Blocks) -> None:
        self._blocks = blocks
        unknowns, units = blocks.covariances, blocks.values(blocks.identity())
        base = equations_of(graph, {name: c._noise(units[name]) for name, c in unknowns.items()})

        # A correlated unknown is factored once: its W and its variances go after all others.
        self._mixed = [name for name, c in unknowns.items() if not c._is_diagonal]
        dims = np.array([len(unknowns[name].mask) for name in self._mixed], int)
        whiten_at = dict(zip(self._mixed, len(base.whiten) + starts(dims**2), strict=False))
        variance_at = dict(zip(self._mixed, len(blocks.block) + starts(dims), strict=False))
        scale, whitened = base.variance.copy(), base.whiten_at.copy()
        place, source = np.full((2, len(scale)), -1)
        is_unknown = np.zeros(len(scale), bool)
        for factor in graph.factors:
            if (unknown := factor._spread.unknown) is None:
                continue
            nodes, name = graph.nodes(factor.child), unknown.name
            rows = ranges(graph.start[nodes], graph.dim[nodes])
            rows = rows.reshape(-1, factor.child._variable._width)
            is_unknown[rows], scale[rows] = True, factor._spread.variance
            place[rows] = source[rows] = blocks.places[name].diagonal()
            if name in whiten_at:
                whitened[nodes] = whiten_at[name]
                source[rows] = variance_at[name] + np.arange(rows.shape[1])

        # The rewrites copy some rows. With its number in place of its variance, each is traced.
        numbered = replace(base, whiten_at=whitened, variance=np.ones_like(scale).cumsum())
        self.equations = rewritten(numbered, graph)
        origin = self.equations.variance.astype(int)
        self.is_unknown, self.scale = (
            np.append(False, is_unknown)[origin],
            np.append(0, scale)[origin],
        )
        self.place, self._source = (np.append(-1, a)[origin] for a in (place, source))

    def fill(self, tree: Tree, roots: Floats) -> Tree:
        """The tree with these covariances. It may have further rows, which are exact."""
        values = self._blocks.squared(roots)
        noises = [
            decorrelate(matrix[None], lambda _: "A trial covariance")
            for matrix in self._blocks.matrices(values, self._mixed)
        ]
        pool = joined([values, *(noise.variance for noise in noises), np.zeros(1)])
        variance = np.zeros(len(tree.equations.variance))
        variance[: len(self.scale)] = self.scale * np.where(self.is_unknown, pool[self._source], 1)
        whiten = joined([self.equations.whiten, *(noise.whiten for noise in noises)])
        return replace(tree, equations=replace(tree.equations, variance=variance, whiten=whiten))
