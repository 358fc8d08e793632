"""Whether rounding decided a sweep's result, and how to tell by sweeping altered equations.

A pass judges each difference beside the terms at one node, but errors can grow from node to node.
So they may seem to inform a flat direction (`flat`), or to contradict exact data (`exact`).
"""
