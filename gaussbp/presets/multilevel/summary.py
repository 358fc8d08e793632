"""The summary of a fit."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from gaussbp._util.text import counted, listed, number
from gaussbp.learning.summary import Section, Summary

if TYPE_CHECKING:
    from gaussbp.presets.multilevel.estimates import Estimates
    from gaussbp.presets.multilevel.specification import Specification

_STRATA = 20  # more noise variances would bury the rest


def summarise(fit: Estimates, level: float) -> Summary:
    head = [
        f"Linear mixed model, fitted by {fit.method.upper()}",
        fit._formula,
        sizes(fit._spec),
        f"log-likelihood {fit.log_likelihood:.3f}, AIC {fit.aic:.1f}, BIC {fit.bic:.1f}",
    ]
    sections = [_random_effects(fit), _fixed_effects(fit, level)]
    return Summary._of(head, [section for section in sections if section.rows], list(_notes(fit)))


def sizes(spec: Specification) -> str:
    groupings = dict.fromkeys([*(term.grouping for term in spec.crossed), *reversed(spec.layers)])
    groups = [f"{counted(len(grouping), 'group')} of {grouping.name}" for grouping in groupings]
    return ", ".join([counted(spec.count, "row"), *groups])


def _random_effects(fit: Estimates) -> Section:
    def spread(variance: float, se: float) -> list[str]:
        return [number(variance), "" if np.isnan(se) else _short(se), number(variance**0.5)]

    rows, se = [], fit.covariance_se
    for term in fit._spec.terms:
        cov = np.asarray(fit.covariances[term.name])
        sd = np.sqrt(cov.diagonal())
        for j, column in enumerate(term.columns.names):
            others = np.flatnonzero(term.covariance.mask[j, :j])
            links = [f"{cov[j, k] / sd[j] / sd[k]:.2f}" if sd[j] and sd[k] else "-" for k in others]
            own = spread(cov[j, j], np.asarray(se[term.name])[j, j])
            icc = "" if j else f"{fit.icc[term.name]:.3f}"
            rows.append(["" if j else term.name, column, *own, icc, *links])
    for noise in fit._spec.noise[:_STRATA]:
        own = spread(float(fit.covariances[noise.name]), float(se[noise.name]))
        rows.append([noise.name, "", *own])
    header = ["term", "column", "variance", "se", "sd", "ICC", "corr"]
    width = max(map(len, rows), default=0)
    header, *rows = ([*row, *[""] * width][:width] for row in (header, *rows))
    return Section("Random effects", header, rows, 2)


def _fixed_effects(fit: Estimates, level: float) -> Section:
    rows = []
    for name, row in fit.fixed_table(level).iterrows():
        estimate, se, df, t, p, lower, upper = row
        test = [f"{df:.1f}", f"{t:.2f}", "<1e-16" if p < 1e-16 else f"{p:.2g}"]
        ends = [number(end, 10 * se) for end in (lower, upper)]
        rows.append([str(name), number(estimate, se), _short(se), *test, *ends])
    tails = [f"{100 * share:.4g}%" for share in ((1 - level) / 2, (1 + level) / 2)]
    header = ["column", "estimate", "se", "df", "t", "p", *tails]
    return Section("Fixed effects, with Satterthwaite's df", header, rows, 1)


def _short(value: float) -> str:
    return number(float(f"{value:.4g}"))


def _notes(fit: Estimates) -> Iterator[str]:
    spec = fit._spec
    if not fit.converged:
        yield "NOT CONVERGED: these estimates are not a maximum of the likelihood."
    if fit.singular:
        names = listed(fit.singular)
        yield f"At the boundary, with a zero variance or a perfect correlation: {names}."
    yield from data_notes(spec)
    if len(spec.noise) > _STRATA:
        yield f"Not shown: {counted(len(spec.noise) - _STRATA, 'more residual variance')}."


def data_notes(spec: Specification) -> Iterator[str]:
    if spec.dropped:
        yield f"Dropped {counted(spec.dropped, 'row')} with missing values{spec.scales.void}."
    if spec.aliased:
        yield f"Dropped as aliased with earlier columns: {listed(spec.aliased, 20)}."
    if spec.scales.are_known:
        yield "The noise variances are known."
    elif spec.scales.source is not None:
        yield "A row's noise variance is the residual variance over its weight."
