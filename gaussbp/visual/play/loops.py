"""What the tree checker and `clump` say about the model's cycles."""

from typing import NamedTuple

from gaussbp.errors import NotATreeError
from gaussbp.graph.clumping.graph import clump
from gaussbp.graph.tree import check_tree
from gaussbp.visual.play.exporting import graph_of
from gaussbp.visual.play.model import Model


class Loops(NamedTuple):
    """One short cycle, and the nodes that clumping would merge. Both are empty for a tree."""

    cycle: list[str]
    clumps: list[tuple[str, ...]]


def loops_of(model: Model) -> Loops:
    graph = graph_of(model, plates=False)
    try:
        check_tree(graph)
    except NotATreeError as error:
        return Loops(error.cycle, clump(graph, max_dim=graph._extent.coordinates).clumps)
    return Loops([], [])


def wiring(model: Model) -> object:
    """Equal for two models that have the same edges to pass messages on."""
    return [v.name for v in model.latent], [(f.name, f.neighbours) for f in model.active]
