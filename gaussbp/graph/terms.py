"""The terms of an affine expression, and sums over the members of a plate."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gaussbp._util.arrays import Floats, Ints, ranges, starts
from gaussbp._util.memory import require_memory
from gaussbp.messages.rows import drop_rounding

Source: TypeAlias = Any
"""A `Variable`, or `Sums`. A variable is itself an expression, so its class builds on these."""


class Term(NamedTuple):
    """coef[i] · variable[members[i]] for each member i. An axis of length 1 is shared.

    `coef` is (n, m, d), or (n, d) for a diagonal, so that `w * x` never builds a matrix.
    """

    variable: Source
    members: Ints
    coef: Floats

    @property
    def is_sum(self) -> bool:
        return type(self.variable) is Sums

    @property
    def source(self) -> Source:
        """The graph's variable, also behind a sum."""
        return self.variable.term.variable if self.is_sum else self.variable

    def dense(self) -> Floats:
        if self.coef.ndim == 3:
            return self.coef
        dim = self.coef.shape[1]
        require_memory(
            self.coef.size * dim, f"A {dim:,} × {dim:,} matrix on {self.variable.name!r}"
        )
        return self.coef[:, :, None] * np.eye(dim)

    def scaled(self, weight: Floats) -> Term:
        weight = weight if self.coef.ndim == 2 else weight[:, :, None]
        shape = np.broadcast_shapes(self.coef.shape, weight.shape)
        require_memory(math.prod(shape), f"Coefficients of shape {shape} on {self.variable.name!r}")
        return self._replace(coef=self.coef * weight)

    def picked(self, members: Ints) -> Term:
        return Term(self.variable, some_of(self.members, members), some_of(self.coef, members))

    def rebound(self, twin_of: Callable[[Source], Source]) -> Term:
        if not self.is_sum:
            return Term(twin_of(self.variable), self.members, self.coef)
        inner = self.variable.term
        sums = Sums(inner._replace(variable=twin_of(inner.variable)), self.variable.bounds)
        return Term(sums, self.members, self.coef)

    def rows(self, coordinates: Ints) -> Floats:
        """(n, k, d): the coefficients of some coordinates, without making a whole diagonal."""
        if self.coef.ndim == 3:
            return self.coef[:, coordinates * (self.coef.shape[1] > 1)]
        require_memory(self.coef.size * len(coordinates), f"Coordinates of {self.variable.name!r}")
        coef = np.zeros((len(self.coef), len(coordinates), self.coef.shape[1]))
        coef[:, np.arange(len(coordinates)), coordinates] = self.coef[:, coordinates]
        return coef

    def edges(self, count: int) -> int:
        """How many parents it gives to `count` members in all."""
        if not self.is_sum:
            return count
        lengths = np.diff(self.variable.bounds)[self.members]
        return int(lengths.sum()) * (count if len(lengths) == 1 else 1)

    def one_by_one(self) -> list[Term]:
        """A single node's sum as a term for each of its parts."""
        lengths, term = self.spelt_out(1)
        return (
            [self] if lengths is None else [term.picked(i) for i in np.arange(lengths[0])[:, None]]
        )

    def spelt_out(self, count: int) -> tuple[Ints | None, Term]:
        """A sum as one entry for each of its parts, with how many each of `count` members has."""
        if not self.is_sum:
            return None, self
        inner, bounds = self.variable.term, self.variable.bounds
        edges, block = self.edges(count), self.coef[:1].size + inner.coef[:1].size
        require_memory(edges * (4 + block), f"A sum over {self.variable.name!r} for each member")
        rows = np.broadcast_to(self.members, count)
        lengths = np.diff(bounds)[rows]
        inner = inner.picked(ranges(bounds[rows], lengths))
        outer = self.coef if len(self.coef) == 1 else self.coef.repeat(lengths, axis=0)
        return lengths, inner._replace(coef=product(outer, inner.coef))


class Sums:
    """Stands in a term like a plate, whose member i adds up a run of `term`'s members.

    The run is from `bounds[i]` to `bounds[i + 1]`. So `x - x.sum() / n` takes memory linear in n.
    """

    def __init__(self, term: Term, bounds: Ints) -> None:
        self.term, self.bounds = term, bounds
        self.name, self._width = term.variable.name, term.coef.shape[1]


def summed(term: Term, bounds: Ints) -> Term:
    """The term of a plate whose members are the sums of these runs."""
    count, runs = int(bounds[-1]), len(bounds) - 1
    if len(term.members) == 1:  # one node, whose coefficients add
        return term._replace(coef=run_sums(term.coef, bounds))
    lengths, term = term.spelt_out(count)
    sums = Sums(term, bounds if lengths is None else starts(lengths)[bounds])
    return Term(sums, np.arange(runs), ones(sums._width))


def run_sums(values: Floats, bounds: Ints) -> Floats:
    """Along the first axis, which may be shared. An empty run gives zero."""
    lengths = np.diff(bounds)
    if len(values) == 1:
        return values * lengths.reshape(-1, *[1] * (values.ndim - 1))
    if len(lengths) == 1:
        return np.asarray(values.sum(axis=0, keepdims=True))
    sums = np.zeros((len(lengths), *values.shape[1:]))
    sums[lengths > 0] = np.add.reduceat(values, bounds[:-1][lengths > 0])
    return sums


def ones(width: int) -> Floats:
    """The coefficients of the identity."""
    return np.ones((1, 1, 1) if width == 1 else (1, width))


def some_of(array: NDArray[Any], members: Ints) -> NDArray[Any]:
    return array if len(array) == 1 else array.take(members, axis=0)


def applied(coef: Floats, values: Floats) -> Floats:
    """A term's coefficients times (..., members, dim) values."""
    if coef.ndim == 2 or coef.shape[2] == 1:
        return coef.reshape(len(coef), coef.shape[1]) * values
    if len(coef) == 1:
        return np.asarray(values @ coef[0].T)
    return np.asarray(np.einsum("gij,...gj->...gi", coef, values))


def product(outer: Floats, inner: Floats) -> Floats:
    """Of two terms' coefficients. What cancels is exactly zero, so that no rank is made up."""
    if inner.ndim == 2 or inner.shape[1:] == (1, 1):
        if len(inner) == 1 and (inner == 1).all():
            return outer
        return outer * (inner if outer.ndim == inner.ndim else inner[:, None, :])
    if outer.ndim == 2:
        return outer[:, :, None] * inner
    if len(inner) != 1:
        return drop_rounding(outer @ inner, abs(outer) @ abs(inner))
    rows = outer.reshape(-1, outer.shape[2])  # one large product is much quicker than many small
    result: Floats = rows @ inner[0]
    if np.count_nonzero(inner, axis=1).max() > 1:
        result = drop_rounding(result, abs(rows) @ abs(inner[0]))
    return result.reshape(*outer.shape[:2], inner.shape[2])
