"""What a variable's tree shows, without any data, of how its value depends on the rows."""

from collections.abc import Container

from gaussbp.presets.multilevel.formulas.functions import function
from gaussbp.presets.multilevel.formulas.syntax import Node

_PYTHON_KINDS = ("list", "tuple", "dict", "attribute", "apply", "if")
_PYTHON_SIGNS = {"%", "//", "@", "in", "not in", "and", "or"}
_MIXING = {"%*%", "@", ":"}
_AMONG = {"%in%", "in", "not in"}


def kind_of_call(node: Node) -> str | None:
    return function(node.value).kind if node.kind == "call" else None


def is_python(node: Node) -> bool:
    """Whether it has a spelling that R lacks, so that R cannot say what it means."""
    return any(
        part.kind in _PYTHON_KINDS
        or _PYTHON_SIGNS.intersection(part.signs)
        or (part.kind in ("name", "unary") and part.text.startswith(("np.", "~", "not")))
        or part.text in ("True", "False")
        or (part.kind == "call" and not function(part.value).is_r)
        or (part.kind == "slice" and any(end.kind == "empty" for end in part.parts))
        for part in node.walk()
    )


def is_spline_column(node: Node) -> bool:
    """Whether it is like `bs(x, df=4)[2]`, which to formulaic is the column of that name."""
    is_call = node.kind == "index" and [part.kind for part in node.parts] == ["call", "constant"]
    return is_call and node.parts[0].value in ("bs", "cr", "cs", "cc")


def varies(node: Node, held: Container[Node] = ()) -> bool:
    """Whether it has a column outside every statistic, and outside the nodes that are `held`."""
    if kind_of_call(node) == "statistic" or node in held:
        return False
    return node.kind == "column" or any(varies(part, held) for part in node.parts)


def learns(node: Node) -> bool:
    """Whether this node itself keeps something from the first rows that it sees."""
    return kind_of_call(node) in ("factor", "transform", "statistic") and bool(node.columns())


def is_rowwise(node: Node, held: Container[Node] = ()) -> bool:
    """Whether this node itself is known to take each row's value from that row of its parts."""
    if node.kind in ("call", "name") and ".random" in node.value:
        return False
    if not varies(node, held):
        return True
    rest_is_fixed = not any(varies(part, held) for part in node.parts[1:])
    if node.kind == "call":
        if kind_of_call(node) == "rows" or node.value in ("interaction", "ave"):
            return True
        is_known = kind_of_call(node) != "other" and node.parts[0].kind != "keyword"
        return is_known and rest_is_fixed and (node.value != "c" or len(node.parts) == 1)
    if node.kind == "chain":
        return not _MIXING & set(node.signs) and (rest_is_fixed or not _AMONG & set(node.signs))
    if node.kind == "index":
        has_all_rows = len(node.parts) == 3 and node.parts[1].text in ("", ":")
        return rest_is_fixed and (has_all_rows or is_spline_column(node))
    return node.kind in ("column", "unary", "keyword", "()", "{}")


def is_all_rowwise(node: Node) -> bool:
    if kind_of_call(node) == "statistic":
        return True
    return is_rowwise(node) and all(map(is_all_rowwise, node.parts))


def may_fill_gaps(node: Node) -> bool:
    """Whether in R this node itself may have a value in a row where one of its parts is NA."""
    if node.kind == "call":
        skips = any(part.kind == "keyword" and part.value == "na.rm" for part in node.parts)
        return skips or node.value == "ifelse" or kind_of_call(node) == "statistic"
    return bool({"&", "|", "%in%"} & set(node.signs))
