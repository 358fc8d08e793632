"""Belief propagation round cycles: on a factor graph, and on a matrix."""
