"""The reference engine: the paper's sweeps, one message at a time, in NumPy."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.threads import cached_property
from gaussbp.engines.passes import GROWTH, SMALLEST_SD, Moments, Upward
from gaussbp.messages.elimination import Conditional, compress, integrate
from gaussbp.messages.rows import Rows, drop_rounding
from gaussbp.messages.rules import Potential, pass_through, product
from gaussbp.planning.tree import GROUND, Tree, incidence


class Branch(NamedTuple):
    """A factor below a node, its neighbours' positions, and the message that it sent up."""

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
            branches.append(Branch(potential, neighbours, message))
        self.branches[node] = branches
        self.below[node] = product([self._flat(node), *(branch.message for branch in branches)])
        if tree.above[node] == GROUND:
            self.conditionals[node] = integrate(self.below[node], tree.dim[node])[1]

    def beliefs(self) -> list[Conditional]:
        """Root to leaves: each node's marginal is the product of its messages from both sides."""
        beliefs = []
        for node, dim in enumerate(self.tree.dim):
            above = self.above.setdefault(node, self._flat(node))
            belief = integrate(product([above, self.below[node]]), dim)[1]
            if belief.flat.size:  # the upward pass found it proper, so its variance overflowed
                belief = replace(belief, offset=belief.offset * np.nan, root=belief.root * np.nan)
            beliefs.append(belief)

            # Running products from both ends leave out each branch in turn, in linear time.
            onward = [branch for branch in self.branches[node] if len(branch.neighbours) > 1]
            if not onward:
                continue
            leaves = [b.message for b in self.branches[node] if len(b.neighbours) == 1]
            messages = [branch.message for branch in onward]
            before = accumulate(messages[:-1], _times, initial=product([above, *leaves]))
            after = [*accumulate(messages[:0:-1], _times, initial=self._flat(node))][::-1]
            for (potential, neighbours, _), *others in zip(onward, before, after, strict=True):
                inbox = {other: self.below[other] for other in neighbours} | {node: product(others)}
                for source in set(neighbours) - {node}:
                    incoming = [None if other == source else inbox[other] for other in neighbours]
                    self.above[source] = pass_through(potential, incoming)[0]
        return beliefs

    def _flat(self, node: int) -> Rows:
        return Rows.flat(int(self.tree.dim[node]), self.sides)


def _times(a: Rows, b: Rows) -> Rows:
    return product([a, b])


class ReferenceEngine:
    """See `Engine` for the interface."""

    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._passes = SumProduct(tree)
        self._conditionals = [self._passes.conditionals[node] for node in range(len(tree.node))]

    @cached_property
    def upward(self) -> Upward:
        tops = [
            self._passes.below[node] for node in np.flatnonzero(self._tree.above == GROUND).tolist()
        ]
        total = product([integrate(rows, rows.dim)[0] for rows in tops])
        return Upward(total.log_scale, total.clash, self._flat_direction(), tops[:2][-1])

    @cached_property
    def _beliefs(self) -> list[Conditional]:
        return self._passes.beliefs()

    @cached_property
    @np.errstate(over="ignore", invalid="ignore")
    def moments(self) -> Moments:
        beliefs = self._beliefs
        mean = np.concatenate([belief.offset[:, 0] for belief in beliefs])
        variance = np.concatenate([(belief.root**2).sum(axis=1) for belief in beliefs])
        return Moments(mean, variance, self._amplifies(mean, np.sqrt(variance)))

    @np.errstate(over="ignore", invalid="ignore")
    def covariances(self, a: Ints, b: Ints) -> Floats:
        return np.array(
            [self._covariance(*pair) for pair in zip(a.tolist(), b.tolist(), strict=True)]
        )

    @np.errstate(over="ignore", invalid="ignore")
    def deviations(self, noise: Floats) -> Floats:
        draws = np.empty_like(noise)
        for node, conditional in enumerate(self._conditionals):
            first = self._tree.start[self._tree.group[node]]
            shared = noise[:, first : first + self._tree.width[node]]
            above = draws[:, self._span(self._tree.above[node])]
            draws[:, self._span(node)] = above @ conditional.gain.T + shared @ conditional.root.T
        return draws

    def means_for(self, targets: Floats) -> Floats:
        return np.concatenate([b.offset for b in SumProduct(self._tree, targets).beliefs()])

    def from_above(self, groups: Sequence[Ints]) -> list[tuple[Floats, Floats]]:
        self._passes.beliefs()
        messages = []
        for nodes in groups:
            dim = self._tree.dim[nodes[0]]
            table, variance = np.zeros((len(nodes), dim, dim + 1)), np.zeros((len(nodes), dim))
            for i, node in enumerate(nodes.tolist()):
                rows = compress(self._passes.above[node])
                table[i, : len(rows.table)] = rows.table
                variance[i, : len(rows.table)] = rows.variance
            messages.append((table, variance))
        return messages

    def _span(self, node: int) -> slice:
        return slice(self._tree.start[node], self._tree.start[node + 1])

    def _covariance(self, a: int, b: int) -> Floats:
        """Climb from both nodes until the paths meet. Only noise from there up is shared."""
        tree, conditionals = self._tree, self._conditionals
        left, right = np.eye(tree.dim[a]), np.eye(tree.dim[b])
        total = np.zeros((tree.dim[a], tree.dim[b]))
        while a != b:
            together = tree.group[a] == tree.group[b]
            if together:
                total += left @ conditionals[a].root @ (right @ conditionals[b].root).T
            a_climbs, b_climbs = together or a > b, together or b > a
            if a_climbs:
                left, a = left @ conditionals[a].gain, tree.above[a]
            if b_climbs:
                right, b = right @ conditionals[b].gain, tree.above[b]
        return total + left @ self._beliefs[a].root @ (right @ self._beliefs[a].root).T

    def _flat_direction(self) -> Floats | None:
        free = [node for node, c in enumerate(self._conditionals) if c.flat.size]
        if not free:
            return None
        direction = np.zeros(self._tree.start[-1])
        for node, conditional in enumerate(self._conditionals):
            above = direction[self._span(self._tree.above[node])]
            if self._tree.group[node] == self._tree.group[free[-1]]:
                direction[self._span(node)] = conditional.flat[:, 0]
            else:
                terms = abs(conditional.gain) @ abs(above)
                direction[self._span(node)] = drop_rounding(conditional.gain @ above, terms)
        return direction

    def _amplifies(self, mean: Floats, sd: Floats) -> bool:
        """Put an error of each value's own size on it, and see how large the sum grows."""
        size = abs(mean) + sd + SMALLEST_SD
        error = size * np.random.default_rng(0).uniform(-1, 1, len(size))
        for node, conditional in enumerate(self._conditionals):
            own, above = self._span(node), self._span(self._tree.above[node])
            error[own] += conditional.gain @ error[above]
            # A known value may be a difference of large terms, and is judged beside them.
            terms = np.where(sd[own] > 0, 0.0, abs(conditional.gain) @ size[above])
            if (abs(error[own]) > GROWTH * (size[own] + terms)).any():
                return True
        return False
