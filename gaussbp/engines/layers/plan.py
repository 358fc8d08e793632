"""The plan for plates that come in layers, and its results in the graph's own terms."""

import math
from collections.abc import Sequence

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.threads import cached_property
from gaussbp.engines.interface import Score
from gaussbp.engines.layers.algebra import mixed
from gaussbp.engines.layers.passes import Passes
from gaussbp.engines.layers.score import score_of
from gaussbp.graph.expressions import Affine, Expression
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.substitution import evaluated, substituted
from gaussbp.graph.variables import Members, Variable
from gaussbp.messages.rows import ROUNDING
from gaussbp.planning.blocks import Blocks
from gaussbp.planning.layers import RANGE, Layered, layered
from gaussbp.planning.reduction import least_squares

_AMPLIFIED = 2.0**18  # the most sds of its noise by which one term may move a row
_BATCH = 2**18  # numbers

Weights = list[tuple[object, Ints, Floats]]
"""Members as weights on standard normals: whose those are, each member's node there, and the
(dim, normals, members) weights. No two entries have the same normals for one member."""


def layered_plan(graph: FlatGraph, blocks: Blocks, once: bool = False) -> "LayeredPlan | None":
    model = layered(graph, blocks, once=once)
    return None if model is None else LayeredPlan(model)


class LayeredPlan:
    def __init__(self, model: Layered) -> None:
        self._model = model

    @np.errstate(all="ignore")
    def sweep(self, roots: Floats) -> "LayeredSweep | None":
        sweep = LayeredSweep(passes := Passes(self._model, roots))
        is_sound = self._model.is_only_plan or self._is_accurate(passes)
        return sweep if is_sound else None

    @cached_property
    def has_residuals(self) -> bool:
        """Whether least squares leaves more than rounding to each unknown noise."""
        model = self._model
        residual, _ = least_squares(model.piles[-1], len(model.noise))
        return bool((residual > ROUNDING * model.size)[model.noise >= 0].all())

    def _is_accurate(self, passes: Passes) -> bool:
        """Rounding errors are relative to a column's largest entry, not to each row's own."""
        sd = passes.noise_sd
        if not ((sd > 1 / RANGE).all() and (abs(passes.roots) < RANGE).all()):
            return False
        spreads = [*passes.prior_roots[: len(passes.layers)], passes.root[:, :-1]]
        moves = [np.sqrt(np.vecdot(own, own)) for own in spreads]
        moves.append(np.array([1 / max(math.sqrt(passes.squares), 1)]))
        return bool((self._largest / sd * np.concatenate(moves)[:, None] < _AMPLIFIED).all())

    @cached_property
    def _largest(self) -> Floats:
        """Each column's largest entry in each stratum; infinite if that is out of range."""
        piles, strata = self._model.piles, len(self._model.noise)
        largest = np.zeros((len(piles[0].table), strata))
        for table, _, stratum in piles:
            for column, out in zip(table, largest[-len(table) :], strict=True):
                np.maximum.at(out, stratum, abs(column))
        top = largest.max(axis=1, keepdims=True)
        return np.where((top > RANGE) | ((top > 0) & (top < 1 / RANGE)), np.inf, largest)


class LayeredSweep:
    """See `Sweep`. It also gives the moments of expressions in latent variables."""

    def __init__(self, passes: Passes) -> None:
        self._passes, self._model = passes, passes.model
        value = passes.log_likelihood(restricted=True)
        self.log_evidence = value if math.isfinite(value) else math.nan

    @np.errstate(all="ignore")
    def score(self, restricted: bool) -> Score | None:
        with self._passes.blas_limit():
            return None if math.isnan(self.log_evidence) else score_of(self._passes, restricted)

    def mean(self, members: Affine) -> Floats:
        return np.asarray(evaluated(self._form(members), self._means, 1)[0])

    def variance(self, members: Affine) -> Floats:
        form = self._form(members)
        result = np.zeros((form.size or 0, members.dim or 1))
        for at in self._batches(*result.shape):
            for _, _, own in self._weights(form.picked(at)):
                result[at] += np.einsum("amg,amg->ga", own, own)
        return result

    def covariance(self, a: Affine, b: Affine) -> Floats:
        first, second = self._form(a), self._form(b)
        (count,) = np.broadcast_shapes(first.size or 0, second.size or 0)
        result = np.zeros((count, a.dim or 1, b.dim or 1))
        for at in self._batches(count, max(result.shape[1:])):
            left = self._weights(first.picked(at))
            right = left if a is b else self._weights(second.picked(at))
            for owner, node, own in left:
                for other in (weights * (node == n) for o, n, weights in right if o == owner):
                    if own.shape[2] == other.shape[2] == 1:  # einsum would not call BLAS
                        result[at] += own[:, :, 0] @ other[:, :, 0].T
                    else:
                        result[at] += np.einsum("amg,bmg->gab", own, other)
        return result

    def draws(self, n: int, rng: np.random.Generator, of: Sequence[Members]) -> list[Floats]:
        forms = [self._form(members) for members in of]
        results = [np.empty((n, form.size or 0, form.dim or 1)) for form in forms]
        sources = [*self._model.effects.sources, *self._model.unseen]
        count = sum(source._count * source._width for source in sources)
        for at in range(0, n, step := _BATCH // max(count, 1) + 1):
            values = self._sources(rng.standard_normal((size := min(step, n - at), count)))
            for form, result in zip(forms, results, strict=True):
                result[at : at + size] = evaluated(form, values, size)
        return results

    def _form(self, value: Affine) -> Expression:
        """In the sources, with a size."""
        if not isinstance(value, Members):
            form = substituted(value._expression(), self._model.forms)
            return form.picked(np.zeros(1, np.intp)) if form.size is None else form
        if value.size and value in self._model.forms:
            return self._model.forms[value._variable]
        variable, members = value._variable, value._members
        if gaps := self._model.gaps.get(variable):
            return gaps.form.picked(gaps.position[members])
        constant = Expression(None, value.dim, (), np.zeros((1, 1)))
        return self._model.forms.get(variable, constant).picked(members)

    @cached_property
    def _means(self) -> dict[Variable, Floats]:
        return self._sources(None)

    def _sources(self, normals: Floats | None) -> dict[Variable, Floats]:
        """Each one's (draws, members, dim) values, or its mean."""
        root, paths = self._passes.values(normals)
        root, values, at = self._uncentred(root.T, slice(None)).T, {}, 0
        for source, (layer, span) in self._model.effects.sources.items():
            own = paths[layer][span].transpose(1, 2, 0) if len(paths[layer]) else root[:, span]
            values[source] = own.reshape(len(root), source._count, source._width)
        for source, places in self._model.unseen.items():  # they take the last normals
            values[source] = own = np.zeros((len(root), source._count, source._width))
            if normals is not None:
                fresh = normals[:, ::-1][:, at : (at := at + own[0].size)]
                own[:] = fresh.reshape(own.shape) @ self._passes.roots[places].T
        return values

    def _uncentred(self, root: Floats, shifted: slice) -> Floats:
        """(x, m) values of the root in the graph's columns. Weights on normals take no shift."""
        basis, crossed = self._model.basis, self._passes.crossed
        flat = basis[:, :-1] @ root[crossed:]
        flat[:, shifted] -= basis[:, -1:]
        return np.vstack([root[:crossed], flat])

    @cached_property
    def _root(self) -> Floats:
        return self._uncentred(self._passes.root[:, :-1], slice(0))

    def _batches(self, count: int, dim: int) -> list[Ints]:
        step = _BATCH // (dim * self._model.effects.widths[0] + 1) + 1
        return [np.arange(at, min(at + step, count)) for at in range(0, count, step)]

    def _weights(self, form: Expression) -> Weights:
        passes, found, single = self._passes, Weights(), np.zeros(1, np.intp)
        for term in form.terms:
            source, node, coef = term.variable, term.members, term.dense()
            if source in self._model.unseen:
                F = passes.roots[self._model.unseen[source]]
                _add(found, source, node, (coef @ F).transpose(1, 2, 0))
                continue
            layer, span = self._model.effects.sources[source]
            if layer < len(passes.layers):
                belief = passes.belief(layer)[span, :-1].take(node, axis=2)
            else:
                belief = self._root[span].reshape(source._count, source._width, -1)[node]
                belief = belief.transpose(1, 2, 0)
            if belief.shape[2] == 1:
                weights = mixed(belief[:, :, 0].T, coef.T).swapaxes(0, 1)
            else:
                weights = np.einsum("gab,bmg->amg", coef, belief)
            for k, (parent, count) in enumerate(passes.layers[layer:], layer):
                _add(found, k, node, weights[:, :count])
                node, weights = parent[node], weights[:, count:]
            _add(found, None, single, weights)
        return found


def _add(found: Weights, owner: object, node: Ints, weights: Floats) -> None:
    """Weights on the same normals are added before they are squared, as they may cancel."""
    for k, (other, at, known) in enumerate(found):
        if other == owner:
            if (is_same := at == node).all():
                found[k] = owner, at, known + weights
                return
            found[k], weights = (owner, at, known + weights * is_same), weights * ~is_same
    found.append((owner, node, weights))
