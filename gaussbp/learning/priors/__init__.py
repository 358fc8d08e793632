"""Priors on covariances: what users write, and its form for the samplers."""
