"""What went wrong in the upward pass, in the user's names."""

import inspect
import warnings

import numpy as np

from gaussbp._util.arrays import Floats, some
from gaussbp.engines.rounding import flat
from gaussbp.engines.rounding.exact import equations_like as equations_like
from gaussbp.engines.rounding.exact import reconciled
from gaussbp.engines.rounding.exact import tolerant as tolerant
from gaussbp.engines.rounding.flat import collapses as collapses
from gaussbp.engines.tree import TreeSolution
from gaussbp.errors import ImproperPosteriorError, InconsistentObservationsError
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.names import Names
from gaussbp.messages.rows import Clash, drop_rounding
from gaussbp.planning.equations import Equations
from gaussbp.planning.tree import GROUND, Tree


def diagnosed(solution: TreeSolution, graph: FlatGraph) -> TreeSolution:
    """The posterior, or the error that says why there is none. Warns if rounding decides it."""
    if not (solution.is_careful or _has_flat(graph)):
        return solution  # a quick pass has bounded its own errors, and gives up on a clash
    solution = reconciled(solution, graph)
    require_consistent(solution.upward.clash, graph)
    if solution.upward.flat is not None:
        raise _improper(solution.upward.flat, solution.tree, graph)
    with np.errstate(all="ignore"):
        doubt = _doubt(solution, graph)
    if doubt:
        warn(doubt)
    return solution


def may_be_flat(graph: FlatGraph, equations: Equations, variance: Floats) -> bool:
    """Whether some variance is so large that rounding may be all that keeps it finite."""
    return _has_flat(graph) and flat.is_stiff(equations, variance)


def _has_flat(graph: FlatGraph) -> bool:
    return some(graph.latent & ~graph.defined)


def warn(message: str) -> None:
    """At the first line outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("gaussbp."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def _doubt(solution: TreeSolution, graph: FlatGraph) -> str | None:
    """Raises `ImproperPosteriorError` for a direction that only rounding informs."""
    tree, has_flat, found = solution.tree, _has_flat(graph), None
    # On a regular tree, a careful pass means that the quick one gave up.
    if solution.is_careful and (has_flat or tree.as_written):
        if has_flat and solution.upward.clash:
            _checked_sensitivity(flat.with_noise(solution, graph), graph)
        found = _checked_sensitivity(solution, graph)
    tiny = flat.tiny_informant(solution, graph) if has_flat else None
    at = found.coordinate if found and found.change > flat.NOTICEABLE else None
    if at is None and has_flat and (found or tiny):
        at = flat.fragile(solution, graph)
    if at is not None:
        if tiny:
            raise _improper(tiny.direction, tree, graph, is_rounded=True)
        name = _place(at, tree, graph)
        return (
            f"Rounding may decide this posterior: the sd of {name} depends on the last digits of "
            "the coefficients, and any other result may too. The data say next to nothing about "
            "some direction. Give it a prior of moderate variance, or remove it."
        )
    if tiny:
        return (
            f"Only coefficients such as the {tiny.value:.2g} on "
            f"{_place(tiny.coordinate, tree, graph)} inform a flat direction. Beside the others "
            "they look like rounding, as sin(π) does, and with zeros in their place the posterior "
            "would be improper. Remove that coordinate, or give it a prior."
        )
    return None


def _checked_sensitivity(solution: TreeSolution, graph: FlatGraph) -> flat.Sensitivity | None:
    """None unless the solution is stiff. Raises `ImproperPosteriorError`."""
    direction, found = solution.upward.flat, None
    if direction is None and solution.is_careful and flat.has_stiff_variance(solution):
        found = flat.sensitivity(solution, graph)
        if found.change > flat.NOTICEABLE and _has_flat(graph):
            direction = flat.flat_direction(solution, graph, found.change)
    if direction is not None:
        raise _improper(direction, solution.tree, graph, is_rounded=True)
    return found


def _place(coordinate: int, tree: Tree, graph: FlatGraph) -> str:
    position = int(np.searchsorted(tree.start, coordinate, side="right")) - 1
    if (node := int(tree.node[position])) >= len(graph.dim):
        return "a merged node"
    name = repr(Names(graph).variable(node))
    own = coordinate - tree.start[position]
    return name if tree.dim[position] == 1 else f"coordinate {own} of {name}"


def require_consistent(clash: Clash | None, graph: FlatGraph) -> None:
    if clash and clash.contradiction:
        raise InconsistentObservationsError(
            f"{blame(clash, graph)} cannot hold under the model: no value of the "
            "latent variables fits exactly. Correct the data, or give the noise a variance."
        )


def blame(clash: Clash, graph: FlatGraph) -> str:
    """The subject of a sentence about the observations behind a clash."""
    if clash.last < 0:
        return "The noise-free observations"
    first, last = map(Names(graph).variable, (clash.first, clash.last))
    if first == last:
        return f"The noise-free observation {first!r}"
    return f"Taken together, the noise-free observations that include {first!r} and {last!r}"


def _improper(
    direction: Floats, tree: Tree, graph: FlatGraph, *, is_rounded: bool = False
) -> ImproperPosteriorError:
    # Any variable may move along the direction, but the cause is one with a flat prior.
    moves = np.zeros(len(tree.dim), bool)
    moves[np.searchsorted(tree.start, np.flatnonzero(direction), side="right") - 1] = True
    position = tree.position[: len(graph.dim)]
    moved = (position != GROUND) & moves[position]
    causes = np.flatnonzero(moved & ~graph.defined)
    names = Names(graph)

    def along(node: int) -> Floats:
        own = direction[tree.start[position[node]] : tree.start[position[node] + 1]]
        return drop_rounding(own, is_rounded * abs(own).max())

    if not len(causes) and is_rounded:
        return ImproperPosteriorError(
            "As far as rounding can tell, the posterior is improper: no data inform a direction "
            f"that grows until it moves {_place(int(abs(direction).argmax()), tree, graph)}. "
            "Observe something that depends on it, or remove the redundant part."
        )
    if not len(causes):
        return ImproperPosteriorError(
            f"The posterior variance of {names.variable(int(moved.argmax()))!r} is beyond the "
            "floating-point range. Observe it, or rescale it."
        )
    first = along(causes[0])
    unit = first[abs(first).argmax()]
    parts = [f"{names.variable(node)!r} by {_short(along(node) / unit)}" for node in causes[:3]]
    more = f" (and {len(causes) - 3:,} more)" if len(causes) > 3 else ""
    return ImproperPosteriorError(
        f"The posterior is improper: {names.variable(causes[0])!r} has a flat prior, and no data "
        f"inform the direction that moves {' and '.join(parts)}{more}. Give it a prior with "
        "add_factor, observe something that depends on it, or remove the redundant part."
    )


def _short(vector: Floats) -> str:
    if len(vector) <= 8:
        text = ", ".join(f"{value + 0.0:.3g}" for value in vector)
        return text if len(vector) == 1 else f"[{text}]"
    entries = np.flatnonzero(vector)
    text = ", ".join(f"coordinate {j}: {vector[j]:.3g}" for j in entries[:6])
    return f"[{text}{', ...' * (len(entries) > 6)}]"
