"""Draws as a table and as a summary, with ArviZ's diagnostics."""

from __future__ import annotations

import threading
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gaussbp._util.arrays import Floats
from gaussbp._util.text import counted, listed, rounded
from gaussbp.learning.sampling.stored import ROWS, Stored
from gaussbp.learning.summary import Section, Summary
from gaussbp.messages.rows import ROUNDING

if TYPE_CHECKING:
    import pandas as pd

_FILTERS = threading.Lock()  # two threads could otherwise leave all warnings switched off


_R_HAT, _ESS = 1.01, 100  # per chain; the advice of Vehtari and others (2021)
_DIAGNOSTICS = ["mcse_mean", "mcse_sd", "ess_bulk", "ess_tail", "r_hat"]
_METHODS = {"gibbs": "Blocked Gibbs sampler", "marginal": "Marginal sampler"}


def scalars(draws: Stored, name: str) -> Iterator[tuple[str, Floats]]:
    """A label and the (chains, draws) values of each sd, correlation or latent coordinate."""
    blocks, model = draws._blocks, draws._run.model
    if name in blocks.covariances:
        mask, places = blocks.covariances[name].mask, blocks.places[name]
        columns = model.columns.get(name) or range(len(mask))
        sd = draws.sd(name).reshape(draws.chains, draws.draws, -1)
        for j in np.flatnonzero(mask.diagonal()).tolist():
            yield f"sd({name}[{columns[j]}])" if len(mask) > 1 else f"sd({name})", sd[:, :, j]
        for j, k in np.argwhere(np.triu(mask, 1)).tolist():
            correlation = draws._at(places[j, k]) / sd[:, :, j] / sd[:, :, k]
            yield f"corr({name}[{columns[j]}, {columns[k]}])", correlation
        return
    own = draws._run.outputs[name]
    for index in np.argwhere(own.latent).tolist():
        words = [str(a.labels[i] if a.labels else i) for a, i in zip(own.axes, index, strict=True)]
        yield (
            f"{name}[{', '.join(words)}]" if words else name,
            np.moveaxis(draws[name], (0, 1), (-2, -1))[tuple(index)],
        )


def table(draws: Stored, names: Sequence[str], level: float) -> pd.DataFrame:
    import pandas as pd

    rows = []
    for name in names:
        if (name, level) not in draws._rows:
            with _FILTERS, warnings.catch_warnings(action="ignore"):  # too few draws give NaN
                found = [(label, _row(values, level)) for label, values in scalars(draws, name)]
            draws._rows[name, level] = found
        rows += draws._rows[name, level]
    columns = ["mean", "sd", "lower", "upper", *_DIAGNOSTICS]
    return pd.DataFrame([row for _, row in rows], [label for label, _ in rows], columns, float)


def _row(values: Floats, level: float) -> list[float]:
    from arviz_stats.base import array_stats

    mean, reach = values.mean(), np.ptp(values)
    ends = np.quantile(values, [(1 - level) / 2, (1 + level) / 2])
    if reach <= ROUNDING * abs(mean) and values.size > 1:
        return [mean, 0.0, *ends, 0.0, 0.0, np.nan, np.nan, np.nan]
    # ArviZ takes a small range for a constant, whatever the units.
    z = (values - mean) / reach
    sd = z.std(ddof=1) * reach
    if values.shape[1] < 8:
        return [mean, sd, *ends, *[np.nan] * len(_DIAGNOSTICS)]
    errors = [array_stats.mcse(z, method=method) * reach for method in ("mean", "sd")]
    sizes = array_stats.ess(z), array_stats.ess(z, method="tail", prob=(0.05, 0.95))
    halves = z if len(z) > 1 else z[0, : z.size // 2 * 2].reshape(2, -1)
    return [mean, sd, *ends, *errors, *sizes, array_stats.rhat(halves)]


def problems(table: pd.DataFrame, chains: int) -> list[str]:
    table, found = table[table["sd"] != 0], []
    sizes = table[["ess_bulk", "ess_tail"]].min(axis=1)
    if sizes.isna().any():
        return ["There are too few draws to judge the chains."]
    if len(high := table["r_hat"][table["r_hat"] > _R_HAT].sort_values(ascending=False)):
        found.append(
            f"R-hat is above {_R_HAT} for {listed(high.index.tolist(), 3)} (the worst is "
            f"{high.iloc[0]:.3f}), so the chains may not agree yet."
        )
    if len(low := sizes[sizes < _ESS * chains].sort_values()):
        found.append(
            f"The effective sample size is below {_ESS * chains:,} for "
            f"{listed(low.index.tolist(), 3)} (the worst is {low.iloc[0]:.0f})."
        )
    return found + ["Take more draws, or try the other method."] * bool(found)


def summarise(
    draws: Stored, names: Sequence[str] | None, level: float
) -> tuple[Summary, list[str]]:
    """Also what is poor in it. By default, a long table is cut short, but judged whole."""
    import pandas as pd

    unknowns, outputs = draws._blocks.covariances, draws._run.outputs
    chosen = [n for n in draws if n in unknowns or draws._is_shown(n)] if names is None else names
    tables = {
        title: table(draws, [name for name in chosen if (name in unknowns) == kind], level)
        for title, kind in (("Covariances", True), ("Variables", False))
    }
    found, notes = problems(pd.concat(tables.values()), draws.chains), [*draws._notes()]
    if names is None:
        left_out = [n for n, own in outputs.items() if n not in chosen and own.latent.any()]
        if (more := len(tables["Covariances"]) - ROWS) > ROWS:
            tables["Covariances"] = tables["Covariances"][:ROWS]
            notes.append(f"Not shown, but checked: {more:,} more sds and correlations.")
        if left_out:
            notes.append(f"Not shown or checked: {listed(left_out)}.")
    if draws.interrupted:
        notes.append("Interrupted: the chains were cut short.")
    head = [
        *draws._title(),
        f"{_METHODS[draws.method]}: "
        f"{counted(draws.chains, 'chain')} of {counted(draws.draws, 'draw')}, "
        f"each after {counted(draws.warmup, 'step')} of warm-up",
    ]
    sections = [_priors(draws), *(_section(title, own, level) for title, own in tables.items())]
    return Summary._of(head, [own for own in sections if own.rows], [*notes, *found]), found


def _priors(draws: Stored) -> Section:
    owners = defaultdict(list)
    for name, prior in draws.priors.items():
        owners[repr(prior), name in draws._run.defaults].append(name)
    rows = [
        [
            ", ".join(names) if len(names) <= 3 else f"{names[0]} and {len(names) - 1:,} more",
            (prior if len(prior) <= 100 else f"{prior[:97]}...") + ", by default" * is_default,
        ]
        for (prior, is_default), names in owners.items()
    ]
    if len(rows) > ROWS:
        rows[ROWS:] = [["...", f"{len(rows) - ROWS:,} more, in .priors"]]
    return Section("Priors", ["name", "prior"], rows, 2)


def _section(title: str, table: pd.DataFrame, level: float) -> Section:
    def cell(value: Any, form: str) -> str:
        return "" if np.isnan(value) else format(value, form)

    rows = []
    for label, mean, sd, lower, upper, error, _, bulk, tail, r_hat in table.itertuples():
        # A long tail inflates the sd, and must not blur the interval.
        place = 0.0 if np.isnan(sd) else sd
        cells = [rounded(v, place) if np.isfinite(v) else "" for v in (mean, sd)]
        cells += [rounded(v, min(place, (upper - lower) / 2)) for v in (lower, upper)]
        cells += [cell(error, ".2g"), cell(bulk, ".0f"), cell(tail, ".0f"), cell(r_hat, ".2f")]
        rows.append([label, *cells])
    tails = [f"{100 * share:.4g}%" for share in ((1 - level) / 2, (1 + level) / 2)]
    header = ["name", "mean", "sd", *tails, "MCSE", "bulk ESS", "tail ESS", "R-hat"]
    return Section(title, header, rows, 1)
