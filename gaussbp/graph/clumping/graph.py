"""`clump`, and the graph that it returns."""

from functools import partial

import numpy as np

from gaussbp._util.arrays import as_count
from gaussbp._util.text import counted, printable
from gaussbp.errors import TooLargeError
from gaussbp.graph.clumping.explicit import spelt_out
from gaussbp.graph.clumping.running import with_running_sums
from gaussbp.graph.clumping.search import MAX_DIM, find_clumps
from gaussbp.graph.clumps import Clumps
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.model import FactorGraph, flatten
from gaussbp.graph.names import Names
from gaussbp.graph.nesting import nesting_of

_SHOWN = 6


def clump(graph: FactorGraph, max_dim: int = MAX_DIM) -> "Clumped":
    """The same model as a tree: nodes on cycles are merged, and joined by exact copies.

    Results are exact, and go by the original names. The given graph stays as it is.

    Parameters
    ----------
    graph : FactorGraph
    max_dim : int
        The most coordinates in a merged node. Its cost is cubic in that number.

    Raises
    ------
    TooLargeError
        With the estimated cost, if the tree needs a larger node.

    Examples
    --------
    >>> import gaussbp as gbp
    >>> g = gbp.FactorGraph()
    >>> a, b = g.add_variable("a", size=2), g.add_variable("b", size=2)
    >>> y = g.add_variable("y", size=4, observed=[1, 2, 0, 3])
    >>> _ = g.add_factor(a, var=1), g.add_factor(b, var=1)
    >>> _ = g.add_factor(y, mean=a[[0, 0, 1, 1]] + b[[0, 1, 0, 1]], var=1)
    >>> tree = gbp.clump(g)
    >>> tree.clumps
    [('a[0]', 'a[1]', 'b[0]'), ('a[0]', 'a[1]', 'b[1]')]
    >>> gbp.infer(tree).mean(b).round(2)
    array([-0.07,  1.27])
    """
    flatten(graph, clumped=False)
    tree = Clumped(graph, as_count(max_dim, "max_dim", 1))
    try:
        tree._flat()
    except TooLargeError:
        if (grown := with_running_sums(graph)) is None:
            raise
    else:
        return tree
    (tree := Clumped(grown, tree._max_dim))._flat()
    return tree


class Clumped(FactorGraph):
    """A `FactorGraph` that is solved on a junction tree. Made by `clump`.

    It is an independent copy of the original, whose variables also serve to ask its posterior.
    If more are added, it is clumped again on its next use.
    """

    def __init__(self, graph: FactorGraph, max_dim: int) -> None:
        super().__init__()
        self._take_over(graph)
        self._snapshot = graph._written()
        self._original: FlatGraph | None = self._snapshot
        self._max_dim = max_dim
        self._tree: FlatGraph | None = None
        self._explicit: FactorGraph | None = None

    @property
    def clumps(self) -> list[tuple[str, ...]]:
        """The names of the nodes in each merged one. A name that comes again is a copy."""
        flat = self._flat()
        if flat.clumps is None:
            return []
        names = list(map(Names(flat).variable, flat.clumps.member.tolist()))
        merged = np.flatnonzero(~flat.clumps.is_junction)
        starts, stops = np.searchsorted(flat.clumps.holder, [merged, merged + 1]).tolist()
        return [tuple(names[start:stop]) for start, stop in zip(starts, stops, strict=True)]

    @property
    def largest_dim(self) -> int:
        """The number of coordinates of the largest latent node, merged or not."""
        flat = self._flat()
        dims = flat.dim[flat.latent]
        if flat.clumps is not None:
            dims = np.append(dims, flat.clumps.dims(flat.dim)[~flat.clumps.is_junction])
        return int(dims.max(initial=0))

    def _written(self) -> FlatGraph:
        """The original's snapshot until this graph changes, so that they can share results."""
        if (original := self._original) is not None and original is self._snapshot:
            if all(v.observed is self[name].observed for name, v in original.named.items()):
                return original
            self._snapshot = None
        self._original = None
        return super()._written()

    def _flat(self) -> FlatGraph:
        written = self._written()
        if self._tree is None or self._tree.written is not written:
            if (nesting := nesting_of(written)) and nesting.largest_dim <= self._max_dim:
                # The plates prove that there is room, and a plan for whole plates needs no clumps.
                unlimited = written.extent.coordinates
                self._tree = written.with_clumps(partial(_clumps, written, unlimited))
            else:
                self._tree = written.with_clumps(_clumps(written, self._max_dim))
            self._explicit = None
        return self._tree

    def _spelt_out(self) -> FactorGraph:
        flat = self._flat()
        if flat.clumps is not None and self._explicit is None:
            self._explicit = spelt_out(flat, flat.clumps)
        return self if self._explicit is None else self._explicit

    def __repr__(self) -> str:
        return "\n  ".join([super().__repr__(), *report(self._flat())])


def _clumps(graph: FlatGraph, max_dim: int) -> Clumps | None:
    return graph.keep(("clumps", max_dim), partial(find_clumps, max_dim=max_dim))


def report(graph: FlatGraph, *, listing: bool = True) -> list[str]:
    """What was merged, in a line or two."""
    if (clumps := graph.clumps) is None:
        return ["clumped: it is a tree already"]
    lines = []
    if merged := np.count_nonzero(~clumps.is_junction):
        dims = clumps.dims(graph.dim) * ~clumps.is_junction
        members = clumps.member[clumps.span(int(dims.argmax()))].tolist()
        names = [printable(Names(graph).variable(member)) for member in members[:_SHOWN]]
        more = f" and {len(members) - _SHOWN:,} more" * (len(members) > _SHOWN)
        lines.append(
            f"clumped into {counted(int(merged), 'merged node')}; the largest has dim "
            f"{dims.max():,}" + f": {', '.join(names)}{more}" * listing
        )
    if clumps.is_junction.any():
        factors = np.unique(clumps.factor[clumps.is_junction[clumps.clump]])
        lines.append(f"clumped {len(factors):,} factors that involve the same nodes, at no cost")
    return lines
