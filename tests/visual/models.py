"""Graphs to draw and explain."""

import numpy as np

import gaussbp as gbp

NAMES = ['a"b', "<b>x</b>", "</script>", "a:b", "x\\n", "50%_$", "学校", "\\N &amp; {]#~^\\"]


def awkward_names():
    """Each name as a variable, as a member's label and, with a "!", as a factor."""
    g = gbp.FactorGraph()
    root = g.add_variable("root")
    g.add_factor(g.add_variable("y", labels=NAMES, observed=range(len(NAMES))), mean=root, var=1)
    for name in NAMES:
        g.add_factor(g.add_variable(name), mean=root, var=1, name=f"{name}!")
    return g


def star(size):
    g = gbp.FactorGraph()
    mu, theta = g.add_variable("mu"), g.add_variable("theta", size=size)
    g.add_factor(theta, mean=mu, var=1)
    g.add_factor(g.add_variable("y", size=size, observed=np.arange(size) % 7), mean=theta, var=2)
    return g


def tree(parents):
    g, size = gbp.FactorGraph(), len(parents) + 1
    x = g.add_variable("x", size=size)
    g.add_factor(x[0], var=4)
    g.add_factor(x[1:], mean=x[parents], var=1)
    g.add_factor(g.add_variable("y", size=size, observed=np.arange(size) % 5), mean=x, var=1)
    return g


def chain(size):
    return tree(np.arange(size - 1))


def tracking():
    """Position and speed, with a flat start, singular steps, and one position known exactly."""
    g = gbp.FactorGraph()
    x = g.add_variable("x", dim=2, size=3)
    y = g.add_variable("y", size=3, observed=[0.5, 1.0, 3.0])
    g.add_factor(x[1:], mean=np.array([[1, 1], [0, 1]]) @ x[:-1], var=[0, 0.25])
    g.add_factor(y, mean=np.array([1, 0]) @ x, var=[1, 1, 0])
    return g


def crossed(rows, columns):
    g = gbp.FactorGraph()
    a, b = g.add_variable("alpha", size=rows), g.add_variable("beta", size=columns)
    i, j = np.divmod(np.arange(rows * columns), columns)
    g.add_factor(g.add_variable("y", size=len(i), observed=i + j), mean=a[i] + b[j], var=1)
    return g


def nested(*sizes):
    g = gbp.FactorGraph()
    above, count = g.add_variable("top"), 1
    for name, size in zip("abc", sizes, strict=False):
        level = g.add_variable(name, size=count * size)
        mean = above if count == 1 else above[np.arange(count * size) // size]
        g.add_factor(level, mean=mean, var=1)
        above, count = level, count * size
    return g


def poses(size, *, closed=False):
    """A chain that is written with `observe` alone."""
    g = gbp.FactorGraph()
    x = g.add_variable("x", size=size)
    g.observe(x[0], 0.0, var=0, name="start")
    g.observe(x[1:] - x[:-1], np.ones(size - 1), var=1, name="step")
    g.observe(x, np.where(np.arange(size) == 1, np.nan, np.arange(size) + 0.5), var=2, name="gps")
    if closed:
        g.observe(x[-1] - x[0], size, var=1, name="loop")
    return g


def readings():
    """A value with a gap, a constraint on a sum, and messages with and without a constraint."""
    g = gbp.FactorGraph()
    p, q = g.add_variable("p", dim=2), g.add_variable("q", size=3)
    g.add_factor(q, var=[1, 2, 3])
    g.observe(p, gbp.Message(0.7, [[2, 1], [1, 3]], [1, -1]), name="belief")
    g.observe(p + 1, [[np.nan, 4], [np.nan] * 2, [1, 2]], cov=[[1, 0.5], [0.5, 3]], name="fix")
    g.observe(q.sum() - p.coords[0], 2.0, var=0, name="total")
    pair = gbp.stack([q[0], g.add_variable("r")])
    g.observe(pair, gbp.Message.gaussian([1, 2], np.ones((2, 2))), name="tie")
    return g


def grid(side, kind="observe"):
    """A noisy image with a smoothness prior, and each pixel's place."""
    g, index = gbp.FactorGraph(), np.arange(side**2).reshape(side, side)
    x, data = g.add_variable("x", size=side**2), np.sin(index.ravel())
    if kind == "observe":
        g.observe(x, data, var=1, name="y")
        g.observe(x[index[1:].ravel()] - x[index[:-1].ravel()], var=1, name="down")
        g.observe(x[index[:, 1:].ravel()] - x[index[:, :-1].ravel()], var=1, name="across")
    elif kind == "children":
        g.add_factor(g.add_variable("y", size=side**2, observed=data), mean=x, var=1)
        for name, a, b in (("v", index[1:], index[:-1]), ("h", index[:, 1:], index[:, :-1])):
            step = g.add_variable(name, size=a.size, observed=np.zeros(a.size))
            g.add_factor(step, mean=x[a.ravel()] - x[b.ravel()], var=1)
    else:
        g.add_factor(g.add_variable("y", size=side**2, observed=data), mean=x, var=1)
        g.add_factor(x[1:side], mean=x[: side - 1], var=1)
        g.add_factor(x[index[1:, 0]], mean=x[index[:-1, 0]], var=1)
        above, left = x[index[:-1, 1:].ravel()], x[index[1:, :-1].ravel()]
        g.add_factor(x[index[1:, 1:].ravel()], mean=0.5 * above + 0.5 * left, var=1)
    return g, {"x": [(k % side, -(k // side)) for k in range(side**2)]}
