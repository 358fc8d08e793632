"""A table that is never in one place. Dask loads on first use.

`source.py` goes over the partitions a few times. Each pass takes something small from every
partition, and merges those in a fixed tree: first what the encoding must agree on, then messages.
"""
