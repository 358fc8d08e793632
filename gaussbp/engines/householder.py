"""The upward pass by Householder reflections: a Python step for each factor, and LAPACK within it.

A message is rows of unit variance, held as a table [a | z] that multiplies [x; −1]. A step writes
its sources as x = X·[u; t; −1], where t is its target. For a source x = A t + b + L ε the unknowns
u are the shocks ε, so q shocks cost O(q d²) besides the product with A; other sources stand for
themselves. Exact rows are solved for some of u, and reflections eliminate the rest. This is the
square-root information filter (Dyer and McReynolds, 1969), on a tree.

One test covers flat directions and ill conditioning. Let e be a random row of the size of the terms
in the tables, whose rounding error is about 2⁻⁵²·e. It is carried up like one more coordinate of x,
which gives the posterior variance of e·x. Where that is large, rounding matters.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import blas, lapack, lu

from gaussbp._util.arrays import Bools, Floats, Ints
from gaussbp.engines.conditionals import Conditionals
from gaussbp.messages.elimination import Conditional
from gaussbp.messages.rows import drop_rounding
from gaussbp.planning.dense import DenseFactor
from gaussbp.planning.tree import GROUND, Tree

LOSS = 1e6
"""The most that cancellation may multiply a rounding error."""

_BLOCK = 16  # reflections that LAPACK applies at once
_NONE = np.zeros((0, 0))


class GivingUpError(Exception):
    """Rounding would decide the result, or the steps would be too large to keep."""


@dataclass(eq=False, slots=True)
class Message:
    """A step's output; or the equations' `rows`, each times a `weight`, and perhaps `exact`.

    A child's factor has the weight 0, as its rows are substituted and never divided by their sd.
    """

    table: Floats
    rows: slice | Ints | None = None
    weight: Floats | float = 1.0
    exact: Bools | None = None


class Step(NamedTuple):
    """[z | ∂z/∂δ] of the rows that a step `sent`, then of those that it left without coefficients.

    δ has a shift in the target of each row of the `inputs`.
    """

    inputs: list[Message]
    sent: Message
    table: Floats


class _Substitution(NamedTuple):
    """X, which takes a table's columns to [u | t | z] and has a last row for e; and |X| without it.

    The diagonal matrix `prior` has 1 for each shock in u, and 0 for each other unknown.
    """

    X: Floats
    sizes: Floats
    prior: Floats


class Elimination:
    """One upward pass, which keeps its `steps` if the r and K of some rows are `asked` for."""

    def __init__(self, tree: Tree, targets: Floats | None, asked: Bools | None) -> None:
        self._equations, self._targets, self._asked = tree.equations, targets, asked
        self.steps: list[Step] = []
        self._sides = sides = 1 if targets is None else targets.shape[1]
        self._dim, self._start = tree.dim.tolist(), tree.start.tolist()
        self._exact = tree.equations.variance == 0
        self._weight = (tree.equations.variance + self._exact) ** -0.5
        self._inbox: list[list[Message]] = [[] for _ in self._dim]
        self._waiting = [0] * len(self._dim)
        self._errors, self._rng = np.zeros(tree.start[-1]), np.random.default_rng(0)
        self._whitened: dict[tuple[int, int], Floats] = {}
        self._latest: dict[int, tuple[object, _Substitution, Floats]] = {}
        # The evidence is ∏ weights / ∏ pivots · exp(−squares / 2), over √2π for each density.
        self._weights, self._pivots = [np.ones(0)], [np.ones(0)]
        self._squares, self._densities = 0.0, 0
        ground = Conditional(_NONE, np.zeros((0, sides)), _NONE, _NONE)
        self._found = [ground] * len(self._dim)
        self.conditionals = Conditionals(tree, self._found)

    def run(self, factors: list[DenseFactor]) -> Self:
        """Raises `GivingUpError`."""
        for factor in factors:
            if not factor.sources:
                self._send(factor.target, self._rows(factor))
            elif factor.child:
                self._in_shocks(factor, factor.child)
            else:
                self._in_sources(factor.sources, factor.target, [self._rows(factor)])
        self._in_sources(range(0), GROUND, self._inbox[GROUND])
        up, down = (np.log(abs(np.concatenate(own))).sum() for own in (self._weights, self._pivots))
        deviance = self._squares + self._densities * math.log(2 * math.pi)
        self.log_evidence = float(up - down - deviance / 2)
        if not math.isfinite(self.log_evidence):
            raise GivingUpError
        return self

    def _whiten(self, factor: DenseFactor) -> Floats:
        count, at = len(factor.coef), factor.whiten_at
        if at < 0:
            return np.eye(count)
        return self._equations.whiten[at : at + count**2].reshape(count, count)

    def _rows(self, factor: DenseFactor) -> Message:
        coef, rows = factor.coef, factor.rows
        z, weight, exact = self._equations.target[rows, None], self._weight[rows], self._exact[rows]
        if factor.whiten_at >= 0:
            W, key = self._whiten(factor), (factor.whiten_at, id(coef))
            if key not in self._whitened:
                self._whitened[key] = drop_rounding(W @ coef, abs(W) @ abs(coef))
            coef, z = self._whitened[key], W.dot(z)
        table = np.concatenate([coef, z if self._targets is None else self._targets[rows]], axis=1)
        table *= weight[:, None]
        self._weights.append(weight)
        self._densities += len(weight) - (count := int(np.count_nonzero(exact)))
        return Message(table, rows, weight, exact if count else None)

    def _send(self, node: int, message: Message) -> None:
        """Noisy rows are reduced in batches, as a step's ∂z/∂δ has a column for each."""
        inbox = self._inbox[node]
        inbox.append(message)
        self._waiting[node] += len(message.table) * (message.exact is None)
        if self._waiting[node] > 3 * self._dim[node] + 64:
            self._inbox[node], self._waiting[node] = [m for m in inbox if m.exact is not None], 0
            self._in_sources(range(0), node, [m for m in inbox if m.exact is None])

    def _in_sources(self, sources: range, target: int, inputs: list[Message]) -> None:
        """A step whose unknowns are the sources themselves. `inputs` are on [x; t]."""
        width = self._start[sources.stop] - self._start[sources.start]
        X = np.eye((columns := width + self._dim[target] + self._sides) + 1, columns)
        substitution = _Substitution(X, X[:-1], np.zeros((width, width)))
        self._eliminate(sources, target, substitution, inputs, [])

    def _in_shocks(self, factor: DenseFactor, child: slice) -> None:
        """A step for the child  coef·[other sources; t] − target + L ε,  with L = W⁻¹·diag(sd)."""
        variance, sides = self._equations.variance[factor.rows], self._sides
        key, dim = (factor.whiten_at, id(factor.coef), variance.tobytes()), len(variance)
        if dim not in self._latest or self._latest[dim][0] != key:
            if (known := (factor.whiten_at, dim)) not in self._whitened:
                self._whitened[known] = _inverse(self._whiten(factor))
            inverse, shocks = self._whitened[known], int(np.count_nonzero(variance))
            L = (inverse * np.sqrt(variance))[:, variance > 0]
            own = np.hstack([L, factor.coef, np.zeros((dim, sides))])
            others = np.eye(factor.coef.shape[1] - self._dim[factor.target], own.shape[1], shocks)
            z = np.eye(sides + 1, own.shape[1], own.shape[1] - sides)
            X = np.vstack([others[: child.start], own, others[child.start :], z])
            prior = np.diag(np.arange(shocks + len(others)) < shocks).astype(float)
            self._latest[dim] = key, _Substitution(X, abs(X[:-1]), prior), inverse
        _, substitution, inverse = self._latest[dim]
        target = self._equations.target[factor.rows, None]
        if self._targets is not None:
            target = inverse @ self._targets[factor.rows]
        substitution.X[child, -sides:], substitution.sizes[child, -sides:] = target, abs(target)
        self._densities += int(np.count_nonzero(variance))
        shifts = []
        if self._asked is not None:
            (asked,) = self._asked[factor.rows].nonzero()
            shifts = [(Message(inverse.T[asked], factor.rows.start + asked, 0.0), child)]
        self._eliminate(factor.sources, factor.target, substitution, [], shifts)

    def _eliminate(
        self,
        sources: range,
        target: int,
        substitution: _Substitution,
        inputs: list[Message],
        shifts: list[tuple[Message, slice]],
    ) -> None:
        """`shifts` may hold a child's factor, with rows of W⁻ᵀ for a table, and its place in x."""
        (X, sizes, prior), dim, start = substitution, self._dim, self._start
        inputs, tables, width = [*inputs], [message.table for message in inputs], 0
        for source in sources:
            inputs += (sent := self._inbox[source])
            tables += [_placed(m.table, width, dim[source], len(sizes)) for m in sent]
            self._inbox[source], width = [], width + dim[source]
        rows = np.concatenate(tables) if tables else np.zeros((0, len(sizes)))
        table = X[:-1].T.dot(rows.T).T  # in LAPACK's order
        if self._asked is not None:
            if len(rows) > 6 * len(sizes) + 1000:  # ∂z/∂δ would grow as the square of a long factor
                raise GivingUpError
            weights = [np.full(len(m.table), m.weight) for m in inputs]
            moves = [own.table.dot(rows[:, child].T) for own, child in shifts]
            table = np.concatenate([table.T, *moves, np.diag(np.concatenate([[], *weights]))]).T
        X[-1] = self._errors[start[sources.start] : start[sources.stop]].dot(X[:width])
        if all(message.exact is None for message in inputs):
            terms = np.maximum.reduce(abs(rows), initial=0.0).dot(sizes)
        else:
            exact = np.concatenate([_exact_rows(message) for message in inputs])
            terms = abs(rows[~exact]).max(axis=0, initial=0.0) @ sizes
            solved = _solved(table, exact, abs(rows[exact]) @ sizes, X, prior, terms)
            table, X, prior, terms, pivots = solved
            self._pivots.append(pivots)
        X[-1] += terms * self._rng.standard_normal(len(terms))

        (U, V, table), count, given = _reflected(prior, table), len(prior), dim[target]
        root = blas.dtrsm(1.0, U, X[:, :count], side=1) if count else X[:, :0]
        X = X[:, count:] - root.dot(V[:, : given + self._sides])
        self._pivots.append(U.diagonal().copy())
        self._densities -= count
        self._errors[start[target] : start[target + 1]] += X[-1, :given]
        # Data far from zero cost digits in any pass, so the mean of e·x may be larger than its sd.
        harm = root[-1].dot(root[-1]) + (X[-1, given] / 100) ** 2 * (self._targets is None)
        if not harm < LOSS**2:
            raise GivingUpError
        for source in sources:
            own = slice(at := start[source] - start[sources.start], at + dim[source])
            self._found[source] = Conditional(X[own, :given], -X[own, given:], root[own], _NONE)
        self._pass_on(table, target, [own for own, _ in shifts] + inputs)

    def _pass_on(self, table: Floats, target: int, inputs: list[Message]) -> None:
        """Reducing rows to a triangle takes cubic time, so a few spare ones may gather first."""
        dim = self._dim[target]
        sent, moves = table[:, : dim + self._sides], table[:, dim:]
        if len(table) > dim + dim // 8 + min(dim, 8):
            U, V, rest = _reflected(np.zeros((dim, dim)), table)
            sent, moves = np.hstack([U, V[:, : self._sides]]), np.vstack([V, rest])
            self._squares += rest[:, 0].dot(rest[:, 0])
        message = Message(sent)
        if self._asked is not None:
            self.steps.append(Step(inputs, message, moves))
        self._send(target, message)


def _placed(table: Floats, at: int, dim: int, columns: int) -> Floats:
    """A table on one source, as one of so many `columns` where that source starts `at`."""
    if table.shape[1] == columns:
        return table
    wider = np.zeros((len(table), columns))
    wider[:, at : at + dim], wider[:, dim - table.shape[1] :] = table[:, :dim], table[:, dim:]
    return wider


def _exact_rows(message: Message) -> Bools:
    return np.zeros(len(message.table), bool) if message.exact is None else message.exact


def _reflected(diagonal: Floats, table: Floats) -> tuple[Floats, Floats, Floats]:
    """U, V and R in  [diagonal 0; table] = Q·[U V; 0 R].  The table is used up."""
    U, count = diagonal, len(diagonal)
    V, R = np.zeros((count, table.shape[1] - count), order="F"), table[:, count:]
    if count and len(table):
        U, Y, T, _ = lapack.dtpqrt(0, min(count, _BLOCK), U.T, table[:, :count], False, True)
        V, R, _ = lapack.dtpmqrt(0, Y, T, V, R, "L", "T", True, True)
    return U, V, R


def _solved(
    table: Floats, exact: Bools, exact_terms: Floats, X: Floats, prior: Floats, terms: Floats
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """`table`, `X`, `prior` and `terms` without an unknown for each exact row; and their pivots.

    The exact rows must be clearly independent in the unknowns.
    """
    E, noisy, is_shock = table[exact], table[~exact], prior.diagonal()
    if len(E) > len(prior):
        raise GivingUpError
    order, lower, upper = lu(E[:, : len(prior)].T, p_indices=True, check_finite=False)
    pivots, lower = np.argsort(order)[: len(E)], lower[: len(E)]
    inverse, is_singular = lapack.dgetri(np.tril(lower, -1) + upper, np.arange(len(E)))
    bound = abs(inverse.T) @ exact_terms
    if is_singular or not bound[:, pivots].diagonal().max() < LOSS / 100:
        raise GivingUpError
    inverse = drop_rounding(inverse, abs(inverse) @ abs(lower) @ abs(upper) @ abs(inverse))
    solved = inverse.T @ E
    # A shock that is solved for leaves its prior behind, as a row on the other unknowns.
    table = np.vstack([noisy - noisy[:, pivots] @ solved, solved[is_shock[pivots] > 0]])
    X = drop_rounding(X - X[:, pivots] @ solved[:, : len(terms)], abs(X[:, pivots]) @ bound)
    terms = terms + (terms[pivots] + is_shock[pivots]) @ bound
    table, X, is_shock, terms = (np.delete(a, pivots, -1) for a in (table, X, is_shock, terms))
    return table, X, np.diag(is_shock), terms, upper.diagonal()


def _inverse(W: Floats) -> Floats:
    """Each row of W brings one new coordinate, so in that order it is a unit triangle."""
    triangle = W[:, order := np.argsort((W != 0).argmax(axis=0))]
    inverse = lapack.dtrtri(triangle, lower=True)[0]
    return drop_rounding(inverse, abs(triangle) @ abs(inverse))[np.argsort(order)]
