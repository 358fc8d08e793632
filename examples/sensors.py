"""Locate three robots with sensors whose readings involve several variables.

Writes sensors.svg and sensors.png. Only the scout has a satellite fix. A radar on the scout sees
the rover, with an unknown bias that a calibration also measures. The rover's camera sees the
drone, sharply across its line of sight and poorly along it.
"""

import numpy as np

import gaussbp as gbp

TRUTH = {"scout": [0.0, 0.0], "rover": [8.0, 3.0], "drone": [12.0, 9.0]}
SIGHT = np.array([4.0, 6.0]) / np.hypot(4, 6)
CAMERA = 0.02 * np.eye(2) + 3.0 * np.outer(SIGHT, SIGHT)


def model():
    g = gbp.FactorGraph()
    bias = g.add_variable("bias", dim=2)
    g.add_factor(bias, var=4.0)
    scout, rover, drone = (g.add_variable(name, dim=2) for name in TRUTH)  # flat priors
    g.observe(bias, [0.9, -0.6], var=0.1, name="calibration")
    g.observe(scout, [0.4, -0.5], var=0.5, name="fix")
    g.observe(rover - scout + bias, [9.1, 2.3], var=0.1, name="radar")
    g.observe(drone - rover, [4.9, 7.2], cov=CAMERA, name="camera")
    g.observe(drone.coords[1], 9.1, var=0.04, name="altimeter")
    return g


if __name__ == "__main__":
    g, ax = model(), None
    for with_height in (False, True):
        post = gbp.infer(g if with_height else g.without("altimeter"))
        words = f"{'with' if with_height else 'without'} the altimeter"
        print(words)
        for name in TRUTH:
            print(f"  {name} {post.mean(name).round(1)}, sd {np.sqrt(post.var(name)).round(2)}")
            ax = gbp.plot.ellipses(post, name, ax=ax)
            for line in ax.lines[-2:]:
                line.set(color=f"C{int(with_height)}", label="")
        ax.lines[-2].set_label(words)

    for name, place in TRUTH.items():
        ax.plot(*place, "k+", label="truth" * (name == "scout"))
        ax.annotate(name, place, xytext=(16, -50), textcoords="offset points")
    ax.set(
        aspect="equal", ylim=(-4.5, 14.5), xlabel="distance", ylabel="height", title="95% regions"
    )
    ax.legend(loc="upper left")
    ax.figure.savefig("sensors.png", dpi=100)
    places = {"scout": (0, 2), "rover": (4, 2), "drone": (8, 2), "bias": (4, 4)}
    places |= {"fix": (0, 0), "radar": (2, 0), "camera": (6, 0), "altimeter": (8, 0)}
    gbp.draw(g, positions=places | {"calibration": (8, 4)}).save("sensors.svg")
