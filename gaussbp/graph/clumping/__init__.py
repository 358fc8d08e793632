"""From a graph with cycles to a junction tree."""
