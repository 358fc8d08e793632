"""Walks from parents to children, over a sparse matrix whose rows list each vertex's parents."""

from gaussbp._util.arrays import Bools, Floats, Ints
from gaussbp._util.jit import kernel


@kernel
def propagate(order: Ints, first: Ints, parent: Ints, weight: Floats, value: Floats) -> None:
    """Each vertex in `order` becomes the weighted sum of its parents."""
    for vertex in order:
        total = 0.0
        for k in range(first[vertex], first[vertex + 1]):
            total += weight[k] * value[parent[k]]
        value[vertex] = total


@kernel
def compete(order: Ints, first: Ints, parent: Ints, label: Ints, lost: Bools) -> None:
    """Each vertex takes its parents' lowest label. A label that meets a lower one is `lost`."""
    for vertex in order:
        for k in range(first[vertex], first[vertex + 1]):
            own, other = label[vertex], label[parent[k]]
            if own != other:
                label[vertex], lost[max(own, other)] = min(own, other), True
