"""Draws from the posterior of the covariances and the variables together."""
