"""Both passes on plates that come in layers, a layer at a time.

Only a node's own q effects are integrated out there. Those of its ancestors and the p coordinates
of the root ride along as right-hand sides, which costs q·p² for a node, not (p + q)³. All nodes of
a layer go at once, along the last axis of each array, so NumPy is quick enough.
"""
