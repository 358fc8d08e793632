"""Which engine takes a graph. This is the only way in from inference and learning."""

import math
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any, get_args

import numpy as np

from gaussbp._util.arrays import Bools, Floats, Ints, some
from gaussbp._util.memory import fits, require_memory
from gaussbp._util.threads import cached_property
from gaussbp.engines.diagnosis import diagnosed
from gaussbp.engines.hubs import HubPlan, HubSweep
from gaussbp.engines.interface import EngineName, Plan, Score, Solution, Sweep
from gaussbp.engines.layers.plan import LayeredPlan, LayeredSweep, layered_plan
from gaussbp.engines.passes import CarefulPass, Pass
from gaussbp.engines.reference import ReferencePass
from gaussbp.engines.sensitivity import Sensitivity
from gaussbp.engines.sparse import sparse_plan
from gaussbp.engines.tree import Passes, TreeSolution
from gaussbp.engines.tree_plan import SubsetPlan, TreePlan
from gaussbp.engines.wide import WIDE, wide_pass
from gaussbp.errors import ModelError
from gaussbp.graph.expressions import Affine
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.names import Names
from gaussbp.graph.reduced import ReducedGraph
from gaussbp.messages.noise import Noise, unwhitening
from gaussbp.planning.blocks import Blocks
from gaussbp.planning.hanging import hang_checked
from gaussbp.planning.hubs import WithoutHubs, hubs_of
from gaussbp.planning.tree import Tree
from gaussbp.planning.unknowns import UnknownNoise

if TYPE_CHECKING:
    from gaussbp.engines.compiled.regular.driver import RegularPass

_TINY = 60  # steps, which the reference engine finishes before a quicker plan would repay itself
_SMALL = 1000  # steps, which it finishes before Numba has started
_WORTH_LOADING, _WORTH_COMPILING = 400, 20_000  # steps that have been taken without Numba
_FEW = 9000  # entries in all clumps, which the compiled engine sweeps in SciPy's time to start
_COSTLY = 8  # coordinates of a node, from which the upward pass takes longer than a filter
_LONG = 32  # nodes, on which one sweep of the regular pass stays ahead up to twice `WIDE`
_VAST = 1e100  # a variance that might be taken for a flat prior
_FIT = 200  # about what a fit costs, in upward passes

_ENGINES = get_args(EngineName)
_NO_BLOCKS = Blocks(())
_spent = 0


def as_engine(engine: object) -> EngineName:
    if engine not in _ENGINES:
        raise ModelError(f'engine must be "auto", "reference" or "compiled", not {engine!r}.')
    return engine  # type: ignore[return-value]


class Solver:
    """A graph, planned once, for many values of its covariances. The graph alone picks the plans.

    Covariances are F Fᵀ, given by each block's root F as `blocks` lays them out.
    """

    def __init__(self, graph: FlatGraph, engine: EngineName = "auto") -> None:
        self.graph, self.engine = graph, as_engine(engine)
        self.blocks = Blocks(graph.covariances.values())
        self._hung: list[Tree] = []

    def for_graph(self, graph: FlatGraph) -> "Solver":
        """For a graph with the same unknowns. The two hang one tree, if their equations allow."""
        solver = object.__new__(Solver)
        solver.graph, solver.engine = graph, self.engine
        solver.blocks, solver._hung = self.blocks, self._hung
        return solver

    @np.errstate(all="ignore")
    def value(self, roots: Floats, restricted: bool) -> float:
        """The log-likelihood alone. NaN where the data have no density."""
        if restricted or not (self.graph.latent & ~self.graph.defined).any():
            values = (sweep.log_evidence for sweep in self._sweeps(roots))
            return next(filter(math.isfinite, values), math.nan)
        return score.value if (score := self.score(roots, restricted)) else math.nan

    @np.errstate(all="ignore")
    def sensitivity(self, roots: Floats, restricted: bool) -> Sensitivity | None:
        """None if a quick plan takes the graph: several of its sweeps beat one on the tree."""
        return None if self._quick else self._tree.sensitivity(roots, restricted)

    def sweep(self, roots: Floats) -> Sweep:
        """Raises `NotATreeError`."""
        return next(self._sweeps(roots))

    @np.errstate(all="ignore")
    def score(self, roots: Floats, restricted: bool = True) -> Score | None:
        """None where the data have no density."""
        if not np.isfinite(self.blocks.squared(roots)).all():
            return None
        scores = (sweep.score(restricted) for sweep in self._sweeps(roots))
        return next((score for score in scores if score is not None), None)

    def diagnose(self, roots: Floats) -> None:
        """Raise or warn as `infer` does, if rounding decides the sweep at these values."""
        if not isinstance(self._quick, LayeredPlan) or "_tree" in vars(self):
            with np.errstate(all="ignore"):
                _diagnose(self.sweep(roots), self.graph)

    @property
    def may_fit_exactly(self) -> bool:
        """False if the reduced rows show that `fits_exactly` never holds."""
        return not (isinstance(plan := self._quick, LayeredPlan) and plan.has_residuals)

    @np.errstate(all="ignore")
    def fits_exactly(self, zero: Bools) -> bool:
        """Whether, with these blocks at zero, some of the data hold by necessity."""
        if not self.may_fit_exactly:
            return False
        sweep = self.sweep(self.blocks.identity() * ~zero[self.blocks.block])
        clash = sweep.upward.clash if isinstance(sweep, TreeSolution) else None
        return bool(clash and not clash.contradiction)

    def subset(self, chosen: Ints) -> SubsetPlan:
        """For drawing these coordinates of the graph given the others."""
        return SubsetPlan(self.graph, self.blocks, chosen, self._passes_for)

    def _sweeps(self, roots: Floats) -> Iterator[Sweep]:
        if self._quick and (sweep := self._quick.sweep(roots)):
            yield sweep
        if not isinstance(self.graph, ReducedGraph):  # the tree would miss its omitted rows
            yield self._tree.sweep(roots)

    @cached_property
    def _quick(self) -> Plan | None:
        return _quick_plan(self.graph, self.blocks, self.engine, _FIT)

    @cached_property
    def _tree(self) -> TreePlan:
        noise = UnknownNoise(self.graph, self.blocks)
        if self._hung and self._hung[0].equations.has_layout_of(noise.equations):
            tree = replace(self._hung[0], equations=noise.equations)
        else:
            self._hung[:] = [tree := hang_checked(self.graph, noise.equations)]
        return TreePlan(self.graph, noise, tree, self._passes_for)

    @property
    def _passes_for(self) -> Callable[[Tree], Passes]:
        return partial(passes_for, self.graph, self.engine, sweeps=_FIT)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_tree"} | {
            "_hung": []
        }


def _quick_plan(graph: FlatGraph, blocks: Blocks, engine: EngineName, sweeps: int) -> Plan | None:
    if engine == "reference":
        return None
    # On a small graph, a compiled sweep is over before NumPy has made its calls.
    is_small = _steps(graph) <= _SMALL and not isinstance(graph, ReducedGraph)
    layered = (
        None if is_small and engine == "compiled" else layered_plan(graph, blocks, sweeps == 1)
    )
    if layered or not graph.is_clumped:
        return layered
    if (is_hub := hubs_of(graph)) is not None:
        passes = partial(passes_for, graph, engine, sweeps=sweeps)
        return HubPlan(graph, blocks, WithoutHubs(graph, is_hub), passes)
    if engine == "compiled" and graph.clumps and (graph.clumps.dims(graph.dim) ** 2).sum() < _FEW:
        return None
    return sparse_plan(graph, blocks)


def quick_solution(
    graph: FlatGraph, values: Mapping[str, Noise], engine: EngineName
) -> Solution | None:
    """The sweep of a plan that is quick for this graph's structure, if any is."""
    if _steps(graph) <= _TINY:
        return None
    unknowns = graph.covariances.values()
    blocks, plan = graph.quick.get(engine) or (Blocks(unknowns) if unknowns else _NO_BLOCKS, None)
    # A hub plan's sweeps share their arrays, so each posterior needs its own.
    if engine not in graph.quick or isinstance(plan, HubPlan):
        graph.quick[engine] = blocks, (plan := _quick_plan(graph, blocks, engine, 1))
    if plan is None:
        return None
    roots = np.zeros(len(blocks.block) + 1)
    for name, (whiten, variance) in values.items():
        # Noise k moves only the block of its pivot, so it can take that coordinate's column.
        lower = unwhitening(whiten)[0]
        pivots = np.argsort((whiten[0] != 0).argmax(axis=0))
        root = np.empty_like(lower)
        root[:, pivots] = lower * np.sqrt(variance)
        roots[blocks.places[name]] = root
    with np.errstate(all="ignore"):
        sweep = plan.sweep(roots[:-1])
    if not (sweep and math.isfinite(sweep.log_evidence)):
        return None
    _diagnose(sweep, graph)
    return sweep


def _diagnose(sweep: Sweep, graph: FlatGraph) -> None:
    """Of all plans, only those that sweep a tree may not give up where rounding decides."""
    if isinstance(tree := sweep.held if isinstance(sweep, HubSweep) else sweep, TreeSolution):
        diagnosed(tree, graph)


def for_expressions(solution: Solution, *values: Affine) -> LayeredSweep | None:
    """The solution, if it gives the moments of these expressions without the tree."""
    terms = (term for value in values for term in value._expression().terms)
    if not isinstance(solution, LayeredSweep) or any(
        term.is_sum or (term.variable._is_latent and term.variable.observed is not None)
        for term in terms
    ):
        return None
    return solution


def _steps(graph: FlatGraph) -> int:
    return graph.extent.nodes + graph.extent.coordinates


def _tree_steps(tree: Tree) -> int:
    rows = tree.equations.rows
    return int(tree.start[-1]) + int(np.count_nonzero(rows)) + len(tree.equations.target) // 2000


def engine_for(
    graph: FlatGraph, engine: EngineName, tree: Tree | None, sweeps: int = 1
) -> EngineName:
    """What "auto" stands for, by size alone."""
    if engine != "auto":
        return engine
    steps = _steps(graph) if tree is None else tree.keep("steps", _tree_steps)
    return "reference" if steps * sweeps <= _SMALL else "compiled"


def passes_for(graph: FlatGraph, engine: EngineName, tree: Tree, sweeps: int = 1) -> Passes:
    """By the graph alone, so that one seed always gives the same draws."""
    name = engine_for(graph, engine, tree, sweeps)
    _require_room(name, tree, graph)
    is_small = _steps(graph) > _TINY
    if name == "reference":
        return Passes(tree, [wide_pass] * (is_small and engine == "auto"), ReferencePass)
    quick: list[Callable[[Tree], Pass | None]] = [_regular, _substituting]
    if tree.widest_node >= WIDE // 3:  # LAPACK overtakes the general pass much sooner
        is_long = sweeps == 1 and tree.start[-1] > _LONG * tree.widest_node
        quick.insert(tree.widest_node < (2 * WIDE if is_long else WIDE), wide_pass)
    return Passes(tree, quick, _general)


def warm_passes(tree: Tree) -> Passes | None:
    """For a small tree, compiled passes, once this process has paid for them or they would repay.

    The first small models wait neither for Numba to start nor for it to compile.
    """
    global _spent
    before, _spent = _spent, _spent + tree.keep("steps", _tree_steps)
    if tree.widest_node >= (WIDE if tree.as_written else WIDE // 3):
        return None
    if before < _WORTH_LOADING and "numba" not in sys.modules:
        return None
    has_regular, has_general = _compiled_already()
    if before < _WORTH_COMPILING and not (has_regular() if tree.as_written else has_general()):
        return None
    is_general = not tree.as_written or has_general()
    return Passes(tree, [_regular], _general if is_general else ReferencePass)


@cache
def _compiled_already() -> tuple[Callable[[], bool], ...]:
    """Tests for the regular pass and for the general one."""
    from gaussbp._util.jit import is_compiled
    from gaussbp.engines.compiled import sweeps
    from gaussbp.engines.compiled.regular import upward

    return tuple(partial(is_compiled, module.upward) for module in (upward, sweeps))


def _regular(tree: Tree) -> "RegularPass | None":
    if not tree.as_written:
        return None
    from gaussbp.engines.compiled.regular.driver import regular_pass

    return regular_pass(tree)


def _substituting(tree: Tree) -> Pass:
    from gaussbp.engines.compiled.general import SubstitutingPass

    return SubstitutingPass(tree)


def _general(tree: Tree) -> CarefulPass:
    from gaussbp.engines.compiled.general import GeneralPass

    return GeneralPass(tree)


def upward_can_wait(graph: FlatGraph, tree: Tree) -> bool:
    """Whether the upward pass is costly, and has no flat direction or clash to find."""
    if not tree.as_written or tree.widest_node < _COSTLY or some(graph.latent & ~graph.defined):
        return False
    variance, is_latent = tree.equations.variance, graph.latent.repeat(graph.dim)
    has_pins = len(variance) > len(is_latent)
    return not (has_pins or some((variance == 0) & ~is_latent) or some(variance > _VAST))


def kalman_filter(solution: TreeSolution, graph: FlatGraph) -> "RegularPass | None":
    """The pass that can filter this tree in covariance form, if there is one."""
    passes, can_clash = solution.passes, not upward_can_wait(graph, solution.tree)
    if _regular not in passes.quick or (can_clash and solution.upward.clash):
        return None
    return passes.made(_regular)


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
