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
from gaussbp.visual.schools import BETWEEN_SD, EFFECTS, ERRORS, SCHOOLS

FOLDER = "gaussbp-demo"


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
