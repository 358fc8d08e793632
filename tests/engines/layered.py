"""Random graphs of nested plates, and their dense form."""

import numpy as np
from scipy.linalg import block_diag

import gaussbp as gbp
from gaussbp.graph.model import flatten


class RandomLayers:
    """Up to three levels, centred or not, with crossed plates, and every kind of noise.

    Attributes
    ----------
    graph : clumped
    """

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self._g, self._noises, self._unknowns = gbp.FactorGraph(), [], {}
        singles = [self._variable(None, is_flat=rng.random() < 0.7) for _ in range(rng.integers(3))]
        known = self._g.add_variable("known", dim=2, observed=rng.normal(size=2))
        levels, plates, size = [[(v, None) for v in (known, *singles)]], [], 1
        for _ in range(rng.integers(4)):
            above = rng.permutation(np.arange(new := size + rng.integers(1, 4)) % size)
            inherited = [(v, None if at is None else at[above]) for v, at in levels[-1]]
            for _ in range(rng.integers(1, 3)):
                plates.append(self._variable(new, self._some(inherited, 0.4)))
                inherited.append((plates[-1], np.arange(new)))
            levels.append(inherited)
            size = new
        crossed = [self._variable(3, is_flat=rng.random() < 0.2)] if rng.random() < 0.3 else []
        for k, level in enumerate([levels[-1], levels[rng.integers(len(levels))]]):
            groups = max(1 if at is None else len(at) for _, at in level)
            node = rng.integers(groups, size=24)
            parents = [(v, None if at is None else at[node]) for v, at in level]
            parents += [(v, rng.integers(3, size=24)) for v in crossed for _ in range(k + 1)]
            if not k or rng.random() < 0.4:
                self._observe(self._some(parents, 0.6) if k else parents)
        self.graph = gbp.clump(self._g)

    def _some(self, parents, share):
        return [parent for parent in parents if self.rng.random() < share]

    def _variable(self, size, parents=(), is_flat=False):
        dim = self.rng.choice([None, 1, 2, 3])
        variable = self._g.add_variable(f"v{len(self._g.variables)}", dim, size)
        if not is_flat:
            kinds = ["variance", "matrices", "scalar", "scaled matrices", "full", "masked"]
            kind = self.rng.choice(kinds + ["zero"] * 2 * bool(parents))
            self._define(variable, parents, kind)
        return variable

    def _observe(self, parents):
        rng, dim = self.rng, self.rng.choice([None, None, 2])
        kinds = rng.choice(["variance", "scalar", "scalar", "diagonal", "matrices"], 2)
        values = 3 * rng.normal(size=(24, dim or 1))
        if rng.random() < 0.5:
            values[
                rng.random((24, 1) if "matrices" in kinds else values.shape) + 0 * values < 0.15
            ] = np.nan
        name = f"y{len(self._g.variables)}"
        y = self._g.add_variable(name, dim, 24, values if dim else values[:, 0])
        parts = np.split(rng.permutation(24), [10]) if rng.random() < 0.4 else [None]
        for rows, kind in zip(parts, kinds, strict=False):
            own = [(v, at if at is None or rows is None else at[rows]) for v, at in parents]
            self._define(y if rows is None else y[rows], own, kind)

    def _define(self, child, parents, kind):
        rng, n, d = self.rng, child.size or 1, child.dim or 1
        mean = rng.normal(size=child.shape)
        for variable, at in parents:
            parent = variable if at is None else variable[at]
            if child.dim is None:
                mean = mean + gbp.dot(rng.normal(size=(n, variable.dim or 1)), parent)
            elif child.dim == variable.dim and child._variable.observed is None:
                mean = mean + rng.choice([1.0, 0.5]) * parent
            else:
                is_shared = child._variable.observed is None and rng.random() < 0.5
                shape = (n,) * (not is_shared) + (d, variable.dim or 1)
                mean = mean + rng.normal(size=shape) @ parent
        scale = rng.uniform(0.5, 2, n) if child.size and rng.random() < 0.5 else np.ones(())
        root = rng.normal(
            size=(n, d, d + 1 if child._variable.observed is not None else d - 1 or 1)
        )
        matrices = root @ root.mT if child.size else root[0] @ root[0].T
        each = scale[..., None, None]
        if kind in ("zero", "variance") or (d == 1 and kind.endswith("matrices")):
            scale = scale * (kind != "zero")
            given = {"var": scale[..., None] if child.dim and child.size else scale}
            cov = lambda _: scale[..., None, None] * np.eye(d)  # noqa: E731
        elif kind == "matrices":
            given, cov = {"cov": matrices}, lambda _: matrices
        elif kind == "scaled matrices":
            given, cov = {"cov": self._unknown("s") * matrices}, lambda v: v["s"] * matrices
        elif kind == "scalar":
            name = rng.choice(["s", "t"])
            given, cov = {"var": self._unknown(name) * scale}, lambda v: each * v[name] * np.eye(d)
        else:
            masks = [[[1]], [[0, 0], [0, 1]], [[1, 0, 1], [0, 1, 0], [1, 0, 1]]]
            name, structure = f"{kind}{d}", masks[d - 1] if kind == "masked" else kind
            given, cov = (
                {"cov": self._unknown(name, d, structure) * scale},
                lambda v: each * v[name],
            )
        self._g.add_factor(child, mean, **given)
        self._noises.append((child, cov))

    def _unknown(self, name, dim=None, structure="full"):
        return self._unknowns.setdefault(name, gbp.Covariance(str(name), dim, structure))

    def dense(self, values):
        """The data less their known mean, the flat variables' columns, and the covariance."""
        flat = flatten(self._g)
        blocks = [np.zeros((dim, dim)) for dim in flat.dim]
        for child, cov in self._noises:
            nodes = flat.nodes(child)
            each = np.broadcast_to(cov(values), (len(nodes), *blocks[nodes[0]].shape))
            for node, matrix in zip(nodes, each, strict=True):
                blocks[node] = matrix
        effect = np.linalg.inv(np.eye(len(flat.value)) - flat.matrix(flat.parents).toarray())
        is_defined, is_seen = flat.defined.repeat(flat.dim), ~np.isnan(flat.value)
        rows = effect[is_defined & is_seen]
        known = rows @ np.where(is_defined, flat.offsets(), np.nan_to_num(flat.value))
        y = flat.value[is_defined & is_seen] - known
        return y, rows[:, ~is_defined & ~is_seen], rows @ block_diag(*blocks) @ rows.T
