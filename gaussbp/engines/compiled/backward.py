"""Sweeps that only read the conditionals, so nothing is factored again."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Floats, Ints, starts
from gaussbp._util.jit import kernel, step, wide
from gaussbp._util.lanes import (
    LANES,
    absolute,
    aligned,
    beyond,
    entry,
    fused,
    part,
    prefetch,
    read,
    read_part,
    summed,
    write,
)
from gaussbp._util.threads import in_parallel
from gaussbp.engines.passes import GROWTH, SMALLEST_SD, Moments
from gaussbp.messages.pooling import NARROWEST
from gaussbp.messages.rows import ROUNDING
from gaussbp.planning.tree import Tree

_AHEAD = 8  # nodes
_BLOCK = 4  # rows, as in `_project_out`


class Conditionals(NamedTuple):
    """node = gain·above + offset + root·ε, where a group shares its ε.

    A node's rows [root, gain] start at `block` in `matrix`. The other fields are `Tree`'s.
    """

    dim: Ints
    start: Ints
    above: Ints
    group: Ints
    width: Ints
    block: Ints
    matrix: Floats
    offset: Floats


class Marginals(NamedTuple):
    """Each node's covariance is S Sᵀ, where S starts at `square` in `roots`."""

    square: Ints
    roots: Floats


def empty_conditionals(tree: Tree, block: Ints, sides: int = 1) -> Conditionals:
    layout = tree.dim, tree.start, tree.above, tree.group, tree.width
    return Conditionals(*layout, block, np.empty(block[-1]), np.empty(tree.start[-1] * sides))


def empty_marginals(tree: Tree) -> Marginals:
    square = tree.keep("square", lambda tree: starts(tree.dim.astype(np.int64) ** 2))
    return Marginals(square, np.empty(square[-1]))


def tight_blocks(tree: Tree) -> Ints:
    return starts(tree.dim.astype(np.int64) * tree.span)


def substituted(tree: Tree, conditionals: Conditionals) -> tuple[Moments, Marginals]:
    """The marginals from the root down, unfinished if that amplifies rounding."""
    mean, variance, error = (np.empty(tree.start[-1]) for _ in range(3))
    marginals, widest = empty_marginals(tree), tree.widest_factor

    def amplifies(piece: tuple[int, int]) -> bool:
        # An odd number of cache lines in a row keeps the rows in different cache sets.
        work = aligned((tree.widest_node, widest + -widest % LANES | LANES))
        return any(
            substitute(conditionals, nodes, marginals, mean, variance, error, work)
            for nodes in tree.stretches(*piece)
        )

    top, *pieces = pairwise([1, *tree.pieces])
    return Moments(mean, variance, amplifies(top) or any(in_parallel(amplifies, pieces))), marginals


@step
def scattered(index: int) -> float:
    """Between −1 and 1, with no pattern in the index that a model could follow."""
    bits = wide(index + 1) * 0x5851F42D4C957F2D
    return ((bits ^ bits >> 29) * 0x2545F4914F6CDD1D) * 2.0**-63


@kernel
def substitute(
    c: Conditionals,
    nodes: tuple[int, int],
    out: Marginals,
    mean: Floats,
    variance: Floats,
    error: Floats,
    work: Floats,
) -> bool:
    """Marginals down a range of nodes. Returns True, unfinished, if that amplifies rounding.

    `error` carries a trial error of each value's own size.
    """
    stride = work.shape[1]
    for node in range(nodes[0], nodes[1]):
        far = c.above[min(node + 2 * _AHEAD, nodes[1] - 1)]
        near = c.above[min(node + _AHEAD, nodes[1] - 1)]
        prefetch(c.dim, far)
        prefetch(c.start, far)
        prefetch(out.square, far)
        prefetch(mean, c.start[near])
        prefetch(error, c.start[near])
        prefetch(out.roots, out.square[near])

        dim, above, width = wide(c.dim[node]), c.above[node], wide(c.width[node])
        given, own, other = wide(c.dim[above]), c.start[node], c.start[above]
        columns, roots = given + width, out.square[above]
        for i in range(dim):
            gain, spread = c.block[node] + i * columns + width, part(0.0, 0, 0)
            for j in range(0, columns, LANES):
                row = read_part(c.matrix, gain - columns + j, given - j, columns - j)
                terms = part(0.0, 0, 0)
                for k in range(j, given):  # the root above is lower triangular
                    upper = read_part(out.roots, roots + k * given + j, 0, given - j)
                    term = entry(c.matrix, gain + k) * upper
                    row, terms = row + term, terms + absolute(term)
                # An overflow stays one: its bound is NaN.
                row = beyond(row, ROUNDING * terms + 0.0 * terms)
                write(work, i * stride + j, row)
                spread += row * row
            squares, centre, carried, known = summed(spread), c.offset[own + i], 0.0, 0.0
            for k in range(given):
                centre += entry(c.matrix, gain + k) * entry(mean, other + k)
                carried += entry(c.matrix, gain + k) * entry(error, other + k)
            for k in range(0 if squares else given):  # it may be a difference of large terms
                size = abs(mean[other + k]) + math.sqrt(variance[other + k]) + SMALLEST_SD
                known += abs(c.matrix[gain + k]) * size
            size = abs(centre) + math.sqrt(squares) + SMALLEST_SD
            mean[own + i], variance[own + i] = centre, squares
            error[own + i] = trial = scattered(own + i) * size + carried
            if abs(trial) > GROWTH * (size + known):
                return True
        triangular_root(work, dim, columns, out.roots, out.square[node])
    return False


@step
def dot(a: Floats, i: int, b: Floats, k: int, columns: int) -> float:
    """Of the rows that start at i and k. Two sums, so that neither waits for its last addition."""
    even = odd = part(0.0, 0, 0)
    for j in range(0, columns, LANES):
        even, odd = odd, fused(read(a, i + j), read(b, k + j), even)
    return summed(even + odd)  # type: ignore[no-any-return]


@step
def triangular_root(work: Floats, dim: int, columns: int, roots: Floats, at: int) -> None:
    """Gram–Schmidt on the rows of [gain·S, root] gives a square S with the same S Sᵀ."""
    stride, longest = work.shape[1], columns
    for first in range(0, dim, _BLOCK):
        stop = min(first + _BLOCK, dim)
        columns = _length(work, first, stop, longest) if longest > 2 * LANES else longest
        for i in range(first, stop):
            squares = dot(work, i * stride, work, i * stride, columns)
            squares = 0.0 if squares < NARROWEST else squares
            roots[at + i * dim + i] = norm = math.sqrt(squares)
            for k in range(i + 1, stop):
                share = (
                    dot(work, i * stride, work, k * stride, columns) / squares if squares else 0.0
                )
                roots[at + i * dim + k], roots[at + k * dim + i] = 0.0, share * norm
                for j in range(0, columns, LANES):
                    row = fused(-share, read(work, i * stride + j), read(work, k * stride + j))
                    write(work, k * stride + j, row)
        if stop < dim:
            _project_out(work, first, columns, (roots, at, dim))


@step
def _length(work: Floats, first: int, stop: int, columns: int) -> int:
    """Of these rows, less the zeros at their ends, which a triangular or a thin root leaves."""
    for j in range((columns - 1) // LANES * LANES, 0, -LANES):
        sizes = part(0.0, 0, 0)
        for i in range(first, stop):
            sizes += absolute(read(work, i * work.shape[1] + j))
        if summed(sizes) != 0:
            return j + LANES
    return LANES


@step
def _inverse_norm(i: int, out: tuple[Floats, int, int]) -> float:
    norm = entry(out[0], out[1] + i * out[2] + i)
    return 1 / norm if norm else 0.0


@step
def _share(product: float, inverse: float, i: int, k: int, out: tuple[Floats, int, int]) -> float:
    """Of row i in row k, given their product and 1 / |row i|. It goes into the root."""
    roots, at, dim = out
    roots[at + i * dim + k], roots[at + k * dim + i] = 0.0, product * inverse
    return product * inverse * inverse


@step
def _project_out(work: Floats, i: int, columns: int, out: tuple[Floats, int, int]) -> None:
    """Take rows i to i + 3 out of all later ones, in turn, while reading each only twice.

    A row of which only rounding is left is not orthogonal to the others, so their products count.
    """
    a, stride = i * work.shape[1], work.shape[1]
    b, c, d = a + stride, a + 2 * stride, a + 3 * stride
    ab, ac, ad = (
        dot(work, a, work, b, columns),
        dot(work, a, work, c, columns),
        dot(work, a, work, d, columns),
    )
    bc, bd, cd = (
        dot(work, b, work, c, columns),
        dot(work, b, work, d, columns),
        dot(work, c, work, d, columns),
    )
    over_a, over_b = _inverse_norm(i, out), _inverse_norm(i + 1, out)
    over_c, over_d = _inverse_norm(i + 2, out), _inverse_norm(i + 3, out)
    for k in range(i + _BLOCK, out[2]):
        ka = kb = kc = kd = part(0.0, 0, 0)
        for j in range(0, columns, LANES):
            row = read(work, k * stride + j)
            ka, kb = fused(row, read(work, a + j), ka), fused(row, read(work, b + j), kb)
            kc, kd = fused(row, read(work, c + j), kc), fused(row, read(work, d + j), kd)
        s = _share(summed(ka), over_a, i, k, out)
        t = _share(summed(kb) - s * ab, over_b, i + 1, k, out)
        u = _share(summed(kc) - s * ac - t * bc, over_c, i + 2, k, out)
        v = _share(summed(kd) - s * ad - t * bd - u * cd, over_d, i + 3, k, out)
        for j in range(0, columns, LANES):
            row = fused(-s, read(work, a + j), read(work, k * stride + j))
            row = fused(-u, read(work, c + j), fused(-t, read(work, b + j), row))
            write(work, k * stride + j, fused(-v, read(work, d + j), row))


@kernel
def draw(c: Conditionals, noise: Floats, out: Floats, rounding: float) -> None:
    """Backward sampling without the offsets. A sum below `rounding` times its terms is zero."""
    for n in range(len(noise)):
        for node in range(1, len(c.dim)):
            given, width = c.dim[c.above[node]], c.width[node]
            other = n * out.shape[1] + c.start[c.above[node]]
            shared = n * out.shape[1] + c.start[c.group[node]]
            for i in range(c.dim[node]):
                row = c.block[node] + i * (given + width)
                total = size = 0.0
                for k in range(given):
                    term = entry(c.matrix, row + width + k) * entry(out, other + k)
                    total += term
                    size += abs(term)
                for k in range(width):
                    total += entry(c.matrix, row + k) * entry(noise, shared + k)
                out[n, c.start[node] + i] = 0.0 if abs(total) < rounding * size else total


@kernel
def own_covariances(marginals: Marginals, nodes: Ints, out: Floats) -> None:
    dim, roots = out.shape[1], marginals.roots
    for n in range(len(nodes)):
        prefetch(marginals.square, nodes[min(n + 16, len(nodes) - 1)])
        prefetch(roots, marginals.square[nodes[min(n + 8, len(nodes) - 1)]] + dim)
        at = marginals.square[nodes[n]]
        for i in range(dim):
            for j in range(i + 1):
                total = 0.0
                for k in range(dim):
                    total += entry(roots, at + i * dim + k) * entry(roots, at + j * dim + k)
                out[n, i, j] = out[n, j, i] = total


@step
def _times(
    left: Floats, rows: int, inner: int, pool: Floats, at: int, step: int, count: int
) -> None:
    """left[1] = left[0] · M, where M has `count` columns and its rows lie `step` apart."""
    for i in range(rows):
        for j in range(count):
            total = 0.0
            for k in range(inner):
                total += left[0, i, k] * pool[at + k * step + j]
            left[1, i, j] = total


@step
def _climb(c: Conditionals, node: int, weight: Floats, rows: int) -> int:
    """Turn the weights on a node into weights on the one above it."""
    given = c.dim[c.above[node]]
    _times(
        weight,
        rows,
        c.dim[node],
        c.matrix,
        c.block[node] + c.width[node],
        given + c.width[node],
        given,
    )
    for i in range(rows):
        for j in range(given):
            weight[0, i, j] = weight[1, i, j]
    return c.above[node]  # type: ignore[no-any-return]


@kernel
def covariances(
    c: Conditionals, marginals: Marginals, a: Ints, b: Ints, work: Floats, out: Floats
) -> None:
    """Add Cov(a[n], b[n]) to out[n], by climbing from both nodes until the paths meet."""
    _, rows, columns = out.shape
    left, right = work[0], work[1]
    for n in range(len(a)):
        for weight, dim in ((left, rows), (right, columns)):
            for i in range(dim):
                for j in range(dim):
                    weight[0, i, j] = i == j
        x, y = a[n], b[n]
        while True:
            count = 0
            if x == y:
                count, at = c.dim[x], marginals.square[x]
                _times(left, rows, count, marginals.roots, at, count, count)
                _times(right, columns, count, marginals.roots, at, count, count)
            elif c.group[x] == c.group[y]:
                count, given = c.width[x], c.dim[c.above[x]]
                _times(left, rows, c.dim[x], c.matrix, c.block[x], given + count, count)
                _times(right, columns, c.dim[y], c.matrix, c.block[y], given + count, count)
            for k in range(count):
                for i in range(rows):
                    for j in range(columns):
                        out[n, i, j] += left[1, i, k] * right[1, j, k]
            if x == y:
                break
            if c.group[x] == c.group[y]:
                x, y = _climb(c, x, left, rows), _climb(c, y, right, columns)
            elif x > y:
                x = _climb(c, x, left, rows)
            else:
                y = _climb(c, y, right, columns)
