"""Both passes on a layered tree, where a node is its own q effects plus exact copies of its parent.

The copies have no variance, so only the q effects are integrated out at each node, and the p
coordinates of the flat root ride along as right-hand sides. That costs q·p² for a node, not
(p + q)³. All nodes of a layer go at once, along the last axis of each array.

Crossed effects are clumped into the root: its leading coordinates, which alone have a prior.
"""
