"""Plots of a posterior. They need matplotlib, which the extra `gaussbp[plot]` installs."""

from gaussbp.visual.plots import band, ellipses, intervals

__all__ = ["band", "ellipses", "intervals"]
