"""Traits that evolve along a Newick tree."""
