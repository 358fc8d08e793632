"""The two passes, for given covariances.

Subscripts: a, b for effects; u for the effects of all ancestors; i, j for a node's rows;
x for the root's coordinates; m for draws or weights; g for nodes; c for any column.
"""

import copy
import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.pieces import in_pieces
from gaussbp._util.threads import cached_property
from gaussbp.engines.layers.algebra import mixed, root_beside_identity, solve_lower
from gaussbp.planning.blocks import inverse_lower
from gaussbp.planning.layers import Layered
from gaussbp.planning.orthogonal import split_off, triangle


class Conditional(NamedTuple):
    """What the upward pass leaves in a layer.

    Its nodes' rows were R·effects + B·(ancestors, root) = z. With the effects N(0, F Fᵀ), they
    have covariance L Lᵀ = I + R F Fᵀ Rᵀ. `table` is L⁻¹[R, B, z], and `rows` / `sd` is [R, B, z].
    """

    table: Floats
    prior_root: Floats
    rows: Floats
    sd: float
    log_det: float

    @classmethod
    def of(cls, rows: Floats, sd: float, F: Floats, *, keep: bool) -> "Conditional":
        """Unless the rows are to `keep`, the table takes their place."""
        table, R = np.empty(rows.shape) if keep else rows, rows[: len(F)]

        def fill(at: slice) -> float:
            lower = root_beside_identity(F.T / sd, R[:, :, at])
            log_det = np.log(lower.diagonal()).sum()
            solve_lower(np.multiply(lower, sd, out=lower), rows[:, :, at], table[:, :, at])
            return float(log_det)

        return cls(table, F, rows, sd, sum(in_pieces(fill, rows.shape)))

    def solved(self) -> tuple[Floats, Floats]:
        """Given all above: the (a, i, g) gain from the residuals of `rows` to the effects' mean,
        and an (a, b, g) root of their covariance, F (I + Fᵀ Rᵀ R F)⁻¹ Fᵀ.

        A gain through `table` would lose the digits of an effect with a vague prior.
        """
        F = self.prior_root
        spread = mixed(F.T / self.sd, self.rows[: len(F)]).swapaxes(0, 1)
        lower = root_beside_identity(np.eye(len(F)), spread)
        root = solve_lower(lower, F[:, :, None] / self.sd, np.empty(lower.shape))
        gain = np.einsum("abg,ibg->aig", root, solve_lower(lower, spread, np.empty(lower.shape)))
        return gain, root * self.sd


class Passes:
    """Runs the upward pass when it is made.

    A *belief* gives some coordinates as weights on (independent standard normals, 1). Those
    normals are one for each effect of the node and of its ancestors, and then one for each
    coordinate of the root. So sums of coordinates cancel in their sds, not in their variances.

    Attributes
    ----------
    prior_roots, noise_sd : for each of `Effects.priors`, and for each stratum
    squares : the sum of squared residuals, weighed by the covariance of the data
    arrived : the rows that reach the root, in several tables
    """

    def __init__(self, model: Layered, roots: Floats) -> None:
        self.model, self.layers, self.roots = model, model.effects.layers, np.append(roots, [1, 0])
        self.prior_roots = [self.roots[places] for places in model.effects.priors]
        self.noise_sd = abs(self.roots[model.noise])
        self.crossed = model.effects.widths[-1] - model.effects.flat
        self.blas_limit = partial(model.effects.blas_limit, model.piles[0].table.size)
        with self.blas_limit():
            self.conditionals, self.arrived = self.upward([pile.table for pile in model.piles])
            self._top = top = self.eliminated(self.arrived)
        self.squares = float(top[-1, -1] ** 2)
        self._beliefs = {len(self.layers): np.zeros((0, len(top), 1))}

    @cached_property
    def root(self) -> Floats:
        """The root's belief. The flat coordinates have no weight on the first `crossed` normals."""
        top = self._top
        if not (np.isfinite(top).all() and top.diagonal()[:-1].all()):
            return np.full((len(top) - 1, len(top)), np.nan)
        root = self._by_group(inverse_lower(top[None, :-1, :-1])[0].T, transposed=False)
        return np.column_stack([root, root @ top[-1, :-1]])

    def upward(
        self, tables: list[Floats], *, keep: bool = True
    ) -> tuple[list[Conditional], list[Floats]]:
        """Takes the piles' tables, which may have other columns for z, off the list.

        Unless they are to `keep`, no conditionals come back, and the tables are used up.
        """
        conditionals, loose, nodes, sd = [], list[Floats](), list[Ints](), self.noise_sd
        for k, (parent, count) in enumerate(self.layers):
            if loose or len(sd) > 1:
                node = np.concatenate([*nodes, self.model.piles[k].node])
                rows = np.concatenate([*loose, self.whitened(tables.pop(0), k)], axis=1)
                own, rest = split_off(rows, node, (count, len(parent)), len(self.layers[0].parent))
                scale, loose, nodes = 1.0, [rest], [parent[node]]
            else:
                own, scale = tables.pop(0).reshape(-1, count, len(parent)), sd[0]
            conditionals.append(Conditional.of(own, scale, self.prior_roots[k], keep=keep))
            loose.append(conditionals[-1].table[count:].reshape(-1, count * len(parent)))
            del own, conditionals[: 0 if keep else 1]
            nodes += [parent] * count
        return conditionals, [*loose, self.whitened(tables.pop(), -1)]

    def without_tables(self) -> "Passes":
        """Enough for further upward passes, and light enough to keep."""
        light = copy.copy(self)
        del light.conditionals, light.arrived, light._beliefs
        return light

    def whitened(self, table: Floats, layer: int) -> Floats:
        """A pile's table over the sd of its noise."""
        sd = self.noise_sd
        return table / (sd[self.model.piles[layer].stratum] if len(sd) > 1 else sd)

    def eliminated(self, tables: Sequence[Floats]) -> Floats:
        """The root's triangle. Its effects are F times standard normals, so F may be singular."""
        if not self.crossed:
            return triangle(*tables)
        rows = self._by_group(np.hstack(tables), transposed=True)
        return triangle(rows, np.eye(len(rows), self.crossed))

    def of_crossed(self, table: Floats) -> list[Floats]:
        """For each of the root's sources with a prior, its (members, dim, …) part of a table."""
        parts, at = [], 0
        for groups, count in self.model.effects.crossed:
            own = table[at : (at := at + groups * count)]
            parts.append(own.reshape(groups, count, *table.shape[1:]))
        return parts

    def _by_group(self, table: Floats, *, transposed: bool) -> Floats:
        """Multiplies each such member's part by its F, in place."""
        for F, part in zip(
            self.prior_roots[len(self.layers) :], self.of_crossed(table), strict=True
        ):
            part[:] = (F.T if transposed else F) @ part
        return table

    def log_likelihood(self, restricted: bool) -> float:
        """The pivots of the root's flat coordinates count only if those are integrated out."""
        model, flat = self.model, self.model.effects.flat * restricted
        log_det = model.rows @ np.log(self.noise_sd) + model.log_scale
        log_det += sum(own.log_det for own in self.conditionals)
        log_det += np.log(abs(self._top.diagonal()[: self.crossed + flat])).sum()
        constant = (model.rows.sum() - flat) * math.log(2 * math.pi)
        return -float(log_det + (constant + self.squares) / 2)

    def belief(self, layer: int) -> Floats:
        """(u, m, g) for each node's effects, followed by its ancestors'. The root has none."""
        for k in reversed(range(layer, len(self.layers))):
            if k not in self._beliefs:
                own, (parent, count) = self.conditionals[k], self.layers[k]
                above = self._beliefs[k + 1].take(parent, axis=2)
                belief = np.zeros((count + len(above), count + above.shape[1], len(parent)))
                (gain, belief[:count, :count]), belief[count:, count:] = own.solved(), above
                residuals = self.residuals(own.rows[count:], above)
                np.einsum("aig,mig->amg", gain, residuals, out=belief[:count, count:])
                self._beliefs[k] = belief
        return self._beliefs[layer]

    def residuals(self, table: Floats, belief: Floats) -> Floats:
        """Rows on these effects, the root and z, as z − the rest: (m, …) weights."""
        weights = np.zeros((belief.shape[1], len(self.root) + 1))
        weights[len(belief) :, :-1], weights[-1, -1] = -self.root.T, 1.0
        return combined(table, belief, weights)

    def values(self, normals: Floats | None) -> tuple[Floats, list[Floats]]:
        """Backward sampling from (m, all effects) standard normals; without any, the means.

        Returns (m, x) for the root, and (u, m, g) for each layer as in `belief`.
        """
        root, at = self.root[None, :, -1], len(self.root)
        if normals is not None:
            root = root + normals[:, :at] @ self.root[:, :-1].T
        weights, paths = np.hstack([-root, np.ones((len(root), 1))]), [np.zeros((0, len(root), 1))]
        for own, (parent, count) in zip(self.conditionals[::-1], self.layers[::-1], strict=True):
            above, (gain, spread) = paths[0].take(parent, axis=2), own.solved()
            effects = np.einsum("aig,mig->amg", gain, combined(own.rows[count:], above, weights))
            if normals is not None:
                fresh = normals[:, at : (at := at + count * len(parent))]
                effects += np.einsum("abg,mbg->amg", spread, fresh.reshape(len(root), count, -1))
            paths.insert(0, np.concatenate([effects, above]))
        return root, paths


def combined(table: Floats, effects: Floats, weights: Floats) -> Floats:
    """(m, …): the (m, c) weights times a table's last columns, less the effects times its first."""
    result = (weights @ table[len(effects) :].swapaxes(0, -2)).swapaxes(0, -2)  # `mixed` would copy
    if len(effects):
        result -= np.einsum("u...g,umg->m...g", table[: len(effects)], effects)
    return result
