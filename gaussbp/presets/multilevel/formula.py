"""lme4's formulas, split into a response, fixed terms, offsets and random terms. Needs no data."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from gaussbp.errors import ModelError
from gaussbp.presets.multilevel.formulas.syntax import FormulaError, Node, sides
from gaussbp.presets.multilevel.formulas.terms import Terms, as_column, expand, is_bar
from gaussbp.presets.multilevel.formulas.uses import FACTORS, Use, uses_in

_CONTRASTS = ("treatment", "sum", "helmert", "poly", "SAS")  # R lets "contr." be left off
_FLAGS = {"center", "scale", "raw", "simple", "intercept", "na.rm", "drop", "lex.order"}
_FLAGS |= {"labels", "right", "include.lowest", "ordered_result"}


class Bar(NamedTuple):
    """(columns | groups), after `a/b` has become `a` and `a:b`."""

    columns: Terms
    groups: tuple[str, ...]
    diagonal: bool


class Formula(NamedTuple):
    response: Node
    fixed: Terms
    offsets: tuple[Node, ...]
    bars: tuple[Bar, ...]

    @property
    def response_column(self) -> str | None:
        """Its name, unless the response is an expression."""
        return self.response.value if self.response.kind == "column" else None

    @property
    def variables(self) -> list[Node]:
        slopes = (variable for bar in self.bars for variable in bar.columns.variables)
        return [self.response, *self.fixed.variables, *self.offsets, *slopes]

    def uses(self) -> list[tuple[str, Use]]:
        """Each column with each way in which it appears."""
        found = list(uses_in(self.response, "value"))
        found += [use for variable in self.fixed.variables for use in uses_in(variable)]
        found += [use for offset in self.offsets for use in uses_in(offset, "value")]
        found += [use for bar in self.bars for v in bar.columns.variables for use in uses_in(v)]
        found += [(name, "label") for bar in self.bars for name in bar.groups]
        return list(dict.fromkeys(found))


def parse(text: object) -> Formula:
    if not isinstance(text, str):
        raise ModelError(f'The formula must be text, such as "y ~ x + (1 | g)", not {text!r:.60}.')
    try:
        return _formula(*map(_with_options, sides(text)))
    except FormulaError as reason:
        raise ModelError(f"Cannot read the formula {text!r}: {reason}.") from None


def require_no_column_pi(formula: Formula, data: Any) -> None:
    """R would take such a column for `pi`, and a formula alone cannot tell that there is one."""
    names = data if isinstance(data, Mapping) else getattr(data, "columns", ())
    nodes = (node for variable in formula.variables for node in variable.walk())
    if "pi" in names and any((node.kind, node.text) == ("name", "pi") for node in nodes):
        raise ModelError("The data have a column 'pi'. Write `pi` for it, or np.pi for the number.")


def _formula(left: Node, right: Node) -> Formula:
    response = as_column(left)
    if not response.columns():
        raise FormulaError("the response names no column")
    if is_bar(right) and {"+", "-"} & set(right.parts[0].signs):
        # lme4 would take the x of `y ~ x + 1 | g` for a random slope, with no fixed one.
        raise FormulaError("put each random term in brackets by itself, as in x + (1 + x | g)")
    fixed, others = expand(right)
    offsets, bars = dict[Node, None](), list[Bar]()
    for node in others:
        if is_bar(node):
            bars += _bars(node)
        elif len(node.parts) != 1 or node.parts[0].kind == "keyword":
            raise FormulaError(f'"{node.text}" must have one argument')
        else:
            offsets[node.parts[0]] = None  # as in R, one that is repeated counts once
    return Formula(response, fixed, tuple(offsets), tuple(bars))


def _with_options(node: Node) -> Node:
    """Some arguments look like columns but are not: the T of `raw = T`, or a contrast's name."""
    parts = list(map(_with_options, node.parts))
    for k, part in enumerate(parts if node.kind == "call" else ()):
        key, given = (part.value, part.parts[0]) if part.kind == "keyword" else (None, part)
        if given.kind != "column" or given.text[0] == "`" or not k or key in ("x", "data"):
            continue
        is_setting = node.value in FACTORS or key == "FUN"
        is_flag = is_setting or key in _FLAGS or node.value == "scale"
        if is_flag and given.value in ("T", "F"):
            given = replace(given, kind="flag", value=given.value == "T")
        elif is_setting:
            is_short = key != "FUN" and given.value in _CONTRASTS
            given = replace(given, kind="name", value="contr." * is_short + given.value)
        parts[k] = replace(part, parts=(given,)) if key else given
    return replace(node, parts=tuple(parts)) if parts else node


def _bars(bar: Node) -> Iterator[Bar]:
    columns, others = expand(bar.parts[0])
    if len(bar.parts) != 2 or others or any(map(is_bar, bar.parts[1].walk())):
        raise FormulaError(f'"({bar.text})" must have the form (columns | group)')
    groups = list[str]()
    for nested in _joined_by("/", bar.parts[1]):
        groups += _group_columns(nested, bar)
        yield Bar(columns, tuple(dict.fromkeys(groups)), bar.signs == ("||",))


def _joined_by(sign: str, node: Node) -> list[Node]:
    node = node.unbracketed()
    if set(node.signs) != {sign}:
        return [node]
    return [operand for part in node.parts for operand in _joined_by(sign, part)]


def _group_columns(node: Node, bar: Node) -> Iterator[str]:
    for factor in map(as_column, _joined_by(":", node)):
        name = factor.value if factor.kind == "call" else None
        if factor.kind == "column":
            yield factor.value
        elif (name in FACTORS and len(factor.parts) == 1) or (
            name == "interaction" and factor.parts
        ):
            for part in factor.parts:
                yield from _group_columns(part, bar)
        else:
            raise FormulaError(f'the groups in "({bar.text})" must be columns, as in g, a/b or a:b')
