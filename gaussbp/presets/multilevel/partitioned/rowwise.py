"""Which code in a formula means the same on a partition as on the whole table.

No trial on some rows could show that of `x > np.median(x)`, so only what is known to work row by
row is let through.
"""

from collections.abc import Iterator
from typing import NoReturn

from gaussbp.errors import ModelError
from gaussbp.presets.multilevel.design import Design
from gaussbp.presets.multilevel.formulas.dependence import is_rowwise, kind_of_call, learns, varies
from gaussbp.presets.multilevel.formulas.syntax import Node

AGREED = ("center", "scale", "standardize", "poly", "mean", "sd", "var")
"""The transforms and statistics that `moments` finds."""

_SPLINES = ("bs", "ns", "cr", "cs", "cc")


def transforms(design: Design) -> list[list[Node]]:
    """The calls that need a state, in rounds: each may use those before. Raises for other code."""
    rounds: dict[int, dict[Node, None]] = {}
    for variable in design.variables:
        depth, outer = dict[Node, int](), _outer_factors(variable)
        for node in variable.walk():
            _require_rowwise(node, outer)
            depth[node] = max((depth[part] for part in node.parts), default=0)
            if learns(node) and node.value in AGREED:
                rounds.setdefault(depth[node], {})[node] = None
                depth[node] += 1
    return [list(rounds[k]) for k in sorted(rounds)]


def labels(variable: Node) -> Iterator[Node]:
    """What a variable's levels are made from, such as the `x > 0` of `factor(x > 0)`."""
    if _outer_factors(variable):
        for part in filter(varies, variable.parts):
            yield from labels(part)
    else:
        yield variable


def _outer_factors(node: Node) -> list[Node]:
    """The calls such as `relevel(factor(x))` whose levels go straight into the columns."""
    if kind_of_call(node) != "factor" or node.value == "dummy":
        return []
    return [node, *(inner for part in node.parts for inner in _outer_factors(part))]


def _require_rowwise(node: Node, outer: list[Node]) -> None:
    if not is_rowwise(node):
        _refuse(node)
    if not learns(node) or node in outer:
        return
    if node.parts[0].kind == "keyword":
        _refuse(node, "Give the column first, without the argument's name.")
    given = {p.value: p.parts[0] for p in node.parts if p.kind == "keyword"}
    given = {name: part for name, part in given.items() if part != Node("constant")}
    if node.value in _SPLINES:
        has_ends = "Boundary.knots" in given or given.keys() >= {"lower_bound", "upper_bound"}
        is_fixed = has_ends and "knots" in given and len(given) == len(node.parts) - 1
        if not is_fixed or given.keys() & {"df", "constraints"}:
            is_r = node.value in ("bs", "ns")
            ends = "Boundary.knots=" if is_r else "lower_bound= and upper_bound="
            _refuse(node, f"Give knots= with {ends} in place of df.")
    elif node.value == "cut":
        breaks = given.get("breaks", node.parts[:2][-1])
        if len(breaks.parts) < 2 or not (breaks.kind == "list" or breaks.value in ("c", "seq")):
            _refuse(node, "List the breaks, as in cut(x, c(0, 5, 10)).")
    elif node.value not in AGREED:
        _refuse(node)


def _refuse(node: Node, remedy: str = "") -> NoReturn:
    remedy = remedy or "Make it a column of the table, or use mean(), sd(), scale() or poly()."
    raise ModelError(
        f"{node.text!r} may depend on other rows than its own, so it cannot be worked out one "
        f"partition at a time. {remedy}"
    )
