"""The reference engine: the paper's sweeps, one message at a time, in NumPy."""

import math
from collections.abc import Container
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp.engines.conditionals import Conditionals
from gaussbp.engines.passes import Moments, Residuals, Upward
from gaussbp.messages.elimination import Conditional, integrate
from gaussbp.messages.pooling import WIDEST
from gaussbp.messages.rows import Rows, drop_rounding
from gaussbp.messages.rules import Potential, pass_through, product
from gaussbp.planning.tree import GROUND, Tree, incidence


class Branch(NamedTuple):
    """A factor below a node, its neighbours' positions, and the message that it sent up."""

    factor: int
    potential: Potential
    neighbours: list[int]
    message: Rows


class SumProduct:
    """Both passes. `targets`, if given, replaces the right-hand sides of the equations."""

    def __init__(self, tree: Tree, targets: Floats | None = None) -> None:
        self.tree, self.targets, self._incidence = tree, targets, incidence(tree)
        self.sides = 1 if targets is None else targets.shape[1]
        self.below: dict[int, Rows] = {}
        self.above: dict[int, Rows] = {}
        self.inboxes: dict[int, tuple[Potential, list[Rows]]] = {}
        self.branches: dict[int, list[Branch]] = {}
        self.conditionals: dict[int, Conditional] = {}
        for node in reversed(range(len(tree.node))):
            self._collect(node)

    def _collect(self, node: int) -> None:
        """Leaves to root: the density of all the data below a node, as a function of the node."""
        tree, branches = self.tree, []
        factors, first_factor, by_factor, first_link = self._incidence
        for factor in factors[first_factor[node] : first_factor[node + 1]]:
            links = by_factor[first_link[factor] : first_link[factor + 1]]
            potential = tree.equations.potential(factor, links, self.targets)
            neighbours = tree.position[tree.equations.links.node[links]].tolist()
            incoming = [None if other == node else self.below[other] for other in neighbours]
            message, conditionals = pass_through(potential, incoming)
            sources = [other for other in neighbours if other != node]
            self.conditionals.update(zip(sources, conditionals, strict=True))
            branches.append(Branch(factor, potential, neighbours, message))
        self.branches[node] = branches
        self.below[node] = product([self._flat(node), *(branch.message for branch in branches)])
        if tree.above[node] == GROUND:
            self.conditionals[node] = integrate(self.below[node], tree.dim[node])[1]

    def beliefs(self, asked: Container[int] = ()) -> list[Conditional]:
        """Root to leaves: each node's marginal is the product of its messages from both sides.

        For each factor in `asked`, `inboxes` gets the messages that all its neighbours send it.
        """
        beliefs = []
        for node, dim in enumerate(self.tree.dim):
            above = self.above.setdefault(node, self._flat(node))
            belief = integrate(product([above, self.below[node]]), dim)[1]
            if belief.flat.size:  # the upward pass found it proper, so its variance overflowed
                belief = replace(belief, offset=belief.offset * np.nan, root=belief.root * np.nan)
            beliefs.append(belief)

            # Running products from both ends leave out each branch in turn, in linear time.
            onward, leaves = [], []
            for branch in self.branches[node]:
                if len(branch.neighbours) > 1 or branch.factor in asked:
                    onward.append(branch)
                else:
                    leaves.append(branch.message)
            if not onward:
                continue
            messages = [branch.message for branch in onward]
            before = accumulate(messages[:-1], _times, initial=product([above, *leaves]))
            after = [*accumulate(messages[:0:-1], _times, initial=self._flat(node))][::-1]
            for branch, *others in zip(onward, before, after, strict=True):
                factor, potential, neighbours, _ = branch
                inbox = {other: self.below[other] for other in neighbours} | {node: product(others)}
                if factor in asked:
                    self.inboxes[factor] = potential, [inbox[other] for other in neighbours]
                for source in set(neighbours) - {node}:
                    incoming = [None if other == source else inbox[other] for other in neighbours]
                    self.above[source] = pass_through(potential, incoming)[0]
        return beliefs

    def _flat(self, node: int) -> Rows:
        return Rows.flat(int(self.tree.dim[node]), self.sides)


def _times(a: Rows, b: Rows) -> Rows:
    return product([a, b])


class ReferencePass:
    """See `CarefulPass` for the interface."""

    batch = 2**22

    def __init__(self, tree: Tree) -> None:
        self._tree = tree

    def run(self) -> Upward:
        tree, self._passes = self._tree, SumProduct(self._tree)
        own = [self._passes.conditionals[node] for node in range(len(tree.node))]
        self._conditionals = Conditionals(tree, own)
        tops = [self._passes.below[node] for node in np.flatnonzero(tree.above == GROUND).tolist()]
        total = product([integrate(rows, rows.dim)[0] for rows in tops])
        return Upward(total.log_scale, total.clash, self._flat_direction(), tops[:2][-1])

    @np.errstate(over="ignore", invalid="ignore")
    def moments(self) -> Moments:
        beliefs = self._passes.beliefs()
        self._roots = [belief.root for belief in beliefs]
        self._marginals = [root @ root.T for root in self._roots]
        mean = np.concatenate([belief.offset[:, 0] for belief in beliefs])
        variance = np.concatenate([cov.diagonal() for cov in self._marginals])
        return Moments(mean, variance, self._conditionals.amplify(mean, np.sqrt(variance)))

    def covariances(self, a: Ints, b: Ints) -> Floats:
        pairs = zip(a.tolist(), b.tolist(), strict=True)
        return np.array([self._conditionals.covariance(*pair, self._marginals) for pair in pairs])

    def deviations(self, noise: Floats) -> Floats:
        return self._conditionals.deviations(noise)

    def gains(self) -> tuple[Ints, Floats]:
        return self._conditionals.gains()

    def marginal_roots(self) -> tuple[Ints, Floats]:
        return self._conditionals.squared(self._roots)

    def means_for(self, targets: Floats) -> Floats:
        return np.concatenate([b.offset for b in SumProduct(self._tree, targets).beliefs()])

    def residuals(self, wanted: Ints, targets: Floats | None = None) -> Residuals | None:
        """A factor with a shift δ as one more neighbour sends it the evidence as its message."""
        log_evidence, equations = math.nan, self._tree.equations
        if targets is None:
            if not (upward := self.run()).has_density:
                return None
            log_evidence = upward.log_evidence
        passes = self._passes if targets is None else SumProduct(self._tree, targets)
        first, stop = equations.row_at, equations.row_at + equations.rows
        beliefs = passes.beliefs(set(np.flatnonzero(wanted[stop] > wanted[first]).tolist()))
        r, K = np.zeros((len(wanted) - 1, passes.sides)), np.zeros(wanted[-1])
        for factor, (potential, inbox) in passes.inboxes.items():
            counts = np.diff(wanted[first[factor] : stop[factor] + 1])
            (own,) = np.nonzero(counts)
            rows = potential.rows.placed(
                np.arange(potential.rows.dim), potential.rows.dim + len(own)
            )
            shifts = own, potential.rows.dim + np.arange(len(own))
            rows.table[shifts] = rows.terms[shifts] = 1.0
            sent = pass_through(Potential(rows, [*potential.dims, len(own)]), [*inbox, None])[0]
            if (sent.variance < 1 / WIDEST).any() and targets is None:
                return None  # variances stop falling there, so the likelihood would look level
            coef = drop_rounding(sent.coef, sent.terms[:, : len(own)])
            weighted = coef.T / np.where(sent.variance > 0, sent.variance, np.inf)
            r[first[factor] + own], precision = weighted @ sent.target, weighted @ coef
            entries = precision.ravel() if counts.max() > 1 else precision.diagonal()
            K[wanted[first[factor]] : wanted[stop[factor]]] = entries
        return Residuals(log_evidence, r, K, np.concatenate([b.offset for b in beliefs]))

    def from_below(self, nodes: Ints) -> tuple[Floats, Floats]:
        passes, dim = SumProduct(self._tree), self._tree.dim[nodes[0]]
        table, variance = np.zeros((len(nodes), dim, dim + 1)), np.zeros((len(nodes), dim))
        for i, node in enumerate(nodes.tolist()):
            rows = passes.below[node]
            table[i, : len(rows.table)], variance[i, : len(rows.table)] = rows.table, rows.variance
        return table, variance

    def _flat_direction(self) -> Floats | None:
        tree, conditionals = self._conditionals
        free = [node for node, c in enumerate(conditionals) if c.flat.size]
        if not free:
            return None
        direction, span = np.zeros(tree.start[-1]), self._conditionals.span
        for node, conditional in enumerate(conditionals):
            above = direction[span(tree.above[node])]
            if tree.group[node] == tree.group[free[-1]]:
                direction[span(node)] = conditional.flat[:, 0]
            else:
                terms = abs(conditional.gain) @ abs(above)
                direction[span(node)] = drop_rounding(conditional.gain @ above, terms)
        return direction
