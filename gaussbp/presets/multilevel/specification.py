"""A formula applied to a table: the rows, columns and groups of one model."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gaussbp._arrays import Floats, Ints
from gaussbp._text import listed
from gaussbp.errors import ModelError
from gaussbp.graph.covariances import Covariance
from gaussbp.presets.multilevel import tables
from gaussbp.presets.multilevel.basis import Basis
from gaussbp.presets.multilevel.design import Design
from gaussbp.presets.multilevel.formula import Formula, Part
from gaussbp.presets.multilevel.groups import Grouping, heaviest_nest, nest
from gaussbp.presets.multilevel.noise import Scales


class Columns(NamedTuple):
    """A design, its (columns, rows) table in the user's units, and which columns count."""

    design: Design
    table: Floats
    basis: Basis

    @classmethod
    def of(cls, part: Part, rows: pd.DataFrame, weights: Floats, diagonal: bool) -> "Columns":
        design = Design(part)
        table = design.learn(rows)
        return cls(design, table, (Basis.scaled if diagonal else Basis.orthonormal)(table, weights))

    @property
    def names(self) -> list[str]:
        return [self.design.names[j] for j in self.basis.kept]

    @property
    def aliased(self) -> list[str]:
        return [name for j, name in enumerate(self.design.names) if j not in self.basis.kept]


class Term(NamedTuple):
    """A random term. Its effects are `span` of those of a node in `layer`.

    A crossed term lies in the root, which is the layer after the last, group by group.
    """

    covariance: Covariance
    columns: Columns
    grouping: Grouping
    layer: int
    span: slice

    @property
    def name(self) -> str:
        return self.covariance.name


class Specification:
    """
    Attributes
    ----------
    index : of the rows that are used
    y, offset, weights : per row; known noise variances are held as their inverses
    terms : in the formula's order
    layers, parents : the nested groupings from the finest up, and each group's parent
    crossed : the terms of all other groupings
    max_dim : the most coordinates that clumping may merge; None if it may not
    strata : the groups that have a noise variance of their own, if any
    noise : the unknown noise variances
    root_name, response, effect_names, layer_names : the names of the graph's variables
    """

    def __init__(
        self, formula: Formula, data: Any, scales: Scales, noise_by: str | None, max_dim: int | None
    ) -> None:
        by = [] if noise_by is None else [noise_by]
        rows = tables.select(data, [*(name for name, _ in formula.uses()), *scales.inputs, *by])
        rows, given = self._complete(rows, scales.column(rows))
        self.index, self.scales, self.weights = rows.index, scales, scales.precisions(given)
        response = Design(formula.response, single=True)
        self.y, self.response = response.learn(rows)[0], response.names[0]
        self.offsets = [Design(part, single=True) for part in formula.offsets]
        self.offset = sum((design.learn(rows)[0] for design in self.offsets), np.zeros(len(rows)))
        self.fixed = Columns.of(formula.fixed, rows, self.weights, diagonal=False)

        names = dict.fromkeys([*(name for bar in formula.bars for name in bar.groups), *by])
        factors = {name: tables.as_levels(rows[name], f"The column {name!r}") for name in names}
        groupings: dict[frozenset[str], Grouping] = {}
        for bar in formula.bars:
            if frozenset(bar.groups) not in groupings:
                groupings[frozenset(bar.groups)] = Grouping({n: factors[n] for n in bar.groups})
        bars = [
            (
                groupings[frozenset(bar.groups)],
                Columns.of(bar.columns, rows, self.weights, bar.diagonal),
            )
            for bar in formula.bars
        ]
        effects = dict.fromkeys(groupings.values(), 0)
        for grouping, columns in bars:
            effects[grouping] += len(grouping) * max(len(columns.names), 1)
        self.max_dim = max_dim
        self.layers, self.parents = nest(
            list(effects) if max_dim is None else heaviest_nest(effects)
        )

        self.strata = None if noise_by is None else Grouping({noise_by: factors[noise_by]})
        self._taken: set[str] = set()
        self.noise = [Covariance(self._unused(name)) for name in self._noise_names()]
        self.terms: list[Term] = []
        for bar, (grouping, columns) in zip(formula.bars, bars, strict=True):
            if not columns.names:
                raise ModelError(
                    f"The term ({columns.design.text} | {grouping.name}) has no column that is "
                    "not zero. For a random intercept, write a 1."
                )
            layer, count = [*self.layers, grouping].index(grouping), len(columns.names)
            structure = "diagonal" if bar.diagonal else "full"
            covariance = Covariance(self._unused(":".join(bar.groups)), count, structure)
            at = max((term.span.stop for term in self.in_layer(layer)), default=0)
            span = slice(at, at + count * (1 if grouping in self.layers else len(grouping)))
            self.terms.append(Term(covariance, columns, grouping, layer, span))
        self.crossed = self.in_layer(len(self.layers))

        self.root_name, self.response = self._unused("beta"), self._unused(self.response)
        self.effect_names = {term.name: self._unused(f"b_{term.name}") for term in self.terms}
        self.layer_names = [self._unused(f"beta_{layer.name}") for layer in self.layers]

    def _complete(
        self, rows: pd.DataFrame, scales: tables.Column
    ) -> tuple[pd.DataFrame, tables.Column]:
        gaps = rows.isna()
        missing = gaps.any(axis=1).to_numpy() | scales.isna().to_numpy()
        self.dropped = int(missing.sum())
        if missing.all():
            empty = [name for name in rows if gaps[name].all()]
            cause = f" {listed(empty)} has no values at all." if empty and len(rows) else ""
            raise ModelError(f"The data have no row without a missing value.{cause}")
        return (rows[~missing], scales[~missing]) if self.dropped else (rows, scales)

    def _noise_names(self) -> list[str]:
        if self.strata is None:
            return [] if self.scales.are_known else ["residual"]
        return [f"residual[{label}]" for label in self.strata.labels]

    def _unused(self, name: str) -> str:
        """The name, or `name.1` and so on if it is taken, as in lme4. Then it is taken."""
        free, count = name, 0
        while free in self._taken:
            count += 1
            free = f"{name}.{count}"
        self._taken.add(free)
        return free

    def in_layer(self, layer: int) -> list[Term]:
        return [term for term in self.terms if term.layer == layer]

    def in_sweep_order(self) -> Iterator[Columns]:
        """The effects from the finest layer up, and then the fixed effects."""
        yield from (term.columns for term in sorted(self.terms, key=lambda term: term.layer))
        yield self.fixed

    def widened(self, table: Floats, groups: Sequence[Ints]) -> Floats:
        """Columns in sweep order, with those of crossed terms once for each group.

        `groups` has each row's group for each such term; with −1, the row is in none.
        """
        if not self.crossed:
            return table
        at = first = sum(len(t.columns.names) for t in self.terms if t.layer < len(self.layers))
        fixed = first + self.crossed[-1].span.stop
        wide = np.zeros((fixed + len(self.fixed.names), table.shape[1]))
        for term, group in zip(self.crossed, groups, strict=True):
            (rows,), count = np.nonzero(group >= 0), len(term.columns.names)
            columns = first + term.span.start + count * group[rows] + np.arange(count)[:, None]
            wide[columns, rows] = table[at : (at := at + count), rows]
        wide[:first], wide[fixed:] = table[:first], table[at:]
        return wide

    @property
    def aliased(self) -> tuple[str, ...]:
        return tuple(self.fixed.aliased) + tuple(
            f"{column} | {term.name}" for term in self.terms for column in term.columns.aliased
        )

    @property
    def leaf(self) -> Ints:
        return self.layers[0].codes if self.layers else np.zeros(len(self.y), np.intp)

    @property
    def stratum(self) -> Ints:
        return np.zeros(len(self.y), np.intp) if self.strata is None else self.strata.codes
