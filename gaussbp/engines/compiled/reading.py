"""What both compiled passes read from their conditionals."""

import numpy as np

from gaussbp._util.arrays import Floats, Ints
from gaussbp.engines.compiled import backward
from gaussbp.planning.tree import Tree


class FromConditionals:
    batch = 2**16  # a batch has no overhead, so it may as well stay in the cache
    _tree: Tree
    _conditionals: backward.Conditionals
    _marginals: backward.Marginals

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

    def gains(self) -> tuple[Ints, Floats]:
        return self._conditionals.block, self._conditionals.matrix

    def marginal_roots(self) -> tuple[Ints, Floats]:
        return self._marginals

    def deviations(self, noise: Floats) -> Floats:
        out = np.empty_like(noise)
        backward.draw(self._conditionals, noise, out, 0.0)
        return out
