"""A junction tree in flat arrays."""

from typing import NamedTuple

import numpy as np

from gaussbp._util.arrays import Bools, Ints, starts


class Clumps(NamedTuple):
    """Each clump holds some variable nodes side by side, and comes after the one above it.

    A node has a home in each block of cycles that it is on: the highest clump there that holds
    it. Lower clumps hold exact copies. A *junction* is a block whose factors all involve the
    same nodes, so that only the factors merge.

    Attributes
    ----------
    above, is_junction : per clump; the one that it copies from, or −1
    holder, member, is_copy : per node in a clump, sorted by clump and then by node
    factor, node, clump : per edge on a cycle, with the clump that takes the node's place there
    """

    above: Ints
    is_junction: Bools
    holder: Ints
    member: Ints
    is_copy: Bools
    factor: Ints
    node: Ints
    clump: Ints

    def dims(self, dim: Ints) -> Ints:
        """Of each clump, given each node's."""
        return np.bincount(self.holder, dim[self.member], len(self.above)).astype(np.int64)

    def offsets(self, dim: Ints, clump: Ints, node: Ints) -> Ints:
        """Where each node starts within its clump."""
        at = np.searchsorted(pairs(self.holder, self.member), pairs(clump, node))
        offsets: Ints = starts(dim[self.member])[at] - starts(self.dims(dim))[clump]
        return offsets

    def span(self, clump: int) -> slice:
        """One clump's part of the arrays over its nodes."""
        return slice(*np.searchsorted(self.holder, [clump, clump + 1]).tolist())

    def on(self, factor: Ints, node: Ints) -> Ints:
        """For each edge, the clump that takes the node's place; −1 if it is on no cycle."""
        known, wanted = pairs(self.factor, self.node), pairs(factor, node)
        order = np.argsort(known)
        at = order[np.searchsorted(known, wanted, sorter=order).clip(max=len(known) - 1)]
        return np.where(known[at] == wanted, self.clump[at], -1)


def pairs(high: Ints, low: Ints) -> Ints:
    """Two 32-bit numbers as one key."""
    keys: Ints = high.astype(np.int64) << 32 | low
    return keys
