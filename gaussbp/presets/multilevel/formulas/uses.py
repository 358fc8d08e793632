"""Whether a variable takes a column for labels or for values."""

from collections.abc import Iterator
from typing import Literal

from gaussbp.presets.multilevel.formulas.syntax import Node

Use = Literal["bare", "label", "value"]
"""How a column appears: as a term, as the levels of a factor, or inside any other call."""

FACTORS = ("factor", "as.factor", "ordered", "as.ordered", "C")
_LABELS = {
    **dict.fromkeys((*FACTORS, "relevel", "droplevels", "dummy"), slice(1)),
    "interaction": slice(None),
    "ave": slice(1, None),
}
"""The arguments that each of these functions takes as labels."""


def uses_in(node: Node, use: Use = "bare") -> Iterator[tuple[str, Use]]:
    if node.kind == "column":
        yield node.value, use
    for part, own in zip(node.parts, uses_of_parts(node), strict=True):
        yield from uses_in(part, own)


def uses_of_parts(node: Node) -> list[Use]:
    places = range(len(node.parts))
    labels = places[_LABELS.get(node.value, slice(0))] if node.kind == "call" else ()
    return ["label" if k in labels else "value" for k in places]
