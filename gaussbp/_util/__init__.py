"""Helpers that know nothing of Gaussians or graphs."""
