"""A formula applied to a table: the rows, columns and groups of one model."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gaussbp._util.arrays import Ints
from gaussbp.errors import ModelError
from gaussbp.graph.covariances import Covariance
from gaussbp.planning.orthogonal import triangle
from gaussbp.presets.multilevel.basis import Basis
from gaussbp.presets.multilevel.design import Design
from gaussbp.presets.multilevel.digest import Digest
from gaussbp.presets.multilevel.encoding import Encoding, Rows
from gaussbp.presets.multilevel.formula import Formula, require_no_column_pi
from gaussbp.presets.multilevel.groups import Grouping, heaviest_nest, nest
from gaussbp.presets.multilevel.layout import Layout, Part
from gaussbp.presets.multilevel.noise import Scales
from gaussbp.presets.multilevel.sources import source_of


class Columns(NamedTuple):
    """A design, its place in `Encoding.parts`, and which of its columns count."""

    design: Design
    part: int
    basis: Basis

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
    count, dropped : how many rows are used, and how many are not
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
        require_no_column_pi(formula, data)
        self.encoding = encoding = Encoding(formula, scales, noise_by)
        self.source = source_of(encoding, data)
        self.scales, self.offsets, self.strata = scales, encoding.offsets, encoding.strata
        self.response, self.dropped = encoding.response.names[0], self.source.dropped
        self.max_dim, effects = max_dim, dict.fromkeys(encoding.groupings.values(), 0)
        groupings = [encoding.groupings[frozenset(bar.groups)] for bar in formula.bars]
        diagonal, self._parts = [False, *(bar.diagonal for bar in formula.bars)], list[Part]()
        for k, grouping in enumerate([None, *groupings]):
            has_ones = self.source.has_ones(k)
            self._parts.append(Part(has_ones, has_ones and not diagonal[k], grouping))

        # What to clump depends on which columns count, so those are then found without groups.
        self.layers, self.parents = nest(list(effects) if max_dim is None else [])
        layout = Layout(encoding, self._parts, list(zip(self.layers, self.parents, strict=True)))
        self._digested = layout, self.source.digest(layout)
        self.count = int(self._digested[1].totals.rows.sum())
        self.fixed, *slopes = (
            Columns(encoding.parts[k], k, basis)
            for k, basis in enumerate(_bases(*self._digested, diagonal))
        )
        bars = list(zip(groupings, slopes, strict=True))
        if max_dim is not None:
            for grouping, columns in bars:
                effects[grouping] += len(grouping) * max(len(columns.names), 1)
            self.layers, self.parents = nest(heaviest_nest(effects))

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

    def digest(self) -> tuple[Layout, Digest]:
        """The rows as messages on this model's layers."""
        if self.max_dim is None:
            return self._digested
        layers = list(zip(self.layers, self.parents, strict=True))
        layout = Layout(self.encoding, self._parts, layers, [t.columns.part for t in self.crossed])
        return layout, self.source.digest(layout)

    @property
    def rows(self) -> Rows:
        if (rows := self.source.rows) is None:
            raise ModelError(
                "This needs every row in memory, and the model has a Dask DataFrame, of which it "
                "keeps only a message for each group. Make a model from some computed rows."
            )
        return rows

    def without_data(self) -> "Specification":
        """Enough to predict, and light enough to send to workers."""
        light = copy.copy(self)
        del light.source, light._digested
        return light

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

    @property
    def aliased(self) -> tuple[str, ...]:
        return tuple(self.fixed.aliased) + tuple(
            f"{column} | {term.name}" for term in self.terms for column in term.columns.aliased
        )

    @property
    def leaf(self) -> Ints:
        return self.rows.groups[self.layers[0].columns] if self.layers else self.rows.stratum * 0


def _bases(layout: Layout, digest: Digest, diagonal: Sequence[bool]) -> Iterator[Basis]:
    width, count = len(digest.centre), digest.totals.rows.sum()
    root = np.zeros((width, 0))
    for table, _, _ in digest.piles:
        short = triangle(table) if table.shape[1] > len(table) else table
        root = np.hstack([root, np.pad(short, ((width - len(table), 0), (0, 0)))])
    root /= np.sqrt(count)
    for part, is_diagonal in enumerate(diagonal):
        at = layout.places[part]
        if is_diagonal:
            yield Basis.scaled(root[at], digest.unit[at])
        else:
            weight = digest.totals.weight / count
            yield Basis.orthonormal(root[at], digest.centre[at], digest.unit[at], weight)
