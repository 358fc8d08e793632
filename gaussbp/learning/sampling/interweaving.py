"""The non-centred half of Gibbs sampling (the interweaving of Yu and Meng, 2011).

Write a block's noises as L·η. Given the noises themselves, a small variance can hardly move, as
they are small too. Given η it can: stretching an entry of L, or a row, moves the variables below
in proportion, so the data give the stretch a Gaussian likelihood. Blocks with no descendant in
common move at the same time.
"""

from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Bools, Floats, Ints, starts
from gaussbp.graph.traversal import adjacency, breadth_first
from gaussbp.learning.priors.joint import JointPrior
from gaussbp.learning.sampling.kernels import compete, propagate
from gaussbp.learning.sampling.noises import Noises, Pairs

_ROUNDS = 8  # of blocks that move together; more would make a step quadratic along a chain


class _Move(NamedTuple):
    """Stretches some entries in row j of L, in several blocks.

    Attributes
    ----------
    places : (blocks, entries)
    scale : per block, an sd in the body of the prior
    power : per block, that of the entries' length in the Jacobian to Σ
    pairs : those of `Noises` at these places, which say how L·η changes
    owner : for each coordinate of x, and then each held row, which block moves it, if any
    """

    blocks: Ints
    places: Ints
    scale: Floats
    power: Ints
    pairs: Pairs
    owner: tuple[Ints, Ints]


class Interweaver:
    """A change flows from the noises z to x, to the held rows, to those rows standardised."""

    def __init__(self, noises: Noises, prior: JointPrior) -> None:
        from scipy.sparse import diags_array

        self._noises, self._prior = noises, prior
        rows, width = noises.matrix.shape
        free = diags_array(noises.is_free.astype(float))
        self._held = held = np.flatnonzero(noises.is_held & ~noises.is_exact)
        self._x, raw = slice(rows, rows + width), rows + width
        self._standard = slice(raw + rows, raw + rows + len(held))
        parts = [
            (rows, 0, (free @ noises.lift).tocoo()),
            (rows, rows, (free @ noises.parents).tocoo()),
            (raw, rows, (diags_array(noises.is_held.astype(float)) @ noises.matrix).tocoo()),
        ]
        edges = [(m.row + to, m.col + start, m.data) for to, start, m in parts]
        edges = [tuple(a[data != 0] for a in (to, start, data)) for to, start, data in edges]
        left, right, place = (a[np.isin(noises.pairs.left, held)] for a in noises.pairs)
        edges.append((raw + rows + np.searchsorted(held, left), raw + right, place))
        child, parent, weight = map(np.concatenate, zip(*edges, strict=True))
        by_child = np.argsort(child, kind="stable")
        self._size = size = self._standard.stop
        self._parent, self._weight = parent[by_child].astype(np.int64), weight[by_child]
        self._first = starts(np.bincount(child, minlength=size))
        self._order = np.concatenate([rows + noises.order, raw + held, range(raw + rows, size)])
        self._order = self._order.astype(np.int64)
        # The last weights are entries of L⁻¹, so for now they hold their places.
        self._inverse = slice(len(weight) - len(place), None)
        self._inverse_at = self._weight[self._inverse].astype(int)

        # A noise that reaches an exact observation cannot change.
        walls = raw + np.flatnonzero(noises.is_held & noises.is_exact)
        ends = np.append(child, np.full(len(walls), size)), np.append(parent, walls)
        reached = breadth_first(adjacency(size + 1, *ends), size, directed=True)[0]
        stuck = np.append(noises.block[reached[reached < rows]], noises.block[held])
        blocks = np.arange(len(noises.count))
        self._moves = self._plan(~np.isin(blocks, stuck) & (noises.count > 0))

    def _plan(self, can_move: Bools) -> list[_Move]:
        noises, moves = self._noises, []
        # A block with few draws moves freely enough already, so those with most come first.
        waiting = np.flatnonzero(can_move)[np.argsort(-noises.count[can_move], kind="stable")]
        for _ in range(_ROUNDS):
            if not len(waiting):
                break
            lost = self._labels(waiting)[1]
            team, waiting = waiting[~lost], waiting[lost]
            label = self._labels(team)[0]
            for j in range(noises.blocks.sizes[team].max()):
                columns = [[k] for k in range(j + 1)] + [[*range(j + 1)]] * (j > 0)
                moves += self._row_moves(team, label, j, columns)
        return moves

    def _labels(self, blocks: Ints) -> tuple[Ints, Bools]:
        """The first of these blocks that reaches each vertex, and which met an earlier one."""
        rank = np.full(len(self._noises.count) + 1, len(blocks))
        rank[blocks] = np.arange(len(blocks))
        label, lost = np.full(self._size, len(blocks)), np.zeros(len(blocks) + 1, bool)
        label[: self._x.start] = rank[self._noises.block]
        compete(self._order, self._first, self._parent, label, lost)
        return label, lost[:-1]

    def _row_moves(self, team: Ints, label: Ints, j: int, columns: list[list[int]]) -> list[_Move]:
        layout, pairs, moves = self._noises.blocks, self._noises.pairs, []
        has_row = layout.sizes[team] > j
        blocks, sizes = team[has_row], layout.sizes[team[has_row]]
        number = np.append(np.where(has_row, has_row.cumsum() - 1, len(blocks)), len(blocks))
        owner = number[label[self._x]], number[label[self._standard]]
        first = starts(layout.sizes**2)[blocks] + j * sizes
        scale = self._prior.typical[layout.row_of[first]]
        for own in columns:
            places = first[:, None] + own
            # |∂Σ/∂L| ∝ Π L[j, j]^(d − j), and a sphere in m entries grows as its radius^(m − 1).
            power = (sizes - j) * (j in own) + len(own) - 1
            chosen = np.isin(pairs.place, places)
            some = Pairs._make(column[chosen] for column in pairs)
            moves.append(_Move(blocks, places, scale, power, some, owner))
        return moves

    def step(self, roots: Floats, x: Floats, z: Floats, rng: np.random.Generator) -> None:
        """Changes `roots` and `x` in place. `z` has the noises at x."""
        if not self._moves:
            return
        layout = self._noises.blocks
        inverse = layout.inverse(roots)
        self._weight[self._inverse] = np.concatenate([inverse, [1.0]])[self._inverse_at]
        eta = self._noises.times(inverse, z)
        residual, density = eta[self._held], self._prior.log_densities(roots)
        for move in self._moves:
            entries, unit = roots[move.places], np.empty_like(roots)
            old = np.hypot.reduce(abs(entries), axis=1) / move.scale
            unit[move.places] = entries = entries / old[:, None]
            left, right, place = move.pairs
            change = np.asarray(np.bincount(left, unit[place] * eta[right], self._size), float)
            propagate(self._order, self._first, self._parent, self._weight, change)
            slope, count = change[self._standard], len(move.blocks)
            precision = np.bincount(move.owner[1], slope * slope, count + 1)[:-1]
            pull = np.bincount(move.owner[1], slope * residual, count + 1)[:-1]

            # Propose from likelihood × Cauchy, as a mixture of normals; then correct to the prior.
            total = precision + 2 * rng.standard_exponential(count) / (1 + old**2)
            new = (precision * old - pull) / total + rng.standard_normal(count) / np.sqrt(total)
            trial = roots.copy()
            trial[move.places] = new[:, None] * entries
            proposed = self._prior.log_densities(trial)
            gain = (proposed - density)[move.blocks] + np.log((1 + new**2) / (1 + old**2))
            gain += move.power * np.log(abs(new / old))
            accepted = gain > -rng.standard_exponential(count)

            roots[move.places[accepted]] = trial[move.places[accepted]]
            density[move.blocks[accepted]] = proposed[move.blocks[accepted]]
            shift = np.zeros(count + 1)
            np.subtract(new, old, out=shift[:-1], where=accepted)
            x += shift[move.owner[0]] * change[self._x]
            residual += shift[move.owner[1]] * slope
        roots *= np.sign(roots[layout.diagonal])[layout.column_of]
