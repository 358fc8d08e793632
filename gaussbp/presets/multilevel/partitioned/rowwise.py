"""Which code in a formula means the same on a partition as on the whole table.

No trial on some rows could show that of `x > np.median(x)`, so only what is known to work row by
row is let through.
"""

import ast
from functools import reduce
from typing import Any, NoReturn

import numpy as np

from gaussbp.errors import ModelError
from gaussbp.presets.multilevel.design import Design
from gaussbp.presets.multilevel.functions import ALIAS, SCOPE

AGREED = ("center", "scale", "standardize", "poly")
"""The transforms whose state `moments` finds."""

_SPLINES = ("bs", "cr", "cs", "cc")
_ON_ALL = (SCOPE["I"], SCOPE["exp10"], np.where, np.clip)
_ON_FIRST = (SCOPE["C"], np.round, np.around, np.isin, np.digitize, np.interp, np.sinc)
_ARITHMETIC = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.Name, ast.keyword)


def transforms(design: Design) -> list[list[ast.Call]]:
    """The calls that need a state, in rounds: each may use those before. Raises for other code."""
    rounds: dict[int, dict[str, ast.Call]] = {}
    for code in design.expressions():
        nodes, depth = list(ast.walk(ast.parse(code, mode="eval").body)), dict[ast.AST, int]()
        for node in reversed(nodes):
            _require_rowwise(design, node)
            depth[node] = max((depth.get(n, 0) for n in ast.iter_child_nodes(node)), default=0)
            if isinstance(node, ast.Call) and ast.unparse(node.func) in AGREED:
                # formulaic keeps a state for only one of two equal calls in an expression.
                if sum(ast.dump(other) == ast.dump(node) for other in nodes) > 1:
                    _refuse(design, node, "Write it only once in each expression.")
                rounds.setdefault(depth[node], {})[ast.unparse(node)] = node
                depth[node] += 1
    return [list(rounds[k].values()) for k in sorted(rounds)]


def _require_rowwise(design: Design, node: ast.AST) -> None:
    if isinstance(node, ast.Attribute) and node.attr == "random":
        _refuse(design, node)
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "Q":
        _refuse(design, node)
    if not _has_column(node):
        return
    if isinstance(node, ast.Call):
        _require_rowwise_call(design, node)
    elif not isinstance(node, _ARITHMETIC) or any(
        isinstance(sign, ast.MatMult | ast.In | ast.NotIn) for sign in ast.iter_child_nodes(node)
    ):
        _refuse(design, node)


def _require_rowwise_call(design: Design, call: ast.Call) -> None:
    name = ast.unparse(call.func)
    first, *rest = name.split(".")
    function: Any = reduce(lambda owner, word: getattr(owner, word, None), rest, SCOPE.get(first))
    is_ufunc = isinstance(function, np.ufunc) and function.signature is None
    if is_ufunc or any(function is known for known in _ON_ALL):
        return
    if not call.args or any(map(_has_column, [*call.args[1:], *call.keywords])):
        _refuse(design, call)
    if name in _SPLINES:
        given = {word.arg for word in call.keywords if ast.unparse(word.value) != "None"}
        is_fixed = given >= {"knots", "lower_bound", "upper_bound"} and len(call.args) == 1
        if not is_fixed or given & {"df", "constraints"}:
            _refuse(design, call, "Give knots=, lower_bound= and upper_bound= in place of df.")
    elif name not in AGREED and not any(function is known for known in _ON_FIRST):
        _refuse(design, call)


def _has_column(node: ast.AST) -> bool:
    return any(isinstance(n, ast.Name) and ALIAS.fullmatch(n.id) for n in ast.walk(node))


def _refuse(design: Design, node: ast.AST, remedy: str = "") -> NoReturn:
    remedy = remedy or "Make it a column of the table, or use center(), scale() or poly()."
    raise ModelError(
        f"{design.as_typed(ast.unparse(node))!r} may depend on other rows than its own, so it "
        f"cannot be worked out one partition at a time. {remedy}"
    )
