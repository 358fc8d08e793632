"""The independent answer: the dense joint Gaussian, conditioned in exact rational arithmetic."""

import math
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

import gaussbp as gbp

exact = np.vectorize(Fraction, otypes=[object])


@dataclass
class Node:
    """value = Σ parents[j]·node_j + offset + root·ε, or flat if root is None."""

    dim: int
    parents: dict = field(default_factory=dict)
    offset: np.ndarray = None
    root: np.ndarray = None
    observed: np.ndarray = None
    unit: np.ndarray = None


def build(nodes, order=None):
    """The graph of `nodes`, named v0, v1, ... and added in any order."""
    graph, order = gbp.FactorGraph(), range(len(nodes)) if order is None else order
    for i in order:
        graph.add_variable(f"v{i}", dim=nodes[i].dim, observed=nodes[i].observed)
    for i in order:
        node = nodes[i]
        if node.root is not None:
            mean = sum((A @ graph[f"v{j}"] for j, A in node.parents.items()), node.offset)
            graph.add_factor(graph[f"v{i}"], mean=mean, cov=node.root @ node.root.T)
    return graph


class Dense:
    """Write all coordinates as mean + flat·φ + noise, then condition on one value at a time."""

    def __init__(self, nodes):
        ends = np.cumsum([node.dim for node in nodes])
        self.spans = [slice(end - node.dim, end) for end, node in zip(ends, nodes, strict=True)]
        total = ends[-1]
        mean, loading = exact(np.zeros(total)), exact(np.zeros((total, total)))
        is_flat = np.zeros(total, bool)
        for node, own in zip(nodes, self.spans, strict=True):
            if node.root is None:
                loading[own, own], is_flat[own] = exact(np.eye(node.dim)), True
                continue
            mean[own] = exact(node.offset)
            loading[own, own.start : own.start + node.root.shape[1]] = exact(node.root)
            for j, A in node.parents.items():
                mean[own] += exact(A) @ mean[self.spans[j]]
                loading[own] += exact(A) @ loading[self.spans[j]]
        flat, noise = loading[:, is_flat], loading[:, ~is_flat]
        cov = noise @ noise.T + Fraction(0)

        self.log_evidence, self.redundant, self.inconsistent = 0.0, False, False
        values = np.concatenate(
            [np.full(n.dim, np.nan) if n.observed is None else n.observed for n in nodes]
        )
        for j in np.flatnonzero(~np.isnan(values)):
            surprise, column = Fraction(values[j]) - mean[j], cov[:, j].copy()
            if flat[j].any():
                k = np.flatnonzero(flat[j])[0]
                gain = flat[:, k] / flat[j, k]
                self.log_evidence -= math.log(abs(flat[j, k]))
                flat = np.delete(flat - np.outer(gain, flat[j]), k, axis=1)
                cov += np.outer(gain, gain * column[j] - column) - np.outer(column, gain)
            elif column[j]:
                gain = column / column[j]
                self.log_evidence -= (
                    math.log(2 * math.pi * column[j]) + float(surprise**2 / column[j])
                ) / 2
                cov -= np.outer(gain, column)
            else:
                self.redundant = True
                self.inconsistent |= surprise != 0
                continue
            mean = mean + gain * surprise
        self.improper, self._is_flat = flat.shape[1] > 0, (flat != 0).any(axis=1)
        self._mean, self._cov = mean.astype(float), cov.astype(float)

    def is_flat(self, i):
        return self._is_flat[self.spans[i]]

    def mean(self, i):
        return self._mean[self.spans[i]]

    def cov(self, i, j=None):
        return self._cov[self.spans[i], self.spans[i if j is None else j]]

    def sd(self, i):
        return np.sqrt(self.cov(i).diagonal())


def random_tree(
    rng,
    count=6,
    *,
    singular=0.4,
    flat=0.3,
    missing=0.2,
    polytree=0.3,
    rounded=False,
    stiffness=0,
    units=0,
    cycles=False,
):
    """A forest with mixed dims, whose data are drawn from it. With `cycles`, any graph.

    Entries are small multiples of 1/4, so that exact zeros and ties are common and the data
    fit noise-free factors to the last bit, unless `rounded`. Noise levels and units range
    over 2^±stiffness and 2^±units.
    """

    def entries(*shape):
        return rng.normal(size=shape) if rounded else rng.integers(-6, 7, shape) / 4

    nodes, values, component = [], [], []
    for i in range(2 * count):
        node = Node(int(rng.integers(1, 5 if i >= count else 4)))
        if i and (i >= count or rng.random() > polytree):
            for j in rng.permutation(min(i, count))[: 1 + rng.binomial(2, polytree)]:
                cut = nodes[j].observed is not None and not np.isnan(nodes[j].observed).any()
                if cut or cycles or component[j] not in [component[k] for k in node.parents]:
                    node.parents[int(j)] = entries(node.dim, nodes[j].dim)
        joined = {component[j] for j in node.parents}
        component = [i if c in joined else c for c in component] + [i]
        value = entries(node.dim)
        if node.parents or rng.random() > flat:
            rank = rng.integers(node.dim) if rng.random() < singular else node.dim
            root = np.tril(entries(node.dim, rank), -1) + np.eye(node.dim, rank) * rng.integers(
                1, 4
            )
            node.root = rng.permutation(root) * 2.0 ** rng.integers(-stiffness, stiffness + 1)
            node.offset = entries(node.dim)
            value = node.offset + node.root @ entries(rank)
            value = value + sum(A @ values[j] for j, A in node.parents.items())
        if i >= count or rng.random() < 0.15:
            node.observed = np.where(rng.random(node.dim) < missing, np.nan, value)
        node.unit = np.ones(node.dim)
        nodes.append(node)
        values.append(value)
    return rescaled(nodes, [2.0 ** rng.integers(-units, units + 1, node.dim) for node in nodes])


def rescaled(nodes, factors):
    """The same model, for each value times its factor."""
    return [
        Node(
            node.dim,
            {j: f[:, None] * A / factors[j] for j, A in node.parents.items()},
            None if node.root is None else f * node.offset,
            None if node.root is None else f[:, None] * node.root,
            None if node.observed is None else f * node.observed,
            f * node.unit,
        )
        for node, f in zip(nodes, factors, strict=True)
    ]


def distance(post, dense, nodes):
    """The largest error in any moment, in sds plus units, or in the log evidence."""
    scale = [dense.sd(i) + node.unit for i, node in enumerate(nodes)]
    errors = []
    for i in range(len(nodes)):
        name, j = f"v{i}", (3 * i + 1) % len(nodes)
        errors += [
            abs(post.mean(name) - dense.mean(i)) / (scale[i] + abs(dense.mean(i))),
            abs(post.var(name) - dense.sd(i) ** 2) / scale[i] ** 2,
            abs(post.cov(name) - dense.cov(i)) / np.outer(scale[i], scale[i]),
            abs(post.cov(name, f"v{j}") - dense.cov(i, j)) / np.outer(scale[i], scale[j]),
        ]
    if not dense.redundant:
        errors.append(abs(post.log_evidence - dense.log_evidence) / (1 + abs(dense.log_evidence)))
    return np.max([np.max(error) for error in errors])
