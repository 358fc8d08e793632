"""The sweep that takes every tree, and its safe route to each result."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np

from gaussbp._util.arrays import Floats, Ints, starts
from gaussbp._util.threads import cached_property, in_parallel
from gaussbp.engines.passes import CarefulPass, Moments, Pass, Upward
from gaussbp.graph.flat import FlatGraph, Links
from gaussbp.graph.variables import Members
from gaussbp.planning.equations import Extension
from gaussbp.planning.tree import GROUND, Tree

T = TypeVar("T")

_BATCH = 2**22  # numbers drawn at a time
_MANY = 1000  # pairs, beyond which one more sweep is cheaper than a walk for each


class Passes:
    """A tree's passes, quickest first. Each is made when those before it have given up."""

    def __init__(
        self,
        tree: Tree,
        quick: Sequence[Callable[[Tree], Pass | None]],
        careful: Callable[[Tree], CarefulPass],
    ) -> None:
        self.tree, self.quick, self.kind = tree, quick, careful
        self._made: dict[object, Any] = {}

    def made(self, kind: Callable[[Tree], T]) -> T:
        if kind not in self._made:
            self._made[kind] = kind(self.tree)
        return cast(T, self._made[kind])

    @property
    def careful(self) -> CarefulPass:
        return self.made(self.kind)

    def __iter__(self) -> Iterator[Pass]:
        yield from filter(None, map(self.made, self.quick))
        yield self.careful

    def anew(self) -> "Passes":
        """With none made yet, so that a sweep of theirs overwrites no result of these."""
        return Passes(self.tree, self.quick, self.kind)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_made": {}}


class TreeSolution:
    """See `Solution` for the interface. Within the tree, nodes go by their positions."""

    def __init__(self, graph: FlatGraph, passes: Passes) -> None:
        self._graph, self.passes, self.tree = graph, passes, passes.tree

    @cached_property
    def upward(self) -> Upward:
        runs = ((each, each.run()) for each in self.passes)
        self._pass, upward = next((each, upward) for each, upward in runs if upward)
        return upward

    @property
    def is_careful(self) -> bool:
        """Whether the results come from a `CarefulPass`, which puts no bound on its errors."""
        return bool(self.upward) and hasattr(self._pass, "means_for")

    def rough_variance(self) -> Floats:
        """From a few draws by substitution alone, which spare the reference its downward pass."""
        _ = self.upward
        noise = np.random.default_rng(0).standard_normal((4, self.tree.start[-1]))
        squares: Floats = np.square(self._pass.deviations(noise)).sum(axis=0)
        return np.fmin(squares, 1e308)  # also in place of NaN

    @cached_property
    def moments(self) -> Moments:
        _ = self.upward
        if moments := self._pass.moments():
            return moments
        (careful := self.passes.kind(self.tree)).run()  # a new one, as another thread may be here
        moments, self._pass = careful.moments(), careful
        return moments

    @property
    def solved(self) -> Pass:
        """The pass that gave the moments."""
        _ = self.moments
        return self._pass

    @property
    def log_evidence(self) -> float:
        return self.upward.log_evidence if self.upward.has_density else math.nan

    def mean(self, members: Members) -> Floats:
        return _taken(self.moments.mean, self.coordinates(members))

    def variance(self, members: Members) -> Floats:
        return _taken(self.moments.variance, self.coordinates(members))

    def covariance(self, a: Members, b: Members) -> Floats:
        first, second = np.broadcast_arrays(
            self._positions(a)[:, :, None], self._positions(b)[:, None, :]
        )
        widths = a._variable._width, b._variable._width
        latent = (first != GROUND) & (second != GROUND)
        shape = (*first.shape, widths[0] // first.shape[1], widths[1] // first.shape[2])
        if latent.size and latent.all():
            blocks = self._covariances(first.ravel(), second.ravel()).reshape(shape)
        else:
            blocks = np.zeros(shape)
            if latent.any():
                blocks[latent] = self._covariances(first[latent], second[latent])
        return blocks.transpose(0, 1, 3, 2, 4).reshape(len(first), *widths)

    def draws(self, n: int, rng: np.random.Generator, of: Sequence[Members]) -> list[Floats]:
        places = [self.coordinates(members) for members in of]
        results = [np.zeros((n, *at.shape)) for at in places]
        batches, turn = range(0, n * bool(self.tree.start[-1]), self.batch), threading.Lock()
        waiting = iter(batches)

        def next_batch(_: int) -> None:
            # Noise is taken in order, so that neither batches nor threads change a draw.
            with turn:
                first = next(waiting)
                noise = self.noise(min(batches.step, n - first), rng)
            batch = self.joint_draws(noise)
            for at, out in zip(places, results, strict=True):
                batch.take(at, axis=1, out=out[first : first + len(batch)], mode="clip")

        in_parallel(next_batch, batches)
        return results

    @property
    def batch(self) -> int:
        """How many draws to make at a time."""
        each = int(self.tree.start[-1])
        if self.moments.amplifies:
            return max(1, _BATCH // (4 * (len(self.tree.equations.variance) + each)))
        return max(1, min(_BATCH, self._pass.batch) // max(1, each))

    def noise(self, count: int, rng: np.random.Generator) -> Floats:
        """The standard normals that `joint_draws` takes, a row for each draw."""
        mean, _, amplifies = self.moments
        each = len(self.tree.equations.variance if amplifies else mean)
        return rng.standard_normal((count, each))

    def joint_draws(self, noise: Floats) -> Floats:
        """(count, coordinates), laid out by `Tree.start`."""
        mean, _, amplifies = self.moments
        if not amplifies:
            return mean + self._pass.deviations(noise)
        # The mean is linear in the targets, and each row's own noise on them gives an exact draw.
        targets = (np.sqrt(self.tree.equations.variance) * noise).T
        return mean + self.passes.careful.means_for(targets).T

    def _positions(self, members: Members) -> Ints:
        """(members, pieces): the one node of the tree that holds each, or one per coordinate."""
        variable = members._variable
        first = self.tree.equations.split.get(variable.name)
        nodes: Ints = self._graph.nodes(members)[:, None]
        if first is not None:
            nodes = first + members._members[:, None] * variable._width + np.arange(variable._width)
        return self.tree.position[nodes]

    def coordinates(self, members: Members) -> Ints:
        """(members, dim): each coordinate's place in the pass's results; any, if it has none."""
        positions = self._positions(members)
        each = members._variable._width // positions.shape[1]
        first = self.tree.start.take(positions.ravel())
        # Flat, as NumPy is slow along a short last axis.
        coordinates: Ints = (first - np.arange(0, each * len(first), each)).repeat(each)
        coordinates += np.arange(len(coordinates))
        return coordinates.reshape(len(positions), members._variable._width)

    def _covariances(self, a: Ints, b: Ints) -> Floats:
        """Cov(a[i], b[i]), for positions of one dim in `a` and one in `b`."""
        tree, far = self.tree, a != b
        if self.moments.amplifies:
            far &= (tree.above[a] != b) & (tree.above[b] != a) & (tree.above[a] != tree.above[b])
        elif len(a) < _MANY or (np.ptp(a) and np.ptp(b)):
            far[:] = False
        if not far.any():
            return self._pass.covariances(a, b)
        view = blocks = np.empty((len(a), tree.dim[a[0]], tree.dim[b[0]]))
        if not far.all():
            blocks[~far] = self._pass.covariances(a[~far], b[~far])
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
        cov = self._pass.covariances(node, node)[0]
        noise = cov.diagonal()
        return self.moved_by(node, np.where(noise > 0, noise, 1.0), cov + np.diag(noise))

    def moved_by(self, positions: Ints, noise: Floats, values: Floats) -> Floats:
        """(coordinates, k): how all means move if these nodes are seen at k sets of `values`.

        The values are distances from their means, and have the variances `noise`.
        """
        tree, new = self.tree, Extension(self.tree.equations)
        first, dims = new.rows(np.zeros(len(noise)), noise), tree.dim[positions]
        factors = new.factors(first + starts(dims)[:-1], dims)
        new.link(
            Links.of(factors, tree.node[positions], new.coef(np.ones(dims.max(initial=0))), True)
        )
        observed = replace(tree, equations=new.done(), kept={})
        return self.passes.kind(observed).means_for(np.pad(values, ((first, 0), (0, 0))))


def _taken(values: Floats, places: Ints) -> Floats:
    return (values if len(values) else np.zeros(1)).take(places, mode="clip")
