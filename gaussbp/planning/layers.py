"""A graph of nested plates as reduced rows on independent effects, layer by layer."""

from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.memory import fits
from gaussbp._util.pieces import in_pieces
from gaussbp.graph.factors import Factor
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.nesting import is_plainly_a_forest, nesting_of
from gaussbp.graph.reduced import ReducedGraph
from gaussbp.graph.substitution import Forms, Gaps, forms_of, gaps_of, substituted
from gaussbp.graph.variables import Variable
from gaussbp.planning.blocks import Blocks, inverse_lower
from gaussbp.planning.effects import KNOWN, ZERO, Effects, places_of
from gaussbp.planning.orthogonal import triangle
from gaussbp.planning.reduction import Pile, lengths, reduced

RANGE = 1e60  # either way, of a column's length or an sd, so that fourth powers can be held

_SMALL = 2**16  # numbers in a table that is done before Numba would have started
_WIDEST_PATH = 64  # effects of a leaf and its ancestors; each pair of them costs a NumPy call
_SPARSEST = 32  # pairs of crossed effects for each row, beyond which a dense root is mostly zeros
_COLLINEAR = 2.0**-26  # of the terms in a flat column: with less of its own, the tree must judge


class Layered(NamedTuple):
    """
    Attributes
    ----------
    forms, gaps : the latent variables and the missing values, in their sources
    unseen : for the noises of the missing values, the places of their covariances
    piles : the reduced rows of each layer and of the root
    noise, rows, size : per stratum, its variance's place, its number of rows, and z's terms' length
    log_scale : the log determinant of the known scales, by which the rows were divided
    basis : takes (the flat coordinates, −1) from the piles' centred columns to the graph's
    is_only_plan : whether no other can take over
    """

    effects: Effects
    forms: Forms
    gaps: dict[Variable, Gaps]
    unseen: dict[Variable, Ints]
    piles: list[Pile]
    noise: Ints
    rows: Ints
    size: Floats
    log_scale: float
    basis: Floats
    is_only_plan: bool


_known = WeakKeyDictionary[FlatGraph, Layered | None]()


def layered(graph: FlatGraph, blocks: Blocks, *, once: bool = False) -> Layered | None:
    """None for any other structure, or if it would not be quick or accurate. Kept for next time.

    With `once`, it must repay itself in a single sweep.
    """
    if graph in _known and not once:
        return _known[graph]
    if (nesting := nesting_of(graph)) is None:
        return None
    effects = Effects(nesting, blocks)
    data = [factor for factor in graph.factors if factor.child._variable.observed is not None]
    if not isinstance(graph, ReducedGraph):
        is_tree = is_plainly_a_forest(graph.factors)
        if not (is_tree or graph.is_clumped) or not _is_quick(effects, data, is_tree, once):
            return None
    if graph not in _known and (forms := forms_of(nesting.defining)) is not None:
        with effects.blas_limit(graph.extent.coordinates):
            _known[graph] = _layered(graph, blocks, effects, forms, data)
    return _known.get(graph)


@np.errstate(all="ignore")
def _layered(
    graph: FlatGraph, blocks: Blocks, effects: Effects, forms: Forms, data: list[Factor]
) -> Layered | None:
    if (gaps := gaps_of(graph, forms)) is None:
        return None
    omitted = graph.omitted if isinstance(graph, ReducedGraph) else {}
    strata, log_scale = dict[int, int](), 0.0
    arriving = [[Pile(np.zeros((w + 2, 0)), *np.zeros((2, 0), np.intp))] for w in effects.widths]
    for factor in data:
        unknown = factor._spread.unknown
        places = [KNOWN] if unknown is None else blocks.places[unknown.name].diagonal().tolist()
        own = np.array([strata.setdefault(place, len(strata)) for place in places])
        if ZERO in places or not (unknown is None or unknown._is_diagonal):
            return None
        own = np.broadcast_to(own, factor.child.dim or 1)
        if (found := effects.rows(factor, substituted(factor._mean, forms), own)) is None:
            return None
        arriving[found[0]].append(found[1])
        log_scale += found[2]

    piles = [Pile.joined(here) for here in arriving]
    del arriving, found
    rows = np.sum([np.bincount(pile.stratum, minlength=len(strata)) for pile in piles], axis=0)
    size, basis = lengths(piles, slice(-1, None), len(strata))[0], np.eye(effects.flat + 1)
    piles = [pile._replace(table=pile.table[:-1]) for pile in piles]
    if omitted:
        for place, stratum in strata.items():
            name = None if place == KNOWN else blocks.owners[blocks.block[place]]
            extra, size[stratum] = omitted.get(name, (0, size[stratum]))
            rows[stratum] += extra
    else:
        before = lengths(piles, slice(-len(basis), None), len(strata))
        if not _centre(piles, np.linalg.norm(before, axis=1), basis):
            return None
        size += abs(basis[:-1, -1]) @ before[:-1]
    unseen = {
        source: places_of(unknown, source._width, blocks)
        for own in gaps.values()
        for source, unknown in own.noises.items()
    }
    piles, noise = reduced(piles, effects.layers, len(strata)), np.array(list(strata))
    return Layered(
        effects, forms, gaps, unseen, piles, noise, rows, size, log_scale, basis[:-1], bool(omitted)
    )


def _is_quick(effects: Effects, data: list[Factor], is_tree: bool, once: bool) -> bool:
    """Whether there are rows to reduce, in a table that is not much larger than the graph.

    A tree's compiled passes are quick too. Only a narrow table beats them, unless many sweeps gain
    from having fewer rows.
    """
    rows = sum((factor.child.size or 1) * (factor.child.dim or 1) for factor in data)
    written = sum(term.coef.size for factor in data for term in factor._mean.terms)
    kept = sum(len(parent) * count for parent, count in effects.layers)
    width, root = effects.widths[0], effects.widths[-1]
    crossed = sum(v._count * v._width for v in effects.root if v._count > 1)
    columns = 3 if is_tree and (once or rows < 2 * kept) else 16
    return (
        rows > root
        and width - root <= _WIDEST_PATH
        and crossed**2 <= _SPARSEST * rows
        and rows * (width - crossed) <= _SMALL + columns * rows + 3 * written
        and fits(4 * rows * width)
    )


def _centre(piles: list[Pile], length: Floats, basis: Floats) -> bool:
    """Take from each flat column, and from z, its regression on those before. Notes it in `basis`.

    That rounds each row on its own, and the sweeps then meet no large mean. The first column goes
    first: if it is an intercept, a timestamp keeps every digit.
    False if the columns are collinear or out of range.
    """
    tables = [pile.table[-len(basis) :] for pile in piles]
    if not ((length < RANGE).all() and (length[:-1] > 1 / RANGE).all()):
        return False
    lower = triangle(*tables)
    pivots = lower.diagonal()[:-1].copy()
    if not pivots.all():
        return False
    lower[:, :-1] /= pivots
    lower[-1, -1] = 1.0
    change = inverse_lower(lower)
    basis[:] = change.T

    def apply(table: Floats, at: slice) -> None:
        table[1:, at] = change[1:, 1:] @ (table[1:, at] - lower[1:, :1] * table[0, at])

    for table in tables:
        in_pieces(partial(apply, table), table.shape)
    return bool((abs(pivots) > _COLLINEAR * (abs(change) @ length)[:-1]).all())
