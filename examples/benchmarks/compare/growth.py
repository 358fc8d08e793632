"""Time and memory per node as a tree grows."""

from functools import partial

import trees
from harness import Side, measure


def report(nodes, repeats, picture):
    print("a random tree of dim 2: build, check, all means")
    sizes = [nodes, 10 * nodes, 100 * nodes]
    sides = [Side(f"{size:,}", partial(trees.our_means, size, 2)) for size in sizes]
    results = measure(sides, repeats)
    each = {
        "nanoseconds": [1e9 * own.seconds / n for own, n in zip(results, sizes, strict=True)],
        "bytes": [own.added / n for own, n in zip(results, sizes, strict=True)],
    }
    for size, nanoseconds, memory in zip(sizes, *each.values(), strict=True):
        print(f"  {size:12,} nodes {nanoseconds:7.0f} ns and {memory:5.0f} bytes per node")
    if picture:
        plot(sizes, each, picture)


def plot(sizes, each, picture):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 2.6), layout="constrained")
    for axes, (unit, values) in zip(figure.subplots(1, 2), each.items(), strict=True):
        axes.axhspan(min(values), 1.5 * min(values), color="0.92", label="within 1.5× of the least")
        axes.semilogx(sizes, values, "o-")
        top = 1.1 * max(1.5 * min(values), *values)
        axes.set(xlabel="latent nodes", ylabel=f"{unit} per node", ylim=(0, top))
        axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="lower right", frameon=False)
    figure.savefig(
        picture, dpi=120, metadata={"Software": None} if picture.endswith("png") else None
    )
