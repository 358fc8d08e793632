"""Schedules for `MessagePassing.run`. On a tree, all that finish reach the same beliefs."""

from gaussbp.inference.passing import Schedule, TwoPass
from gaussbp.inference.schedules import BackwardSampling, Flooding, Random, Residual

__all__ = ["BackwardSampling", "Flooding", "Random", "Residual", "Schedule", "TwoPass"]
