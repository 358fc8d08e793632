"""`fit` for a function from parameters to a graph."""
