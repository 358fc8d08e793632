"""Make forecasts add up. Writes reconciliation.svg and reconciliation.png.

Each shop, each region and the total were forecast separately, so the sums disagree. The true
figures obey them exactly, and each forecast is a noisy observation of its own figure.
"""

import numpy as np

import gaussbp as gbp

PARTS = {"north": ["A", "B"], "south": ["C", "D", "E"], "total": ["north", "south"]}
FORECASTS = {  # made-up sales, each with its standard error
    "A": (30, 4), "B": (22, 3), "C": (18, 5), "D": (25, 2), "E": (12, 4),
    "north": (61, 4), "south": (50, 5), "total": (120, 5),
}  # fmt: skip
BASE, SE = np.array(list(FORECASTS.values()), float).T


def model():
    g = gbp.FactorGraph()
    sales = g.add_variable("sales", labels=FORECASTS)  # the shops keep their flat priors
    for whole, parts in PARTS.items():
        g.add_factor(sales.loc[whole], mean=sales.loc[parts].sum(), var=0)
    g.observe(sales, BASE, var=SE**2, name="forecast")
    return g


def weighted_least_squares():
    """The usual formula, with the summing matrix S written out."""
    rows = dict(zip("ABCDE", np.eye(5), strict=True))
    for whole, parts in PARTS.items():
        rows[whole] = sum(rows[part] for part in parts)
    S = np.array([rows[name] for name in FORECASTS])
    return S @ np.linalg.lstsq(S / SE[:, None], BASE / SE)[0]


if __name__ == "__main__":
    g = model()
    post = gbp.infer(g)
    mean, sd = post.mean("sales"), post.var("sales") ** 0.5
    print("         forecast     reconciled")
    for i, name in enumerate(FORECASTS):
        print(f"{name:6} {BASE[i]:4.0f} +/- {SE[i]:.0f} {mean[i]:6.1f} +/- {sd[i]:.1f}")
    print("the same as weighted least squares:", np.allclose(mean, weighted_least_squares()))

    gbp.draw(g, view="directed", posterior=post).save("reconciliation.svg")
    ax = gbp.plot.intervals(post, "sales")
    rows = np.arange(len(BASE)) + 0.3
    ax.errorbar(BASE, rows, xerr=1.96 * SE, fmt="s", ms=3, lw=1, color="grey", label="forecast")
    ax.legend()
    ax.figure.savefig("reconciliation.png", dpi=100)
