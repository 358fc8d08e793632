"""Posterior draws of a multilevel model as JSON, CSV and a page."""

import json
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from gaussbp.cli.results import encoded, plain, summary_files
from gaussbp.cli.spreadsheets import as_csv
from gaussbp.learning.sampling.report import scalars
from gaussbp.presets.multilevel.draws import MultilevelDraws


def as_json(draws: MultilevelDraws, level: float) -> str:
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = draws.table(_parameters(draws), level)
    spec, fields = draws._spec, "method chains draws warmup interrupted"
    result = {"formula": draws._formula, **{key: getattr(draws, key) for key in fields.split()}}
    result |= {"n_obs": spec.count, "n_dropped": spec.dropped, "aliased": spec.aliased}
    result |= {"priors": {name: repr(prior) for name, prior in draws.priors.items()}}
    result |= {"level": level, "parameters": table.to_dict("index")}
    result |= {"warnings": [str(warning.message) for warning in caught]}
    return json.dumps(plain(result), allow_nan=False)


def files(draws: MultilevelDraws, level: float) -> dict[str, bytes]:
    """The output folder. No name in it comes from the data."""
    with warnings.catch_warnings(action="ignore"):  # the command gives them once
        summary, table = draws.summary(level=level), draws.table(_parameters(draws), level)
    columns = [values for name in _parameters(draws) for _, values in scalars(draws, name)]
    rows = (
        [*at, *(float(own[at]) for own in columns)] for at in np.ndindex(draws.chains, draws.draws)
    )
    header = ["term", "group", "column", "estimate", "sd", "lower", "upper"]
    return encoded(
        summary_files(summary, draws._formula)
        | {
            "fit.json": f"{as_json(draws, level)}\n",
            "parameters.csv": as_csv(["name", *table.columns], table.itertuples()),
            "draws.csv": as_csv(["chain", "draw", *table.index], rows),
            "random.csv": as_csv(header, _effects(draws, level)),
        }
    )


def _parameters(draws: MultilevelDraws) -> list[str]:
    return [*draws._blocks.covariances, *[draws._spec.root_name] * bool(draws._spec.fixed.names)]


def _effects(draws: MultilevelDraws, level: float) -> Iterator[Sequence[object]]:
    for term in draws._spec.terms:
        values, axes = draws[draws._spec.effect_names[term.name]], (0, 1)
        ends = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axes)
        numbers = np.stack([values.mean(axes), values.std(axes), *ends], axis=-1).tolist()
        for label, own in zip(term.grouping.labels, numbers, strict=True):
            for column, cells in zip(term.columns.names, own, strict=True):
                yield term.name, str(label), column, *cells
