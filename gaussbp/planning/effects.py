"""A graph's sources as the columns of a mixed model, and its observations as rows on them.

The noises of one level of plates are the *effects* of a *layer*. The *root* has those of crossed
plates and of single nodes, member by member, and then the flat variables.
"""

from contextlib import AbstractContextManager, nullcontext

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.blas import one_blas_thread
from gaussbp.graph.covariances import Covariance
from gaussbp.graph.expressions import Expression
from gaussbp.graph.factors import Factor
from gaussbp.graph.nesting import Nesting
from gaussbp.graph.variables import Variable
from gaussbp.planning.blocks import Blocks
from gaussbp.planning.reduction import Layer, Pile

_WIDE_ROOT, _LONG = 128, 2**13  # columns, and numbers in a table

KNOWN, ZERO = -2, -1
"""The places of a 1 and a 0, once these are appended to a vector that `Blocks` lays out."""


def places_of(unknown: Covariance | None, dim: int, blocks: Blocks) -> Ints:
    """Of the entries of a source's covariance."""
    places = np.array([[KNOWN]]) if unknown is None else blocks.places[unknown.name]
    return places if len(places) == dim else np.where(np.eye(dim), places, ZERO)


class Effects:
    """
    Attributes
    ----------
    layers : from the leaves up. The root counts as the one after the last.
    sources : each one's layer, and its span of that layer's columns
    priors : the places of each layer's covariance, and then of each source's in the root
    root : the root's sources
    crossed : for those with a prior, their (members, dim)
    widths : for each layer, the number of its columns and of all above it
    flat : how many of the root's columns are flat
    """

    def __init__(self, nesting: Nesting, blocks: Blocks) -> None:
        spreads = {v: factor._spread for v, factor in nesting.defining.items() if factor}
        places = {
            v: places_of(spread.unknown, v._width, blocks)
            for v, spread in spreads.items()
            if spread.variance.any()
        }
        self.layers, self.priors = list[Layer](), list[Ints]()
        self.sources = dict[Variable, tuple[int, slice]]()
        for level, above in zip(nesting.levels, nesting.above, strict=True):
            if plates := [plate for plate in places if plate in level]:
                count = self._place(plates, [plate._width for plate in plates])
                self.layers.append(Layer(above, count))
                self.priors.append(np.full((count, count), ZERO))
                for plate in plates:
                    span = self.sources[plate][1]
                    self.priors[-1][span, span] = places[plate]
            elif self.layers:  # exact copies have no effects, so the layer below skips them
                self.layers[-1] = self.layers[-1]._replace(parent=above[self.layers[-1].parent])

        random = [variable for variable in nesting.root if variable in places]
        self.root = root = random + [
            variable for variable in nesting.root if variable not in spreads
        ]
        self.priors += [places[variable] for variable in random]
        self.crossed = [(variable._count, variable._width) for variable in random]
        sizes = [variable._count * variable._width for variable in root]
        self.flat, self.widths = sum(sizes[len(random) :]), [self._place(root, sizes)]
        for layer in reversed(self.layers):
            self.widths.insert(0, layer.effects + self.widths[0])

    def blas_limit(self, numbers: int) -> AbstractContextManager[None]:
        """On a long, narrow table, BLAS's threads only wait for each other and take our cores."""
        is_narrow = self.widths[-1] < _WIDE_ROOT and numbers > _LONG
        return one_blas_thread() if is_narrow else nullcontext()

    def _place(self, variables: list[Variable], sizes: list[int]) -> int:
        at = 0
        for variable, size in zip(variables, sizes, strict=True):
            self.sources[variable] = len(self.layers), slice(at, at := at + size)
        return at

    def rows(
        self, factor: Factor, mean: Expression, strata: Ints
    ) -> tuple[int, Pile, float] | None:
        """The rows of a factor whose child is observed, divided by their known scales.

        `mean` is in the sources, and `strata` has that of each coordinate. Returns the lowest layer
        that the rows involve; the rows, with a further column for the size of z's terms; and the
        log determinant of the division. None if a row has no noise.
        """
        child, (variance, whiten, *_) = factor.child, factor._spread
        count, dim = child.size or 1, child.dim or 1
        first = min((self.sources[t.variable][0] for t in mean.terms), default=len(self.layers))
        table, node = np.zeros((self.widths[first] + 2, dim, count)), np.zeros(1, np.intp)
        for term in mean.terms:
            (layer, span), coef = self.sources[term.variable], term.dense().T
            at = self.widths[first] - self.widths[layer] + span.start
            if layer < len(self.layers):
                node = term.members if layer == first else node
                _add(table[at : at + len(coef)], coef)
            elif len(term.members) == 1:
                _add(table[at + len(coef) * term.members[0] :][: len(coef)], coef)
            else:
                columns = at + len(coef) * term.members + np.arange(len(coef))[:, None]
                table[columns, :, np.arange(count)] += coef.swapaxes(1, 2)
        values = np.asarray(child._variable.observed).reshape(-1, dim)
        values = values if child is child._variable else values[child._members]
        np.subtract(values, mean.offset, out=table[-2].T)
        np.add(np.abs(values, out=table[-1].T), abs(mean.offset), out=table[-1].T)
        if whiten is not None:
            table = np.einsum("gij,cjg->cig", whiten, table, order="C")
        is_seen, log_det = ~np.isnan(values.T), 0.0
        if (variance != 1).any():
            table /= np.sqrt(variance.T)
            log_det = float(np.sum(np.log(variance.T) * np.ones(is_seen.shape), where=is_seen)) / 2
        node = np.broadcast_to(node, is_seen.shape).ravel()
        pile = Pile(table.reshape(len(table), -1), node, strata.repeat(count))
        pile = pile if is_seen.all() else pile.some(is_seen.ravel())
        return (first, pile, log_det) if np.isfinite(log_det) else None


def _add(table: Floats, coef: Floats) -> None:
    """In stretches of members that stay in the processor's cache, as `coef` is transposed."""
    step = 2**15 // len(coef) + 1 if coef.shape[2] > 1 else table.shape[2]
    for at in range(0, table.shape[2], step):
        table[:, :, at : at + step] += coef[:, :, at : at + step]
