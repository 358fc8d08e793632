"""What went wrong in the upward pass, in the user's names."""

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp.engines.passes import Upward
from gaussbp.errors import ImproperPosteriorError, InconsistentObservationsError
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.names import Names
from gaussbp.messages.rows import Clash
from gaussbp.planning.tree import GROUND, Tree


def require_posterior(upward: Upward, tree: Tree, graph: FlatGraph) -> None:
    require_consistent(upward.clash, graph)
    if upward.flat is not None:
        raise _improper(upward.flat, tree, graph)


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


def _improper(direction: Floats, tree: Tree, graph: FlatGraph) -> ImproperPosteriorError:
    # Any variable may move along the direction, but the cause is one with a flat prior.
    moves = np.zeros(len(tree.dim), bool)
    moves[np.searchsorted(tree.start, np.flatnonzero(direction), side="right") - 1] = True
    position = tree.position[: len(graph.dim)]
    moved = (position != GROUND) & moves[position]
    causes = np.flatnonzero(moved & ~graph.defined)
    names = Names(graph)

    def along(node: int) -> Floats:
        return direction[tree.start[position[node]] : tree.start[position[node] + 1]]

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
