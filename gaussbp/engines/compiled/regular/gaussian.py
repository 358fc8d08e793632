"""A node's distribution given the one above it, and its update by one row."""

import math
from typing import Any, NamedTuple

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.jit import routine, step, wide
from gaussbp._util.lanes import (
    LANES,
    absolute,
    beyond,
    entry,
    fused,
    lane,
    largest,
    part,
    read,
    read_part,
    square_root,
    summed,
    write,
)
from gaussbp.engines.compiled.backward import dot
from gaussbp.engines.compiled.regular.rows import Numbers
from gaussbp.engines.compiled.stack import LEADS, divide
from gaussbp.messages.rows import ROUNDING

SENSITIVE = 2.0**36
"""The largest squared condition number. Below it, rounding costs about 2⁻⁵³·2¹⁸ of an sd."""

RANK, FLAT, FLAT_COLUMNS = range(3)


class Gaussian(NamedTuple):
    """x = mean·(1, above, δ) + root·ε + flat·η, where ε is standard normal and η is flat.

    Attributes
    ----------
    peak : the largest variance that each coordinate has had, which scales its rounding error
    counts : the columns of `root`; the flat directions that are left, and the columns of `flat`
    loading, gain : scratch space, for a row's weights on ε and for the Kalman gain
    """

    mean: Floats
    root: Floats
    flat: Floats
    peak: Floats
    counts: Ints
    loading: Floats
    gain: Floats


class Prior(NamedTuple):
    """The A and W⁻¹ of the factor in hand, which the next one often shares. `key` says whose."""

    matrix: Floats
    unwhiten: Floats
    key: Ints


@step
def combined(weights: Floats, at: int, low: int, high: int, table: Floats, j: int) -> Any:
    """Lanes j of the sum of weights[at + i] times row i of the table."""
    even = odd = part(0.0, 0, 0)
    for i in range(low, high):
        even, odd = odd, fused(entry(weights, at + i), read(table, i * table.shape[1] + j), even)
    return even + odd


@step
def combined_exactly(weights: Floats, at: int, count: int, table: Floats, j: int) -> Any:
    """The same over all rows, with zero where only rounding is left; and the size of its terms."""
    total = terms = part(0.0, 0, 0)
    for i in range(count):
        term = entry(weights, at + i) * read(table, i * table.shape[1] + j)
        total, terms = total + term, terms + absolute(term)
    return beyond(total, ROUNDING * terms), terms


@routine
def _prepare(to: Prior, numbers: Numbers, factor: Any, given: int, done: Floats) -> None:
    dim, stride, sides = wide(factor.rows), to.matrix.shape[1], numbers.sides
    for i in range(dim):
        for j in range(0, stride, LANES):
            low = sides - j
            if factor.diagonal:
                at, first, stop = factor.coef_at, i, min(i + 1, given)
            else:
                at, first, stop = factor.coef_at + i * given, 0, given
            write(
                to.matrix,
                i * stride + j,
                read_part(numbers.coef, at - low, low + first, low + stop),
            )
            write(to.unwhiten, i * stride + j, part(1.0, i - j, i + 1 - j))
        done[i] = 0.0
    # Each row of W brings one new coordinate, so substitution inverts it.
    for k in range(dim if factor.whiten_at >= 0 else 0):
        at, new = factor.whiten_at + k * dim, 0
        for i in range(dim):
            if numbers.whiten[at + i] != 0 and not done[i]:
                new = i
        done[new] = 1.0
        for j in range(0, dim, LANES):
            write(to.unwhiten, new * stride + j, 0.0)
            earlier = combined_exactly(numbers.whiten, at, dim, to.unwhiten, j)[0]
            write(to.unwhiten, new * stride + j, part(1.0, k - j, k + 1 - j) - earlier)


@step
def begin(
    x: Gaussian, prior: Prior, numbers: Numbers, factor: Any, shape: tuple[int, int, int]
) -> None:
    """x = A·above − target + W⁻¹·noise. `shape` has both nodes' dims, and the mean's columns."""
    (dim, given, width), stride, sides, key = shape, x.mean.shape[1], numbers.sides, prior.key
    if (key[0], key[1], key[2], key[3]) != (factor.whiten_at, factor.coef_at, dim, given):
        key[0], key[1], key[2], key[3] = factor.whiten_at, factor.coef_at, dim, given
        _prepare(prior, numbers, factor, given, x.gain)
    rank = dim
    while rank and entry(numbers.variance, factor.row_at + rank - 1) == 0:
        rank -= 1
    x.counts[RANK], x.counts[FLAT] = rank, 0
    for j in range(0, rank, LANES):
        write(
            x.loading, j, square_root(read_part(numbers.variance, factor.row_at + j, 0, rank - j))
        )
    for i in range(dim):
        squares, own = part(0.0, 0, 0), i * stride
        for j in range(0, rank, LANES):
            root = read(prior.unwhiten, own + j) * read(x.loading, j)
            write(x.root, own + j, root)
            squares = fused(root, root, squares)
        x.peak[i] = summed(squares)
        for j in range(0, width, LANES):
            row = read(prior.matrix, own + j)
            if not numbers.has_targets:
                row -= part(entry(numbers.target, factor.row_at + i), -j, 1 - j)
            for k in range(dim if numbers.has_targets and j < sides else 0):
                target = read_part(numbers.targets, (factor.row_at + k) * sides + j, 0, sides - j)
                row -= entry(prior.unwhiten, own + k) * target
            write(x.mean, own + j, row)


@routine
def begin_flat(x: Gaussian, dim: int, width: int) -> None:
    x.counts[RANK], x.counts[FLAT], x.counts[FLAT_COLUMNS] = 0, dim, dim
    for i in range(dim):
        x.peak[i] = 0.0
        for j in range(0, max(width, dim), LANES):
            write(x.mean, i * x.mean.shape[1] + j, 0.0)
            write(x.flat, i * x.mean.shape[1] + j, part(1.0, i - j, i + 1 - j))


@routine
def _subtract(
    table: Floats, dim: int, gain: Floats, row: Floats, at: int, span: tuple[int, int]
) -> None:
    """table −= gain·rowᵀ, with zeros from column `span[0]` on where only rounding is left."""
    for i in range(dim):
        for j in range(0, span[1], LANES):
            term, own = gain[i] * read(row, at + j), i * table.shape[1] + j
            bound = part(ROUNDING * absolute(term), span[0] - j, LANES)
            write(table, own, beyond(read(table, own) - term, bound))


@routine
def _use_flat(x: Gaussian, dim: int, rows: Floats, at: int, sd: float, scratch: Floats) -> float:
    """If a row sees a flat direction, it trades that for its own noise: set the gain for this.

    Returns the row's weight on that direction: 0 if there is none, and NaN if that is in doubt.
    """
    lead, column, rank, stride = 0.0, 0, x.counts[RANK], x.root.shape[1]
    for j in range(0, x.counts[FLAT_COLUMNS], LANES):
        weights, terms = combined_exactly(rows, at, dim, x.flat, j)
        write(scratch, j, weights)
        for k in range(LANES):
            weight = lane(weights, k)
            if weight != 0 and (weight / lane(terms, k)) ** 2 < 1 / SENSITIVE:
                return math.nan
            if abs(weight) > abs(lead):
                lead, column = weight, j + k
    if lead:
        for i in range(dim):
            x.gain[i] = x.flat[i, column] / lead
            if rank % LANES == 0:
                write(x.root, i * stride + rank, 0.0)
        _subtract(x.flat, dim, x.gain, scratch, wide(0), (wide(0), x.counts[FLAT_COLUMNS]))
        write(x.loading, rank, part(-sd, 0, 1))
        x.counts[RANK], x.counts[FLAT] = rank + 1, x.counts[FLAT] - 1
    return lead


@step
def update(
    x: Gaussian,
    shape: tuple[int, int, int, int],
    row: tuple[Floats, int, int, float],
    out: tuple[Floats, int],
    tally: Floats,
) -> float:
    """Condition x on one row, by Potter's formula.

    `shape` is its dim, its sides, the columns of its mean, and a bound on those of its root. The
    `row` is a table, where its coefficients start, how many of them are zeros to skip, and its
    variance. `out` is where its constants are, and becomes the row that x passes on to the node
    above. Returns that row's variance: inf if a flat direction took it, and NaN on giving up.
    """
    (dim, sides, width, most), (rows, at, low, variance), (rest, to) = shape, row, out
    stride, rank, squares, peak, lead = (
        x.mean.shape[1],
        min(x.counts[RANK], most),
        part(0.0, 0, 0),
        0.0,
        0.0,
    )
    first = wide(0)
    for j in range(0, width, LANES):
        write(rest, to + j, read(rest, to + j) + combined(rows, at, low, dim, x.mean, j))
    for j in range(0, rank, LANES):
        loading = combined(rows, at, low, dim, x.root, j)
        write(x.loading, j, loading)
        squares = fused(loading, loading, squares)
        if j == first and j + LANES < rank and largest(absolute(loading)) == 0:
            first += LANES  # with independent noises, a row leaves the earlier ones alone
    total: float = variance + summed(squares)
    if x.counts[FLAT]:
        lead = _use_flat(x, dim, rows, at, math.sqrt(variance), x.loading[stride:])
    for i in range(low, dim):
        peak += entry(rows, at + i) * entry(x.peak, i) * entry(rows, at + i)
    if lead == 0 and not (total > 0 and peak / SENSITIVE <= (variance if variance else total)):
        return math.nan

    inverse, shrink = 1 / total, 1 / (total + math.sqrt(variance) * math.sqrt(total))
    is_noisy = lead == 0 and variance > 0
    for i in range(dim if lead == 0 else 0):
        own = i * stride
        covariance = dot(x.root, own + first, x.loading, first, rank - first)
        gain, part_way = covariance * inverse, covariance * shrink
        if not is_noisy or gain == 0:
            x.gain[i] = gain
            continue
        for j in range(0, width, LANES):
            write(x.mean, own + j, fused(-gain, read(rest, to + j), read(x.mean, own + j)))
        for j in range(first, rank, LANES):
            write(x.root, own + j, fused(-part_way, read(x.loading, j), read(x.root, own + j)))
    if is_noisy:
        return total

    # An exact row, or a flat direction, leaves zeros that must be exact.
    _subtract(x.mean, dim, x.gain, rest, to, (sides, width))
    _subtract(x.root, dim, x.gain, x.loading, wide(0), (wide(0), x.counts[RANK]))
    if lead == 0:
        return total
    for i in range(dim):
        x.peak[i] += x.gain[i] * total * x.gain[i]
    divide(tally, LEADS, abs(lead), 1.0)
    return math.inf * abs(lead)
