"""Intervals from the profile likelihood: the maximum over all else, with one quantity held fixed.

Read `surface.py`, `step.py`, `search.py`, `ridge.py`, `ends.py` and `intervals.py`, in that order.
"""
