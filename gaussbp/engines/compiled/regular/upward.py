"""The upward pass. Each node updates its distribution, and pushes the rows to the node above."""

import math
from typing import Any, NamedTuple

from gaussbp._util.arrays import Bools, Floats, Ints
from gaussbp._util.jit import kernel, step, wide
from gaussbp._util.lanes import (
    LANES,
    entry,
    fused,
    part,
    prefetch,
    read,
    square_root,
    summed,
    write,
)
from gaussbp.engines.compiled.backward import Conditionals, scattered
from gaussbp.engines.compiled.regular.gaussian import (
    FLAT,
    RANK,
    SENSITIVE,
    Gaussian,
    Prior,
    begin,
    begin_flat,
    combined,
    update,
)
from gaussbp.engines.compiled.regular.layout import Layout
from gaussbp.engines.compiled.regular.rows import (
    Numbers,
    Rows,
    absorb,
    factor_row,
    load,
    record_row,
    record_shifts,
    store,
    unpack,
    write_within,
)
from gaussbp.engines.compiled.shifts import Records
from gaussbp.engines.compiled.stack import DENSITIES, LOG_SCALE, VARIANCES, divide
from gaussbp.messages.pooling import WIDEST
from gaussbp.planning.tree import GROUND

UNEVEN = 64
NARROW_ROW = 5 * LANES  # the scratch space's rows, for one side and any dim below LANES
_DISTANT = 2.0**72  # a value's squared distance from zero, in sds: few digits are left for noise
_AHEAD = 8  # nodes


class Space(NamedTuple):
    """Scratch space.

    Attributes
    ----------
    own, parent : the triangles of the node in hand, and of the one above it
    loose : the rows that update the node, with their variances in place of weights
    rest : the rows that it passes on; before that, those on their way into `own`
    shift, shifted : each loose row's δ, or −1; and as in `record_shifts`
    sizes : the squared lengths of the loose rows' columns, weighted before and after the update
    uneven : unrelated numbers near ±1, for `_trial`
    """

    x: Gaussian
    prior: Prior
    own: Rows
    parent: Rows
    loose: Rows
    rest: Rows
    shift: Ints
    shifted: Ints
    sizes: Floats
    uneven: Floats
    tally: Floats


class Piece(NamedTuple):
    """The triangles of nodes before `first` are in `outbox`; `sent` has all pieces' outboxes.

    Nodes that are `skipped`, if any are, only collect their triangles.
    """

    first: int
    outbox: Floats
    sent: Floats
    skipped: Bools


@step
def _fetch(layout: Layout, numbers: Numbers, out: Conditionals, node: int) -> None:
    """Ask early for what lies far apart: the user's numbers, and the triangle above."""
    far, near = max(node - 2 * _AHEAD, 0), max(node - _AHEAD, 0)
    prefetch(out.block, out.above[far])
    prefetch(out.dim, out.above[far])
    for j in range(0, 3 * LANES, LANES):
        prefetch(out.matrix, out.block[out.above[near]] + j)
    for factor in (layout.own[near], layout.seen[layout.first_seen[near]]):
        for j in (0, LANES - 1):  # reading some lanes waits for the cache lines of all of them
            prefetch(numbers.target, factor.row_at + j)
            prefetch(numbers.variance, factor.row_at + j)
        prefetch(numbers.whiten, factor.whiten_at)
        prefetch(numbers.coef, factor.coef_at)


@step
def _trial(uneven: Floats, index: int, j: int, squares: Any) -> Any:
    """An error of this size. It has no pattern, as any might cancel in some model."""
    return scattered(index) * read(uneven, index + j & UNEVEN - 1) * square_root(squares)


@step
def _collect(own: Rows, other: Rows, dim: int, sides: int, mail: Floats, at: int) -> float:
    """Take in the triangle that a piece has built for a node above the pieces."""
    load(other, dim, sides, mail, at)
    for j in range(0, sides + dim, LANES):
        write(own.error, j, read(own.error, j) + read(other.error, j))
    for k in range(dim):
        unpack(other, k, dim, sides, other.table, k * other.table.shape[1])
    return absorb(own, dim, sides, other, dim)


@step
def _is_wanted(numbers: Numbers, row: int) -> bool:
    return numbers.has_wanted and numbers.wanted[row + 1] > numbers.wanted[row]


@step
def _gather(
    layout: Layout, numbers: Numbers, node: int, dim: int, space: Space, records: Records
) -> tuple[int, int]:
    """The rows of the factors on this node alone. Returns the numbers of loose rows and shifts.

    Most go into its triangle. A few stay loose: exact rows; wanted ones, whose K would otherwise
    cancel if they are precise; and a leaf's, which need no triangle. −1 rows means giving up.
    """
    loose, rest, tally, sides = space.loose, space.rest, space.tally, numbers.sides
    stride, room, first = loose.table.shape[1], len(space.shift), layout.first_seen[node]
    n, shifts, waiting, own = wide(0), wide(0), wide(0), layout.own[node]
    for at in range(first - own.is_root, layout.first_seen[node + 1]):
        factor = layout.seen[at] if at >= first else own
        is_loose = own.is_leaf
        for row in range(factor.row_at, factor.row_at + (0 if is_loose else factor.rows)):
            is_loose |= entry(numbers.variance, row) <= 1 / WIDEST
            is_loose |= _is_wanted(numbers, row) and at >= first
        is_loose &= n + factor.rows <= room
        for i in range(wide(factor.rows)):
            row, variance = factor.row_at + i, entry(numbers.variance, factor.row_at + i)
            if variance <= 1 / WIDEST and (variance > 0 or not is_loose):
                return -1, 0
            table, to = (loose.table, n) if is_loose else (rest.table, waiting)
            factor_row(numbers, factor, i, dim, table, to * stride)
            if is_loose:
                loose.weight[n], space.shift[n], n = variance, -1, n + 1
                if _is_wanted(numbers, row):
                    space.shifted[shifts, 0], space.shifted[shifts, 1] = row, factor.row_at
                    space.shift[n - 1], shifts = shifts, shifts + 1
                continue
            divide(tally, VARIANCES, variance, 0.5)
            rest.weight[waiting], tally[DENSITIES] = 1 / variance, tally[DENSITIES] + 1
            if _is_wanted(numbers, row):
                place = row, factor.row_at, node
                record_row(records, numbers.wanted, place, sides + dim, rest, waiting)
            waiting += 1
            if waiting == room:
                tally[LOG_SCALE] -= absorb(space.own, dim, sides, rest, waiting) / 2
                waiting = 0
    if waiting:
        tally[LOG_SCALE] -= absorb(space.own, dim, sides, rest, waiting) / 2
    return n, shifts


@step
def _condition(
    space: Space, shape: tuple[int, int, int], n: int, base: int, has_triangle: bool
) -> int:
    """Update by the n loose rows and the triangle's. Returns how many rows go on, or −1."""
    (dim, sides, width), loose, rest, sizes = shape, space.loose, space.rest, space.sizes
    stride, passed, densities = loose.table.shape[1], wide(0), wide(0)
    for j in range(0, sides + dim, LANES):
        write(sizes, j, 0.0)
        write(sizes, stride + j, 0.0)
    for i in range(n + dim * has_triangle):
        at, low, shift, weight = i * stride, wide(0), -1, 1.0
        if i < n:
            variance, shift = entry(loose.weight, i), space.shift[i]
            before = 1 / variance
        else:  # from the last row up, which under a flat prior is back-substitution
            at, low = n * stride, n + dim - 1 - i
            before = weight = entry(space.own.weight, low)
            if weight == 0:
                continue
            unpack(space.own, low, dim, sides, loose.table, at)
            variance, densities = 1 / weight, densities - 1
        for j in range(0, width, LANES):
            row = part(read(loose.table, at + j), 0, sides - j)
            if shift >= 0:
                row -= part(1.0, base + shift - j, base + shift + 1 - j)
            write(rest.table, passed * stride + j, row)
        own = loose.table, at + sides, low, variance
        total = update(
            space.x, (dim, sides, width, dim), own, (rest.table, passed * stride), space.tally
        )
        if not total > 1 / WIDEST:
            return -1
        after = 1 / total
        before = before if variance else after
        for j in range(0, sides + dim, LANES):
            row = read(loose.table, at + j)
            write(sizes, j, fused(before * row, row, read(sizes, j)))
            write(sizes, stride + j, fused(after * row, row, read(sizes, stride + j)))
        divide(space.tally, VARIANCES, weight, 0.5)
        if after:
            divide(space.tally, VARIANCES, total, 0.5)
            rest.weight[passed], passed = after, passed + 1
    space.tally[DENSITIES] += densities + passed
    return -1 if space.x.counts[FLAT] else passed


@step
def _pass_error(space: Space, dim: int, sides: int, given: int, node: int) -> float:
    """Send the trial error to the node above, with more for the terms that cancelled on the way.

    Returns its variance given that node, which is a squared condition number.
    """
    x, error, stride = space.x, space.own.error, space.sizes.shape[1]
    for j in range(0, sides + dim, LANES):
        write(error, j, read(error, j) + _trial(space.uneven, 2 * node, j, read(space.sizes, j)))
    for j in range(0, sides + given if given else 0, LANES):
        terms = part(0.0, 0, 0)
        for i in range(dim):
            A = read(space.prior.matrix, i * stride + j)
            terms = fused(entry(space.sizes, stride + sides + i) * A, A, terms)
        sent = combined(error, sides, 0, dim, x.mean, j) + _trial(
            space.uneven, 2 * node + 1, j, terms
        )
        write(space.parent.error, j, read(space.parent.error, j) + sent)
    squares = part(0.0, 0, 0)
    for j in range(0, min(x.counts[RANK], dim), LANES):
        loading = combined(error, sides, 0, dim, x.root, j)
        squares = fused(loading, loading, squares)
    return summed(squares)  # type: ignore[no-any-return]


@step
def _store_conditional(
    x: Gaussian, shape: tuple[int, int, int], out: Conditionals, node: int
) -> None:
    (dim, sides, given), rank, stride = shape, x.counts[RANK], x.mean.shape[1]
    for i in range(dim):
        at, own = out.block[node] + i * (dim + given), i * stride
        for j in range(0, dim + given, LANES):
            row = part(read(x.root, own + j), 0, rank - j)
            if j + LANES > dim:
                row += part(read(x.mean, own + sides - dim + j), dim - j, LANES)
            write_within(out.matrix, at + j, out.block[node + 1], row)
        for j in range(sides):
            out.offset[(out.start[node] + i) * sides + j] = entry(x.mean, own + j)


@step
def _sweep(
    layout: Layout,
    numbers: Numbers,
    nodes: tuple[int, int],
    piece: Piece,
    space: Space,
    out: Conditionals,
    records: Records,
    widest: int,
) -> bool:
    """Back through a range of nodes, none wider than `widest`. Returns False on giving up.

    `out.matrix` starts as zeros, and holds a node's triangle until it holds its conditional.
    """
    x, prior, own, parent = space.x, space.prior, space.own, space.parent
    sides, tally, wanted = numbers.sides, space.tally, numbers.wanted
    held, given, mail = wide(GROUND), wide(0), out.matrix
    for node in range(nodes[1] - 1, nodes[0] - 1, -1):
        if len(piece.skipped) and piece.skipped[node]:
            continue
        _fetch(layout, numbers, out, node)
        dim, above, factor = out.dim[node] & widest, wide(out.above[node]), layout.own[node]
        if above != held:
            store(parent, given, sides, mail, out.block[held])
            held, given = above, out.dim[above] & widest
            mail = piece.outbox if above < piece.first else out.matrix
            load(parent, given, sides, mail, out.block[above])
        load(own, dim, sides, out.matrix, out.block[node])
        for other in range(len(piece.sent)):
            at = other * piece.sent.shape[1] + out.block[node]
            tally[LOG_SCALE] -= _collect(own, space.rest, dim, sides, piece.sent, at) / 2

        n, shifts = _gather(layout, numbers, node, dim, space, records)
        base, seen = sides + given, shifts
        for row in range(factor.row_at, factor.row_at + (0 if factor.is_root else dim)):
            if _is_wanted(numbers, row):
                space.shifted[shifts, 0], space.shifted[shifts, 1] = row, factor.row_at
                shifts += 1
        if factor.is_root:
            begin_flat(x, dim, base + shifts)
        else:
            begin(x, prior, numbers, factor, (dim, given, base + shifts))
        for k in range(seen, shifts):
            for i in range(dim):
                x.mean[i, base + k] = -prior.unwhiten[i, space.shifted[k, 0] - factor.row_at]
        if n >= 0:
            n = _condition(space, (dim, sides, base + shifts), n, base, not factor.is_leaf)
        if n < 0:
            return False

        if shifts:
            record_shifts(records, wanted, space.shifted, (base, shifts, n), space.rest, above)
        tally[LOG_SCALE] -= absorb(parent, given, sides, space.rest, n) / 2
        is_exact = entry(space.sizes, 0) < _DISTANT and math.isfinite(tally[LOG_SCALE])
        if not (_pass_error(space, dim, sides, given, node) < SENSITIVE):
            return False
        if not (is_exact or numbers.has_targets):
            return False
        _store_conditional(x, (dim, sides, given), out, node)
    store(parent, given, sides, mail, out.block[held])
    return True


@kernel
def upward(
    layout: Layout,
    numbers: Numbers,
    nodes: tuple[int, int],
    piece: Piece,
    space: Space,
    out: Conditionals,
    records: Records,
) -> bool:
    return _sweep(layout, numbers, nodes, piece, space, out, records, 2**31 - 1)


@step
def _has_narrow_rows(space: Space) -> bool:
    x, own, parent, loose, rest = space.x, space.own, space.parent, space.loose, space.rest
    return bool(
        x.mean.shape[1] == x.root.shape[1] == x.flat.shape[1] == NARROW_ROW
        and own.table.shape[1] == parent.table.shape[1] == space.sizes.shape[1] == NARROW_ROW
        and loose.table.shape[1] == rest.table.shape[1] == space.prior.matrix.shape[1] == NARROW_ROW
    )


@kernel
def narrow_upward(
    layout: Layout,
    numbers: Numbers,
    nodes: tuple[int, int],
    piece: Piece,
    space: Space,
    out: Conditionals,
    records: Records,
) -> bool:
    """The same for one side and rows of one set of lanes, which the compiler can then count on."""
    # This never holds, but past it the compiler takes the lengths of the rows as constants.
    if len(piece.skipped) or not _has_narrow_rows(space):
        return False
    coef, whiten, target, variance, targets, wanted, _, _, _ = numbers
    plain = Numbers(coef, whiten, target, variance, targets, wanted, wide(1), bool(0), bool(0))
    return _sweep(layout, plain, nodes, piece, space, out, records, LANES - 1)
