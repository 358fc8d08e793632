"""Cliques of a junction tree, by eliminating the variable with the fewest neighbours first.

NetworkX has this heuristic, but it counts no dims, cannot stop at a limit, and takes quadratic
time on a long chain. Here the neighbours of an eliminated variable are kept as one *scope*,
never as edges (George and Liu's quotient graph). The queue holds lower bounds, and a degree is
only counted once it is at the front, so a hub's many scopes are seldom read.
"""

from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Ints, ranges
from gaussbp._util.loops import Loops
from gaussbp._util.memory import require_memory

_PATIENCE = 200_000_000  # entries to read past the limit, for the sake of a full estimate
_STRETCH = 50_000_000  # entries to read between chances for Ctrl-C
_RELAXED, _LARGE = 8, 32  # large cliques merge if that adds at most an eighth to their dim
_GONE = 2**62  # the key of an eliminated variable
_LOW = 2**32 - 1  # the half of a key that names its variable
_CLIQUES, _LINKED, _READ, _PAST = range(4)  # places in `_State.tally`


class Cliques(NamedTuple):
    """Each eliminates some variables, holds copies of others, and comes after the one above it.

    Attributes
    ----------
    above, dim : per clique; the one that holds all its copies, or −1; its number of coordinates
    home : per variable, the clique that eliminates it
    holder, copy : per copy, its clique and its variable
    of_scope : per given scope, a clique that holds all of it
    needed : the largest dim, had no cliques been merged for speed
    is_whole : false if the search gave up. What it did not reach has −1 for its clique
    """

    above: Ints
    dim: Ints
    home: Ints
    holder: Ints
    copy: Ints
    of_scope: Ints
    needed: int
    is_whole: bool


class _State(NamedTuple):
    """The given scopes come first, and then the one that each clique leaves behind.

    Attributes
    ----------
    member, scope, following : per entry; its variable, its scope, and that variable's next entry
    start, taken_by : per scope; its first entry, and the clique that took it over or −1
    dims, head, live, seen, home : per variable; `head` is its first entry, `live` counts its scopes
    queue : a tournament tree, in which place k holds the least of the keys at 2k and 2k + 1
    dim, own_dim, needed, merged_into : per clique; `own_dim` counts what it eliminates
    tally : cliques made, entries linked, entries read, and entries read past the limit
    """

    member: Ints
    scope: Ints
    following: Ints
    start: Ints
    taken_by: Ints
    dims: Ints
    head: Ints
    live: Ints
    seen: Ints
    home: Ints
    queue: Ints
    dim: Ints
    own_dim: Ints
    needed: Ints
    merged_into: Ints
    tally: Ints


def cliques_of(bounds: Ints, variables: Ints, dims: Ints, most: int) -> Cliques:
    """Scope k is `variables[bounds[k]:bounds[k + 1]]`, and each variable is in at least one.

    The search gives up some way past a clique of more than `most` coordinates.
    """
    count, given = len(dims), len(bounds) - 1
    head, seen, home = np.full((3, count), -1)
    live, dim, own_dim, needed = np.zeros((4, count), np.int64)
    member, scope, following = np.zeros((3, 2 * len(variables) + count), np.int32)
    member[: len(variables)] = variables
    start = np.append(bounds, np.zeros(count, np.int64))
    state = _State(
        member, scope, following, start, np.full(given + count, -1),
        dims.astype(np.int64), head, live, seen, home, np.full(2 * count, _GONE),
        dim, own_dim, needed, np.arange(count), np.zeros(4, np.int64),
    )  # fmt: skip
    while not _ELIMINATE.run(40 * len(variables), state, min(most, _LOW), _PATIENCE):
        if state.tally[_LINKED] + count > len(state.member):
            require_memory(5 * len(state.member), f"Clumping a graph of {len(variables):,} edges")
            member, scope, following = (np.tile(entries, 2) for entries in state[:3])
            state = state._replace(member=member, scope=scope, following=following)

    made = int(state.tally[_CLIQUES])
    into = state.merged_into[:made]
    while (into != into[into]).any():
        into = into[into]
    kept = np.flatnonzero(into == np.arange(made))[::-1]
    number = np.full(made + 1, -1)
    number[kept] = np.arange(len(kept))
    number[:made] = number[into]
    lengths = np.diff(start)[given + kept]
    return Cliques(
        above=number[state.taken_by[given + kept]],
        dim=dim[kept],
        home=number[home],
        holder=np.repeat(np.arange(len(kept)), lengths),
        copy=state.member[ranges(start[given + kept], lengths)],
        of_scope=number[state.taken_by[:given]],
        needed=int(needed.max()),
        is_whole=bool(home.min() >= 0),
    )


def _eliminate(s: _State, most: int, patience: int) -> bool:
    """Goes on from where it stopped. False if it stops again, for room or for Ctrl-C."""
    count, given = len(s.dims), len(s.taken_by) - len(s.dims)
    for scope in range(0 if s.tally[_LINKED] else given):
        _link(s, scope, 0)
    pause = s.tally[_READ] + _STRETCH
    while s.queue[1] != _GONE and s.tally[_PAST] < patience:
        first, before = s.tally[_LINKED], s.tally[_READ]
        if first + count > len(s.member) or before > pause:
            return False
        bound, pivot = s.queue[1] >> 32, _LOW - (s.queue[1] & _LOW)
        last, dim = _gather(s, pivot, first)
        if s.tally[_PAST] or bound >= most or bound + s.dims[pivot] == dim > most:
            s.tally[_PAST] += s.tally[_READ] - before
        if dim - s.dims[pivot] > bound and s.tally[_PAST] < patience:
            _enqueue(s.queue, pivot, (dim - s.dims[pivot]) << 32 | _LOW - pivot)
        else:
            _make_clique(s, pivot, last, dim, most)
            if s.tally[_PAST]:  # an entry that is kept costs far more than one that is read
                s.tally[_PAST] += 30 * (s.tally[_LINKED] - first)
    return True


def _gather(s: _State, pivot: int, last: int) -> tuple[int, int]:
    """Write the pivot and its neighbours from entry `last` on. Returns their end and their dim."""
    stamp, dim, entry = s.tally[_READ], 0, s.head[pivot]
    s.head[pivot] = -1
    while entry >= 0:
        scope, following = s.scope[entry], s.following[entry]
        if s.taken_by[scope] < 0:  # the others drop out of the pivot's list
            s.following[entry], s.head[pivot] = s.head[pivot], entry
            s.tally[_READ] += s.start[scope + 1] - s.start[scope]
            for at in range(s.start[scope], s.start[scope + 1]):
                variable = s.member[at]
                if s.seen[variable] != stamp:
                    s.seen[variable], s.member[last] = stamp, variable
                    last, dim = last + 1, dim + s.dims[variable]
        entry = following
    return last, dim


def _make_clique(s: _State, pivot: int, last: int, dim: int, most: int) -> None:
    """The pivot takes with it every gathered neighbour that is in no other scope."""
    clique, given = s.tally[_CLIQUES], len(s.taken_by) - len(s.dims)
    entry, below, shared = s.head[pivot], -1, -1
    while entry >= 0:
        scope, entry = s.scope[entry], s.following[entry]
        s.taken_by[scope] = clique
        for at in range(s.start[scope], s.start[scope + 1]):
            s.live[s.member[at]] -= 1
        lower = scope - given
        if lower >= 0 and (s.dim[lower] - s.own_dim[lower], lower) > (shared, below):
            shared, below = s.dim[lower] - s.own_dim[lower], lower
    end, own_dim = s.tally[_LINKED], 0
    for at in range(end, last):
        variable = s.member[at]
        if s.live[variable]:
            s.member[end], end = variable, end + 1
        else:
            s.home[variable], own_dim = clique, own_dim + s.dims[variable]
            _enqueue(s.queue, variable, _GONE)
    s.start[given + clique + 1], s.tally[_CLIQUES] = end, clique + 1
    _link(s, given + clique, own_dim)

    # Each clique costs its dim cubed, so a run of nearly equal ones is cheaper as one.
    s.dim[clique], s.own_dim[clique], s.needed[clique] = dim, own_dim, dim
    if below >= 0:
        needed, merged = max(dim, s.needed[below]), dim + s.own_dim[below]
        spare = needed // _RELAXED if needed >= _LARGE else 0
        if merged <= min(needed + spare, 2 * dim, max(needed, most)):
            s.dim[clique], s.needed[clique], s.merged_into[below] = merged, needed, clique
            s.own_dim[clique] += s.own_dim[below]


def _link(s: _State, scope: int, gone: int) -> None:
    """Enter a scope in its variables' lists. Their degrees have fallen by at most `gone`."""
    dim = 0
    for at in range(s.start[scope], s.start[scope + 1]):
        dim += s.dims[s.member[at]]
    for at in range(s.start[scope], s.start[scope + 1]):
        variable = s.member[at]
        key, least = s.queue[len(s.dims) + variable], dim - s.dims[variable]
        bound = least if key == _GONE else max((key >> 32) - gone, least)
        # Ties go to the last variable, so that a chain hangs from its start.
        _enqueue(s.queue, variable, bound << 32 | _LOW - variable)
        s.scope[at], s.following[at], s.head[variable] = scope, s.head[variable], at
        s.live[variable] += 1
    s.tally[_LINKED] = s.start[scope + 1]


def _enqueue(queue: Ints, variable: int, key: int) -> None:
    at = len(queue) // 2 + variable
    while at and queue[at] != key:
        queue[at], key, at = key, min(key, queue[at ^ 1]), at >> 1


_ELIMINATE = Loops(_eliminate, _gather, _make_clique, _link, _enqueue)
