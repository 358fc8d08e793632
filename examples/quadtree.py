"""Fill the gaps in a 512 × 512 field with a quadtree. Writes quadtree.jpg.

Each cell is exactly the mean of its four children. Four siblings are one node of dim 4: their
parent's value, plus details whose covariance is singular because they sum to zero.
"""

import numpy as np
from matplotlib import pyplot

import gaussbp as gbp

DEPTH = 9
SIDE = 2**DEPTH
CENTRED = np.eye(4) - 1 / 4

# In Z order, the children of cell c are the cells 4c to 4c + 3 of the next level.
BITS = np.arange(2 * DEPTH).reshape(2, DEPTH).T.ravel()
Z_ORDER = np.arange(SIDE**2).reshape([2] * (2 * DEPTH)).transpose(BITS).ravel()


def make_data(rng):
    """A rough surface, which is not drawn from the model, and a copy with clouds and dropouts."""
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(SIDE)] * 2)).clip(1 / SIDE)
    field = np.fft.ifft2(np.fft.fft2(rng.normal(size=(SIDE, SIDE))) * frequency**-1.5).real
    field = (field - field.mean()) / field.std()
    row, column = np.indices(field.shape)
    hidden = rng.random(field.shape) < 0.3
    for y, x, radius in rng.uniform([0, 0, 15], [SIDE, SIDE, 50], (12, 3)):
        hidden |= np.hypot(row - y, column - x) < radius
    return field, np.where(hidden, np.nan, field)


def model(image):
    pixels = image.ravel()[Z_ORDER].reshape(-1, 4)
    finest = np.nanmean(pixels.var(axis=1, ddof=1))  # from the blocks without a gap

    g = gbp.FactorGraph()
    cells = [g.add_variable("level 0")]
    for depth in range(1, DEPTH + 1):
        observed = pixels if depth == DEPTH else None
        level = g.add_variable(f"level {depth}", dim=4, size=4 ** (depth - 1), observed=observed)
        # On a Brownian surface, the details' variance doubles with the width of a cell.
        details = finest * 2 ** (DEPTH - depth) * CENTRED
        for k, cell in enumerate(cells):  # the k-th cell of every node above
            g.add_factor(level[k::4], mean=cell, cov=details)
        cells = [level.coords[k] for k in range(4)]
    return g


def as_image(blocks):
    return blocks.ravel()[np.argsort(Z_ORDER)].reshape(SIDE, SIDE)


def picture(field, image, mean, sd):
    figure, axes = pyplot.subplots(2, 2, figsize=(8.4, 7.6), layout="constrained")
    panels = {"the field": field, "observed": image, "posterior mean": mean, "posterior sd": sd}
    for ax, (title, values) in zip(axes.flat, panels.items(), strict=True):
        scale = {"cmap": "Greys"} if values is sd else {"vmin": -3, "vmax": 3}
        shown = ax.imshow(values, **scale)
        ax.set(title=title, xticks=[], yticks=[])
        if ax in axes[:, 1]:
            figure.colorbar(shown, ax=ax, shrink=0.8)
    figure.savefig("quadtree.jpg", dpi=100)


if __name__ == "__main__":
    field, image = make_data(np.random.default_rng(0))
    post, leaves, gaps = gbp.infer(model(image)), f"level {DEPTH}", np.isnan(image)
    mean, sd = as_image(post.mean(leaves)), as_image(post.var(leaves) ** 0.5)
    error = (mean - field)[gaps]
    print(f"{gaps.mean():.0%} of the pixels are missing; the field has sd {field.std():.2f}")
    print(f"RMS error in the gaps: {np.sqrt(np.mean(error**2)):.2f}")
    print(f"inside their 95% intervals: {np.mean(abs(error) < 1.96 * sd[gaps]):.0%}")

    draw = post.sample(1, rng=0)
    misses = [
        abs(draw[f"level {k + 1}"].mean(axis=-1).ravel() - draw[f"level {k}"].ravel()).max()
        for k in range(DEPTH)
    ]
    print("in a draw, every parent is the mean of its children:", max(misses) < 1e-12)
    picture(field, image, mean, sd)
