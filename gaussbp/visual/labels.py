"""How a node's name is set: `theta[3]` as θ₃, and anything unusual as it was typed."""

import re
import unicodedata
from functools import cache
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gaussbp._util.arrays import Ints
from gaussbp._util.text import columns, printable
from gaussbp.errors import ModelError
from gaussbp.graph.factors import Factor
from gaussbp.graph.flat import FlatGraph
from gaussbp.graph.names import Names, Node
from gaussbp.graph.variables import Variable
from gaussbp.visual.tex import ACCENTS, GREEK, LOWERED, RAISED, read_tex

SCRIPT = 0.7
"""The size of a subscript, beside its base."""

Typeset = bool | Literal["tex"]

_SYMBOL = re.compile(rf"({'|'.join(GREEK)}|[A-Za-zΑ-Ωα-ω])(?:([0-9]+)|_([A-Za-z0-9]+))?")
_LETTER = re.compile(rf"[A-Za-zΑ-Ωα-ω][{''.join(ACCENTS.values())}]?")
_INDEXED = re.compile(r"([^\[\]]+)\[([^\[\]]+)\]")
_LONGEST = 60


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
        return self.base + _script(self.sub, LOWERED, "[{}]") + _script(self.sup, RAISED, "^({})")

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
    """Labels for one graph's nodes, no two alike. Without `typeset`, every name stays as typed."""

    def __init__(self, graph: FlatGraph, typeset: Typeset = True) -> None:
        if isinstance(typeset, str) and typeset != "tex":
            raise ModelError(f"typeset must be True, False or 'tex', not {typeset!r}.")
        self._graph, self._names, self._typeset = graph, Names(graph), typeset
        self._owners: dict[tuple[str, ...], tuple[str, str]] = {}
        self._labels_of = cache(_member_labels)

    def name(self, name: str, index: str = "") -> Label:
        """Of `x1` and `x_1`, the one that is asked for later stays as typed."""
        label, typed = self._set(name, index), _typed(name, index)
        while self._owners.setdefault(label[:3], (name, index)) != (name, index):
            label, typed = typed, Label(f"{typed.base}′")
        return label

    def covariance(self, name: str) -> str:
        """The 2 of `tau2` is more likely a square than an index, so such a name stays as typed."""
        label = self._set(name, "")
        return name if label.sub and "$" not in name else label.inline()

    def _set(self, name: str, index: str) -> Label:
        if not self._typeset:
            return _typed(name, index)
        if not index and (indexed := _INDEXED.fullmatch(name)):
            name, index = indexed.groups()
        if self._typeset == "tex":
            index = Label(*parts).inline() if (parts := read_tex(index)) else index
            if parts := read_tex(name):
                base, sub, sup = map(_shown, parts)
                return Label(base, sub, sup, bool(_LETTER.fullmatch(base))).indexed(index)
        symbol = _SYMBOL.fullmatch(name)
        if symbol is None:
            return Label(_shown(name)).indexed(index)
        letter, sub = GREEK.get(symbol[1], symbol[1]), symbol[2] or symbol[3] or ""
        return Label(letter, _shown(sub), symbol=True).indexed(index)

    def node(self, node: Node) -> Label:
        variable, member = self._graph.member(node.number)
        own = self._member(variable.name, variable._node_name(member))
        if not node.is_factor:
            return own
        factor = self._graph.factors[int(self._graph.factor_of[node.number])]
        if factor.name is None:
            return factor_label(own)
        if (labels := self._labels_of(factor)) is not None:
            return self.name(factor.name, str(labels[factor._position(member)]))
        return self._member(factor.name, self._names.factor(node.number))

    def _member(self, name: str, node_name: str) -> Label:
        return self.name(name, node_name[len(name) + 1 : -1])


def _member_labels(factor: Factor) -> NDArray[Any] | None:
    """For each node of a factor, its child's label; for `observe`, that of the member it observes.

    None unless there is just one labelled plate, of which each node has a member to itself.
    """
    child = factor.child
    picks: list[tuple[Variable, Ints]] = [(child._variable, child._members)]
    if child._variable._is_hidden:
        picks = [(term.variable, term.members) for term in factor._mean.terms if not term.is_sum]
    found = [(v._labels, members) for v, members in picks if v._labels and v._labels.by_text]
    if child.size is None or len(found) != 1:
        return None
    ((labels, members),) = found
    return labels.values[members] if len(np.unique(members)) == child.size else None


def factor_label(child: Label) -> Label:
    """The paper's f, with its child's letter above and its index below."""
    return Label("f", child.sub, child._replace(sub="").inline(), symbol=True)


def _typed(name: str, index: str) -> Label:
    return Label(_shown(f"{name}[{index}]" if index else name))


def _script(words: str, letters: dict[str, str], otherwise: str) -> str:
    is_spelt = set(words) <= letters.keys()
    return "".join(letters[each] for each in words) if is_spelt else otherwise.format(words)


def _shown(text: str) -> str:
    text = printable(text)
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST - 11]}…{text[-10:]}"
