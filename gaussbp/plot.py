"""Plots of posteriors and fits. They need matplotlib, from the extra `gaussbp[plot]`."""

from gaussbp.visual.plots import band, caterpillar, ellipses, intervals
from gaussbp.visual.profiles import profile

__all__ = ["band", "caterpillar", "ellipses", "intervals", "profile"]
