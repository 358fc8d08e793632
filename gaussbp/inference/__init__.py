"""Inference on a graph: the engines, the posterior, and message passing by hand."""
