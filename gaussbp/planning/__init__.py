"""From a graph to what an engine sweeps: its equations, their exact rewrites, and an order."""
