"""The posterior covariance of an expression, wherever its nodes lie in the tree."""

from collections.abc import Iterator

import numpy as np

from gaussbp._util.arrays import Floats, Ints, ranges, some, starts
from gaussbp._util.memory import fits, require_memory
from gaussbp._util.threads import cached_property, stop_if_cancelled
from gaussbp.engines.questions import loops
from gaussbp.engines.questions.forms import Forms, forms_of
from gaussbp.engines.tree import TreeSolution
from gaussbp.graph.expressions import Expression
from gaussbp.graph.stacking import joined
from gaussbp.graph.terms import Term, ones
from gaussbp.messages.rows import drop_rounding
from gaussbp.planning.tree import GROUND, Tree

_BATCH = 2**21  # numbers
_MANY = 1000  # members, from which a sweep for a node that all share beats a walk for each
_CANCELLED = 2.0**-16  # a variance this far below its terms is found again, without subtracting
_VAGUE = 2.0**90  # times a variance: an observation with this noise tilts, and tells nothing


class Covariances:
    """Results are (members, dim, dim) if `full`, and otherwise (members, dim) variances."""

    def __init__(self, solution: TreeSolution) -> None:
        self._solution, self._tree = solution, solution.tree
        self._amplifies, self._columns = solution.moments.amplifies, int(self._tree.start[-1])

    @np.errstate(over="ignore", invalid="ignore")
    def of(self, expression: Expression, full: bool) -> Floats:
        count, width = expression.size or 1, expression.dim or 1
        shared = [
            (term.is_sum or count >= _MANY) and not np.ptp(term.members)
            for term in expression.terms
        ]
        if not any(shared):
            return self._one_by_one(expression, full)
        if count == 1:
            blocks = self._by_sweeps(forms_of(self._solution, expression), width if full else 1)
            return blocks if full else blocks.reshape(1, width)
        result, terms = self._beside_shared(expression, shared, full)
        variance = result.diagonal(axis1=1, axis2=2) if full else result
        if len(doubtful := np.flatnonzero((variance < _CANCELLED * terms).any(axis=1))):
            result[doubtful] = self._one_by_one(expression.picked(doubtful), full)
        return result

    @np.errstate(over="ignore", invalid="ignore")
    def joint(self, expressions: list[Expression]) -> tuple[Floats, bool]:
        """Of all their coordinates: R with covariance R Rᵀ, and True; or else the covariance."""
        parts = [forms_of(self._solution, expression) for expression in expressions]
        lengths, at, value = map(np.concatenate, zip(*map(_by_lengths, parts), strict=True))
        forms = Forms(starts(lengths), at, value)
        if self._amplifies or not fits(8 * forms.rows * self._columns):
            return self._by_sweeps(forms, forms.rows)[0], False
        root = self._loadings(forms.dense(0, forms.rows, self._columns))
        return root[:, root.any(axis=0)], True

    def _beside_shared(
        self, expression: Expression, shared: list[bool], full: bool
    ) -> tuple[Floats, Floats]:
        """For own + C·s, where all members share s. Also the size of each variance's terms."""
        count, width = expression.size or 1, expression.dim or 1
        pairs = list(zip(expression.terms, shared, strict=True))
        own = Expression(count, width, tuple(t for t, is_shared in pairs if not is_shared), _ZERO)
        terms = [term for term, is_shared in pairs if is_shared]
        s = forms_of(self._solution, joined([_source(term) for term in terms]))
        require_memory(4 * count * width * s.rows, f"The covariance of {expression._about()}")
        shapes = [(count, width, term.variable._width) for term in terms]
        C = np.concatenate(list(map(np.broadcast_to, map(Term.dense, terms), shapes)), axis=2)
        forms, across = forms_of(self._solution, own), np.empty((count * width, s.rows))
        between = np.empty((s.rows, s.rows))
        for row, column in self._with_all(s):
            across[:, row] = forms.times(column, 0, forms.rows)
            between[row] = s.times(column, 0, s.rows)
        half, result = across.reshape(C.shape) + C @ between / 2, self._one_by_one(own, full)
        sizes = np.square(abs(C) @ np.sqrt(abs(between.diagonal())))
        sizes += result.diagonal(axis1=1, axis2=2) if full else result
        if not full:
            return result + 2 * np.vecdot(half, C), sizes
        half = half @ C.mT
        return result + half + half.mT, sizes

    def _one_by_one(self, expression: Expression, full: bool) -> Floats:
        count, width = expression.size or 1, expression.dim or 1
        rows = width if full else 1
        result = np.zeros((count, width // rows, rows, rows))
        each = width * sum(term.edges(count) * term.source._width for term in expression.terms)
        for first in range(0, count, step := max(1, _BATCH * count // max(each, 1))):
            at = np.arange(first, min(first + step, count))
            forms = forms_of(self._solution, expression if step >= count else expression.picked(at))
            self._climb(forms, out := result[first : first + step].reshape(-1, rows, rows))
            if self._amplifies and len(far := np.flatnonzero(~np.isfinite(out[:, 0, 0]))):
                out[far] = self._by_sweeps(_taken(forms, ranges(far * rows, far * 0 + rows)), rows)
        return result[:, 0] if full else result.reshape(count, width)

    def _climb(self, forms: Forms, out: Floats) -> None:
        tree, (count, rows, _) = self._tree, out.shape
        slots = 1 + min(int(np.diff(forms.bounds[::rows]).max()), len(tree.dim))
        require_memory(slots * rows * tree.widest_node, f"A covariance of dim {rows:,}")
        pending = loops.Pending(
            np.zeros(slots, np.int64),
            np.zeros(len(tree.dim), np.int64),
            np.zeros(len(tree.dim), np.int64),
            np.zeros((slots, rows, max(tree.widest_node, 1))),
            np.zeros(slots, bool),
            np.zeros((rows, max(tree.widest_factor, 1))),
        )
        work, first = (len(forms.at) + len(self._gains.matrix)) * rows * 4, 0
        while first < count:
            stop_if_cancelled()
            first = loops.climb.run(
                work, self._gains, self._meetings, forms, first, pending, self._amplifies, out
            )

    def _by_sweeps(self, forms: Forms, rows: int) -> Floats:
        """The covariance of each run of so many rows, by a sweep or two for each row."""
        if not self._amplifies and (rows == 1 or fits(16 * rows * self._columns)):
            runs = (forms.dense(at, at + rows, self._columns) for at in range(0, forms.rows, rows))
            return np.array([root @ root.T for root in map(self._loadings, runs)])
        table, sd = np.empty((forms.rows, rows)), np.sqrt(self._solution.moments.variance)
        for row, column in self._with_all(forms):
            table[row] = forms.times(column, row - row % rows, row - row % rows + rows)
        blocks = table.reshape(-1, rows, rows)
        result: Floats = (blocks + blocks.mT) / 2
        if self._amplifies:  # then these are differences, and what is left may be rounding
            size = forms._replace(value=abs(forms.value)).times(sd, 0, forms.rows).reshape(-1, rows)
            is_known = drop_rounding(result.diagonal(axis1=1, axis2=2), size**2) <= 0
            result[is_known[:, None] | is_known[:, :, None]] = 0.0
        return result

    def _with_all(self, forms: Forms) -> Iterator[tuple[int, Floats]]:
        """Each row's covariance with every coordinate."""
        for first in range(0, forms.rows, step := max(1, _BATCH // max(self._columns, 1))):
            weights = forms.dense(first, min(first + step, forms.rows), self._columns)
            if self._amplifies:
                yield from enumerate(self._tilted(weights), first)
            else:
                yield from enumerate(
                    self._solution.solved.deviations(self._loadings(weights)), first
                )

    def _loadings(self, weights: Floats) -> Floats:
        """The rows' weights on the normals of backward sampling."""
        weights, out = np.stack([weights, abs(weights)]), np.zeros((2, *weights.shape))
        work = weights.shape[1] * len(self._gains.matrix)
        for first, stop in self._tree.stretches(len(self._tree.dim), 1):
            loops.loadings.run(work, self._gains, stop, first, weights, out)
        return drop_rounding(out[0], out[1])

    def _tilted(self, weights: Floats) -> Floats:
        """P·w without substituting: it is how far the factor exp(wᵀx) moves the means.

        That factor is an observation D·w of x whose variance D is vast.
        """
        tree, variance = self._tree, self._solution.moments.variance
        weights = weights * (variance > 0)
        used = np.unique(self._meetings.owner[weights.any(axis=0)])
        at = ranges(tree.start[used], tree.dim[used])
        noise = _VAGUE * np.where(variance[at] > 0, variance[at], variance.max(initial=1.0))
        return self._solution.moved_by(used, noise, (weights[:, at] * noise).T).T

    @cached_property
    def _gains(self) -> loops.Gains:
        tree = self._tree
        shape = tree.dim, tree.start, tree.above, tree.group, tree.width
        return loops.Gains(*shape, *self._solution.solved.gains())

    @cached_property
    def _meetings(self) -> loops.Meetings:
        tree, roots = self._tree, self._solution.solved.marginal_roots()
        owner = np.arange(len(tree.dim), dtype=np.int32).repeat(tree.dim)
        return loops.Meetings(*roots, tree.keep("top", _tops), owner)


_ZERO = np.zeros((1, 1))


def _source(term: Term) -> Expression:
    """The one node, or the one sum, that a term has for all members."""
    width = term.variable._width
    return Expression(None, width, (Term(term.variable, term.members[:1], ones(width)),), _ZERO)


def _by_lengths(forms: Forms) -> tuple[Ints, Ints, Floats]:
    return np.diff(forms.bounds), forms.at, forms.value


def _taken(forms: Forms, rows: Ints) -> Forms:
    entries = ranges(forms.bounds[rows], lengths := np.diff(forms.bounds)[rows])
    return Forms(starts(lengths), forms.at[entries], forms.value[entries])


def _tops(tree: Tree) -> Ints:
    """Per position, a number that only its own tree of the forest has."""
    is_top = tree.above == GROUND
    if np.count_nonzero(is_top) <= 2:
        return np.zeros(len(is_top), np.int32)
    top = np.where(is_top, np.arange(len(is_top)), tree.above).astype(np.int32)
    while some(~is_top[top]):
        top = top[top]
    return top
