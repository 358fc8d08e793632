"""The pass for wide nodes."""

from gaussbp.engines.passes import Pass
from gaussbp.planning.tree import Tree

WIDE = 40
"""The dim from which this pass is quicker than the compiled ones."""


def wide_pass(tree: Tree) -> Pass | None:
    """None for a tree of a shape that it does not take."""
    return None
