"""How a node's name is set: `theta[3]` as θ₃, and anything unusual as it was typed."""

import re
import unicodedata
from typing import NamedTuple

from gaussbp._util.text import columns, printable
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.names import Names, Node

SCRIPT = 0.7
"""The size of a subscript, beside its base."""

_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "sigma tau upsilon phi chi psi omega"
)
_GREEK = dict(zip(_NAMES.split(), "αβγδεζηθικλμνξοπρστυφχψω", strict=True))
_GREEK |= {name.title(): letter.upper() for name, letter in _GREEK.items()}
_SYMBOL = re.compile(rf"({'|'.join(_GREEK)}|[A-Za-zΑ-Ωα-ω])(?:([0-9]+)|_([A-Za-z0-9]+))?")
_INDEXED = re.compile(r"([^\[\]]+)\[([^\[\]]+)\]")
_LOWERED = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_LONGEST = 60
_IN_A_SQUARE = 5  # letters of a script; a longer one would swell the factor past its variable


class Label(NamedTuple):
    """Text with scripts. A `symbol` is one letter, set as mathematics."""

    base: str
    sub: str = ""
    sup: str = ""
    symbol: bool = False

    def widths(self, size: float) -> tuple[float, float]:
        """Of the base and of the scripts, in points."""
        scripts = max(text_width(script, size * SCRIPT) for script in (self.sub, self.sup))
        return text_width(self.base, size), scripts

    def inline(self) -> str:
        """As plain text, for a note."""
        if self.sub.isascii() and self.sub.isdecimal():
            return self.base + self.sub.translate(_LOWERED)
        return f"{self.base}[{self.sub}]" if self.sub else self.base

    def indexed(self, index: str) -> "Label":
        return self._replace(sub=",".join(filter(None, [self.sub, _shown(index)])))


def text_width(text: str, size: float) -> float:
    """A generous estimate, so that a layout holds in whatever serif font the reader has."""

    def ems(letter: str) -> float:
        if columns(letter) != 1:
            return columns(letter) * 0.52
        if letter in "mwMW…@%":
            return 0.97
        if letter in " .,:;'!|ijltf()[]/":
            return 0.34
        return 0.76 if unicodedata.category(letter) in ("Lu", "Sm") else 0.58

    return size * sum(map(ems, text))


class Labeller:
    """Labels for one graph's nodes. Without `typeset`, every name stays as typed."""

    def __init__(self, graph: FlatGraph, typeset: bool = True) -> None:
        self._graph, self._names, self._typeset = graph, Names(graph), typeset

    def name(self, name: str, index: str = "") -> Label:
        if not self._typeset:
            return Label(_shown(f"{name}[{index}]" if index else name))
        if not index and (indexed := _INDEXED.fullmatch(name)):
            name, index = indexed.groups()
        symbol = _SYMBOL.fullmatch(name)
        if symbol is None:
            return Label(_shown(name)).indexed(index)
        letter, sub = _GREEK.get(symbol[1], symbol[1]), symbol[2] or symbol[3] or ""
        return Label(letter, _shown(sub), symbol=True).indexed(index)

    def node(self, node: Node) -> Label:
        variable, member = self._graph.member(node.number)
        own = self._member(variable.name, variable._node_name(member))
        if not node.is_factor:
            return own
        name = self._graph.factors[int(self._graph.factor_of[node.number])].name
        if name is None:
            return factor_label(own)
        return self._member(name, self._names.factor(node.number))

    def _member(self, name: str, node_name: str) -> Label:
        return self.name(name, node_name[len(name) + 1 : -1])


def factor_label(child: Label) -> Label:
    """The paper's f, with its child's letter above and its index below."""
    return Label("f", child.sub, child.base, symbol=True)


def compact(factor: Label) -> Label:
    """An unnamed factor's label without the scripts that would not fit in its square."""
    if not factor.sup:
        return factor
    sub, sup = (text if columns(text) <= _IN_A_SQUARE else "" for text in factor[1:3])
    return factor._replace(sub=sub, sup=sup)


def _shown(text: str) -> str:
    text = printable(text)
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST - 11]}…{text[-10:]}"
