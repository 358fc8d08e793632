"""The summary of a fit: its content, and its form as text."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gaussbp._display import markup
from gaussbp._text import counted, listed, number, printable, table

if TYPE_CHECKING:
    from gaussbp.presets.multilevel.results import MultilevelFit

_STRATA = 20  # more noise variances would bury the rest


class Section(NamedTuple):
    """A table, whose first `names` columns hold words."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    names: int


class Summary(str):
    """The text, which also keeps its parts for HTML."""

    _parts: tuple[Sequence[str], Sequence[Section], Sequence[str]]

    @classmethod
    def _of(cls, head: Sequence[str], sections: Sequence[Section], notes: Sequence[str]) -> Summary:
        blocks = ["\n".join(map(printable, head))]
        for title, header, rows, names in sections:
            cells = [[printable(cell) for cell in row] for row in rows]
            blocks.append(f"{title}\n{table(header, cells, '<' * names)}")
        summary = cls("\n\n".join(filter(None, [*blocks, "\n".join(map(printable, notes))])))
        summary._parts = head, sections, notes
        return summary

    def to_html(self) -> str:
        return markup(self)

    _repr_html_ = to_html

    def __repr__(self) -> str:
        return self[:]


def summarise(fit: MultilevelFit, level: float) -> Summary:
    spec = fit._spec
    sizes = [f"{counted(len(layer), 'group')} of {layer.name}" for layer in reversed(spec.layers)]
    head = [
        f"Linear mixed model, fitted by {fit.method.upper()}",
        fit._model.formula,
        ", ".join([counted(fit.n_obs, "row"), *sizes]),
        f"log-likelihood {fit.log_likelihood:.3f}, AIC {fit.aic:.1f}, BIC {fit.bic:.1f}",
    ]
    sections = [_random_effects(fit), _fixed_effects(fit, level)]
    return Summary._of(head, [section for section in sections if section.rows], list(_notes(fit)))


def _random_effects(fit: MultilevelFit) -> Section:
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


def _fixed_effects(fit: MultilevelFit, level: float) -> Section:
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


def _notes(fit: MultilevelFit) -> Iterator[str]:
    spec = fit._spec
    if not fit.converged:
        yield "NOT CONVERGED: these estimates are not a maximum of the likelihood."
    if fit.singular:
        names = listed(fit.singular)
        yield f"At the boundary, with a zero variance or a perfect correlation: {names}."
    if fit.n_dropped:
        yield f"Dropped {counted(fit.n_dropped, 'row')} with missing values."
    if fit.aliased:
        yield f"Dropped as aliased with earlier columns: {listed(fit.aliased, 20)}."
    if spec.scales.are_known:
        yield "The noise variances are known."
    elif spec.scales.source is not None:
        yield "A row's noise variance is the residual variance over its weight."
    if len(spec.noise) > _STRATA:
        yield f"Not shown: {counted(len(spec.noise) - _STRATA, 'more residual variance')}."
