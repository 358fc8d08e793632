"""Mixed models from a data frame to the REML fit, in gaussbp, mixedlm-rs and lme4.

The answer is the log-likelihood per row, the residual variance and the fixed effects.
"""

import resource
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from harness import peak_bytes

OTHERS = [f"w{k}" for k in range(28)]


def table(rows, others):
    """Ten rows to a group on average, and fifty groups to each one above."""
    import pandas as pd

    rng = np.random.default_rng(0)
    g, x = rng.integers(rows // 10, size=rows), rng.normal(size=rows)
    a, y = g // 50, x + rng.normal(size=rows)
    for group in (g, a):
        intercept, slope = rng.normal(size=(2, group.max() + 1))
        y += intercept[group] + slope[group] * x / 2
    columns = {name: rng.normal(size=rows) for name in others}
    return pd.DataFrame({"y": y, "x": x, "g": g, "a": a, **columns})


def formula(others, groups):
    return " + ".join(["y ~ x", *others, *(f"(x | {group})" for group in groups)])


def ours(rows, others, groups):
    import gaussbp as gbp

    data = table(rows, others)
    return (
        lambda: gbp.multilevel(formula(others, groups), data).fit(),
        lambda fit: [fit.log_likelihood / rows, fit.covariances["residual"], *fit.fixed],
    )


def mixedlm_rs(rows, others, groups):
    from mixedlm_rs import mixedlm

    data, (group,) = table(rows, others), groups
    return (
        lambda: mixedlm(formula(others, []), data, groups=data[group], re_formula="~x").fit(),
        lambda fit: [fit.llf / rows, fit.scale, *fit.fe_params],
    )


def lme4(rows, others, groups):
    data = table(rows, others)

    def run():
        with tempfile.TemporaryDirectory() as folder:
            data.to_numpy(float).T.tofile(path := Path(folder, "table"))
            script = Path(__file__).with_name("lme4.R")
            command = ["Rscript", script, path, str(rows), formula(others, groups), *data]
            seconds, *answer = map(float, subprocess.check_output(command).split())
        return seconds, peak_bytes(resource.RUSAGE_CHILDREN), answer

    return run, list
