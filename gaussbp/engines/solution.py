"""A tree, its engine, and the safe route to each result. Nodes go by their positions."""

import threading
from collections.abc import Callable
from typing import Literal, get_args

import numpy as np

from gaussbp._util.arrays import Floats, Ints, ranges
from gaussbp._util.memory import fits, require_memory
from gaussbp._util.threads import in_parallel
from gaussbp.engines.passes import Engine, joint_draws, noise_for
from gaussbp.engines.reference import ReferenceEngine
from gaussbp.errors import ModelError
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.model import FactorGraph
from gaussbp.graph.names import Names
from gaussbp.planning.equations import observed_directly
from gaussbp.planning.rewrite import LONG
from gaussbp.planning.tree import Tree, hang, incidence

EngineName = Literal["auto", "reference", "compiled"]

_QUICK = 1000  # steps, which the reference engine finishes before Numba has started
_BATCH = 2**22  # numbers drawn at a time
_CACHED = 2**16  # the same, where a batch has no overhead and may as well stay in the cache
_MANY = 1000  # pairs, beyond which one more sweep is cheaper than a walk for each


class Solution:
    """Runs the upward pass when it is made."""

    def __init__(self, tree: Tree, graph: FlatGraph, engine: EngineName) -> None:
        self.tree, self._graph, self.kind = tree, graph, choose_engine(engine, tree)
        _require_room(self.kind, tree, graph)
        self.engine: Engine
        if self.kind == "reference":
            self.engine = ReferenceEngine(tree)
        else:
            from gaussbp.engines.compiled.engine import CompiledEngine

            self.engine = CompiledEngine(tree)

    @property
    def batch(self) -> int:
        """How many draws to ask for at a time."""
        each, numbers = int(self.tree.start[-1]), _BATCH
        if self.engine.moments.amplifies:
            each = 4 * (len(self.tree.equations.variance) + each)
        elif self.kind == "compiled":
            numbers = _CACHED
        return max(1, numbers // max(1, each))

    def draw(self, n: int, rng: np.random.Generator, keep: Callable[[int, Floats], None]) -> None:
        """Joint draws on threads. `keep` gets a batch's place, and its (count, coordinates)."""
        batches, turn = range(0, n, step := self.batch), threading.Lock()
        waiting = iter(batches)

        def next_batch(_: int) -> None:
            # Noise is taken in order, so that neither batches nor threads change a draw.
            with turn:
                at = next(waiting)
                noise = noise_for(self.engine, self.tree, min(step, n - at), rng)
            keep(at, joint_draws(self.engine, self.tree, noise))

        in_parallel(next_batch, batches)

    def covariances(self, a: Ints, b: Ints) -> Floats:
        """Cov(a[i], b[i]), for positions of one dim in `a` and one in `b`."""
        tree, far = self.tree, a != b
        if self.engine.moments.amplifies:
            far &= (tree.above[a] != b) & (tree.above[b] != a) & (tree.above[a] != tree.above[b])
        elif len(a) < _MANY or (np.ptp(a) and np.ptp(b)):
            far[:] = False
        if not far.any():
            return self.engine.covariances(a, b)
        view = blocks = np.empty((len(a), tree.dim[a[0]], tree.dim[b[0]]))
        if not far.all():
            blocks[~far] = self.engine.covariances(a[~far], b[~far])
        if len(np.unique(a[far])) < len(np.unique(b[far])):
            a, b, view = b, a, blocks.transpose(0, 2, 1)
        for node in np.unique(b[far]):
            pairs = far & (b == node)
            coordinates = tree.start[a[pairs], None] + np.arange(view.shape[1])
            view[pairs] = self._with_all(node)[coordinates]
        return blocks

    def _with_all(self, position: int) -> Floats:
        """The covariance of every coordinate with one node x, without substituting.

        Observing z = x + noise of variance D moves all means by Cov(·, x)(P + D)⁻¹z, where
        P = Cov(x). So take the columns of P + D for z.
        """
        node = np.array([position])
        cov = self.engine.covariances(node, node)[0]
        noise = cov.diagonal()
        equations, rows = observed_directly(
            self.tree.equations, int(self.tree.node[position]), np.where(noise > 0, noise, 1.0)
        )
        targets = np.zeros((len(equations.target), len(cov)))
        targets[rows] = cov + np.diag(noise)
        tree = hang(equations)
        means = Solution(tree, self._graph, self.kind).engine.means_for(targets)
        return means[ranges(tree.start[tree.position[self.tree.node[1:]]], self.tree.dim[1:])]


def choose_engine(engine: EngineName, tree: Tree, sweeps: int = 1) -> EngineName:
    """By the size of the graph alone, so that one seed always gives the same draws."""
    if engine not in get_args(EngineName):
        raise ModelError(f'engine must be "auto", "reference" or "compiled", not {engine!r}.')
    if engine != "auto":
        return engine
    if (steps := int(tree.start[-1])) <= _QUICK:
        steps += len(incidence(tree).factors) + int(tree.equations.rows.sum()) // 2000
    return "reference" if steps * sweeps <= _QUICK else "compiled"


def require_least_room(graph: FactorGraph) -> None:
    """A floor under `_require_room`, known before any array over the nodes is made."""
    latent = [v for v in graph.variables.values() if v.observed is None]
    # A long vector may yet be split into scalars.
    numbers = sum(
        v._count * v._width * (2 * (v._width if v._width <= LONG else 1) + 11) for v in latent
    )
    require_memory(graph._extent.numbers + numbers, f"Inference on {graph._extent.nodes:,} nodes")


def _numbers(tree: Tree) -> float:
    each = 2 * tree.dim + tree.span + 10
    return float(np.einsum("i,i", tree.dim, each, dtype=float)) + 10.0 * tree.widest_factor**2


def _require_room(engine: EngineName, tree: Tree, graph: FlatGraph) -> None:
    dim, numbers = tree.dim, graph.extent.numbers + tree.keep("numbers", _numbers)
    if engine == "reference":  # several Python objects for each node and factor
        numbers += 300 * (len(dim) + np.count_nonzero(tree.equations.rows))
    if not fits(numbers):
        own = np.where(tree.node < len(graph.dim), dim, 0)
        name = Names(graph).variable(int(tree.node[own.argmax()]))
        require_memory(
            numbers,
            f"Inference on {len(dim) - 1:,} latent nodes, "
            f"the largest {name!r} of dim {int(own.max()):,},",
            "A latent node is held as a dense matrix; use a plate (size=) for independent values."
            if own.max() > 100
            else "",
        )
