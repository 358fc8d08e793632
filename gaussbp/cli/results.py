"""A multilevel fit as JSON, CSV and a page."""

import json
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gaussbp.cli.spreadsheets import as_csv
from gaussbp.learning.summary import Summary
from gaussbp.presets.multilevel.results import MultilevelFit
from gaussbp.visual.markup import element, text

_STYLE = (
    ":root{color-scheme:light dark}body{font:16px/1.5 system-ui,sans-serif;margin:2em}"
    "div{overflow-x:auto}table{border-collapse:collapse;margin:1.5em 0;"
    "font-variant-numeric:tabular-nums}caption{font-weight:600}th,td{padding:.15em .7em}"
    "thead{border-bottom:1px solid}code{font:inherit}tbody th{font-weight:400}"
)


def as_json(fit: MultilevelFit, level: float) -> str:
    terms = {
        term.name: {
            "columns": term.columns.names,
            "covariance": fit.covariances[term.name],
            "covariance_se": fit.covariance_se[term.name],
            "icc": fit.icc[term.name],
            "groups": term.grouping.index.tolist(),
            "effects": fit.ranef[term.name].to_numpy(),
            "effects_sd": _effects_sd(fit, term.name),
        }
        for term in fit._spec.terms
    }
    noise = {
        own.name: {"variance": fit.covariances[own.name], "se": fit.covariance_se[own.name]}
        for own in fit._spec.noise
    }
    fields = "method converged at_boundary singular n_obs n_dropped aliased log_likelihood aic bic"
    result = {"formula": fit._formula, **{key: getattr(fit, key) for key in fields.split()}}
    result |= {"level": level, "fixed": fit.fixed_table(level).to_dict("index")}
    return json.dumps(plain(result | {"random": terms, "noise": noise}), allow_nan=False)


def files(fit: MultilevelFit, level: float) -> dict[str, bytes]:
    """The output folder. No name in it comes from the data."""
    fixed = fit.fixed_table(level)
    contents = {
        "fit.json": f"{as_json(fit, level)}\n",
        "fixed.csv": as_csv(["column", *fixed.columns], fixed.itertuples()),
        "random.csv": as_csv(["term", "group", "column", "estimate", "sd"], _effects(fit)),
    }
    if fit._spec.source.rows is not None:  # a folder's rows may fit neither memory nor one file
        index = fit.fitted.index
        rows = zip(index.tolist(), fit.fitted.tolist(), fit.residuals.tolist(), strict=True)
        contents["fitted.csv"] = as_csv([str(index.name), "fitted", "residual"], rows)
    return encoded(summary_files(fit.summary(level), fit._formula) | contents)


def summary_files(summary: Summary, title: str) -> dict[str, str]:
    head = "".join(
        [
            '<meta charset="utf-8"><meta name="viewport" content="width=device-width">',
            element("title", text(title)),
            element("style", _STYLE),
        ]
    )
    page = element("html", element("head", head), element("body", summary.to_html()), lang="en")
    return {"summary.txt": f"{summary}\n", "summary.html": f"<!DOCTYPE html>\n{page}\n"}


def encoded(contents: dict[str, str]) -> dict[str, bytes]:
    return {name: body.encode("utf-8", "backslashreplace") for name, body in contents.items()}


def _effects_sd(fit: MultilevelFit, name: str) -> Any:
    return np.sqrt(fit.ranef_cov[name].diagonal(0, 1, 2))


def _effects(fit: MultilevelFit) -> Iterator[Sequence[object]]:
    for term in fit._spec.terms:
        means, sds = fit.ranef[term.name].to_numpy().tolist(), _effects_sd(fit, term.name).tolist()
        for label, mean, sd in zip(term.grouping.labels, means, sds, strict=True):
            for cells in zip(term.columns.names, mean, sd, strict=True):
                yield term.name, str(label), *cells


def plain(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        return np.where(np.isfinite(value), value, None).tolist()  # type: ignore[call-overload]
    return None if isinstance(value, float) and not math.isfinite(value) else value
