"""The two passes, for given covariances.

Subscripts: a, b for effects; u, v for the effects of all ancestors; i, j for a node's rows;
x for the root's coordinates and then z; g for nodes; c for any column.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp.engines.layers.algebra import (
    mixed,
    root_beside_identity,
    solve_lower,
    split_off,
    triangle,
)
from gaussbp.engines.layers.pieces import TILE, in_pieces, is_compiled
from gaussbp.engines.layers.reduction import Reduced


class Conditional(NamedTuple):
    """What the upward pass leaves in a layer.

    Its nodes' rows were R·effects + B·(ancestors, root) = z. With the effects N(0, F Fᵀ), they
    have covariance L Lᵀ = I + R F Fᵀ Rᵀ. `table` is L⁻¹[R, B, z], and `rows` / `sd` is [R, B, z].
    """

    table: Floats
    prior_root: Floats
    rows: Floats
    sd: float

    @classmethod
    def of(cls, rows: Floats, sd: float, F: Floats) -> tuple["Conditional", float]:
        """Also the log determinant of all L Lᵀ."""
        if not is_compiled(rows.shape[2]):
            spread = mixed(F.T / sd, rows[: len(F)])
            lower = root_beside_identity(spread)
            table, diagonal = solve_lower(lower * sd, rows), lower.diagonal()
            return cls(table, F, rows, sd), 2 * float(np.log(diagonal).sum())
        from gaussbp.engines.layers.kernels import whiten

        rows, F = (np.require(array, float, ("C", "W")) for array in (rows, F))
        table = np.empty(rows.shape)

        def fill(at: slice) -> float:
            scratch = np.empty((3 * len(F) + 1, len(F), TILE))
            return 2 * whiten(rows, sd, F, (at.start, at.stop), table, scratch)

        return cls(table, F, rows, sd), sum(in_pieces(fill, rows.shape))

    @property
    def gain(self) -> Floats:
        """(a, i, g): the mean of the effects is this times the rows' residuals."""
        F = self.prior_root
        return mixed(F, mixed(F.T, self.table[: len(F)]))

    @property
    def root(self) -> Floats:
        """(a, b, g): a root of their covariance given all above, F (I + Fᵀ Rᵀ R F)⁻¹ Fᵀ."""
        F = self.prior_root
        lower = root_beside_identity(mixed(F.T / self.sd, self.rows[: len(F)]).transpose(1, 0, 2))
        return solve_lower(lower, F[:, :, None])


class Belief(NamedTuple):
    """Each node's effects, followed by its ancestors', given the root: N(mean·(ξ, 1), cov).

    The root is `Sweep.fixed + Sweep.fixed_root @ ξ`, where ξ is standard normal.
    """

    mean: Floats
    cov: Floats

    def of(self, nodes: Ints) -> "Belief":
        # Unlike an index, `take` keeps the nodes on the contiguous axis.
        return Belief(self.mean.take(nodes, axis=2), self.cov.take(nodes, axis=2))


class Sweep:
    """Runs the upward pass when it is made.

    Attributes
    ----------
    log_det : of the covariance of the data
    squares : the sum of squared residuals, weighed by that covariance
    fixed, fixed_root : the root's mean, and a root of its covariance
    crossed : how many of the root's coordinates are crossed effects. The others do not depend on
        so many leading columns of `fixed_root`, and are upper triangular in the rest.
    arrived : all rows that reach the root, if there are crossed effects
    """

    def __init__(
        self, data: Reduced, prior_roots: Sequence[Floats], noise_sd: Floats, solve: bool = True
    ) -> None:
        """`prior_roots` has one for each layer, and then for each set of crossed effects."""
        self.data, self.conditionals = data, list[Conditional]()
        self.log_det = 2 * float(data.rows @ np.log(noise_sd))
        self._noise_sd, loose, nodes = noise_sd, list[Floats](), list[Ints]()
        for k, ((parent, count), F) in enumerate(zip(data.layers, prior_roots, strict=False)):
            table, node, _ = data.piles[k]
            if loose or len(noise_sd) > 1:
                node = np.concatenate([*nodes, node])
                rows = np.concatenate([*loose, self.pile(k)], axis=1)
                own, rest = split_off(rows, node, len(parent), count)
                sd, loose, nodes = 1.0, [rest], [parent[node]]
            else:
                own, sd = table.reshape(len(table), count, -1), noise_sd[0]
            conditional, log_det = Conditional.of(own, sd, F)
            self.log_det += log_det
            self.conditionals.append(conditional)
            loose.append(conditional.table[count:].reshape(len(table) - count, -1))
            nodes += [parent] * count

        loose += [self.pile(-1), data.prior]
        self.crossed = sum(groups * count for groups, count in data.crossed)
        self.prior_roots, roots = prior_roots, prior_roots[len(data.layers) :]
        if self.crossed:  # as F times standard normals, which allows a singular F
            self.arrived = rows = np.hstack(loose)
            loose = [self._by_group([F.T for F in roots], rows), np.eye(len(rows), self.crossed)]
        self.top = top = triangle(*loose)
        if not solve:
            return
        self.squares = float(top[-1, -1] ** 2)
        self.fixed_root = np.asarray(np.linalg.inv(top[:-1, :-1].T), float)
        if self.crossed:
            self.log_det += 2 * float(np.log(abs(top.diagonal()[: self.crossed])).sum())
            self.fixed_root = self._by_group(roots, self.fixed_root)
        self.fixed = self.fixed_root @ top[-1, :-1]
        root = Belief(np.zeros((0, len(self.fixed) + 1, 1)), np.zeros((0, 0, 1)))
        self._beliefs = {len(data.layers): root}

    def pile(self, layer: int) -> Floats:
        """The rows that start in a layer, over the sd of their noise."""
        (table, _, stratum), sd = self.data.piles[layer], self._noise_sd
        return table / (sd[stratum] if len(sd) > 1 else sd)

    def _by_group(self, matrices: Sequence[Floats], table: Floats) -> Floats:
        """Each crossed group's part of a table on the root, times its set's matrix."""
        parts = [F @ part for F, part in zip(matrices, self.of_crossed(table), strict=True)]
        return np.vstack(
            [*(part.reshape(-1, table.shape[1]) for part in parts), table[self.crossed :]]
        )

    def of_crossed(self, table: Floats) -> list[Floats]:
        """For each set of crossed effects, its (groups, effects, …) part of the first axis."""
        parts, at = [], 0
        for groups, count in self.data.crossed:
            parts.append(
                table[at : (at := at + groups * count)].reshape(groups, count, *table.shape[1:])
            )
        return parts

    def log_likelihood(self, restricted: bool) -> float:
        value = -(self.data.rows.sum() * math.log(2 * math.pi) + self.log_det + self.squares) / 2
        if restricted:
            flat = self.fixed_root.diagonal()[self.crossed :]
            value += np.log(math.sqrt(2 * math.pi) * abs(flat)).sum()
        return float(value)

    def residuals(self, table: Floats, mean: Floats) -> Floats:
        """Rows on effects, root and z, as z − the rest: the (x, …) weights on (ξ, 1)."""
        effects, weights = len(mean), np.eye(len(self.fixed) + 1)
        weights[:-1, :-1], weights[-1, :-1] = -self.fixed_root.T, -self.fixed
        if table.ndim == 3:  # perhaps a piece of a table, which `mixed` would copy
            result = (weights @ table[effects:].swapaxes(0, 1)).swapaxes(0, 1)
        else:
            result = mixed(weights, table[effects:])
        if effects:
            result -= np.einsum("u...g,uxg->x...g", table[:effects], mean)
        return result

    def belief(self, layer: int) -> Belief:
        """Root to leaves, as far as this layer. The root counts as the last."""
        for k in reversed(range(layer, len(self.conditionals))):
            if k not in self._beliefs:
                self._beliefs[k] = self._descend(k)
        return self._beliefs[layer]

    def _descend(self, layer: int) -> Belief:
        own = self.conditionals[layer]
        mean, cov = self._beliefs[layer + 1].of(self.data.layers[layer].parent)
        gain, root, rows = own.gain, own.root, own.table[len(own.prior_root) :]
        own_mean = np.einsum("aig,xig->axg", gain, self.residuals(rows, mean))
        slope = -np.einsum("aig,uig->aug", gain, rows[: len(mean)])
        across = np.einsum("aug,uvg->avg", slope, cov)
        own_cov = np.einsum("acg,bcg->abg", root, root) + np.einsum("avg,bvg->abg", across, slope)
        return Belief(
            np.concatenate([own_mean, mean]),
            np.vstack([np.hstack([own_cov, across]), np.hstack([across.transpose(1, 0, 2), cov])]),
        )

    def sample(self, n: int, rng: np.random.Generator) -> tuple[Floats, list[Floats]]:
        """Backward sampling: (n, p) for the root, and (n, nodes, effects) for each layer."""
        xi = np.vstack([rng.standard_normal((len(self.fixed), n)), np.ones(n)])
        path, layers = np.zeros((n, 0, 1)), list[Floats]()
        for own, (parent, count) in zip(
            reversed(self.conditionals), reversed(self.data.layers), strict=True
        ):
            path, gain, rows = path.take(parent, axis=2), own.gain, own.table[count:]
            given = self.residuals(rows[path.shape[1] :], np.zeros(0))
            residual = mixed(xi.T, given)
            residual -= np.einsum("uig,nug->nig", rows[: path.shape[1]], path)
            effects = np.einsum("aig,nig->nag", gain, residual)
            effects += np.einsum("abg,nbg->nag", own.root, rng.standard_normal(effects.shape))
            path = np.concatenate([effects, path], axis=1)
            layers.insert(0, effects.mT)
        return self.fixed + (self.fixed_root @ xi[:-1]).T, layers
