"""Map a robot's lap, with landmarks and a loop closure. Writes poses.svg and poses.png.

The robot has a compass, so a pose is a position, and every measurement is linear: the difference
of two positions, plus noise. Nothing defines a pose or a landmark, so their priors are flat.
"""

import numpy as np
from matplotlib import pyplot

import gaussbp as gbp

ANGLES = np.linspace(0, 2 * np.pi, 10, endpoint=False)
PATH = np.column_stack([6 * np.sin(ANGLES), 4 - 4 * np.cos(ANGLES)])
LANDMARKS = np.array([[2.4, 4.0], [-2.4, 4.0]])
POSE, SEEN = np.array([1, 2, 4, 6, 8]), np.array([0, 0, 0, 1, 1])  # of each sighting


def model(rng):
    g = gbp.FactorGraph()
    x = g.add_variable("x", dim=2, size=len(PATH))
    landmark = g.add_variable("l", dim=2, size=len(LANDMARKS))
    g.observe(x[0], PATH[0], var=0, name="start")

    def measure(expression, truth, sd, name):
        g.observe(expression, rng.normal(truth, sd), var=sd**2, name=name)

    measure(x[1:] - x[:-1], PATH[1:] - PATH[:-1], 0.3, "step")
    measure(landmark[SEEN] - x[POSE], LANDMARKS[SEEN] - PATH[POSE], 0.15, "sight")
    measure(x[0] - x[-1], PATH[0] - PATH[-1], 0.1, "loop")
    return g


def panel(ax, post, title):
    for name, truth in (("x", PATH), ("l", LANDMARKS)):
        gbp.plot.ellipses(post, name, ax=ax)
        ax.plot(*truth.T, "k+")
    ax.plot(*post.mean("x").T, color="C0", linewidth=0.6)
    ax.set(title=title, aspect="equal", xlabel="east", ylabel="north")


if __name__ == "__main__":
    g = model(np.random.default_rng(1))
    tree = gbp.clump(g)  # the loop and the landmarks close cycles
    cases = {"before the loop closes": tree.without("loop"), "after": tree}
    figure, axes = pyplot.subplots(1, 2, figsize=(10, 4), sharex=True, sharey=True)
    for ax, (title, graph) in zip(axes, cases.items(), strict=True):
        post = gbp.infer(graph)
        error = np.linalg.norm(post.mean("x") - PATH, axis=1).mean()
        last, between = (post.var(e)[0] ** 0.5 for e in (g["x"][-1], g["l"][1] - g["l"][0]))
        print(f"{title}: the poses are off by {error:.2f} on average")
        print(f"  sd of the last pose {last:.2f}, of the way between the landmarks {between:.2f}")
        panel(ax, post, title)

    figure.savefig("poses.png", dpi=100, bbox_inches="tight")
    gbp.draw(g, positions={"x": PATH, "l": LANDMARKS}).save("poses.svg")
