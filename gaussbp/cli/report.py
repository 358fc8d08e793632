"""A posterior as a table or as JSON."""

import json
import math
from collections.abc import Sequence

import numpy as np

from gaussbp.errors import DegenerateEvidenceError
from gaussbp.graph.variables import Variable
from gaussbp.inference.posterior import Posterior


def printable(text: str) -> str:
    """Text from a file, with anything that would act on a terminal spelt out."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def number(value: float, error: float = 0.0) -> str:
    """Six digits, or as many more as it takes to resolve `error`."""
    digits = 3 + math.log10(abs(value)) - math.log10(error) if value and error else 6
    return f"{value + 0.0:.{min(15, max(6, math.ceil(digits)))}g}"


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    line = "  ".join([f"{{:<{widths[0]}}}", *(f"{{:>{width}}}" for width in widths[1:])])
    return "\n".join(line.format(*row) for row in (header, *rows))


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
        entries[v.name] = {"mean": post.mean(v).tolist(), "var": post.var(v).tolist()}
        if v.labels is not None:
            entries[v.name]["labels"] = v.labels.tolist()
    return json.dumps({"log_evidence": evidence, "variables": entries}, default=str)
