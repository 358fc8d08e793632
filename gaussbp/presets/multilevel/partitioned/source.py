"""The `Source` for a table in partitions."""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from gaussbp.errors import ModelError
from gaussbp.presets.multilevel import tables
from gaussbp.presets.multilevel.design import Design
from gaussbp.presets.multilevel.digest import Digest
from gaussbp.presets.multilevel.encoding import Encoding, changed_error, no_rows_error
from gaussbp.presets.multilevel.formulas.syntax import Node
from gaussbp.presets.multilevel.formulas.values import as_labels, kind_of
from gaussbp.presets.multilevel.layout import Layout
from gaussbp.presets.multilevel.partitioned import rowwise, survey
from gaussbp.presets.multilevel.partitioned.moments import Rule, Transform
from gaussbp.presets.multilevel.partitioned.partitions import BATCH, Partitions

T = TypeVar("T")
Rules = list[Rule | None]
Made = list[tuple[Design, Node]]

_NUMBERS = 2**24  # in one batch of encoded rows
_FEWEST = 2**10  # rows in a batch, however wide


class Partitioned:
    rows = None

    def __init__(self, encoding: Encoding, data: Any) -> None:
        encoding.scales.require_no_array()
        rounds = [(design, rowwise.transforms(design)) for design in encoding.designs]
        is_ready = isinstance(data, Partitions)
        self._partitions: Partitions = data if is_ready else Partitions.of(data, encoding.inputs)
        self._encoding, self.frame = encoding, self._partitions.frame
        found = self._partitions.fold(
            partial(survey.survey, encoding), partial(survey.merge_surveys, encoding), "levels"
        )
        if found is None or found.witnesses is None:
            gaps, dropped = (found.gaps, found.dropped) if found else ({}, 0)
            raise no_rows_error(gaps, dropped, encoding.scales)
        self._used, self.dropped, witnesses = found.used, found.dropped, found.witnesses
        self._witnesses = rows = witnesses.categorical(witnesses.covariates)
        for design in encoding.designs:
            design.learn_levels(rows, witnesses.counts)
        for depth in range(max(len(own) for _, own in rounds)):
            self._learn_states(
                [(d, c) for d, own in rounds if depth < len(own) for c in own[depth]]
            )
        self._add_made_levels()
        for design in encoding.designs:
            design.learn_columns(self._witnesses)
        groups = witnesses.categorical(witnesses.groups)
        encoding.learn_groups(groups, groups.index.to_numpy())

    def has_ones(self, part: int) -> bool:
        design = self._encoding.parts[part]
        if design.keys[:1] == ["Intercept"]:
            return True
        if not _has_ones(design, self._witnesses, None):
            return False
        width = len(design.keys)
        return bool(self._fold(partial(_has_ones, design), operator.and_, "intercept", width))

    def digest(self, layout: Layout) -> Digest:
        width = len(layout.source) + sum(len(design.keys) for design in self._encoding.parts)
        summarise = partial(_digest, self._encoding, layout)
        digest: Digest = self._fold(
            summarise, partial(Digest.merged, layout=layout), "messages", width
        )
        if digest.totals.rows.sum() != self._used:
            raise changed_error()
        return digest

    def _fold(
        self, summarise: Callable[..., T], merge: Callable[[T, T], T], purpose: str, width: int = 1
    ) -> T:
        """Over the rows without a missing value, and their scales."""
        of_batch = partial(_of_complete, self._encoding, summarise)
        rows = min(max(_NUMBERS // width, _FEWEST), BATCH)
        result: T | None = self._partitions.fold(of_batch, merge, purpose, rows)
        if result is None:
            raise changed_error()
        return result

    def _learn_states(self, calls: Sequence[tuple[Design, Node]]) -> None:
        every = (Transform(design, call, self._witnesses) for design, call in calls)
        if wanted := [transform for transform in every if transform.needs_state]:
            summarise, merge = (
                partial(_rules, self._encoding, wanted),
                partial(_merge_rules, wanted),
            )
            if (rules := self._partitions.fold(summarise, merge, "moments")) is None:
                raise changed_error()
            for transform, rule in zip(wanted, rules, strict=True):
                transform.learn(rule)

    def _add_made_levels(self) -> None:
        """A row for each level of a factor that is an expression, such as `factor(x > 0)`."""
        made = [
            (design, variable)
            for design in self._encoding.parts
            for variable in design.variables
            if _is_made(design, variable, self._witnesses)
        ]
        if made:
            names = list(self._witnesses)
            more = self._fold(
                partial(_made_levels, made, names), partial(_merge_made, made), "factors"
            )
            self._witnesses = pd.concat([survey.plain(self._witnesses), more])


def _of_complete(encoding: Encoding, summarise: Callable[..., T], batch: pd.DataFrame) -> T | None:
    rows, given, _, _ = encoding.complete(batch)
    return summarise(rows, given) if len(rows) else None


def _has_ones(design: Design, rows: pd.DataFrame, _: object) -> bool:
    table = design.encode(rows)
    return bool(len(table) and (table[0] == 1).all())


def _digest(
    encoding: Encoding, layout: Layout, rows: pd.DataFrame, given: "tables.Column | None"
) -> Digest:
    if (own := encoding.encode(rows, given)).has_exact:
        raise ModelError(
            f"noise_var is zero in {tables.row_name(own.labels, int(own.weights.argmax()))}, and "
            "only a table in memory may have rows without noise. Give it a positive variance, "
            "or make that missing to leave it out."
        )
    return Digest.of(own, layout)


def _rules(encoding: Encoding, transforms: list[Transform], batch: pd.DataFrame) -> Rules:
    used = encoding.complete(batch).rows
    return [transform.rule(batch, used) for transform in transforms]


def _merge_rules(transforms: list[Transform], a: Rules, b: Rules) -> Rules:
    return list(map(Transform.merge, transforms, a, b))


def _is_made(design: Design, variable: Node, rows: pd.DataFrame) -> bool:
    """Whether it is a factor whose levels are not just a column's."""
    if (labels := list(rowwise.labels(variable))) != [variable] or variable.kind == "column":
        return [label.kind for label in labels] != ["column"]
    return kind_of(design.evaluator.value(variable, rows)) in ("factor", "text")


def _first_made(made: Made, rows: pd.DataFrame) -> pd.DataFrame:
    keep = np.zeros(len(rows), bool)
    for design, variable in made:
        what, codes, first = (
            f"The factor {variable.text!r}",
            np.zeros(len(rows), int),
            np.zeros(0, int),
        )
        for node in rowwise.labels(variable):
            values = (
                rows[node.value] if node.kind == "column" else design.evaluator.value(node, rows)
            )
            own, its_first = survey.firsts(np.ravel(as_labels(values)), what)
            codes, first = survey.firsts(codes * len(its_first) + own, what)
        survey.require_few(len(first), what)
        keep[first] = True
    return rows[keep]


def _made_levels(made: Made, names: list[str], rows: pd.DataFrame, _: object) -> pd.DataFrame:
    return survey.placed(_first_made(made, rows[names]))


def _merge_made(made: Made, a: pd.DataFrame, b: pd.DataFrame) -> pd.DataFrame:
    return _first_made(made, pd.concat([a, b]))
