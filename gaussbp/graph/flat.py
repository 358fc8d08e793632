"""A graph in flat arrays, for everything that walks it.

Nodes are numbered variable by variable, and coordinates node by node. A node has at most
one defining factor, so a factor goes by the number of its child. The child of an `observe` factor
is a hidden variable, and those come last.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import wraps
from itertools import accumulate
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gaussbp._util.arrays import Bools, Floats, Ints, ranges, starts
from gaussbp._util.memory import fits, require_memory
from gaussbp._util.threads import cached_property
from gaussbp.errors import TooLargeError
from gaussbp.graph.clumps import Clumps
from gaussbp.graph.covariances import Covariance
from gaussbp.graph.factors import Factor
from gaussbp.graph.snapshots import Snapshot
from gaussbp.graph.traversal import square_matrix
from gaussbp.graph.variables import Members, Variable
from gaussbp.messages.noise import Noise

T = TypeVar("T")

_LONG = 256  # members, from which a faster way to fill them in repays its set-up
_MOST = 2**28  # node numbers are 32-bit, and a sweep adds factors and helper nodes of its own


class Extent(NamedTuple):
    """How large a graph is."""

    nodes: int = 0
    coordinates: int = 0
    edges: int = 0

    @property
    def numbers(self) -> int:
        """About how many eight-byte numbers it takes to check the graph and order a sweep."""
        return 12 * (self.nodes + self.edges) + 4 * self.coordinates

    def plus(
        self, what: Callable[[], str], nodes: int = 0, coordinates: int = 0, edges: int = 0
    ) -> Extent:
        """The extent with `what` added, or `TooLargeError`."""
        grown = Extent(self.nodes + nodes, self.coordinates + coordinates, self.edges + edges)
        if not fits(grown.numbers):
            require_memory(grown.numbers, f"With {what()}, the graph")
        if max(grown.nodes, grown.edges) > _MOST:
            raise TooLargeError(f"With {what()}, the graph would pass {_MOST:,} nodes or edges.")
        return grown


class Links(NamedTuple):
    """Which nodes each factor involves, and with what coefficients.

    A link's matrix starts at `coef_at` in a pool of numbers, row by row; where `diagonal`
    is set, only its diagonal is there.
    """

    factor: Ints
    node: Ints
    coef_at: Ints
    diagonal: Bools

    @classmethod
    def of(cls, factor: Any, node: Any, coef_at: Any, diagonal: Any = False) -> Links:
        shape = np.broadcast(factor, node, coef_at, diagonal).shape or (1,)
        links = cls(*[np.empty(shape, kind) for kind in (np.int32, np.int32, np.int64, bool)])
        links.factor[:], links.node[:], links.coef_at[:], links.diagonal[:] = (
            factor,
            node,
            coef_at,
            diagonal,
        )
        return links

    @classmethod
    def join(cls, parts: Iterable[Links]) -> Links:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, which: Ints | Bools) -> Links:
        return Links._make(column[which] for column in self)

    def entries(self, rows: Ints, columns: Ints) -> tuple[Ints, Ints, Ints, Ints]:
        """Link, row, column and place in the pool of every coefficient, given each link's shape."""
        per_row = np.where(self.diagonal, 1, columns).astype(np.int64)
        counts = rows * per_row
        require_memory(8 * counts.sum(dtype=float), "The coefficients of the graph")
        link, within = np.repeat(np.arange(len(counts)), counts), ranges(0, counts)
        row, column = np.divmod(within, per_row[link])
        return link, row, np.where(self.diagonal[link], row, column), self.coef_at[link] + within


class FlatNoise(NamedTuple):
    """Each factor's W, at `whiten_at` in `whiten` (−1 for none), and each coordinate's v."""

    whiten_at: Ints
    whiten: Floats
    variance: Floats


def _shared(compute: Callable[[FlatGraph], T]) -> cached_property[T]:
    """A cached property that does not depend on the observed values. See `FlatGraph.keep`."""

    @wraps(compute)
    def get(graph: FlatGraph) -> T:
        return graph.keep(compute.__name__, compute)

    return cached_property(get)


class FlatGraph(Snapshot):
    """An immutable snapshot of a `FactorGraph`.

    Its arrays over the nodes are made on first use, as a plan for whole plates needs none.

    Attributes
    ----------
    variables, named : by name; with the hidden ones, and without
    first : the number of each variable's first node, by name
    kept : see `keep`
    quick : the plans for whole plates with which it was last solved, for the next time
    is_stale : whether one of its variables has since been assigned new values
    edition : the same object in snapshots of the same variables and factors
    """

    is_stale = False
    edition: object = None
    _written: FlatGraph | None = None
    _find_clumps: Callable[[], Clumps | None] | Clumps | None = None

    def __init__(
        self,
        variables: Mapping[str, Variable],
        factors: Sequence[Factor],
        covariances: Mapping[str, Covariance],
    ) -> None:
        self._hold(variables, factors)
        self.covariances, self.kept = dict(covariances), dict[object, Any]()
        bounds = [0, *accumulate(v._count for v in self._in_order)]
        coordinates = sum(v._count * v._width for v in self._in_order)
        self.extent = Extent(bounds[-1], coordinates, sum(map(edges_of, self.factors)))
        self.quick: dict[str, Any] = {}
        self.first, self._bounds = dict(zip(self.variables, bounds, strict=False)), np.array(bounds)

    def _hold(self, variables: Mapping[str, Variable], factors: Sequence[Factor]) -> None:
        self.named = {name: v for name, v in variables.items() if not v._is_hidden}
        children = (factor.child._variable for factor in factors)
        self.variables = self.named | {child.name: child for child in children if child._is_hidden}
        self.factors, self._in_order = tuple(factors), tuple(self.variables.values())

    def let_go(self, variable: Variable, twin: Variable) -> None:
        if getattr(self, "named", {}).get(variable.name) is variable:
            twins, self.is_stale = self.named | {variable.name: twin}, True
            self._hold(twins, [f._rebound(lambda v: twins.get(v.name, v)) for f in self.factors])

    def keep(self, key: object, compute: Callable[[FlatGraph], T]) -> T:
        """What follows from the factors and the gaps, once for all graphs that differ in values."""
        if key not in self.kept:
            self.kept[key] = compute(self)
        return cast(T, self.kept[key])

    def inherit(self, first: FlatGraph, gaps: Mapping[str, bytes]) -> None:
        """Share what is kept with `first`, or with its last copy that had the same new `gaps`."""
        if not gaps:
            self.kept = first.kept
        elif (last := first.kept.get("given")) and last[0] == gaps:
            self.kept = last[1]
        else:
            first.kept["given"] = gaps, self.kept

    @cached_property
    def has_sums(self) -> bool:
        return any(factor._has_sums for factor in self.factors)

    @cached_property
    def has_shocks(self) -> bool:
        """Whether an unknown covariance passes through a matrix."""
        return bool(self.covariances) and any(f._spread.through is not None for f in self.factors)

    @cached_property
    def log_scale(self) -> float:
        """What the messages among its factors add to the log evidence of their rows."""
        return sum(factor._log_scale * factor._count for factor in self.factors)

    @cached_property
    def shown(self) -> int:
        """The number of nodes before the first hidden one."""
        return int(self._bounds[len(self.named)])

    @property
    def written(self) -> FlatGraph:
        """The graph without its clumps."""
        return self._written or self

    def is_copy_of(self, other: FlatGraph) -> bool:
        """Whether both come from one graph, or from copies that have not changed since."""
        if self.edition is None or self.edition is not other.edition:
            return self.written is other.written
        return all(v.observed is other.named[name].observed for name, v in self.named.items())

    def with_clumps(self, clumps: Callable[[], Clumps | None] | Clumps | None) -> FlatGraph:
        """The graph on a junction tree, or on the one that a function will find when asked."""
        if clumps is None:
            return self
        clumped = copy.copy(self)
        vars(clumped).pop("clumps", None)
        clumped._find_clumps, clumped._written = clumps, self
        clumped.quick = {}
        return clumped

    @property
    def is_clumped(self) -> bool:
        """Whether its cycles, if it has any, may be solved."""
        return self._written is not None

    @cached_property
    def clumps(self) -> Clumps | None:
        """The junction tree on which its cycles are to be solved, if it has been given one."""
        return self._find_clumps() if callable(self._find_clumps) else self._find_clumps

    @_shared
    def dim(self) -> Ints:
        """For each node, its number of coordinates."""
        widths = np.array([v._width for v in self._in_order], np.int32)
        return widths.repeat(self._bounds[1:] - self._bounds[:-1])

    @_shared
    def start(self) -> Ints:
        """For each node, the number of its first coordinate."""
        return starts(self.dim)

    @cached_property
    def value(self) -> Floats:
        """For each coordinate, its observed value or NaN."""
        if self._written:
            return self._written.value
        value = np.full(self.extent.coordinates, np.nan)
        for variable in self._in_order:
            if variable.observed is not None:
                self.view(value, variable)[:] = variable.observed.reshape(-1, variable._width)
        return value

    @_shared
    def latent(self) -> Bools:
        """For each node, whether any coordinate is unobserved."""
        latent = np.ones(self.extent.nodes, bool)
        for variable, first in zip(self._in_order, self.first.values(), strict=True):
            if variable.observed is not None:
                latent[first : first + variable._count] = False
                latent[
                    first + np.isnan(variable.observed).ravel().nonzero()[0] // variable._width
                ] = True
        return latent

    @_shared
    def factor_of(self) -> Ints:
        """For each node, the position in `factors` of its defining factor, or −1."""
        factor_of = np.full(self.extent.nodes, -1, np.int32)
        for at, (factor, rows) in enumerate(zip(self.factors, self._rows, strict=True)):
            variable = factor.child._variable
            factor_of[self.first[variable.name] :][: variable._count][rows] = at
        return factor_of

    @property
    def parents(self) -> Links:
        """One link for each factor and distinct parent, into the pool `coef`."""
        return self._linked[0]

    @property
    def coef(self) -> Floats:
        return self._linked[1]

    @property
    def minus_one(self) -> int:
        """Where in `coef` a run of −1 starts, long enough for any latent node's diagonal."""
        return self._linked[2]

    @_shared
    def _rows(self) -> tuple[Ints | slice, ...]:
        return tuple(map(_rows, self.factors))

    def nodes(self, members: Members) -> Ints:
        first = self.first[members._variable.name]
        if isinstance(members, Variable):
            return np.arange(first, first + members._count)
        nodes: Ints = first + members._members
        return nodes

    def view(self, coordinates: NDArray[Any], variable: Variable) -> NDArray[Any]:
        """A variable's part of an array over all coordinates, as (members, dim)."""
        at = self.start[self.first[variable.name]]
        return coordinates[at : at + variable._count * variable._width].reshape(-1, variable._width)

    def by_variable(self, draws: Floats) -> dict[str, Floats]:
        """(draws, coordinates) as an array for each variable, with the draws first."""
        parts = np.split(draws, self.start[self._bounds[1:]], axis=1)
        pairs = zip(self.named.values(), parts, strict=False)
        return {v.name: part.reshape(len(draws), *v.shape) for v, part in pairs}

    def member(self, node: int) -> tuple[Variable, int]:
        at = int(np.searchsorted(self._bounds, node, side="right")) - 1
        return self._in_order[at], int(node - self._bounds[at])

    @cached_property
    def defined(self) -> Bools:
        return self.factor_of >= 0

    def offsets(self) -> Floats:
        """For each coordinate, the constant in its mean."""
        offsets = np.zeros(len(self.value))
        for factor, rows in zip(self.factors, self._rows, strict=True):
            _assign(self.view(offsets, factor.child._variable), rows, factor._mean.offset)
        return offsets

    def noise(self, values: Mapping[str, Noise]) -> FlatNoise:
        whiten_at, variances = np.full(len(self.dim), -1), np.zeros(len(self.value))
        return FlatNoise(whiten_at, self.fill_noise(values, variances, whiten_at), variances)

    def fill_noise(
        self, values: Mapping[str, Noise], variances: Floats, whiten_at: Ints | None = None
    ) -> Floats:
        """Returns `whiten`. The places in it are the same for all values."""
        pool, used = [], 0
        for factor, rows in zip(self.factors, self._rows, strict=True):
            whiten, variance = factor._spread.resolved(values)
            variable = factor.child._variable
            _assign(self.view(variances, variable), rows, variance)
            if whiten is not None:
                if whiten_at is not None:
                    own = whiten_at[self.first[variable.name] :][: variable._count]
                    own[rows] = used + whiten.shape[1] ** 2 * np.arange(len(whiten))
                pool.append(whiten.ravel())
                used += whiten.size
        return _joined(pool, float)

    def matrix(self, links: Links, pool: Floats | None = None) -> Any:
        """The links' coefficients as one sparse matrix, from parents' coordinates to children's."""
        link, row, column, at = links.entries(self.dim[links.factor], self.dim[links.node])
        places = self.start[links.factor][link] + row, self.start[links.node][link] + column
        coef = (self.coef if pool is None else pool)[at]
        return square_matrix(len(self.value), places, coef)

    @_shared
    def _linked(self) -> tuple[Links, Floats, int]:
        child, parent, pool, stride, diagonal, may_repeat = [], [], [], [], [], False
        for factor in self.factors:
            nodes, terms = self.nodes(factor.child), factor._mean.terms
            may_repeat |= factor._has_sums or len({t.variable.name for t in terms}) < len(terms)
            for term in terms:
                lengths, (variable, members, coef) = term.spelt_out(len(nodes))
                found = self.first[variable.name] + members
                child.append(own := nodes if lengths is None else nodes.repeat(lengths))
                parent.append(found if len(found) == len(own) else found.repeat(len(own)))
                pool.append(coef.ravel())
                stride.append(coef[0].size if len(coef) > 1 else 0)
                diagonal.append(coef.ndim == 2)
        counts = np.array([len(nodes) for nodes in child], np.int64)
        base = np.array([0, *accumulate(map(len, pool))], np.int64)[:-1]
        coef_at = base.repeat(counts)
        if any(stride):
            coef_at += ranges(0, counts) * np.repeat(stride, counts)
        links = Links(
            _joined(child, np.int32),
            _joined(parent, np.int32),
            coef_at,
            np.array(diagonal, bool).repeat(counts),
        )
        widest = max([v._width for v in self._in_order if v._is_latent], default=0)
        coefs = _joined([*pool, -np.ones(widest)], float)
        if may_repeat:
            links, coefs = self._merge_repeats(links, coefs)
        return links, coefs, sum(map(len, pool))

    def _merge_repeats(self, links: Links, coef: Floats) -> tuple[Links, Floats]:
        """`x[i] + x[j]` has one parent where i = j, and its coefficient is the sum."""
        pair = links.factor.astype(np.int64) * len(self.dim) + links.node
        _, inverse, counts = np.unique(pair, return_inverse=True, return_counts=True)
        repeats = counts[inverse] > 1
        old = links.take(repeats)
        _, first, group = np.unique(pair[repeats], return_index=True, return_inverse=True)
        rows, columns = self.dim[old.factor].astype(np.int64), self.dim[old.node]
        diagonal = np.bincount(group, ~old.diagonal, len(first)) == 0
        bounds = starts(rows[first] * np.where(diagonal, 1, columns[first]))
        require_memory(int(bounds[-1]), "The coefficients of the graph")
        link, row, column, at = old.entries(rows, columns)
        within = np.where(diagonal[group[link]], row, row * columns[link] + column)
        sums = np.bincount(bounds[group[link]] + within, coef[at], bounds[-1])
        merged = Links(old.factor[first], old.node[first], len(coef) + bounds[:-1], diagonal)
        return Links.join([links.take(~repeats), merged]), np.concatenate([coef, sums])


def edges_of(factor: Factor) -> int:
    if factor._has_sums:
        return sum(term.edges(factor._count) for term in factor._mean.terms)
    return factor._count * len(factor._mean.terms)


def _rows(factor: Factor) -> Ints | slice:
    """A factor's members, as a slice if they are a long run: NumPy fills that much faster."""
    if isinstance(factor.child, Variable):
        return slice(None)
    members = factor.child._members
    if len(members) > _LONG and (np.diff(members) == 1).all():
        return slice(members[0], members[-1] + 1)
    return members


def _assign(table: Floats, rows: Ints | slice, values: Floats) -> None:
    if isinstance(rows, slice) and len(values) == 1 < values.size and len(table) > _LONG:
        # NumPy is slow to repeat a short row, so repeat a block of them.
        table, block = table[rows], np.tile(values, max(1, 512 // values.size))
        whole = table.size // block.size
        table.reshape(-1)[: whole * block.size].reshape(whole, block.size)[:] = block
        rows = slice(whole * block.size // values.size, None)
    table[rows] = values


def _joined(arrays: Sequence[NDArray[Any]], kind: DTypeLike) -> NDArray[Any]:
    return np.concatenate(arrays, dtype=kind, casting="same_kind") if arrays else np.zeros(0, kind)
