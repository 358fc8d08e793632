"""The demonstration: coaching effects in eight schools."""

import os
import tempfile
from pathlib import Path

import numpy as np

from gaussbp._util.text import number, table
from gaussbp.graph.model import FactorGraph
from gaussbp.inference.posterior import infer
from gaussbp.visual.figure.draw import draw
from gaussbp.visual.page.explain import explain

FOLDER = "gaussbp-demo"

# Rubin (1981), "Estimation in parallel randomized experiments", as rounded in later textbooks.
SCHOOLS = list("ABCDEFGH")
EFFECTS = np.array([28.0, 8.0, -3.0, 7.0, -1.0, 1.0, 18.0, 12.0])
ERRORS = np.array([15.0, 10.0, 16.0, 11.0, 9.0, 11.0, 10.0, 18.0])
BETWEEN_SD = 5.0


def eight_schools() -> FactorGraph:
    graph = FactorGraph()
    mu = graph.add_variable("mu")
    theta = graph.add_variable("theta", labels=SCHOOLS)
    y = graph.add_variable("y", labels=SCHOOLS, observed=EFFECTS)
    graph.add_factor(theta, mean=mu, var=BETWEEN_SD**2)
    graph.add_factor(y, mean=theta, var=ERRORS**2)
    return graph


def demonstrate(graph: FactorGraph) -> str:
    post = infer(graph)
    columns = EFFECTS, ERRORS, post.mean("theta"), np.sqrt(post.var("theta"))
    rows = [[name, *(f"{x:.1f}" for x in xs)] for name, *xs in zip(SCHOOLS, *columns, strict=True)]
    theta = post.sample(10_000, rng=0)["theta"]
    return "\n".join(
        [
            "Eight schools (Rubin, 1981): the effect of coaching on test scores.",
            "",
            f"  theta[i] ~ N(mu, {BETWEEN_SD:g}^2), with a flat prior on mu",
            "  y[i]     ~ N(theta[i], se[i]^2)",
            "",
            table(["school", "y", "se", "posterior mean", "sd"], rows),
            "",
            f"mu: mean {post.mean('mu'):.2f}, sd {np.sqrt(post.var('mu')):.2f}",
            f"log evidence: {number(post.log_evidence)}",
            f"School A has the largest effect in {(theta.argmax(axis=1) == 0).mean():.0%} "
            f"of {len(theta):,} exact joint draws.",
        ]
    )


def illustrate(graph: FactorGraph, folder: str | None) -> tuple[Path, Path]:
    """Write the picture and the page, and return where they are."""
    if folder is None:
        folder = FOLDER if os.access(".", os.W_OK) else tempfile.mkdtemp(prefix=f"{FOLDER}-")
    Path(folder).mkdir(parents=True, exist_ok=True)
    picture, page = (Path(folder, f"eight-schools.{kind}") for kind in ("svg", "html"))
    draw(graph, posterior=infer(graph)).save(picture)
    explain(graph, title="Eight schools").save(page)
    return picture, page
