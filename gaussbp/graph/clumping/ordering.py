"""Cliques of a junction tree, by eliminating the variable with the fewest neighbours first.

NetworkX has this heuristic, but it counts no dims, cannot stop at a limit, and takes quadratic
time on a long chain. Here the neighbours of an eliminated variable are kept as one *scope*,
never as edges (George and Liu's quotient graph), so the work in hand never outgrows the input.
"""

import heapq
from collections.abc import Collection, Sequence
from dataclasses import dataclass

_PATIENCE = 4e7  # set entries to read past the limit, for the sake of a full estimate
_RELAXED, _LARGE = 8, 32  # large cliques merge if that adds at most an eighth to their dim


@dataclass(eq=False, slots=True)
class Clique:
    """Variables that are eliminated together, and the scope that they leave behind.

    Attributes
    ----------
    dim, own_dim : of all its variables, and of those that it eliminates
    needed : the dim that it would have without relaxed merging
    scopes : the numbers of the given scopes that it holds
    above : the clique that took over its scope
    is_merged : whether `above` took over all of it
    """

    own: list[int]
    copies: set[int]
    dim: int
    own_dim: int
    needed: int
    scopes: list[int]
    above: "Clique | None" = None
    is_merged: bool = False


class Elimination:
    """Runs when it is made.

    Attributes
    ----------
    cliques : each before the one above it
    is_whole : false if it gave up, some way past a clique of more than `most` coordinates
    """

    def __init__(self, scopes: Sequence[Collection[int]], dims: list[int], most: int) -> None:
        self._scopes, self._dims, self._most = dict(enumerate(scopes)), dims, most
        self._given, self.cliques = len(scopes), list[Clique]()
        self._scopes_at, bound = [set[int]() for _ in dims], [0] * len(dims)
        for number, scope in enumerate(scopes):
            dim = sum(map(dims.__getitem__, scope))
            for variable in scope:
                self._scopes_at[variable].add(number)
                bound[variable] = max(bound[variable], dim - dims[variable])
        self.is_whole = self._run(bound)

    def _run(self, bound: list[int]) -> bool:
        # The queue holds lower bounds, and a degree is only counted once it is at the front.
        # Ties go to the last variable, so that a chain hangs from its start.
        dims, count, patience, is_over = self._dims, len(bound), _PATIENCE, False
        queue = sorted(degree * count + rank for rank, degree in enumerate(reversed(bound)))
        while queue:
            degree, rank = divmod(heapq.heappop(queue), count)
            pivot = count - 1 - rank
            if degree != bound[pivot] or not self._scopes_at[pivot]:
                continue
            scopes = [self._scopes[number] for number in self._scopes_at[pivot]]
            members = set[int]().union(*scopes)
            dim = sum(map(dims.__getitem__, members))
            if is_over := is_over or degree >= self._most:
                patience -= sum(map(len, scopes)) + 2 * len(members)
            if dim - dims[pivot] > degree and patience > 0:
                bound[pivot] = dim - dims[pivot]
                heapq.heappush(queue, bound[pivot] * count + rank)
                continue
            copies = self._eliminate(pivot, members, dim).copies
            if patience <= 0:
                return False
            if is_over := is_over or dim > self._most:
                patience -= 30 * len(copies)
            gone = dim - sum(map(dims.__getitem__, copies))
            for other in copies:
                least = max(bound[other], dim - dims[other]) - gone
                if least != bound[other]:
                    bound[other] = least
                    heapq.heappush(queue, least * count + count - 1 - other)
        return True

    def _eliminate(self, pivot: int, members: set[int], dim: int) -> Clique:
        """The pivot takes with it every neighbour that is in no other scope."""
        numbers = sorted(self._scopes_at[pivot])
        for number in numbers:
            for variable in self._scopes.pop(number):
                self._scopes_at[variable].discard(number)
        own = [variable for variable in members if not self._scopes_at[variable]]
        members.difference_update(own)
        own_dim = sum(map(self._dims.__getitem__, own))
        given = [number for number in numbers if number < self._given]
        clique = Clique(own, members, dim, own_dim, dim, given)
        lower = [self.cliques[number - self._given] for number in numbers[len(given) :]]
        for below in lower:
            below.above = clique
        if lower:
            self._merge(max(lower[::-1], key=lambda below: below.dim - below.own_dim), clique)
        number = self._given + len(self.cliques)
        self._scopes[number] = members
        for variable in members:
            self._scopes_at[variable].add(number)
        self.cliques.append(clique)
        return clique

    def _merge(self, below: Clique, clique: Clique) -> None:
        """Each clique costs its dim cubed, so a run of nearly equal ones is cheaper as one."""
        needed, dim = max(clique.needed, below.needed), clique.dim + below.own_dim
        spare = needed // _RELAXED * (needed >= _LARGE)
        if dim <= min(needed + spare, 2 * clique.dim, max(needed, self._most)):
            clique.own += below.own
            clique.scopes += below.scopes
            clique.dim, clique.own_dim, clique.needed = dim, clique.own_dim + below.own_dim, needed
            below.own, below.copies, below.scopes, below.is_merged = [], set(), [], True
