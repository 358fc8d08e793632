"""Takes the quickest upward pass that is safe, and reads results from its conditionals."""

import numpy as np

from gaussbp._util.arrays import Floats, Ints, starts
from gaussbp._util.threads import cached_property
from gaussbp.engines.compiled import backward
from gaussbp.engines.compiled.general import GeneralPass
from gaussbp.engines.compiled.regular.driver import RegularPass
from gaussbp.engines.compiled.regular.layout import layout_of
from gaussbp.engines.compiled.stack import ROW_EXTRAS
from gaussbp.engines.passes import Moments, Residuals, Upward
from gaussbp.planning.tree import Tree


class CompiledPass:
    """See `CarefulPass` for the interface."""

    batch = 2**16  # a batch has no overhead, so it may as well stay in the cache

    def __init__(self, tree: Tree) -> None:
        self._tree, layout = tree, layout_of(tree)
        self._regular = None if layout is None else RegularPass(tree, layout)

    def run(self) -> Upward:
        if self._regular and (log_evidence := self._regular.run()) is not None:
            self._conditionals = self._regular.conditionals
            return Upward(log_evidence, None, None, None)
        self._conditionals = self._general.conditionals
        return self._general.upward()

    def moments(self) -> Moments:
        moments, self._marginals = backward.substituted(self._tree, self._conditionals)
        if not moments.amplifies:
            return moments
        both = self._both_sides(None).downward()
        rows = starts(np.repeat(self._tree.dim, self._tree.dim))[:-1]
        self._marginals = both.marginals
        return Moments(both.means[:, 0], np.add.reduceat(both.marginals.roots**2, rows), True)

    def covariances(self, a: Ints, b: Ints) -> Floats:
        rows, columns = self._tree.dim[[a[0], b[0]]].tolist()
        out = np.zeros((len(a), rows, columns))
        work = np.empty((2, 2, max(rows, columns), self._tree.widest_factor))
        a, b = np.ascontiguousarray(a, np.int32), np.ascontiguousarray(b, np.int32)
        if np.array_equal(a, b):
            backward.own_covariances(self._marginals, a, out)
        else:
            backward.covariances(self._conditionals, self._marginals, a, b, work, out)
        return out

    def deviations(self, noise: Floats) -> Floats:
        out = np.empty_like(noise)
        backward.draw(self._conditionals, noise, out, 0.0)
        return out

    def means_for(self, targets: Floats) -> Floats:
        return self._both_sides(targets).downward().means

    def residuals(self, wanted: Ints, targets: Floats | None = None) -> Residuals | None:
        both = GeneralPass(self._tree, targets, both_sides=True)
        if not (upward := both.upward()).has_density and targets is None:
            return None
        out = both.downward(wanted)
        return Residuals(upward.log_evidence, out.r, out.K, out.means)

    def from_above(self, nodes: Ints) -> tuple[Floats, Floats]:
        (both := self._both_sides(None)).downward()
        dim = int(self._tree.dim[nodes[0]])
        stored = both.above[both.slot[nodes, None] + 1 + np.arange(dim * (dim + 1 + ROW_EXTRAS))]
        rows = stored.reshape(len(nodes), dim, -1)
        return rows[:, :, : dim + 1], rows[:, :, dim + 2]

    def _both_sides(self, targets: Floats | None) -> GeneralPass:
        (both := GeneralPass(self._tree, targets, both_sides=True)).upward()
        return both

    @cached_property
    def _general(self) -> GeneralPass:
        return GeneralPass(self._tree)
