"""A posterior as a table or as JSON."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from gaussbp._util.text import number, printable, table
from gaussbp.errors import DegenerateEvidenceError
from gaussbp.graph.variables import Variable
from gaussbp.inference.posterior import Posterior


def as_table(post: Posterior, variables: Sequence[Variable]) -> str:
    """A row for each latent coordinate."""
    rows = []
    for v in variables:
        shape = v._count, v._width
        mean, sd = np.reshape(post.mean(v), shape), np.sqrt(np.reshape(post.var(v), shape))
        latent = np.ones(shape, bool) if v.observed is None else np.isnan(v.observed).reshape(shape)
        places = np.argwhere(latent).tolist()
        for (i, j), m, s in zip(places, mean[latent].tolist(), sd[latent].tolist(), strict=True):
            name = printable(v._node_name(i)) + ("" if v.dim is None else f"[{j}]")
            rows.append([name, number(m, s), number(s)])
    try:
        evidence = number(post.log_evidence, 0.01)
    except DegenerateEvidenceError as error:
        evidence = f"none. {printable(str(error))}"
    return f"{table(['variable', 'mean', 'sd'], rows)}\n\nlog evidence: {evidence}"


def as_json(post: Posterior, variables: Sequence[Variable]) -> str:
    try:
        evidence = post.log_evidence
    except DegenerateEvidenceError:
        evidence = None
    entries = {}
    for v in variables:
        moments: dict[str, Any] = {"mean": post.mean(v), "var": post.var(v)}
        entries[v.name] = {
            key: np.where(np.isfinite(own), own, np.array(None)).tolist()
            for key, own in moments.items()
        }
        if v.labels is not None:
            entries[v.name]["labels"] = v.labels.tolist()
    return json.dumps({"log_evidence": evidence, "variables": entries}, default=str)
