"""The response at each posterior draw: new values, or the density of those that were observed."""

import math
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from gaussbp._util.arrays import Floats, Ints
from gaussbp._util.memory import require_memory
from gaussbp._util.text import counted
from gaussbp.learning.sampling.draws import Draws
from gaussbp.learning.sampling.pointwise import Pointwise, normal_log_density, require_room
from gaussbp.presets.multilevel import prediction, tables
from gaussbp.presets.multilevel.groups import Grouping
from gaussbp.presets.multilevel.noise import Scales
from gaussbp.presets.multilevel.prediction import Cases
from gaussbp.presets.multilevel.specification import Columns, Specification

_BATCH = 2**20  # numbers in a temporary array


def responses(
    draws: Draws,
    spec: Specification,
    rows: tuple[Any, Scales | None],
    which: Ints,
    rng: np.random.Generator,
) -> Floats:
    """`rows` is a table and its noise, or else None twice for the model's own."""
    (data, scales), blocks, shape = rows, draws._blocks, (draws.chains, len(which))
    if data is None:
        cases = prediction.fitted_cases(spec, random=True)
    else:
        cases = prediction.new_cases(spec, data, True, scales)
    require_memory(
        math.prod(shape) * len(cases.rows),
        f"{counted(math.prod(shape), 'draw')} of {counted(len(cases.rows), 'row')}",
        "Ask for fewer, with draws=.",
    )
    groups, at, terms = _groups(spec, data, cases), len(cases.table) - len(spec.fixed.names), []
    for term, table, _ in prediction.by_term(spec, cases):
        group, known = groups[term.grouping], len(term.grouping)
        effects = draws[spec.effect_names[term.name]] if (group < known).any() else None
        new = max(group.max(initial=0) + 1 - known, 0)
        terms.append((term, table, group, effects, new))
    fixed = draws[spec.root_name] if spec.fixed.names else np.zeros((draws.chains, draws.draws, 0))
    noise = _noise_places(draws, spec)[cases.stratum]

    result = np.full((*shape, len(cases.rows)), np.nan)
    for chain, draw in np.ndindex(shape):
        own = chain, which[draw]
        roots = draws._run.roots[own]
        y = cases.offset + _centred(spec.fixed, fixed[own]) @ cases.table[at:]
        for term, table, group, effects, new in terms:
            old = np.zeros((len(term.grouping), len(table)))
            old = old if effects is None else _centred(term.columns, effects[own])
            (root,) = blocks.matrices(roots, [term.name])
            every = np.vstack([old, rng.standard_normal((new, len(table))) @ root.T])
            y += np.einsum("ra,ar->r", every[group], table)
        sd = np.append(roots, 1.0)[noise] / np.sqrt(cases.weights)
        result[chain, draw, cases.complete] = y + sd * rng.standard_normal(len(y))
    return result


def log_likelihood(draws: Draws, spec: Specification, most: float) -> Pointwise:
    """Of each of the model's own rows, given the fixed and random effects."""
    y = spec.rows.y
    require_room(draws, len(y), most)
    cases, noise = prediction.fitted_cases(spec, random=True), _noise_places(draws, spec)
    parts = [
        (term.columns, draws[spec.effect_names[term.name]], table, group)
        for term, table, group in prediction.by_term(spec, cases)
    ]
    result = np.empty((draws.chains, draws.draws, len(y)))
    batches = min(math.ceil(draws.draws * len(y) / _BATCH), draws.draws)
    for chain, batch in product(range(draws.chains), np.array_split(range(draws.draws), batches)):
        residual = np.tile(y - cases.offset, (len(batch), 1))
        if count := len(spec.fixed.names):
            fixed = _centred(spec.fixed, draws[spec.root_name][chain, batch])
            residual -= fixed @ cases.table[-count:]
        for columns, values, table, group in parts:
            effects = _centred(columns, values[chain, batch].reshape(-1, len(table)))
            for own, column in zip(effects.T, table, strict=True):
                residual -= own.reshape(len(batch), -1)[:, group] * column
        sd = np.pad(draws._run.roots[chain, batch], [(0, 0), (0, 1)], constant_values=1.0)[:, noise]
        result[chain, batch] = normal_log_density(
            residual, sd[:, cases.stratum] ** 2 / cases.weights
        )
    noisy = np.flatnonzero(np.isfinite(cases.weights))  # the others have no density
    return Pointwise(result[:, :, noisy] if len(noisy) < len(y) else result, noisy)


def _noise_places(draws: Draws, spec: Specification) -> Ints:
    """Of each stratum's sd among the roots; −1 if the variances are known."""
    return np.array([draws._blocks.places[c.name].item() for c in spec.noise] or [-1])


def _centred(columns: Columns, coefficients: Floats) -> Floats:
    """From the user's units to those of `Cases`."""
    return np.asarray(np.linalg.solve(columns.basis.back, coefficients.T), float).T


def _groups(spec: Specification, data: Any, cases: Cases) -> dict[Grouping, Ints]:
    """Each row's group. New ones come after the known; a missing one is its own."""
    groups = {term.grouping: own.copy() for term, _, own in prediction.by_term(spec, cases)}
    for grouping, group in groups.items():
        if (is_new := group < 0).any():
            keys = tables.select(data, grouping.columns)[cases.complete][is_new]
            labels = keys.reset_index(drop=True).groupby(list(keys), sort=False, observed=True)
            codes = labels.ngroup().to_numpy(float)
            codes = np.where(codes >= 0, codes, -1 - np.arange(len(codes)))
            group[is_new] = len(grouping) + pd.factorize(codes)[0]
    return groups
