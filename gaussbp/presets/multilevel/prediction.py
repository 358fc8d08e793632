"""Predictions for rows whose groups may be known, new, or known only higher up."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gaussbp._util.arrays import Bools, Floats, Ints
from gaussbp._util.text import listed
from gaussbp.errors import ModelError
from gaussbp.presets.multilevel import tables
from gaussbp.presets.multilevel.centred import Fitted, sum_of, term_of
from gaussbp.presets.multilevel.design import Design
from gaussbp.presets.multilevel.noise import Scales
from gaussbp.presets.multilevel.specification import Columns, Specification, Term


class Cases(NamedTuple):
    """Rows to predict. All but `rows` and `complete` cover only those without a missing value.

    Attributes
    ----------
    table : the columns in sweep order, centred and scaled as in the fit
    layer, node : the finest layer in which a row's group is known, and that group
    crossed : for each crossed term, a row's group, or −1
    weights, stratum : of the noise; 1 and 0 unless it is asked for
    """

    rows: "pd.Index[Any]"
    complete: Bools
    table: Floats
    offset: Floats
    layer: Ints
    node: Ints
    crossed: list[Ints]
    weights: Floats
    stratum: Ints


def fitted_cases(spec: Specification, random: bool) -> Cases:
    rows, count = spec.rows, spec.count
    table = np.vstack([c.basis.apply(rows.tables[c.part]) for c in spec.in_sweep_order()])
    layer, node = np.full(count, 0 if random else len(spec.layers)), spec.leaf * random
    crossed = [term.grouping.codes if random else np.full(count, -1) for term in spec.crossed]
    complete, noise = np.ones(count, bool), (rows.weights, rows.stratum)
    return Cases(rows.labels, complete, table, rows.offset, layer, node, crossed, *noise)


def needs(spec: Specification, random: bool, noise: Scales | None) -> tuple[list[str], list[str]]:
    """The columns from which a row takes values, and those of its groups."""
    inputs = [name for design in _designs(spec, random, noise) for name in design.inputs]
    groups = [name for t in spec.terms for name in t.grouping.columns] if random else []
    return [*inputs, *_of_noise(spec, noise)], groups


def _designs(spec: Specification, random: bool, noise: Scales | None) -> list[Design]:
    return [*(columns.design for columns in _needed(spec, random, noise)), *spec.offsets]


def _of_noise(spec: Specification, noise: Scales | None) -> list[str]:
    return [*noise.inputs, *(spec.strata.columns if spec.strata else ())] if noise else []


def _needed(spec: Specification, random: bool, noise: Scales | None) -> list[Columns]:
    """Without `random`, the groups are not needed; without `noise` as well, nor are the slopes."""
    return list(spec.in_sweep_order()) if random or noise else [spec.fixed]


def new_cases(spec: Specification, data: Any, random: bool, noise: Scales | None) -> Cases:
    parts, needed = list(spec.in_sweep_order()), _needed(spec, random, noise)
    (inputs, groups), strata = needs(spec, random, noise), spec.strata if noise else None
    every = tables.select(data, [*inputs, *groups])
    scales = (noise or Scales("weights", None)).column(every)
    complete = ~(every[_of_noise(spec, noise)].isna().any(axis=1) | scales.isna()).to_numpy()
    for design in _designs(spec, random, noise):
        complete &= ~design.gaps(every, is_new=True)
    rows, count = every[complete], int(complete.sum())

    table = np.zeros((sum(len(columns.names) for columns in parts), count))
    offset, stratum = np.zeros(count), np.zeros(count, np.intp)
    layer, node, weights = stratum + len(spec.layers), stratum, offset + 1
    crossed = [np.full(count, -1) for _ in spec.crossed]
    if count:
        known = np.vstack([c.basis.apply(c.design.encode(rows)) for c in needed])
        table[len(table) - len(known) :] = known
        offset = sum((design.encode(rows)[0] for design in spec.offsets), offset)
        if random:
            layer, node = _locate(spec, rows)
            crossed = [term.grouping.find(rows) for term in spec.crossed]
        if noise:
            weights = noise.precisions(scales[complete])
        if strata and ((stratum := strata.find(rows)) < 0).any():
            unseen = rows[strata.name][stratum < 0].unique().tolist()
            raise ModelError(f"No noise variance was fitted for {strata.name} {listed(unseen)}.")
    return Cases(every.index, complete, table, offset, layer, node, crossed, weights, stratum)


def _locate(spec: Specification, rows: pd.DataFrame) -> tuple[Ints, Ints]:
    layer, node = np.full(len(rows), len(spec.layers)), np.zeros(len(rows), np.intp)
    implied = np.full(len(rows), -1)
    for k, grouping in enumerate(spec.layers):
        found = grouping.find(rows)
        given = rows[list(grouping.columns)].notna().all(axis=1).to_numpy()
        if (clash := given & (implied >= 0) & (found != implied)).any():
            at = int(clash.argmax())
            inner = spec.layers[layer[at]]
            raise ModelError(
                f"In the fitted data {inner.name} {inner.labels[node[at]]!r} lies within "
                f"{grouping.name} {grouping.labels[implied[at]]!r}, but in "
                f"{tables.row_name(rows.index, at)} it does not. Give a new group a new label."
            )
        first = (implied < 0) & (found >= 0)
        layer[first], node[first], implied[first] = k, found[first], found[first]
        implied = np.where(implied < 0, -1, spec.parents[k][implied])
    return layer, node


def by_term(spec: Specification, cases: Cases) -> Iterator[tuple[Term, Floats, Ints]]:
    """Each term in sweep order, its columns, and each row's group; −1 where that is new."""
    node, at = np.full(len(cases.layer), -1), 0
    groups = []
    for k, parent in enumerate(spec.parents):
        node = np.where(cases.layer == k, cases.node, node)
        groups += [(term, node) for term in spec.in_layer(k)]
        node = np.where(node < 0, -1, parent[node])
    for term, group in [*groups, *zip(spec.crossed, cases.crossed, strict=True)]:
        yield term, cases.table[at : (at := at + len(term.columns.names))], group


def means(spec: Specification, fitted: Fitted, cases: Cases) -> Floats:
    mean = cases.offset + fitted.fixed_mean @ cases.table[len(cases.table) - len(fitted.shift) :]
    for term, Z, group in by_term(spec, cases):
        effects = np.pad(fitted.moments.mean(fitted.effects[term.name]), ((0, 1), (0, 0)))
        mean += np.einsum("ag,ga->g", Z, effects.take(group, axis=0))
    return np.asarray(mean)


def variances(spec: Specification, fitted: Fitted, cases: Cases, *, new_groups: bool) -> Floats:
    """Those of the known groups' posterior, jointly with the fixed effects; and of new priors."""
    variance, terms = np.zeros(len(cases.layer)), []
    for term, Z, group in by_term(spec, cases):
        if (is_known := group >= 0).any():
            terms.append(term_of(fitted.effects[term.name], group * is_known, Z * is_known))
        if new_groups:
            variance[~is_known] += ((fitted.roots[term.name].T @ Z[:, ~is_known]) ** 2).sum(axis=0)
    if fitted.fixed and len(variance):
        terms.append(term_of(fitted.fixed, 0, cases.table[-len(fitted.shift) :]))
    return variance + fitted.moments.variance(sum_of(terms, len(variance)))[:, 0]
